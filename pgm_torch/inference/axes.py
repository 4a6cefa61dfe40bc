"""Tables with many axes, in operations with few.

CUDA takes at most 25 axes in one operation, after it has joined those that follow each other in memory. It also takes
at most 25 index tensors, and `index_select` joins no axes. A table has an axis for each variable, and two more.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

MOST_AXES = 25


def entry_numbers(shape: Sequence[int], states: Iterable[Tensor]) -> Tensor | int:
    """The positions in a flattened table of `shape` of the entries that have `states`, one tensor for each axis."""
    numbers: Tensor | int = 0
    for count, state in zip(shape, states):
        numbers = numbers * count + state
    return numbers


def select_tables(tables: Tensor, positions: Tensor) -> Tensor:
    """Those at `positions` [K] among tables [..., F, B]."""
    if tables.ndim <= MOST_AXES:
        return tables.index_select(-2, positions)
    return tables.flatten(0, -3).index_select(1, positions).unflatten(0, tables.shape[:-2])


def rearranged(values: Tensor, order: Sequence[int]) -> Tensor:
    """`values.permute(order)` in contiguous memory. A few axes move at a time, here and in the backward pass."""
    axes_at_a_time = (MOST_AXES - 1) // 2  # Each one that moves may also part two that stay.
    present = list(range(values.ndim))
    for moved in range(axes_at_a_time, values.ndim + axes_at_a_time, axes_at_a_time):
        wanted = [*order[:moved], *(axis for axis in present if axis not in order[:moved])]
        permuted = values.permute([present.index(axis) for axis in wanted])
        values = permuted.contiguous().flatten().view(permuted.shape)
        present = wanted
    return values


def entry_offsets(values: Tensor, axes: int) -> Tensor:
    """Where in memory each entry along the first `axes` axes of `values` lies, in the order of a flattened table."""
    offsets = torch.zeros(1, dtype=torch.long, device=values.device)
    for count, stride in zip(values.shape[:axes], values.stride()):
        offsets = (offsets[:, None] + stride * torch.arange(count, device=values.device)).flatten()
    return offsets
