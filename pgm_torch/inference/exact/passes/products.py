"""The one operation of a junction tree: two tables multiplied, with some axes summed out."""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.modes import is_differentiated, recomputed_in_backward
from pgm_torch.inference.axes import MOST_AXES, rearranged
from pgm_torch.inference.exact.plan.costs import TERMS_IN_A_BLOCK
from pgm_torch.inference.exact.structure.network import Scope
from pgm_torch.inference.logspace import Semiring

# With this many terms for each entry of the three tables, rearranging them for a matmul pays.
_TERMS_FOR_MATMUL = 16
FEWEST_ROWS_FOR_VECTORS = 8
"""A batch of this many rows gives a product long inner loops, whatever the order of its other axes."""
# Without such a batch, rearranging pays from this many terms on.
_TERMS_FOR_REARRANGING = 1 << 15


class Table(NamedTuple):
    values: Tensor
    """[*states, G, B]."""
    axes: Scope

    def along(self, axes: Scope) -> Tensor:
        """A view with these axes, of size 1 where it has none."""
        present = [self.axes.index(axis) for axis in axes if axis in self.axes]
        return self.values.permute(*present, -2, -1)[tuple(slice(None) if axis in self.axes else None for axis in axes)]


Product = Callable[[Table, Table, Scope], Tensor]


def _align_axes(a: Table, b: Table, kept: Scope) -> tuple[Tensor, Tensor, int]:
    """Both with the axes that are not `kept` first, and the number of those."""
    summed = tuple(sorted({*a.axes, *b.axes} - {*kept}))
    return a.along(summed + kept), b.along(summed + kept), len(summed)


def _has_too_many_axes(a: Table, b: Table) -> bool:
    return not a.values.is_cpu and len({*a.axes, *b.axes}) > MOST_AXES - 2  # Two are for the nodes and the rows.


def _with_joined_axes(multiply: Product, a: Table, b: Table, kept: Scope) -> Tensor:
    """`multiply`, on tables in which all the axes that play one part in the product have become one."""
    sizes = dict(zip(a.axes, a.values.shape)) | dict(zip(b.axes, b.values.shape))
    by_part = defaultdict(list)
    for axis in sorted(sizes):
        by_part[axis in a.axes, axis in b.axes, axis in kept].append(axis)
    groups = {group[0]: group for group in by_part.values()}

    def joined(table: Table) -> Table:
        own = {first: group for first, group in groups.items() if first in table.axes}
        order = [table.axes.index(axis) for group in own.values() for axis in group]
        values = rearranged(table.values, [*order, len(order), len(order) + 1])
        shape = [prod(sizes[axis] for axis in group) for group in own.values()]
        return Table(values.view(*shape, *values.shape[-2:]), tuple(own))

    kept_groups = tuple(first for first in groups if first in kept)
    result = multiply(joined(a), joined(b), kept_groups)
    present = [axis for first in kept_groups for axis in groups[first]]
    parted = result.contiguous().view(*map(sizes.__getitem__, present), *result.shape[-2:])
    order = [present.index(axis) for axis in kept if axis in sizes]
    in_order = rearranged(parted, [*order, len(order), len(order) + 1])
    return in_order.view(*(sizes.get(axis, 1) for axis in kept), *result.shape[-2:])


def _is_large_and_narrow(terms: int, rows: int, fewest_terms: int) -> bool:
    return rows < FEWEST_ROWS_FOR_VECTORS and terms * rows > fewest_terms


def _block_shape(sizes: list[int]) -> list[int]:
    block = list(sizes)
    while prod(block) > TERMS_IN_A_BLOCK:
        longest = block.index(max(block))
        block[longest] = (block[longest] + 1) // 2
    return block


def _part(values: Tensor, cuts: tuple[slice, ...]) -> Tensor:
    return values[tuple(cut if size > 1 else slice(None) for cut, size in zip(cuts, values.shape))]


def _sum_of_block(semiring: Semiring, x: Tensor, y: Tensor) -> Tensor:
    return semiring.sum(x + y, 0)


def _kept_axes(x: Tensor, y: Tensor, summed: int) -> list[list[int]]:
    """Those of both aligned tables, of the first alone and of the second alone; each in their order in memory."""
    kept = range(summed, x.ndim)
    larger = x if x.numel() >= y.numel() else y
    return [
        sorted((axis for axis in kept if x.shape[axis] == y.shape[axis]), key=larger.stride, reverse=True),
        sorted((axis for axis in kept if x.shape[axis] > y.shape[axis]), key=x.stride, reverse=True),
        sorted((axis for axis in kept if x.shape[axis] < y.shape[axis]), key=y.stride, reverse=True),
    ]


def _merge_axes(values: Tensor, *groups: list[int]) -> Tensor:
    arranged = values.permute(*(axis for group in groups for axis in group))
    return arranged.reshape([prod(values.shape[axis] for axis in group) for group in groups])


