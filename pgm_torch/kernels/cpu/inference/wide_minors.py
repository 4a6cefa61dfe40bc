"""Exact all-different messages and their gradients, for weights of any range, with a batch in the SIMD lanes.

A number is a mantissa times a power of two, whose exponent is a double of its own. So nothing underflows, however
sure a model is, and no exponential is taken within the passes. Zero has the exponent minus infinity.

The work comes as a *program*: an array of instructions, each of which sets one number to a sum of products of others.
An instruction is its target, its count of products, and then the two factors of each.
"""

from math import exp, inf, log

import numpy as np

from pgm_torch.kernels.cpu.reals import RealMemory, Slot
from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, vector_code

LANES = REGISTER_BYTES // 8
MANTISSA = 0
EXPONENT = 1
_LN2 = log(2)
# A term that is this many powers of two below the largest counts for nothing, and is raised to that.
_NEGLIGIBLE = -200.0
# Added to a whole number, this leaves in the lowest bits the exponent field of two to that power.
_TO_EXPONENT_FIELD = 2.0**52 + 1023
_FRACTION_BITS = 52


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
