"""Exact all-different messages for N variables of N states, with a batch in the SIMD lanes.

Sum-product runs on scaled probabilities in doubles. Zeros stay exact; other weights are raised to at least
e^-80 of their variable's best, so that no product of eight underflows. Max-product runs on the logs.

A subset of states is split into its lowest three bits and the rest. The eight subsets that share the rest are
worked on together, in registers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from math import inf
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.reals import DOUBLE, FLOAT, Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, aligned, vector_code

_WIDTH = REGISTER_BYTES // 8
_LOW_BITS, _LOW_SUBSETS = 3, range(8)
_FLOOR = -80.0


class _Semiring(NamedTuple):
    zero: float
    one: float
    plus: Callable[[Reals, Reals], Reals]
    times: Callable[[Reals, Reals], Reals]


_SEMIRINGS = _Semiring(0, 1, add, mul), _Semiring(-inf, 0, Reals.maximum, add)


@dataclass
class _Matrix:
    """Vectors in rows of scratch memory."""

    memory: RealMemory
    columns: int

    def __getitem__(self, at: Any) -> Reals:
        return self.memory.load((at[0] * self.columns + at[1]) * _WIDTH, _WIDTH)

    def __setitem__(self, at: Any, value: Reals) -> None:
        self.memory.store((at[0] * self.columns + at[1]) * _WIDTH, value)


@vector_code
def _forward(size: int, maximize: int, weight_memory: RealMemory, table_memory: RealMemory, high: Value) -> None:
    """table[T]: the first |T| variables take exactly the states T."""
    weights, table, ring = _Matrix(weight_memory, size), _Matrix(table_memory, 8), _SEMIRINGS[maximize]
    totals = [Slot(table_memory.constant(ring.zero, _WIDTH)) for _ in _LOW_SUBSETS]
    last = high.bit_count() - 1
    with high.equals(0).unless_zero():
        totals[0].value = table_memory.constant(ring.one, _WIDTH)
    for bit in range(size - _LOW_BITS):
        with (high & 1 << bit).unless_zero():
            for low, total in enumerate(totals):
                term = ring.times(table[high ^ 1 << bit, low], weights[last + low.bit_count(), _LOW_BITS + bit])
                total.value = ring.plus(total.value, term)
    for low, total in enumerate(totals):
        for state in range(_LOW_BITS):
            if low >> state & 1:
                term = ring.times(totals[low ^ 1 << state].value, weights[last + low.bit_count(), state])
                total.value = ring.plus(total.value, term)
        table[high, low] = total.value


@vector_code
def _backward(
    size: int, maximize: int, weight_memory: RealMemory, table_memory: RealMemory, minor_memory: RealMemory, high: Value
) -> None:
    """table[T] becomes: the later variables take all states but T. What meets in between adds to the minors."""
    weights, minors = _Matrix(weight_memory, size), _Matrix(minor_memory, size)
    table, ring, taken = _Matrix(table_memory, 8), _SEMIRINGS[maximize], high.bit_count()
    before = [table[high, low] for low in _LOW_SUBSETS]
    totals = [Slot(table_memory.constant(ring.zero, _WIDTH)) for _ in _LOW_SUBSETS]
    with taken.equals(size - _LOW_BITS).unless_zero():
        totals[-1].value = table_memory.constant(ring.one, _WIDTH)

    def take(state: int, afters: dict[int, Reals]) -> None:
        """The next variable takes `state`, after each of some low subsets of one size."""
        variable = taken + min(afters).bit_count()
        weight, minor = weights[variable, state], minors[variable, state]
        for low, after in afters.items():
            totals[low].value = ring.plus(totals[low].value, ring.times(after, weight))
            minor = ring.plus(minor, ring.times(before[low], after))
        minors[variable, state] = minor

    by_size = [[low for low in _LOW_SUBSETS if low.bit_count() == count] for count in range(_LOW_BITS + 1)]
    for bit in range(size - _LOW_BITS):
        with (~high & 1 << bit).unless_zero():
            for lows in by_size:
                take(_LOW_BITS + bit, {low: table[high | 1 << bit, low] for low in lows})
    for lows in by_size[-2::-1]:
        for state in range(_LOW_BITS):
            take(state, {low: totals[low | 1 << state].value for low in lows if not low >> state & 1})
    for low, total in enumerate(totals):
        table[high, low] = total.value


@vector_code
def _load_weights(
    size: int, maximize: int, messages: RealMemory, offsets: Memory, stride: Value, first: Value, count: Value,
    weight_memory: RealMemory, minor_memory: RealMemory, peak_memory: RealMemory,
) -> None:  # fmt: skip
    """Add up each variable's incoming messages, and scale the matrix so that each row and column peaks at 1."""
    weights, minors, lanes = _Matrix(weight_memory, size), _Matrix(minor_memory, size), Lanes.first(_WIDTH, count)
    peaks = [Slot(messages.constant(-inf, _WIDTH)) for _ in range(size)]
    for variable in first.like(size).times():
        sources = [first + offsets.at(variable * 4 + source) for source in range(3)]
        logs = [reduce(add, (messages.load(at + stride * state, lanes) for at in sources)) for state in range(size)]
        best = reduce(Reals.maximum, logs).finite_or_zero()
        for state, (value, peak) in enumerate(zip(logs, peaks)):
            weights[variable, state], peak.value = (value - best).to(DOUBLE), peak.value.maximum(value - best)
    shifts = [peak.value.finite_or_zero() for peak in peaks]
    for state, shift in enumerate(shifts):
        peak_memory.store(state * _WIDTH, shift)
    for variable in first.like(size).times():
        for state, shift in enumerate(shifts):
            value = weights[variable, state].to(FLOAT) - shift
            weight = value if maximize else value.maximum(_FLOOR).exp().where(value > -inf, 0)
            weights[variable, state] = weight.to(DOUBLE)
            minors[variable, state] = minor_memory.constant(_SEMIRINGS[maximize].zero, _WIDTH)


