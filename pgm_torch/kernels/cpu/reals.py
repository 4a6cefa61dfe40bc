"""Vectors of floating-point numbers for `simd.vector_code`. Infinities are ordinary values here."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import factorial, inf, log
from typing import Any, Generic, NamedTuple, TypeVar

from llvmlite import ir
from numba.core import cgutils

from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Value, element_address

FLOAT = ir.FloatType()
DOUBLE = ir.DoubleType()
_LN2 = log(2)
# The first has so few bits that its whole multiples are exact, and the second is the rest.
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_LN2_HIGH_FOR_FLOATS = 0.693359375
_LEAST_EXPONENT = -700


def _arithmetic(instruction: str) -> Callable[["Reals", "Reals | float"], "Reals"]:
    def emit(left: "Reals", right: "Reals | float") -> "Reals":
        return left.wrap(getattr(left.builder, instruction)(left.raw, left.like(right).raw, flags=["contract"]))

    return emit


def _comparison(symbol: str) -> Callable[["Reals", "Reals | float"], Value]:
    return lambda left, right: Value(left.builder, left.builder.fcmp_ordered(symbol, left.raw, left.like(right).raw))


def _spread(builder: ir.IRBuilder, scalar: ir.Value, count: int) -> ir.Value:
    seeded = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, count), None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(seeded, seeded, ir.Constant(ir.VectorType(ir.IntType(32), count), None))


def _intrinsic(builder: ir.IRBuilder, name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments)


def _suffix(kind: ir.VectorType) -> str:
    return f"v{kind.count}f{32 if kind.element == FLOAT else 64}"


class Reals:
    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder = builder
        self.raw = raw

    __add__ = _arithmetic("fadd")
    __sub__ = _arithmetic("fsub")
    __mul__ = _arithmetic("fmul")
    __truediv__ = _arithmetic("fdiv")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    differs = _comparison("!=")

    def wrap(self, raw: ir.Value) -> "Reals":
        return Reals(self.builder, raw)

    def like(self, other: "Reals | float") -> "Reals":
        """`other`, with a constant spread over the lanes of this vector."""
        kind = self.raw.type
        return other if isinstance(other, Reals) else self.wrap(ir.Constant(kind, [float(other)] * kind.count))

    def where(self, condition: Value, otherwise: "Reals | float") -> "Reals":
        return self.wrap(self.builder.select(condition.raw, self.raw, self.like(otherwise).raw))

    def maximum(self, other: "Reals | float") -> "Reals":
        return self.where(self > other, other)

    def minimum(self, other: "Reals | float") -> "Reals":
        return self.where(self.like(other) > self, other)

    def magnitude(self) -> "Reals":
        return self.wrap(_intrinsic(self.builder, f"fabs.{_suffix(self.raw.type)}", self.raw.type, self.raw))

    def finite_or_zero(self) -> "Reals":
        return self.where(self > -inf, 0)

    def to(self, element: ir.Type) -> "Reals":
        convert = self.builder.fpext if element == DOUBLE else self.builder.fptrunc
        kind = ir.VectorType(element, self.raw.type.count)
        return self if kind == self.raw.type else self.wrap(convert(self.raw, kind))

    def _lanes(self, other: "Reals", lanes: Sequence[int]) -> "Reals":
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return self.wrap(self.builder.shuffle_vector(self.raw, other.raw, order))

    def halves(self) -> tuple["Reals", "Reals"]:
        count = self.raw.type.count
        return self._lanes(self, range(count // 2)), self._lanes(self, range(count // 2, count))

    def _of_all_lanes(self, combine: Callable[["Reals", "Reals"], "Reals"]) -> "Reals":
        count = self.raw.type.count
        result = self
        for bit in range(count.bit_length() - 1):
            result = combine(result, result._lanes(result, [lane ^ 1 << bit for lane in range(count)]))
        return result

    def peak(self) -> "Reals":
        """The largest lane, in all lanes."""
        return self._of_all_lanes(Reals.maximum)

    def total(self) -> "Reals":
        """The sum of the lanes, in all lanes."""
        return self._of_all_lanes(Reals.__add__)

    def followed_by(self, other: "Reals") -> "Reals":
        return self._lanes(other, range(2 * self.raw.type.count))

    def bits(self) -> Value:
        width = 32 if self.raw.type.element == FLOAT else 64
        return Value(
            self.builder, self.builder.bitcast(self.raw, ir.VectorType(ir.IntType(width), self.raw.type.count))
        )

    def from_bits(self, bits: Value) -> "Reals":
        return self.wrap(self.builder.bitcast(bits.raw, self.raw.type))

    def exp(self) -> "Reals":
        """Of floats from -87 to 87, to within two units in the last place; or as `exp_of_doubles`."""
        if self.raw.type.element == DOUBLE:
            return self.exp_of_doubles()
        rounder = 1.5 * 2**23  # Adding it leaves the nearest whole number in the lowest bits.
        shifted = self * (1 / _LN2) + rounder
        power = shifted - rounder
        rest = self - power * _LN2_HIGH_FOR_FLOATS - power * (_LN2 - _LN2_HIGH_FOR_FLOATS)
        series = _polynomial(rest, [1 / factorial(n) for n in range(7)])
        return self.from_bits(series.bits() + (shifted.bits() << 23))

    def exp_of_doubles(self) -> "Reals":
        """Of doubles up to 700, to within a few units in the last place. Below -700 it is 0."""
        rounder = 1.5 * 2**52
        shifted = self * (1 / _LN2) + rounder
        power = shifted - rounder
        rest = self - power * _LN2_HIGH - power * _LN2_LOW
        series = _polynomial(rest, [1 / factorial(n) for n in range(13)])
        return self.from_bits(series.bits() + (shifted.bits() << 52)).where(self > _LEAST_EXPONENT, 0)

    def log(self, result: ir.Type = FLOAT) -> "Reals":
        """Of positive floats or doubles that are not denormal, to the precision of the `result`'s type."""
        fraction_bits = 23 if self.raw.type.element == FLOAT else 52
        # Split into a power of two and a factor between the root of a half and the root of two.
        offset = self.bits() - self.like(0.5**0.5).bits()
        power = self.builder.ashr(offset.raw, offset.like(fraction_bits).raw)
        factor = self.from_bits(self.bits() - (offset.wrap(power) << fraction_bits)).to(result)
        whole = self.builder.trunc(power, ir.VectorType(ir.IntType(32), self.raw.type.count))
        ratio = (factor - 1) / (factor + 1)
        series = ratio * _polynomial(ratio * ratio, [2 / n for n in range(1, 9 if result == FLOAT else 21, 2)])
        return factor.wrap(self.builder.sitofp(whole, factor.raw.type)) * _LN2 + series


