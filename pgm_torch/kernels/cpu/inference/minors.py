"""The log minors of square matrices and their gradients: in plain doubles, or for weights of any range.

A number is a mantissa times a power of two, whose exponent is a double of its own. So nothing underflows, however
sure a model is, and no exponential is taken within the passes. Zero has the exponent minus infinity.

The work comes as a *program*: an array of instructions, each of which sets one number to a sum of products of others.
An instruction is its target, its count of products, and then the two factors of each.

Arrays are [states, variables, C] for C matrices, of floats or doubles. The kernel says in which matrices underflow
may have mattered, and leaves those to its caller.
"""

from collections.abc import Callable, Iterator
from functools import cache, reduce
from math import exp, inf, log
from operator import add

import numpy as np

from pgm_torch.kernels.cpu.inference.permanents import LOW_BITS, SUMS, SUMS_WITH_DERIVATIVES, WIDTH, backward, forward
from pgm_torch.kernels.cpu.reals import DOUBLE, Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, aligned_array, vector_code

# Underflow loses terms below 1e-304, which is nothing beside a minor of this size.
_LEAST_SAFE_MINOR = 1e-250
LANES = REGISTER_BYTES // 8
MANTISSA = 0
EXPONENT = 1
_LN2 = log(2)
# A term that is this many powers of two below the largest counts for nothing, and is raised to that.
_NEGLIGIBLE = -200.0
# Added to a whole number, this leaves in the lowest bits the exponent field of two to that power.
_TO_EXPONENT_FIELD = 2.0**52 + 1023
_FRACTION_BITS = 52


def _entries(size: int, first: Value, columns: Value) -> Iterator[tuple[Value, Value]]:
    """A loop over a matrix. It gives each entry's offset in an array, and its number in scratch memory."""
    for variable in first.like(size).times():
        for state in first.like(size).times():
            yield (state * size + variable) * columns + first, variable * size + state


@vector_code
def _load(
    size: int, first: Value, columns: Value, logs: RealMemory, weights: RealMemory, minors: RealMemory,
    scales: RealMemory,
) -> None:  # fmt: skip
    """Each variable's weights peak at 1. `scales` gets the log of each peak, then their sum, and then the log of the
    least product of weights that are allowed."""
    lanes = Lanes.first(WIDTH, columns - first)
    total = Slot(scales.constant(0, WIDTH))
    least_product = Slot(scales.constant(0, WIDTH))
    for variable in first.like(size).times():
        row = [logs.load((variable + state * size) * columns + first, lanes).to(DOUBLE) for state in range(size)]
        peak = reduce(Reals.maximum, row).finite_or_zero()
        for state, value in enumerate(row):
            weights.store((variable * size + state) * WIDTH, (value - peak).exp_of_doubles())
            minors.store((variable * size + state) * WIDTH, minors.constant(0, WIDTH))
        scales.store(variable * WIDTH, peak)
        total.value += peak
        least_product.value += reduce(Reals.minimum, [(value - peak).finite_or_zero() for value in row])
    scales.store(size * WIDTH, total.value)
    scales.store((size + 1) * WIDTH, least_product.value)


@vector_code
def _judge(size: int, first: Value, columns: Value, minors: RealMemory, scales: RealMemory, doubts: RealMemory) -> None:
    """A matrix is in doubt if it has a tiny minor, unless only a forbidden state can have made that so."""
    least = Slot(minors.constant(inf, WIDTH))
    for _, entry in _entries(size, first, columns):
        least.value = least.value.minimum(minors.load(entry * WIDTH, WIDTH))
    cannot_underflow = scales.load((size + 1) * WIDTH, WIDTH) > log(_LEAST_SAFE_MINOR)
    doubt = doubts.constant(0, WIDTH).where(cannot_underflow | (least.value > _LEAST_SAFE_MINOR), 1)
    doubts.store(first, doubt, Lanes.first(WIDTH, columns - first))


def _row(size: int, minors: RealMemory, variable: Value) -> list[Reals]:
    return [minors.load((variable * size + state) * WIDTH, WIDTH) for state in range(size)]


@vector_code
def _store(
    size: int, normalize: Value, first: Value, columns: Value, minors: RealMemory, scales: RealMemory,
    result: RealMemory,
) -> None:  # fmt: skip
    lanes = Lanes.first(WIDTH, columns - first)
    for variable in first.like(size).times():
        row = _row(size, minors, variable)
        shift = Slot(scales.load(size * WIDTH, WIDTH) - scales.load(variable * WIDTH, WIDTH))
        with normalize.unless_zero():
            shift.value = reduce(add, row).log(DOUBLE) * -1
        for state, minor in enumerate(row):
            value = (minor.log(DOUBLE) + shift.value).where(minor > 0, -inf)
            result.store((variable + state * size) * columns + first, value, lanes)


