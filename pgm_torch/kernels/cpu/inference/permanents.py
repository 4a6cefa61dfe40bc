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
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, aligned_array, vector_code

WIDTH = REGISTER_BYTES // 8
LOW_BITS = 3
_LOW_SUBSETS = range(8)
_FLOOR = -80.0


class _Semiring(NamedTuple):
    zero: float
    one: float
    plus: Callable[[Reals, Reals], Reals]
    times: Callable[[Reals, Reals], Reals]
    width: int = WIDTH
    """Twice `WIDTH` if the values' derivatives follow them."""

    def one_in(self, memory: RealMemory) -> Reals:
        one = memory.constant(self.one, WIDTH)
        return one if self.width == WIDTH else one.followed_by(memory.constant(0, WIDTH))


def _product_rule(first: Reals, second: Reals) -> Reals:
    (a, of_a), (b, of_b) = first.halves(), second.halves()
    return (a * b).followed_by(of_a * b + a * of_b)


SUMS, MAXIMA, SUMS_WITH_DERIVATIVES = range(3)
_SEMIRINGS = (
    _Semiring(0, 1, add, mul),
    _Semiring(-inf, 0, Reals.maximum, add),
    _Semiring(0, 1, add, _product_rule, 2 * WIDTH),
)


@dataclass
class Matrix:
    """Vectors in rows of scratch memory."""

    memory: RealMemory
    columns: int
    width: int = WIDTH

    def __getitem__(self, at: Any) -> Reals:
        return self.memory.load((at[0] * self.columns + at[1]) * self.width, self.width)

    def __setitem__(self, at: Any, value: Reals) -> None:
        self.memory.store((at[0] * self.columns + at[1]) * self.width, value)


@vector_code
def forward(size: int, semiring: int, weight_memory: RealMemory, table_memory: RealMemory, high: Value) -> None:
    """table[T]: the first |T| variables take exactly the states T."""
    ring = _SEMIRINGS[semiring]
    weights = Matrix(weight_memory, size, ring.width)
    table = Matrix(table_memory, 8, ring.width)
    totals = [Slot(table_memory.constant(ring.zero, ring.width)) for _ in _LOW_SUBSETS]
    last = high.bit_count() - 1
    with high.equals(0).unless_zero():
        totals[0].value = ring.one_in(table_memory)
    for bit in range(size - LOW_BITS):
        with (high & 1 << bit).unless_zero():
            for low, total in enumerate(totals):
                term = ring.times(table[high ^ 1 << bit, low], weights[last + low.bit_count(), LOW_BITS + bit])
                total.value = ring.plus(total.value, term)
    for low, total in enumerate(totals):
        for state in range(LOW_BITS):
            if low >> state & 1:
                term = ring.times(totals[low ^ 1 << state].value, weights[last + low.bit_count(), state])
                total.value = ring.plus(total.value, term)
        table[high, low] = total.value


@vector_code
def backward(
    size: int, semiring: int, weight_memory: RealMemory, table_memory: RealMemory, minor_memory: RealMemory, high: Value
) -> None:
    """table[T] becomes: the later variables take all states but T. What meets in between adds to the minors."""
    ring = _SEMIRINGS[semiring]
    taken = high.bit_count()
    weights = Matrix(weight_memory, size, ring.width)
    minors = Matrix(minor_memory, size, ring.width)
    table = Matrix(table_memory, 8, ring.width)
    before = [table[high, low] for low in _LOW_SUBSETS]
    totals = [Slot(table_memory.constant(ring.zero, ring.width)) for _ in _LOW_SUBSETS]
    with taken.equals(size - LOW_BITS).unless_zero():
        totals[-1].value = ring.one_in(table_memory)

    def take(state: int, afters: dict[int, Reals]) -> None:
        """The next variable takes `state`, after each of some low subsets of one size."""
        variable = taken + min(afters).bit_count()
        weight = weights[variable, state]
        minor = minors[variable, state]
        for low, after in afters.items():
            totals[low].value = ring.plus(totals[low].value, ring.times(after, weight))
            minor = ring.plus(minor, ring.times(before[low], after))
        minors[variable, state] = minor

    by_size = [[low for low in _LOW_SUBSETS if low.bit_count() == count] for count in range(LOW_BITS + 1)]
    for bit in range(size - LOW_BITS):
        with (~high & 1 << bit).unless_zero():
            for lows in by_size:
                take(LOW_BITS + bit, {low: table[high | 1 << bit, low] for low in lows})
    for lows in by_size[-2::-1]:
        for state in range(LOW_BITS):
            take(state, {low: totals[low | 1 << state].value for low in lows if not low >> state & 1})
    for low, total in enumerate(totals):
        table[high, low] = total.value


