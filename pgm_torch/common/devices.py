"""Which devices can be used."""

from textwrap import shorten

import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import preparing
from pgm_torch.common.quiet import ignoring_warnings

Device = torch.device | str | None

SUPPORTED_TYPES = {"cpu", "cuda"}
_working: set[torch.device] = set()


def parse_device(device: torch.device | str) -> torch.device:
    try:
        return torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be like 'cpu', 'cuda' or 'cuda:1'; got {device!r}") from None


def with_index(device: torch.device) -> torch.device:
    """ "cuda" as the GPU that it now stands for."""
    return torch.device("cuda", torch.cuda.current_device()) if device == torch.device("cuda") else device


def why_unsupported(device: torch.device) -> str | None:
    return None if device.type in SUPPORTED_TYPES else "only the CPU and CUDA are supported"


def _why_no_cuda() -> str:
    if not torch.backends.cuda.is_built():
        return "this build of torch has no CUDA support"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        return _in_short(error)
    return "torch finds no CUDA GPU or driver"


def _in_short(error: Exception) -> str:
    return shorten(str(error).partition("\n")[0].partition(". ")[0], 200)


def why_absent(device: torch.device) -> str | None:
    """The reason that `device` cannot be used, in torch's own words where it has some; or None if it can."""
    if device.type != "cuda" or device in _working:
        return why_unsupported(device)
    with ignoring_warnings("torch"), preparing("starting CUDA"):
        if not torch.cuda.is_available():
            return _why_no_cuda()
        if (device.index or 0) >= torch.cuda.device_count():
            return f"torch sees only {torch.cuda.device_count()} GPU(s)"
        try:  # A GPU counts as available even if this build of torch has no code for it.
            (torch.ones(1, device=device) + 1).item()
        except (RuntimeError, AssertionError) as error:
            return _in_short(error)
    _working.add(device)
    return None


def resolve_device(device: torch.device | str) -> torch.device:
    parsed = parse_device(device)
    if reason := why_absent(parsed):
        raise InputError(f"device {str(parsed)!r} is not available: {reason}")
    return parsed
