"""Which devices can be used, and working in chunks that fit their memory."""

from collections.abc import Callable, Iterator
from textwrap import shorten
from typing import TypeVar

import torch

from pgm_torch.common.errors import InputError, ignoring_warnings, is_out_of_memory
from pgm_torch.common.progress import preparing

Part = TypeVar("Part")
Device = torch.device | str | None

SUPPORTED_TYPES = {"cpu", "cuda"}
_working: set[torch.device] = set()
# A job may plan to fill this share of a GPU's free memory.
_SHARE_OF_FREE_MEMORY = 0.5
# Limits keep only so many binary digits, so that a kept plan still serves when the free memory has moved a little.
_DIGITS_OF_A_LIMIT = 2


def in_chunks(work: Callable[[slice], Part], count: int, chunk: int) -> Iterator[Part]:
    """`work` on consecutive slices of `count` items, halving the slice whenever memory runs out.

    An empty batch gets one empty slice, so that its result has the right shape.
    """
    start = 0
    chunk = max(1, chunk)
    while True:
        stop = min(start + chunk, count)
        try:
            part = work(slice(start, stop))
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error) or stop - start <= 1:
                raise
            chunk = (stop - start) // 2
            continue
        yield part
        if stop == count:
            return
        start = stop


def fill_in_chunks(result: torch.Tensor, rows: Callable[[slice], torch.Tensor], chunk: int) -> torch.Tensor:
    """Fill `result` from `rows`. Keeping the parts to join them later would fragment the heap."""
    for _ in in_chunks(lambda part: result[part].copy_(rows(part)), len(result), chunk):
        pass
    return result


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


def why_lost(device: torch.device) -> str | None:
    """Why one small operation fails, if it does. After a fault in a kernel, CUDA refuses all work of the process."""
    try:
        (torch.ones(1, device=device) + 1).item()
    except (RuntimeError, AssertionError) as error:
        _working.clear()
        return _in_short(error)
    return None


def why_absent(device: torch.device) -> str | None:
    """The reason that `device` cannot be used, in torch's own words where it has some; or None if it can."""
    if device.type != "cuda" or device in _working:
        return why_unsupported(device)
    with ignoring_warnings("torch"), preparing("starting CUDA"):
        if not torch.cuda.is_available():
            return _why_no_cuda()
        if (device.index or 0) >= torch.cuda.device_count():
            return f"torch sees only {torch.cuda.device_count()} GPU(s)"
        if reason := why_lost(device):  # A GPU counts as available even if this build of torch has no code for it.
            return reason
    _working.add(device)
    return None


def free_memory(device: torch.device) -> int:
    """A GPU's free bytes, among which are those that torch holds for reuse."""
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def memory_limit(device: torch.device, on_cpu: int) -> int:
    """A job's default limit in bytes. A GPU gives half of what is free, or `on_cpu` if that is more and fits."""
    if device.type == "cpu":
        return on_cpu
    free = free_memory(device)
    limit = max(min(on_cpu, free), int(_SHARE_OF_FREE_MEMORY * free))
    dropped_digits = max(0, limit.bit_length() - _DIGITS_OF_A_LIMIT)
    return limit >> dropped_digits << dropped_digits


def resolve_device(device: torch.device | str) -> torch.device:
    parsed = parse_device(device)
    if reason := why_absent(parsed):
        raise InputError(f"device {str(parsed)!r} is not available: {reason}")
    return parsed
