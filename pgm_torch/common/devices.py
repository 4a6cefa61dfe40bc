"""Which devices can be used."""

import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.quiet import ignoring_warnings

Device = torch.device | str | None


def parse_device(device: torch.device | str) -> torch.device:
    try:
        return torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be like 'cpu', 'cuda' or 'cuda:1'; got {device!r}") from None


def why_absent(device: torch.device) -> str | None:
    """The reason that `device` cannot be used, or None if it can."""
    if device.type == "cpu":
        return None
    if device.type != "cuda":
        return "only the CPU and CUDA are supported"
    if not torch.backends.cuda.is_built():
        return "this build of torch has no CUDA support"
    with ignoring_warnings("torch"):
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (device.index or 0) < count:
        return None
    return f"torch sees only {count} GPU(s)" if count else "torch finds no CUDA GPU or driver"


def resolve_device(device: torch.device | str) -> torch.device:
    parsed = parse_device(device)
    if reason := why_absent(parsed):
        raise InputError(f"device {str(parsed)!r} is not available: {reason}")
    return parsed
