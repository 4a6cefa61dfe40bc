"""The product of two tables with some axes summed out, in one pass and with no table of all terms."""

from functools import partial
from itertools import pairwise
from math import prod

import numpy as np

from pgm_torch.kernels.cpu.reals import Lanes, RealMemory, Slot
from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, vector_code
from pgm_torch.kernels.cpu.threads import thread_map

Axes = tuple[int, ...]

_LANES = REGISTER_BYTES // 2  # Four registers of doubles, whose sums do not wait for each other.
_TERMS_PER_THREAD = 1 << 20


@vector_code
def _sum_terms(
    shared: int, x: RealMemory, x_start: Value, y: RealMemory, y_start: Value, terms: Memory, count: Value,
    result: RealMemory, entry: Value, batch: Value,
) -> None:  # fmt: skip
    """One entry of the result for the whole batch, which `y` may share."""
    for block in ((batch + (_LANES - 1)) // _LANES).times():
        first = block * _LANES
        lanes = Lanes.first(_LANES, batch - first)
        total = Slot(x.constant(0, _LANES))
        for term in count.times():
            x_entry = x_start + terms.at(term * 2)
            y_entry = y_start + terms.at(term * 2 + 1)
            factor = y.spread(y_entry, _LANES) if shared else y.load(y_entry * batch + first, lanes)
            total.value += x.load(x_entry * batch + first, lanes) * factor
        result.store(entry * batch + first, total.value, lanes)


@kernel
def _sum_products(
    x: np.ndarray, y: np.ndarray, result: np.ndarray, batch: int, shared: bool, outer: np.ndarray, inner: np.ndarray,
    terms: np.ndarray, first: int, stop: int,
) -> None:  # fmt: skip
    """`outer`, `inner` and `terms` are offsets [n, 2] into both tables. The first two span the result's entries."""
    for block in range(first, stop):
        for index in range(len(inner)):
            x_start = outer[block, 0] + inner[index, 0]
            y_start = outer[block, 1] + inner[index, 1]
            entry = block * len(inner) + index
            if shared:
                _sum_terms(1, x, x_start, y, y_start, terms, len(terms), result, entry, batch)
            else:
                _sum_terms(0, x, x_start, y, y_start, terms, len(terms), result, entry, batch)


def _offsets(sizes: np.ndarray, strides: np.ndarray) -> np.ndarray:
    offsets = np.zeros((1, 2), np.int64)
    for size, stride in zip(sizes, strides):
        offsets = (offsets[:, None] + np.arange(size)[:, None] * stride).reshape(-1, 2)
    return offsets


class SumOfProducts:
    """As `einsum` on labelled axes, prepared for two shapes. Axes of size 1 are broadcast.

    Each table has a last axis more, the batch, which only the second may share.
    """

    def __init__(self, shapes: tuple[Axes, Axes], labels: tuple[Axes, Axes], kept: Axes) -> None:
        axes = [*kept, *sorted({*labels[0], *labels[1]} - {*kept})]
        sizes = np.ones(len(axes), int)
        strides = np.zeros((len(axes), 2), int)
        for side, (shape, own) in enumerate(zip(shapes, labels)):
            for position, (label, size) in enumerate(zip(own, shape)):
                if size > 1:
                    axis = axes.index(label)
                    sizes[axis] = size
                    strides[axis, side] = prod(shape[position + 1 : -1])
        middle = int((sizes[: len(kept)].cumprod() ** 2 <= sizes[: len(kept)].prod()).sum())
        parts = slice(middle), slice(middle, len(kept)), slice(len(kept), None)
        self._outer, self._inner, self._terms = (_offsets(sizes[part], strides[part]) for part in parts)
        self.shape = *sizes[: len(kept)].tolist(), shapes[0][-1]
        self._most_threads = 1 + prod(self.shape) * len(self._terms) // _TERMS_PER_THREAD

    def __call__(self, x: np.ndarray, y: np.ndarray, result: np.ndarray, threads: int) -> None:
        arrays = x.ravel(), y.ravel(), result.ravel(), x.shape[-1], y.shape[-1] < x.shape[-1]
        threads = min(threads, self._most_threads)
        if threads == 1:
            _sum_products(*arrays, self._outer, self._inner, self._terms, 0, len(self._outer))
            return
        work = partial(_sum_products, *arrays, self._outer, self._inner, self._terms)
        bounds = [len(self._outer) * part // threads for part in range(threads + 1)]
        thread_map(lambda blocks: work(*blocks), pairwise(bounds), threads)