@vector_code
def _load_direction(
    size: int, normalize: Value, first: Value, columns: Value, upstream: RealMemory, weights: RealMemory,
    minors: RealMemory, weight_pairs: RealMemory, minor_pairs: RealMemory,
) -> None:  # fmt: skip
    """Pair each weight with a derivative: the gradient by its minor."""
    lanes = Lanes.first(WIDTH, columns - first)
    for variable in first.like(size).times():
        row = _row(size, minors, variable)
        through_sum = Slot(minors.constant(0, WIDTH))
        by_logs = [
            upstream.load((variable + state * size) * columns + first, lanes).to(DOUBLE) for state in range(size)
        ]
        with normalize.unless_zero():
            through_sum.value = reduce(add, by_logs) / reduce(add, row)
        for state, (minor, by_log) in enumerate(zip(row, by_logs)):
            entry = variable * size + state
            direction = (by_log / minor - through_sum.value).where(minor > 0, 0)
            weight_pairs.store(entry * 2 * WIDTH, weights.load(entry * WIDTH, WIDTH).followed_by(direction))
            minor_pairs.store(entry * 2 * WIDTH, minors.constant(0, 2 * WIDTH))


@vector_code
def _store_gradient(
    size: int, first: Value, columns: Value, weights: RealMemory, minor_pairs: RealMemory, result: RealMemory
) -> None:
    lanes = Lanes.first(WIDTH, columns - first)
    for offset, entry in _entries(size, first, columns):
        derivative = minor_pairs.load(entry * 2 * WIDTH + WIDTH, WIDTH)
        result.store(offset, weights.load(entry * WIDTH, WIDTH) * derivative, lanes)


@cache
def _compile(size: int) -> Callable[..., None]:
    highs = 1 << size - LOW_BITS

    @kernel
    def for_columns(
        logs: np.ndarray, upstream: np.ndarray, normalize: bool, start: int, stop: int, scratch: np.ndarray,
        result: np.ndarray, doubts: np.ndarray,
    ) -> None:  # fmt: skip
        weights = scratch[0]
        minors = scratch[1]
        scales = scratch[2]
        table = scratch[3]
        weight_pairs = scratch[4]
        minor_pairs = scratch[5]
        columns = logs.shape[2]
        for first in range(start, stop, WIDTH):
            _load(size, first, columns, logs, weights, minors, scales)
            for high in range(highs):
                forward(size, SUMS, weights, table, high)
            for high in range(highs - 1, -1, -1):
                backward(size, SUMS, weights, table, minors, high)
            _judge(size, first, columns, minors, scales, doubts)
            if not upstream.size:
                _store(size, normalize, first, columns, minors, scales, result)
                continue
            _load_direction(size, normalize, first, columns, upstream, weights, minors, weight_pairs, minor_pairs)
            for high in range(highs):
                forward(size, SUMS_WITH_DERIVATIVES, weight_pairs, table, high)
            for high in range(highs - 1, -1, -1):
                backward(size, SUMS_WITH_DERIVATIVES, weight_pairs, table, minor_pairs, high)
            _store_gradient(size, first, columns, weights, minor_pairs, result)

    return for_columns


def minors_or_gradient(
    logs: np.ndarray, upstream: np.ndarray, normalize: bool, start: int, stop: int, result: np.ndarray,
    doubts: np.ndarray,
) -> None:  # fmt: skip
    """For the matrices from `start` to `stop`, fill `result` and `doubts` [C]. `start` is a multiple of `WIDTH`.

    If `upstream` is empty, the result is the log minors, which `normalize` scales to sum to 1 for each variable. Else
    `upstream` is the gradient by those, and the result is the gradient by `logs`. Minors are the permanent's first
    derivatives, and its second ones are symmetric. So that gradient is the weights times the derivative of the minors
    in one direction, which is the gradient by the minors.
    """
    size = len(logs)
    # The odd length keeps the rows from competing for the same sets of the cache.
    vectors = 2 * max(1 << size, size * size) + 2 * size * size + 1
    scratch = aligned_array(6 * vectors * WIDTH, np.dtype(float)).reshape(6, -1)
    _compile(size)(logs, upstream, normalize, start, stop, scratch, result, doubts)


