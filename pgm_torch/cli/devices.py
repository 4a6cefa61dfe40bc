"""The device that a command runs on."""

import os
from collections.abc import Callable
from functools import partial
from math import inf

import torch

from pgm_torch.cli.console import report, warn
from pgm_torch.common.devices import parse_device, why_absent
from pgm_torch.common.errors import ignoring_warnings

# A guess at starting CUDA and loading its kernels. It has not been measured.
CUDA_START_SECONDS = 3.0


def count_gpus() -> int:
    """This does not start CUDA."""
    with ignoring_warnings("torch"):
        return torch.cuda.device_count()


def choose_device(
    wanted: str | None, cpu_seconds: float = inf, while_starting: Callable[[torch.device], None] | None = None
) -> torch.device:
    """The device asked for; or else CUDA, unless one core would take only about `cpu_seconds`.

    A device that cannot be used gives way to the CPU. `while_starting` is called just before a GPU is started.
    """
    if not wanted and cpu_seconds / torch.get_num_threads() < CUDA_START_SECONDS:
        return torch.device("cpu")
    device = parse_device(wanted or "cuda")
    gpus = count_gpus() if device.type == "cuda" else 0
    if gpus and device.index is None and "LOCAL_RANK" in os.environ:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % gpus)
    if gpus and while_starting:
        while_starting(device)
    reason = why_absent(device)
    if not reason:
        return device
    if wanted or gpus:
        # Every rank but the first may be alone in this, so each that has a GPU speaks for itself.
        say = partial(report, "warning") if gpus else warn
        say(f"device {device} is not available ({reason}); using the CPU")
    return torch.device("cpu")