def _polynomial(x: Reals, coefficients: list[float]) -> Reals:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[-2::-1], x.like(coefficients[-1]))


Vector = TypeVar("Vector", Value, Reals)


class Slot(Generic[Vector]):
    """A vector that loops and branches may change."""

    def __init__(self, initial: Vector) -> None:
        self._initial: Vector = initial
        self._address = cgutils.alloca_once(initial.builder, initial.raw.type)
        self.value = initial

    @property
    def value(self) -> Vector:
        return self._initial.wrap(self._initial.builder.load(self._address, typ=self._initial.raw.type))

    @value.setter
    def value(self, new: Vector) -> None:
        self._initial.builder.store(new.raw, self._address)


class Lanes(NamedTuple):
    """So many consecutive elements of a batch, of which only those in `mask` exist."""

    width: int
    mask: ir.Value
    are_all: Value

    @classmethod
    def first(cls, width: int, count: Value) -> "Lanes":
        kind = ir.VectorType(ir.IntType(32), width)
        limit = _spread(count.builder, count.builder.trunc(count.minimum(width).raw, kind.element), width)
        mask = count.builder.icmp_unsigned("<", ir.Constant(kind, list(range(width))), limit)
        return cls(width, mask, count.minimum(width).equals(width))


class RealMemory:
    """A contiguous array of floats or doubles. Offsets count single elements."""

    def __init__(self, builder: ir.IRBuilder, data: ir.Value, element: ir.Type) -> None:
        self.builder = builder
        self._data = data
        self.element = element
        self.width = REGISTER_BYTES // (4 if element == FLOAT else 8)
        """Of a vector that fills a register."""

    @classmethod
    def stand_in(cls, context: Any, builder: ir.IRBuilder, kind: Any, raw: ir.Value) -> "RealMemory":
        return cls(builder, context.make_array(kind)(context, builder, raw).data, context.get_value_type(kind.dtype))

    def constant(self, number: float, width: int) -> Reals:
        return Reals(self.builder, ir.Constant(ir.VectorType(self.element, width), [float(number)] * width))

    def spread(self, offset: Value | int, width: int) -> Reals:
        """One element in every lane."""
        element = self.builder.load(self._address(offset, self.element), typ=self.element)
        return Reals(self.builder, _spread(self.builder, element, width))

    def load(self, offset: Value | int, lanes: Lanes | int) -> Reals:
        """Lanes that do not exist read as 0."""
        kind = ir.VectorType(self.element, lanes if isinstance(lanes, int) else lanes.width)
        address = self._address(offset, kind)
        if isinstance(lanes, int):
            return Reals(self.builder, self.builder.load(address, align=1, typ=kind))
        arguments = address, ir.IntType(32)(1), lanes.mask, ir.Constant(kind, None)
        return Reals(self.builder, _intrinsic(self.builder, f"masked.load.{_suffix(kind)}.p0", kind, *arguments))

    def store(self, offset: Value | int, value: Reals, lanes: Lanes | None = None) -> None:
        value = value.to(self.element)
        address = self._address(offset, value.raw.type)
        if lanes is None:
            self.builder.store(value.raw, address, align=1)
            return
        with self.builder.if_else(lanes.are_all.raw, likely=True) as (whole, partial):  # AMD's masked stores are slow.
            with whole:
                self.builder.store(value.raw, address, align=1)
            with partial:
                name = f"masked.store.{_suffix(value.raw.type)}.p0"
                _intrinsic(self.builder, name, ir.VoidType(), value.raw, address, ir.IntType(32)(1), lanes.mask)

    def prefetch(self, offset: Value) -> None:
        """Start to bring an element into the cache. Any offset is harmless."""
        read, to_second_level, of_data = map(ir.IntType(32), (0, 2, 1))
        address = self._address(offset, ir.IntType(8))
        _intrinsic(self.builder, "prefetch.p0", ir.VoidType(), address, read, to_second_level, of_data)

    def _address(self, offset: Value | int, kind: ir.Type) -> ir.Value:
        return element_address(self.builder, self._data, offset, kind)
