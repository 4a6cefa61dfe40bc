"""Working through a batch in chunks that fit in memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

from pgm_torch.common.errors import is_out_of_memory

Part = TypeVar("Part")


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