def _log_product_in_blocks(semiring: Semiring, x: Tensor, y: Tensor, summed: int) -> Tensor:
    """The tables become [summed, three kept axes], with the longest of those last, where the loops are quickest."""
    sizes = list(map(max, x.shape, y.shape))
    summed_axes = sorted(range(summed), key=(x if x.numel() >= y.numel() else y).stride, reverse=True)
    kept_groups = sorted(_kept_axes(x, y, summed), key=lambda axes: prod(sizes[axis] for axis in axes))
    first, second = (
        _merge_axes(table.expand(*sizes[:summed], *table.shape[summed:]), summed_axes, *kept_groups) for table in (x, y)
    )
    shape = list(map(max, first.shape, second.shape))
    summed_cuts, *kept_cuts = (
        [slice(start, start + step) for start in range(0, size, step)] for size, step in zip(shape, _block_shape(shape))
    )
    result = x.new_empty(shape[1:])
    would_keep_terms = is_differentiated(x) or is_differentiated(y)
    for kept in product(*kept_cuts):
        total = None
        for cut in summed_cuts:
            work = partial(_sum_of_block, semiring, _part(first, (cut, *kept)), _part(second, (cut, *kept)))
            block = recomputed_in_backward(work) if would_keep_terms else work()
            total = block if total is None else semiring.add(total, block)
        assert total is not None
        result[kept] = total
    axes = [axis for group in kept_groups for axis in group]
    return result.view([sizes[axis] for axis in axes]).permute(*np.argsort(axes).tolist())


def log_product(semiring: Semiring, a: Table, b: Table, kept: Scope) -> Tensor:
    if _has_too_many_axes(a, b):
        return _with_joined_axes(partial(log_product, semiring), a, b, kept)
    x, y, summed = _align_axes(a, b, kept)
    *sizes, rows = map(max, x.shape, y.shape)
    if _is_large_and_narrow(prod(sizes), rows, TERMS_IN_A_BLOCK):
        return _log_product_in_blocks(semiring, x, y, summed)
    if not summed:
        return x + y
    terms = (x + y).flatten(0, summed - 1)
    return terms[0] if len(terms) == 1 else semiring.sum(terms, 0)


def _suits_matmul(shapes: tuple[Scope, Scope], axes: tuple[Scope, Scope], kept: Scope) -> bool:
    sizes = dict(zip(axes[0], shapes[0])) | dict(zip(axes[1], shapes[1]))
    nodes, rows = map(max, shapes[0][-2:], shapes[1][-2:])
    terms = prod(sizes.values())
    if _is_large_and_narrow(terms, rows, _TERMS_FOR_REARRANGING):
        return True
    entries = prod(shapes[0]) + prod(shapes[1]) + nodes * rows * prod(sizes.get(axis, 1) for axis in kept)
    return nodes * rows * terms > _TERMS_FOR_MATMUL * entries


def _product_by_matmul(x: Tensor, y: Tensor, summed: int) -> Tensor:
    """einsum arranges axes by the order of their labels, so those follow the order in memory, which copies least."""
    sizes = list(map(max, x.shape, y.shape))
    summed_axes = sorted(range(summed), key=(x if x.numel() >= y.numel() else y).stride, reverse=True)
    kept = [axis for group in _kept_axes(x, y, summed) for axis in group]
    labels = [axis for axis in (*kept, *summed_axes) if sizes[axis] > 1]
    first, second = ([labels.index(axis) for axis, size in enumerate(each.shape) if size > 1] for each in (x, y))
    result = torch.einsum(
        x.squeeze(), first, y.squeeze(), second, [labels.index(axis) for axis in kept if axis in labels]
    )
    return result.view([sizes[axis] for axis in kept]).permute(*np.argsort(kept).tolist())


def product_in_torch(a: Table, b: Table, kept: Scope) -> Tensor:
    if _has_too_many_axes(a, b):
        return _with_joined_axes(product_in_torch, a, b, kept)
    x, y, summed = _align_axes(a, b, kept)
    if _suits_matmul((a.values.shape, b.values.shape), (a.axes, b.axes), kept):
        result = _product_by_matmul(x, y, summed)
        # The next product may want the batch last in memory too.
        return result.contiguous() if result.shape[-1] >= FEWEST_ROWS_FOR_VECTORS else result
    return (x * y).sum(tuple(range(summed))) if summed else x * y


@lru_cache(1 << 12)
def _kernel_for(shapes: tuple[Scope, Scope], axes: tuple[Scope, Scope], kept: Scope) -> Any:
    from pgm_torch.kernels.cpu.inference.products import SumOfProducts

    # The axis G is one more that is kept.
    labels = (*axes[0], -1), (*axes[1], -1)
    return None if _suits_matmul(shapes, axes, kept) else SumOfProducts(shapes, labels, (*kept, -1))


def product_in_kernel(a: Table, b: Table, kept: Scope) -> Tensor:
    """`product_in_torch` on the CPU, without gradients, and without a table of all terms."""
    x, y = a.values.numpy(), b.values.numpy()
    if x.shape[-1] < y.shape[-1]:
        return product_in_kernel(b, a, kept)
    sum_products = _kernel_for((x.shape, y.shape), (a.axes, b.axes), kept)
    if sum_products is None:
        return product_in_torch(a, b, kept)
    result = a.values.new_empty(sum_products.shape)
    sum_products(x, y, result.numpy(), torch.get_num_threads())
    return result
