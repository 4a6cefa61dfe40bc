"""Sinkhorn balancing of many small matrices of logs, with a batch in the SIMD lanes."""

from collections.abc import Callable
from functools import cache, reduce
from math import inf, log
from operator import add

import numpy as np

from pgm_torch.kernels.cpu.reals import Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, aligned_array, vector_code

_WIDTH = REGISTER_BYTES // 4
# As in the torch form: the least entry, and the most that later rounds may scale a row or column.
_FLOOR = log(np.finfo(np.float32).tiny) / 2
_CAP = float(np.finfo(np.float32).tiny) ** -0.125


@vector_code
def _balance(
    size: int, logs: RealMemory, cells: Memory, stride: Value, first: Value, count: Value, rounds: Value,
    scratch: RealMemory,
) -> None:  # fmt: skip
    """One matrix, whose entry (row, column) is at row * stride + cells[column]."""
    lanes = Lanes.first(_WIDTH, count)
    rows = first.like(size)
    zero = logs.constant(0, _WIDTH)
    starts = [first + cells.at(column) for column in range(size)]
    # Each row of the scratch has the row's entries, and then these.
    row_peak, first_scale, row_scale = range(size, size + 3)

    def get(row: Value, column: int) -> Reals:
        return scratch.load((row * (size + 3) + column) * _WIDTH, _WIDTH)

    def put(row: Value, column: int, value: Reals) -> None:
        scratch.store((row * (size + 3) + column) * _WIDTH, value)

    def scale_rows(by_column: list[Reals], bound: Callable[[Value, Reals], Reals]) -> list[Reals]:
        """Make the rows sum to 1, and return what would then do that for the columns."""
        sums = [Slot(zero) for _ in by_column]
        for row in rows.times():
            entries = [get(row, column) for column in range(size)]
            scale = bound(row, zero.like(1) / reduce(add, (entry * by for entry, by in zip(entries, by_column))))
            put(row, row_scale, scale)
            for total, entry in zip(sums, entries):
                total.value += entry * scale
        return [zero.like(1) / total.value for total in sums]

    def near(scale: Reals, start: Reals) -> Reals:
        return scale.minimum(start * _CAP).maximum(start * (1 / _CAP))

    # Shifting in logs makes every row and column peak at 1, so that plain products lose nothing.
    peaks = [Slot(zero.like(-inf)) for _ in starts]
    for row in rows.times():
        values = [logs.load(start + row * stride, lanes) for start in starts]
        best = reduce(Reals.maximum, values).finite_or_zero()
        put(row, row_peak, best)
        for column, (value, peak) in enumerate(zip(values, peaks)):
            put(row, column, value - best)
            peak.value = peak.value.maximum(value - best)
    shifts = [peak.value.finite_or_zero() for peak in peaks]
    for row in rows.times():
        for column, shift in enumerate(shifts):
            put(row, column, (get(row, column) - shift).maximum(_FLOOR).exp())

    def keep_first(row: Value, scale: Reals) -> Reals:
        put(row, first_scale, scale.minimum(1))  # Only an empty row or column could pass these bounds.
        return scale.minimum(1)

    unshifted = [shift.maximum(_FLOOR).exp() for shift in shifts]
    initial = [scale.minimum(size) for scale in scale_rows(unshifted, keep_first)]
    columns = [Slot(scale) for scale in initial]
    for _ in (rounds - 1).times():
        scales = scale_rows([column.value for column in columns], lambda row, scale: near(scale, get(row, first_scale)))
        for slot, scale, anchor in zip(columns, scales, initial):
            slot.value = near(scale, anchor)

    gains = [column.value.log() - shift for column, shift in zip(columns, shifts)]
    for row in rows.times():
        row_gain = get(row, row_scale).log() - get(row, row_peak)
        for start, gain in zip(starts, gains):
            logs.store(start + row * stride, logs.load(start + row * stride, lanes) + row_gain + gain, lanes)


@cache
def _compile(size: int) -> Callable[..., None]:
    @kernel
    def balance_in_turn(logs: np.ndarray, offsets: np.ndarray, rounds: int, scratch: np.ndarray) -> None:
        _, columns, batch = logs.shape
        for first in range(0, batch, _WIDTH):
            for cells in offsets:
                _balance(size, logs, cells, columns * batch, first, batch - first, rounds, scratch)

    return balance_in_turn


def balance_columns(logs: np.ndarray, groups: np.ndarray, rounds: int) -> None:
    """In float32 logs [N, columns, B], make each of groups [G, N] of columns in turn more doubly stochastic."""
    size = len(logs)
    scratch = aligned_array(size * (size + 3) * _WIDTH, np.dtype(np.float32))
    _compile(size)(logs, groups * logs.shape[2], rounds, scratch)
