"""A product of two large tables as one of matrices, whatever the order of their axes."""

from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.transforms import is_differentiated, is_transforming

Axes = list[int]

# Torch copies the last two axes in one tight loop, and is slow if those are shorter than this.
_SHORTEST_QUICK_LOOP = 32
# The offsets of a block of a copy stay in the cache.
_ENTRIES_IN_A_ROW = 1 << 13
_ENTRIES_IN_A_BLOCK = 1 << 17
# NumPy asks the system for huge pages from this size on, and torch does not. They fill several times as fast.
_ENTRIES_FOR_HUGE_PAGES = 1 << 19


class Roles(NamedTuple):
    """The axes of two aligned tables by their part in the product."""

    summed: Axes
    shared: Axes
    """Kept, and in both tables."""
    left: Axes
    """Kept, and in the first alone."""
    right: Axes

    @classmethod
    def of(cls, x: Tensor, y: Tensor, summed: int) -> "Roles":
        """The first `summed` axes are summed out. A table has size 1 along an axis that it lacks."""
        roles = cls(list(range(summed)), [], [], [])
        for axis in range(summed, x.ndim):
            if x.shape[axis] == y.shape[axis]:
                roles.shared.append(axis)
            elif y.shape[axis] == 1:
                roles.left.append(axis)
            else:
                roles.right.append(axis)
        # Axes that keep their order in memory make a copy quick, or needless.
        larger = x if x.numel() >= y.numel() else y
        for axes, owner in zip(roles, (larger, larger, x, y)):
            axes.sort(key=owner.stride, reverse=True)
        return roles


def _is_plain(*tensors: Tensor) -> bool:
    """Whether a result may be written into memory that NumPy holds."""
    return not is_transforming() and all(tensor.is_cpu and not is_differentiated(tensor) for tensor in tensors)


def new_table(shape: list[int], *inputs: Tensor) -> Tensor:
    if prod(shape) >= _ENTRIES_FOR_HUGE_PAGES and _is_plain(*inputs):
        return torch.from_numpy(np.empty(shape))
    return inputs[0].new_empty(shape)


def _runs(values: Tensor) -> list[tuple[int, int]]:
    """The size and stride of each axis, once those that follow each other in memory are joined."""
    runs: list[tuple[int, int]] = []
    for size, stride in zip(values.shape, values.stride()):
        if size == 1:
            continue
        if runs and runs[-1][1] == size * stride:
            size *= runs.pop()[0]
        runs.append((size, stride))
    return runs


def _offsets(runs: list[tuple[int, int]]) -> Tensor:
    offsets = np.zeros(1, np.int64)
    for size, stride in runs:
        offsets = (offsets[:, None] + stride * np.arange(size)).ravel()
    return torch.from_numpy(offsets)


def _copy_in_blocks(values: Tensor, runs: list[tuple[int, int]]) -> Tensor:
    """A copy in blocks, each by the sums of some offsets along the first runs and all offsets along the last."""
    entries_after = values.numel() // np.cumprod([size for size, _ in runs])
    middle = min(int((entries_after > _ENTRIES_IN_A_ROW).sum()) + 1, len(runs) - 1)
    outer = _offsets(runs[:middle])
    inner = _offsets(runs[middle:])
    memory = values.as_strided((int(outer[-1] + inner[-1]) + 1,), (1,))
    result = new_table([len(outer), len(inner)], values)
    rows = _ENTRIES_IN_A_BLOCK // len(inner)
    for starts, block in zip(outer.split(rows), result.split(rows)):
        torch.gather(memory.expand(len(starts), -1), 1, starts[:, None] + inner, out=block)
    return result


def _contiguous_copy(values: Tensor) -> Tensor:
    """The entries in order, in new memory."""
    runs = _runs(values)
    sizes, strides = zip(*runs)
    if len(runs) > 2 and sizes[-1] < _SHORTEST_QUICK_LOOP:
        return _copy_in_blocks(values, runs)
    return new_table(list(sizes), values).copy_(values.as_strided(sizes, strides))


def merge_axes(values: Tensor, *groups: Axes) -> Tensor:
    """`values` with each group of axes made into one. The axes that no group names have size 1."""
    named = [axis for group in groups for axis in group]
    arranged = values.permute(*named, *(axis for axis in range(values.ndim) if axis not in named))
    shape = [prod(values.shape[axis] for axis in group) for group in groups]
    if arranged.is_contiguous() or not _is_plain(values):
        return arranged.reshape(shape)
    return _contiguous_copy(arranged).view(shape)


def unmerge_axes(result: Tensor, x: Tensor, y: Tensor, *groups: Axes) -> Tensor:
    """A view of `result`, which has an axis for each group, with the kept axes of `x` and `y` in their order."""
    axes = [axis for group in groups for axis in group]
    sizes = [max(x.shape[axis], y.shape[axis]) for axis in axes]
    return result.view(sizes).permute(*np.argsort(axes).tolist())


def _matrices(values: Tensor, batch: Axes, rows: Axes, columns: Axes) -> Tensor:
    """[batch, rows, columns]. A matmul takes them transposed too, so the innermost axis in memory stays there."""

    def least_stride(axes: Axes) -> float:
        return min((values.stride(axis) for axis in axes if values.shape[axis] > 1), default=inf)

    if least_stride(rows) < least_stride(columns):
        return merge_axes(values, batch, columns, rows).mT
    return merge_axes(values, batch, rows, columns)


def product_by_matmul(x: Tensor, y: Tensor, summed: int) -> Tensor:
    """Two aligned tables multiplied, with their first `summed` axes summed out."""
    roles = Roles.of(x, y, summed)
    summed_sizes = list(map(max, x.shape[:summed], y.shape[:summed]))
    first = _matrices(x.expand(*summed_sizes, *x.shape[summed:]), roles.shared, roles.left, roles.summed)
    second = _matrices(y.expand(*summed_sizes, *y.shape[summed:]), roles.shared, roles.summed, roles.right)
    if _is_plain(x, y):
        result = torch.bmm(first, second, out=new_table([*first.shape[:2], second.shape[2]], x, y))
    else:
        result = first @ second
    return unmerge_axes(result, x, y, roles.shared, roles.left, roles.right)