@vector_code
def _execute(program: Memory, at: Value, numbers: RealMemory) -> Value:
    """Run one instruction on numbers [count, 2, LANES]. Returns the place of the next."""
    target = program.at(at)
    products = program.at(at + 1)

    def part(number: Value, which: int) -> Value:
        return (number * 2 + which) * LANES

    def factors(product: Value) -> tuple[Value, Value]:
        return program.at(at + 2 + product * 2), program.at(at + 3 + product * 2)

    peak = Slot(numbers.constant(-inf, LANES))
    total = Slot(numbers.constant(0, LANES))
    for product in products.times():
        first, second = (numbers.load(part(number, EXPONENT), LANES) for number in factors(product))
        peak.value = peak.value.maximum(first + second)
    shift = peak.value.finite_or_zero()
    for product in products.times():
        first, second = (numbers.load(part(number, EXPONENT), LANES) for number in factors(product))
        power = (first + second - shift).maximum(_NEGLIGIBLE) + _TO_EXPONENT_FIELD
        first, second = (numbers.load(part(number, MANTISSA), LANES) for number in factors(product))
        total.value = total.value + first * second * power.from_bits(power.bits() << _FRACTION_BITS)
    numbers.store(part(target, MANTISSA), total.value)
    numbers.store(part(target, EXPONENT), peak.value)
    return at + 2 + products * 2


@step
def _run(program: np.ndarray, numbers: np.ndarray) -> None:
    at = 0
    while at < len(program):
        at = _execute(program, at, numbers)


@step
def _load_weights(logs: np.ndarray, first: int, weights: np.ndarray) -> None:
    """From the columns of `logs` [K, C] that start at `first`. Lanes beyond the last column repeat it."""
    for entry in range(len(logs)):
        for lane in range(LANES):
            power = logs[entry, min(first + lane, logs.shape[1] - 1)] / _LN2
            exponent = np.floor(power)
            weights[entry, MANTISSA, lane] = exp((power - exponent) * _LN2) if power > -inf else 0
            weights[entry, EXPONENT, lane] = exponent


@kernel
def log_minors(logs: np.ndarray, program: np.ndarray, numbers: np.ndarray, result: np.ndarray) -> None:
    """From log weights [K, C], fill `result` [K, C].

    The first K of `numbers` are the weights, and `program` makes the next K their minors.
    """
    minors = numbers[len(logs) :]
    columns = logs.shape[1]
    for first in range(0, columns, LANES):
        _load_weights(logs, first, numbers)
        _run(program, numbers)
        for entry in range(len(logs)):
            for lane in range(min(LANES, columns - first)):
                result[entry, first + lane] = log(minors[entry, MANTISSA, lane]) + minors[entry, EXPONENT, lane] * _LN2


@kernel
def log_minors_gradient(
    logs: np.ndarray, upstream: np.ndarray, program: np.ndarray, derivative_program: np.ndarray, numbers: np.ndarray,
    result: np.ndarray,
) -> None:  # fmt: skip
    """As `log_minors`, but the result is the gradient by `logs` of the sum of `upstream` times the log minors.

    The method is that of `minors_or_gradient`. The second half of `numbers` holds the derivatives of the first, and
    `derivative_program` computes them.
    """
    entries, columns = logs.shape
    derivatives = numbers[len(numbers) // 2 :]
    minors, of_minors = numbers[entries:], derivatives[entries:]
    for first in range(0, columns, LANES):
        _load_weights(logs, first, numbers)
        _run(program, numbers)
        for entry in range(entries):
            for lane in range(LANES):
                mantissa = 0.0
                exponent = -inf
                if first + lane < columns and minors[entry, MANTISSA, lane] > 0:
                    mantissa = upstream[entry, first + lane] / minors[entry, MANTISSA, lane]
                    exponent = -minors[entry, EXPONENT, lane]
                derivatives[entry, MANTISSA, lane] = mantissa
                derivatives[entry, EXPONENT, lane] = exponent
        _run(derivative_program, numbers)
        for entry in range(entries):
            for lane in range(min(LANES, columns - first)):
                # Each term is a probability, so only the rounding of enormous exponents could make the sum large.
                exponent = min(numbers[entry, EXPONENT, lane] + of_minors[entry, EXPONENT, lane], -_NEGLIGIBLE)
                mantissa = numbers[entry, MANTISSA, lane] * of_minors[entry, MANTISSA, lane]
                result[entry, first + lane] = mantissa * exp(exponent * _LN2)
