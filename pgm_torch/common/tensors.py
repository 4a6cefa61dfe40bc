"""Turning what callers pass into tensors on the right device."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_seed

Device = torch.device | str | None

# glibc hands freed memory back to the system, so that every round's temporaries fault their pages in anew,
# until it has seen one block this large come and go. The block is never touched, so it costs nothing.
np.empty(31 << 20, np.uint8)


def as_tensor(data: Any, name: str, device: Device = None) -> Tensor:
    """`data` (a tensor, an array or nested lists) as a tensor, which may share its memory."""
    if not isinstance(data, Tensor):
        try:
            if isinstance(data, list | tuple) and data and isinstance(data[0], Tensor):
                data = torch.stack(list(data))
            else:
                data = _from_array(np.asarray(data))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name} must be a tensor, an array or evenly nested lists of numbers; "
                f"got {type(data).__name__} ({error})"
            ) from None
    if data.is_complex():
        raise InputError(f"{name} must be real; got {data.dtype}")
    return data if device is None else data.to(resolve_device(device))


def _from_array(array: np.ndarray) -> Tensor:
    # Torch has no arithmetic on wide unsigned types, no foreign byte order and no negative strides.
    wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    array = array.astype(np.int64 if wide_unsigned else array.dtype.newbyteorder("="), order="C", copy=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # A read-only array is safe: inputs are never modified.
        return torch.from_numpy(array)


def as_float(data: Any, name: str, device: Device = None, like: Tensor | None = None) -> Tensor:
    """As `as_tensor`, in float32 or float64, or in the type and on the device of `like`."""
    tensor = as_tensor(data, name, device)
    if like is not None:
        return tensor.to(like)
    if isinstance(data, Tensor | np.ndarray) and tensor.dtype in (torch.float32, torch.float64):
        return tensor
    return tensor.to(torch.get_default_dtype())


def as_indices(data: Any, name: str) -> np.ndarray:
    """Whole numbers, copied to the host."""
    tensor = as_tensor(data, name)
    if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
        raise InputError(f"{name} must be whole numbers; got {tensor.dtype}")
    return to_numpy(tensor).astype(np.int64)


def check_log_weights(weights: Tensor, name: str) -> None:
    if weights.numel() and not weights.detach().amax() < float("inf"):
        raise InputError(f"{name} must be finite or minus infinity; got {weights.detach().amax().item()}")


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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (device.index or 0) < count:
        return None
    return f"torch sees only {count} GPU(s)" if count else "torch finds no CUDA GPU or driver"


def resolve_device(device: torch.device | str) -> torch.device:
    parsed = parse_device(device)
    if reason := why_absent(parsed):
        raise InputError(f"device {str(parsed)!r} is not available: {reason}")
    return parsed


def random_source(seed: int, purpose: str) -> np.random.Generator:
    """Random numbers that are the same on every device and leave the global state alone.

    Each purpose has its own stream. Otherwise a solver would replay the shuffle of a puzzle that was made
    with the same seed, and so stumble on its answer.
    """
    check_seed(seed)
    return np.random.default_rng([*purpose.encode(), seed])


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().cpu().numpy()
