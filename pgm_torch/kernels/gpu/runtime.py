"""How Triton kernels are declared and launched, on a GPU or under Triton's interpreter."""

import os
from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
WARP = 32
THREADS = 4 * WARP
"""Of a program, unless its launch says otherwise."""
# Kernels compute offsets in 32 bits, and their last program reaches a little past the end.
MOST_ENTRIES = 1 << 30
# From sm_75 on, a multiprocessor has four schedulers with so many registers each, which a thread gets in eights.
_SCHEDULERS = 4
_REGISTERS_PER_SCHEDULER = 1 << 14
_REGISTERS_AT_A_TIME = 8
_MOST_REGISTERS_PER_THREAD = 255

# The search allocates these arguments itself. Knowing that they are aligned saves it a third of its registers.
_ALWAYS_ALIGNED = ("records", "stacks")

# What a thread of each kernel took, when that last ran on each device.
_registers: dict[tuple[Any, torch.device], int] = {}


def kernel(function: Callable[..., None]) -> Any:
    """Compiled once for all numbers and addresses, so that the binary which passed the first checks is the one used."""
    kinds = function.__annotations__
    arguments = [name for name, kind in kinds.items() if kind in (int, tl.tensor) and name not in _ALWAYS_ALIGNED]
    return triton.jit(function, do_not_specialize=arguments, do_not_specialize_on_alignment=arguments)


def step(function: Callable[..., Any]) -> Any:
    """For the steps of a kernel. The interpreter is many times quicker if they stay plain functions."""
    return function if INTERPRETED else triton.jit(function)


def lanes_for(count: int, on_gpu: int, interpreted: int = 1 << 14) -> int:
    """The width of a program. The interpreter runs programs in turn, and wide ones cost it little more."""
    return min(triton.next_power_of_2(max(count, 2)), interpreted) if INTERPRETED else on_gpu


def count_multiprocessors(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1


def most_programs(function: Any, device: torch.device, warps: int = 4) -> int:
    """How many programs of a kernel its registers let run at once. More would only queue.

    The registers differ between releases of Triton, and are known once the kernel's first checks have run it.
    """
    registers = _registers.get((function, device), _MOST_REGISTERS_PER_THREAD)
    of_a_warp = WARP * _REGISTERS_AT_A_TIME * ceil(registers / _REGISTERS_AT_A_TIME)
    resident_warps = _SCHEDULERS * (_REGISTERS_PER_SCHEDULER // of_a_warp)
    return resident_warps // warps * count_multiprocessors(device)


def launch(function: Any, programs: int, *arguments: Any, warps: int = 4, **constants: Any) -> None:
    """The first argument is a tensor, on the device to use."""
    if not programs:
        return
    largest = max(argument.numel() for argument in arguments if isinstance(argument, torch.Tensor))
    if largest > MOST_ENTRIES:
        # Callers that work in chunks take this for a reason to halve them.
        raise MemoryError(f"a GPU kernel takes at most {MOST_ENTRIES:,} entries in one tensor; got {largest:,}")
    device = arguments[0].device
    # The interpreter computes in NumPy, which would warn of infinities.
    with torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore"):
        compiled = function[(programs,)](*arguments, num_warps=warps, **constants)
    if registers := getattr(compiled, "n_regs", None):
        _registers[function, device] = registers
