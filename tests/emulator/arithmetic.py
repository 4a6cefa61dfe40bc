"""The instructions that compute one register from others, as NumPy functions over all threads."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from tests.emulator.faults import UnknownInstruction

TYPES = {"pred": np.dtype(bool), "f32": np.dtype(np.float32), "f64": np.dtype(np.float64)}
for _bits in (8, 16, 32, 64):
    TYPES |= {
        f"b{_bits}": np.dtype(f"uint{_bits}"),
        f"u{_bits}": np.dtype(f"uint{_bits}"),
        f"s{_bits}": np.dtype(f"int{_bits}"),
    }
PREDICATE, WORD = TYPES["pred"], TYPES["u32"]


@cache
def unsigned(dtype: np.dtype) -> np.dtype:
    """The type in which a register of this type is stored."""
    return dtype if dtype == PREDICATE else TYPES[f"u{8 * dtype.itemsize}"]


@cache
def constant(text: str, dtype: np.dtype) -> np.ndarray:
    """An immediate operand, as an array of one entry. Floats are written as their bits, after "0f" or "0d"."""
    if text[:2].lower() in ("0f", "0d"):
        bits = int(text[2:], 16)
    else:
        bits = int(text.removesuffix("U"), 0) % 2**64
    return np.array([bits], np.uint64).astype(unsigned(dtype)).view(dtype)


class Operation(NamedTuple):
    function: Callable[..., np.ndarray]
    source_types: tuple[np.dtype, ...]


def _divide(a, b):
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b  # Integers round toward zero.


def _fused_multiply_add(a, b, c):
    """The product is not rounded to the type of its factors."""
    wider = np.float64 if a.dtype == np.float32 else np.longdouble
    return (a.astype(wider) * b + c).astype(a.dtype)


# Instructions whose sources all have the type of their result.
_SAME_TYPE = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "div": _divide,
    "ex2": np.exp2,
    "fma": _fused_multiply_add,
    "lg2": np.log2,
    "mad": lambda a, b, c: a * b + c,
    "max": lambda *values: reduce(np.fmax, values),
    "min": lambda *values: reduce(np.fmin, values),
    "mul": np.multiply,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "popc": np.bitwise_count,
    "rcp": np.reciprocal,
    "rem": np.fmod,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
# Modifiers that ask for the low half of a product, for rounding to nearest, or for nearly that.
_AS_NUMPY_DOES = {"lo", "rn", "approx", "full"}
_COMPARISONS = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}


def _widening(half, dtype):
    """`mul` or `mad` that keeps the whole product ("wide") or its upper half ("hi")."""
    bits = 8 * dtype.itemsize
    double = np.dtype(f"{dtype.kind}{2 * dtype.itemsize}") if bits < 64 else np.dtype(object)

    def whole(a, b, addend=0):
        return a.astype(double) * b.astype(double) + addend

    def upper(a, b, addend=0):
        return (whole(a, b) >> bits).astype(dtype) + addend

    return Operation(whole, (dtype, dtype, double)) if half == "wide" else Operation(upper, (dtype,) * 3)


def _shift(name, dtype):
    """NumPy agrees with PTX that a shift by the type's width or more leaves only zeros, or copies of the sign."""
    function = np.left_shift if name == "shl" else np.right_shift
    if dtype == WORD:
        return Operation(function, (dtype, WORD))
    return Operation(lambda value, by: function(value, np.minimum(by, 64).astype(dtype)), (dtype, WORD))


def _funnel_shift(direction, low, high, by):
    both = np.asarray(high, np.uint64) << np.uint64(32) | np.asarray(low, np.uint64)
    by = np.asarray(by & 31, np.uint64)
    return (both << by >> np.uint64(32) if direction == "l" else both >> by).astype(WORD)


def _comparison(test, dtype):
    """With NaN, a comparison of floats is false unless its name ends in "u", for unordered."""
    compare = _COMPARISONS[test[:2]]
    if dtype.kind != "f":
        return Operation(compare, (dtype, dtype))
    return Operation(
        lambda a, b: np.where(np.isnan(a) | np.isnan(b), test.endswith("u"), compare(a, b)), (dtype, dtype)
    )


def _extract_field(value, start, length):
    """`bfe`. A signed field is extended by its own top bit."""
    spare = (8 * value.itemsize - length).astype(value.dtype)
    return (value >> start.astype(value.dtype)) << spare >> spare


def _permute_bytes(low, high, selectors):
    """`prmt`. Each of four hex digits picks one of the eight bytes, or with its top bit that byte's sign."""
    source = high.astype(np.uint64) << 32 | low
    result = np.zeros(1, np.uint64)
    for position in range(4):
        selector = selectors >> 4 * position
        byte = source >> 8 * (selector & 7) & 0xFF
        sign = 0xFF * (byte >> 7)
        result = result | np.where(selector & 8, sign, byte) << 8 * position
    return result.astype(WORD)


def _flushing(operation):
    """With the modifier `ftz`, floats that are too small to be normal count as zero."""

    def flushed(values):
        return (
            np.where(np.abs(values) < np.finfo(np.float32).tiny, 0 * values, values)
            if values.dtype == np.float32
            else values
        )

    return operation._replace(function=lambda *sources: flushed(operation.function(*map(flushed, sources))))


def _on_pairs(operation, half):
    """A type such as `f32x2` holds two values of the type `half` in one register."""
    whole = TYPES[f"u{16 * half.itemsize}"]

    def function(*sources):
        halves = [np.ascontiguousarray(source).view(half).reshape(-1, 2) for source in sources]
        return operation.function(*halves).view(whole).ravel()

    return Operation(function, (whole,) * 3)


@cache
def operation(name: str, modifiers: tuple[str, ...]) -> Operation:
    """Raises `UnknownInstruction` unless the name and every modifier is understood."""
    *options, kind = modifiers or ("",)
    if kind in ("f32x2", "s16x2", "u16x2") and name in _SAME_TYPE:
        half = kind.removesuffix("x2")
        return _on_pairs(operation(name, (*options, half)), TYPES[half])
    if "ftz" in options:
        return _flushing(operation(name, tuple(word for word in modifiers if word != "ftz")))
    if kind not in TYPES:
        raise UnknownInstruction
    dtype = TYPES[kind]
    match name, options:
        case ("mul" | "mad", ["wide" | "hi" as half]):
            return _widening(half, dtype)
        case ("shl" | "shr", []):
            return _shift(name, dtype)
        case ("setp", [test]) if test.removesuffix("u") in _COMPARISONS:
            return _comparison(test, dtype)
        case ("selp", []):
            return Operation(lambda then, otherwise, test: np.where(test, then, otherwise), (dtype, dtype, PREDICATE))
        case ("cvt", [target] | ["rn", target]) if target in TYPES:
            return Operation(lambda value: value.astype(TYPES[target]), (dtype,))
        case ("bfe", []):
            return Operation(_extract_field, (dtype, WORD, WORD))
        case ("shf", ["l" | "r" as direction, "wrap"]):
            return Operation(partial(_funnel_shift, direction), (WORD,) * 3)
        case ("prmt", []):
            return Operation(_permute_bytes, (WORD,) * 3)
        case _ if name in _SAME_TYPE and _AS_NUMPY_DOES.issuperset(options):
            return Operation(_SAME_TYPE[name], (dtype,) * 3)
    raise UnknownInstruction