@vector_code
def _store_messages(
    size: int, maximize: int, messages: RealMemory, offsets: Memory, stride: Value, first: Value, count: Value,
    minor_memory: RealMemory, peak_memory: RealMemory, blend: RealMemory,
) -> None:  # fmt: skip
    minors, lanes = _Matrix(minor_memory, size), Lanes.first(_WIDTH, count)
    damping, weight = blend.spread(0, _WIDTH), blend.spread(1, _WIDTH)
    for variable in first.like(size).times():
        row = [minors[variable, state] for state in range(size)]
        logs = [minor.to(FLOAT) if maximize else minor.log().where(minor > 0, -inf) for minor in row]
        # A minor lacks its own state's column, and so that column's scale.
        logs = [value - peak_memory.load(state * _WIDTH, _WIDTH) for state, value in enumerate(logs)]
        best, target = reduce(Reals.maximum, logs).finite_or_zero(), first + offsets.at(variable * 4 + 3)
        for state, value in enumerate(logs):
            kept = (messages.load(target + stride * state, lanes) * damping).where(damping > 0, 0)
            messages.store(target + stride * state, kept + (value - best) * weight, lanes)


@cache
def _compile(size: int, maximize: int) -> Callable[..., None]:
    highs = 1 << size - _LOW_BITS

    @kernel
    def update_units(
        source: np.ndarray, target: np.ndarray, offsets: np.ndarray, blend: np.ndarray, weights: np.ndarray,
        minors: np.ndarray, table: np.ndarray, peaks: np.ndarray,
    ) -> None:  # fmt: skip
        _, rows, batch = source.shape
        for unit in offsets:
            for first in range(0, batch, _WIDTH):
                _load_weights(size, maximize, source, unit, rows * batch, first, batch - first, weights, minors, peaks)
                for high in range(highs):
                    _forward(size, maximize, weights, table, high)
                for high in range(highs - 1, -1, -1):
                    _backward(size, maximize, weights, table, minors, high)
                _store_messages(size, maximize, target, unit, rows * batch, first, batch - first, minors, peaks, blend)

    return update_units


def update_all_different(
    source: np.ndarray, target: np.ndarray, rows: np.ndarray, maximize: bool, damping: float, weight: float
) -> None:
    """Update log messages `target`, float32 [N, rows, B], from those in `source`.

    `rows` [F, N, 4] gives for each variable of each factor the three rows that come in, and the one that goes out.
    """
    size, blend = len(source), np.array([damping, weight], np.float32)
    scratch = (aligned(count * _WIDTH, np.dtype(float)) for count in (size * size, size * size, 1 << size))
    _compile(size, int(maximize))(
        source, target, rows * source.shape[2], blend, *scratch, np.empty(size * _WIDTH, np.float32)
    )