@vector_code
def _load_weights(
    size: int, maximize: int, messages: RealMemory, offsets: Memory, stride: Value, first: Value, count: Value,
    weight_memory: RealMemory, minor_memory: RealMemory, peak_memory: RealMemory,
) -> None:  # fmt: skip
    """Add up each variable's incoming messages, and scale the matrix so that each row and column peaks at 1."""
    weights = Matrix(weight_memory, size)
    minors = Matrix(minor_memory, size)
    lanes = Lanes.first(WIDTH, count)
    peaks = [Slot(messages.constant(-inf, WIDTH)) for _ in range(size)]
    for variable in first.like(size).times():
        sources = [first + offsets.at(variable * 4 + source) for source in range(3)]
        logs = [reduce(add, (messages.load(at + stride * state, lanes) for at in sources)) for state in range(size)]
        best = reduce(Reals.maximum, logs).finite_or_zero()
        for state, (value, peak) in enumerate(zip(logs, peaks)):
            weights[variable, state] = (value - best).to(DOUBLE)
            peak.value = peak.value.maximum(value - best)
    shifts = [peak.value.finite_or_zero() for peak in peaks]
    for state, shift in enumerate(shifts):
        peak_memory.store(state * WIDTH, shift)
    for variable in first.like(size).times():
        for state, shift in enumerate(shifts):
            value = weights[variable, state].to(FLOAT) - shift
            weight = value if maximize else value.maximum(_FLOOR).exp().where(value > -inf, 0)
            weights[variable, state] = weight.to(DOUBLE)
            minors[variable, state] = minor_memory.constant(_SEMIRINGS[maximize].zero, WIDTH)


@vector_code
def _store_messages(
    size: int, maximize: int, messages: RealMemory, offsets: Memory, stride: Value, first: Value, count: Value,
    minor_memory: RealMemory, peak_memory: RealMemory, blend: RealMemory,
) -> None:  # fmt: skip
    minors = Matrix(minor_memory, size)
    lanes = Lanes.first(WIDTH, count)
    damping, weight = blend.spread(0, WIDTH), blend.spread(1, WIDTH)
    for variable in first.like(size).times():
        row = [minors[variable, state] for state in range(size)]
        logs = [minor.to(FLOAT) if maximize else minor.log().where(minor > 0, -inf) for minor in row]
        # A minor lacks its own state's column, and so that column's scale.
        logs = [value - peak_memory.load(state * WIDTH, WIDTH) for state, value in enumerate(logs)]
        best = reduce(Reals.maximum, logs).finite_or_zero()
        target = first + offsets.at(variable * 4 + 3)
        for state, value in enumerate(logs):
            kept = (messages.load(target + stride * state, lanes) * damping).where(damping > 0, 0)
            messages.store(target + stride * state, kept + (value - best) * weight, lanes)


@cache
def _compile(size: int, maximize: int) -> Callable[..., None]:
    highs = 1 << size - LOW_BITS

    @kernel
    def update_units(
        source: np.ndarray, target: np.ndarray, offsets: np.ndarray, blend: np.ndarray, weights: np.ndarray,
        minors: np.ndarray, table: np.ndarray, peaks: np.ndarray,
    ) -> None:  # fmt: skip
        _, rows, batch = source.shape
        for unit in offsets:
            for first in range(0, batch, WIDTH):
                _load_weights(size, maximize, source, unit, rows * batch, first, batch - first, weights, minors, peaks)
                for high in range(highs):
                    forward(size, maximize, weights, table, high)
                for high in range(highs - 1, -1, -1):
                    backward(size, maximize, weights, table, minors, high)
                _store_messages(size, maximize, target, unit, rows * batch, first, batch - first, minors, peaks, blend)

    return update_units


def update_all_different(
    source: np.ndarray, target: np.ndarray, rows: np.ndarray, maximize: bool, damping: float, weight: float
) -> None:
    """Update log messages `target`, float32 [N, rows, B], from those in `source`.

    `rows` [F, N, 4] gives for each variable of each factor the three rows that come in, and the one that goes out.
    """
    size = len(source)
    blend = np.array([damping, weight], np.float32)
    scratch = (aligned_array(count * WIDTH, np.dtype(float)) for count in (size * size, size * size, 1 << size))
    peaks = np.empty(size * WIDTH, np.float32)
    _compile(size, int(maximize))(source, target, rows * source.shape[2], blend, *scratch, peaks)
