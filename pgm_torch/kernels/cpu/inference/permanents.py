"""Exact all-different messages for N variables of N states, with a batch in the SIMD lanes.

Sum-product runs on scaled probabilities in doubles. Zeros stay exact; other weights are raised to at least
e^-80 of their variable's best, so that no product of eight underflows. Max-product runs on the logs.
"""

from collections.abc import Callable
from functools import cache, reduce
from math import inf
from operator import add

import numpy as np

from pgm_torch.kernels.cpu.inference.subsets import LOW_BITS, SEMIRINGS, WIDTH, Matrix, backward, forward
from pgm_torch.kernels.cpu.reals import DOUBLE, FLOAT, Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import Memory, Value, aligned_array, vector_code

_FLOOR = -80.0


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
            minors[variable, state] = minor_memory.constant(SEMIRINGS[maximize].zero, WIDTH)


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
