"""The one operation of a junction tree: two tables multiplied, with some axes summed out."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgm_torch.inference.exact.planning import Scope
from pgm_torch.inference.logspace import Semiring

_TERMS_FOR_MATMUL = 16


class Table(NamedTuple):
    values: Tensor
    """[*states, G, B]."""
    axes: Scope

    def along(self, axes: Scope) -> Tensor:
        """A view with these axes, of size 1 where it has none."""
        present = [self.axes.index(axis) for axis in axes if axis in self.axes]
        return self.values.permute(*present, -2, -1)[tuple(slice(None) if axis in self.axes else None for axis in axes)]


Product = Callable[[Table, Table, Scope], Tensor]


def _aligned(a: Table, b: Table, kept: Scope) -> tuple[Tensor, Tensor, int]:
    """Both with the axes that are not `kept` first, and the number of those."""
    summed = tuple(sorted({*a.axes, *b.axes} - {*kept}))
    return a.along(summed + kept), b.along(summed + kept), len(summed)


def log_terms(a: Table, b: Table, kept: Scope) -> Tensor:
    """[terms, *kept, G, B]."""
    x, y, summed = _aligned(a, b, kept)
    return (x + y).flatten(0, summed - 1) if summed else (x + y)[None]


def log_product(semiring: Semiring, a: Table, b: Table, kept: Scope) -> Tensor:
    terms = log_terms(a, b, kept)
    return terms[0] if len(terms) == 1 else semiring.sum(terms, 0)


def _suits_matmul(shapes: tuple[Scope, Scope], axes: tuple[Scope, Scope], kept: Scope) -> bool:
    """Whether there are so many terms for each entry that rearranging the tables pays."""
    sizes = dict(zip(axes[0], shapes[0])) | dict(zip(axes[1], shapes[1]))
    side_by_side = prod(map(max, shapes[0][-2:], shapes[1][-2:]))
    entries = prod(shapes[0]) + prod(shapes[1]) + side_by_side * prod(sizes.get(axis, 1) for axis in kept)
    return side_by_side * prod(sizes.values()) > _TERMS_FOR_MATMUL * entries


def product_in_torch(a: Table, b: Table, kept: Scope) -> Tensor:
    x, y, summed = _aligned(a, b, kept)
    if not summed:
        return x * y
    if _suits_matmul((a.values.shape, b.values.shape), (a.axes, b.axes), kept):
        axes = list(range(x.ndim))
        return torch.einsum(x, axes, y, axes, axes[summed:]).contiguous()
    return (x * y).sum(tuple(range(summed)))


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
    if not (sum_products := _kernel_for((x.shape, y.shape), (a.axes, b.axes), kept)):
        return product_in_torch(a, b, kept)
    result = a.values.new_empty(sum_products.shape)
    sum_products(x, y, result.numpy(), torch.get_num_threads())
    return result
