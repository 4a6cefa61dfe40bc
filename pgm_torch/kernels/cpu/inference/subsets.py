"""The two passes over subsets that give all minors of an N x N matrix of doubles, with a batch in the SIMD lanes.

A subset of states is split into its lowest three bits and the rest. The eight subsets that share the rest are
worked on together, in registers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from operator import add, mul
from typing import Any, NamedTuple

from pgm_torch.kernels.cpu.reals import RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Value, vector_code

WIDTH = REGISTER_BYTES // 8
LOW_BITS = 3
_LOW_SUBSETS = range(8)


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
SEMIRINGS = (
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
    ring = SEMIRINGS[semiring]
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
    ring = SEMIRINGS[semiring]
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
