"""How Triton kernels are declared and launched, on a GPU or under Triton's interpreter."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
WARP = 32


def kernel(function: Callable[..., None]) -> Any:
    """Compiled once for all values of its numbers, so that the binary which passed the first checks is the one used."""
    numbers = [name for name, annotation in function.__annotations__.items() if annotation is int]
    return triton.jit(function, do_not_specialize=numbers)


def step(function: Callable[..., Any]) -> Any:
    """For the steps of a kernel. The interpreter is many times quicker if they stay plain functions."""
    return function if INTERPRETED else triton.jit(function)


def lanes_for(count: int, on_gpu: int, interpreted: int = 1 << 14) -> int:
    """The width of a program. The interpreter runs programs in turn, and wide ones cost it little more."""
    return min(triton.next_power_of_2(max(count, 2)), interpreted) if INTERPRETED else on_gpu


def count_multiprocessors(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1


def most_programs(device: torch.device, per_multiprocessor: int) -> int:
    """For a kernel whose programs each take one piece of work after another."""
    return per_multiprocessor * count_multiprocessors(device)


def launch(function: Any, programs: int, *arguments: Any, warps: int = 4, **constants: Any) -> None:
    """The first argument is a tensor, on the device to use."""
    if not programs:
        return
    # The interpreter computes in NumPy, which would warn of infinities.
    with torch.cuda.device(arguments[0].device) if arguments[0].is_cuda else np.errstate(all="ignore"):
        function[(programs,)](*arguments, num_warps=warps, **constants)
