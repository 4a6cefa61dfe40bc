"""What a command says on standard error, and the device that it runs on."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from pgm_torch.cli.status import StatusLine
from pgm_torch.common.progress import watched_by

if TYPE_CHECKING:
    import torch


def is_leader() -> bool:
    """Under torchrun, only the first rank speaks and writes."""
    return os.environ.get("RANK", "0") == "0" or "WORLD_SIZE" not in os.environ


def report(kind: str, message: str) -> None:
    """One line. A file's name or content cannot break it, nor send codes to the terminal."""
    plain = "".join(char if char.isprintable() else " " if char.isspace() else "?" for char in message)
    print(f"{kind}: {plain}", file=sys.stderr, flush=True)


def warn(message: str) -> None:
    if is_leader():
        report("warning", message)


def note(message: str) -> None:
    if is_leader():
        report("note", message)


def summarize(options: Namespace, text: str, facts: dict[str, Any]) -> None:
    print(json.dumps(facts) if options.json else text, file=sys.stderr, flush=True)


def is_watched() -> bool:
    return is_leader() and sys.stderr.isatty()


@contextmanager
def showing_progress() -> Iterator[None]:
    status = StatusLine(note)
    with watched_by(status), status.shown() if is_watched() else nullcontext():
        yield


def choose_device(wanted: str | None) -> "torch.device":
    """The device asked for, or CUDA where there is one. An absent device gives way to the CPU."""
    import torch

    from pgm_torch.common.devices import parse_device, why_absent

    device = parse_device(wanted or "cuda")
    if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    reason = why_absent(device)
    if reason and wanted:
        warn(f"device {wanted} is not available ({reason}); using the CPU")
    return torch.device("cpu") if reason else device


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that were set, so that the library's own defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}
