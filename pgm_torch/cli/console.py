"""What a command says on standard error."""

import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from pgm_torch.cli.status import StatusLine
from pgm_torch.common.progress import watched_by


def is_leader() -> bool:
    """Under torchrun, only the first rank speaks and writes."""
    return os.environ.get("RANK", "0") == "0" or "WORLD_SIZE" not in os.environ


def report(kind: str, message: str) -> None:
    """One line. A file's name or content cannot break it, nor send codes to the terminal."""
    on_one_line = "".join(" " if char.isspace() else char for char in message)
    plain = "".join(char if char.isprintable() else "?" for char in on_one_line)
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
    with watched_by(status), status.shown() if is_watched() else nullcontext(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
        yield


def options_set(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that were set, so that the library's own defaults hold for the rest."""
    values = {name: getattr(options, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}
