"""Turning what callers pass into tensors on the right device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device, why_unsupported
from pgm_torch.common.errors import InputError, check_seed, is_out_of_memory
from pgm_torch.common.modes import is_transforming, outside_transforms, refuse_vmap, unwrap_tensor


def holds_tensors(data: Any) -> bool:
    """Whether `data` is a list of tensors, which stands for their stack."""
    return isinstance(data, list | tuple) and len(data) > 0 and isinstance(data[0], Tensor)


def as_tensor(data: Any, name: str, device: Device = None) -> Tensor:
    """`data` (a tensor, an array or nested lists) as a tensor, which may share its memory."""
    if not isinstance(data, Tensor):
        try:
            if holds_tensors(data):
                data = torch.stack(list(data))
            else:
                data = _from_array(np.asarray(data))
        except (TypeError, ValueError, RuntimeError) as error:
            if is_out_of_memory(error):
                raise
            raise InputError(
                f"{name} must be a tensor, an array or evenly nested lists of numbers; "
                f"got {type(data).__name__} ({error})"
            ) from None
    refuse_vmap(data)
    if data.is_complex():
        raise InputError(f"{name} must be real; got {data.dtype}")
    if (device is None or data.is_meta) and (reason := why_unsupported(data.device)):
        raise InputError(f"{name} is on device {str(data.device)!r}, but {reason}; move it to one of those")
    return data if device is None else data.to(resolve_device(device))


def _from_array(array: np.ndarray) -> Tensor:
    if array.dtype in (np.float32, np.float64) and array.flags.carray:
        return torch.from_numpy(array)
    # Torch has no arithmetic on wide unsigned types, no foreign byte order and no negative strides.
    wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    array = array.astype(np.int64 if wide_unsigned else array.dtype.newbyteorder("="), order="C", copy=False)
    return torch.from_numpy(array if array.flags.writeable else array.copy())  # Else torch would warn.


def as_float(data: Any, name: str, device: Device = None, like: Tensor | None = None) -> Tensor:
    """As `as_tensor`, in float32 or float64, or in the type and on the device of `like`."""
    tensor = as_tensor(data, name, device)
    if like is not None:
        return tensor.to(like)
    if isinstance(data, Tensor | np.ndarray) and tensor.dtype in (torch.float32, torch.float64):
        return tensor
    return tensor.to(torch.promote_types(torch.get_default_dtype(), torch.float32))


def as_indices(data: Any, name: str) -> np.ndarray:
    """Whole numbers, copied to the host."""
    tensor = as_tensor(data, name, "cpu")
    if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
        raise InputError(f"{name} must be whole numbers; got {tensor.dtype}")
    return to_numpy(tensor).astype(np.int64)


def check_log_weights(weights: Tensor, name: str) -> None:
    if weights.numel() and not weights.detach().amax().item() < float("inf"):
        raise InputError(f"{name} must be finite or minus infinity; got {weights.detach().amax().item()}")


def check_finite(values: Tensor, name: str) -> None:
    if len(wrong := values.detach()[~values.isfinite()]):
        raise InputError(f"{name} must be finite; got {wrong[0].item()}")


def add_rows_at(total: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """Add values [K, ...] to `rows` [K] of `total` in place, with the same rounding in every run."""
    if total.is_cpu:
        return total.scatter_add_(0, rows.view(-1, *[1] * (values.ndim - 1)).expand_as(values), values)
    return total.index_put_((rows,), values, accumulate=True)  # CUDA sorts for this, and uses atomics for the above.


def random_source(seed: int, purpose: str) -> np.random.Generator:
    """Random numbers that are the same on every device and leave the global state alone.

    Each purpose has its own stream. Otherwise a solver would replay the shuffle of a puzzle that was made
    with the same seed, and so stumble on its answer.
    """
    check_seed(seed)
    return np.random.default_rng([*purpose.encode(), seed])


def to_numpy(tensor: Tensor) -> np.ndarray:
    if is_transforming():
        with outside_transforms():
            return unwrap_tensor(tensor).detach().contiguous().cpu().numpy()
    return tensor.detach().contiguous().cpu().numpy()
