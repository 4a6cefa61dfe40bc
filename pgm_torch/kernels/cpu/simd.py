"""Explicit SIMD for Numba, which has no vector type of its own.

A function under `@vector_code` runs once, at compile time. Its arguments are stand-ins whose operators
emit LLVM instructions, so its Python loops unroll and its lists live in registers.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic


def _register_bytes() -> int:
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    if "+avx512bw" in features:
        return 64
    return 32 if "+avx2" in features else 16


REGISTER_BYTES = _register_bytes()
# Shuffles are cheap within a 16-byte block of a register, on every CPU.
BLOCK_BYTES = 16


def _operator(instruction: str) -> Callable[["Value", "Value | int"], "Value"]:
    def emit(left: "Value", right: "Value | int") -> "Value":
        return left.wrap(getattr(left.builder, instruction)(left.raw, left.like(right).raw))

    return emit


class Value:
    """An unsigned integer, or a vector of them, that is known only at run time."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder = builder
        self.raw = raw

    __and__ = _operator("and_")
    __or__ = _operator("or_")
    __xor__ = _operator("xor")
    __add__ = _operator("add")
    __sub__ = _operator("sub")
    __mul__ = _operator("mul")
    __floordiv__ = _operator("udiv")
    __mod__ = _operator("urem")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")

    def times(self) -> Iterator["Value"]:
        """`for index in count.times()` emits a loop, whose body Python runs once."""
        with cgutils.for_range(self.builder, self.raw) as loop:
            yield self.wrap(loop.index)

    def unless_zero(self) -> AbstractContextManager[None]:
        """`with value.unless_zero()` emits a branch."""
        return self.builder.if_then((~self.equals(0)).raw)

    def __invert__(self) -> "Value":
        return self.wrap(self.builder.not_(self.raw))

    def wrap(self, raw: ir.Value) -> "Value":
        return Value(self.builder, raw)

    def like(self, other: "Value | int") -> "Value":
        """`other`, with a constant spread over the lanes of this value."""
        if isinstance(other, Value):
            return other
        kind = self.raw.type
        return self.wrap(ir.Constant(kind, [other] * kind.count if isinstance(kind, ir.VectorType) else other))

    def spread(self, scalar: "Value") -> "Value":
        """A run-time `scalar` in every lane of a vector like this one."""
        kind = self.raw.type
        first = ir.Constant(ir.IntType(32), 0)
        seeded = self.builder.insert_element(self.raw, self.builder.trunc(scalar.raw, kind.element), first)
        return self.wrap(seeded).shuffle(self, [0] * kind.count)

    def equals(self, other: "Value | int") -> "Value":
        return self.wrap(self.builder.icmp_unsigned("==", self.raw, self.like(other).raw))

    def if_zero(self, then: "Value | int", otherwise: "Value | int") -> "Value":
        return self.wrap(self.builder.select(self.equals(0).raw, self.like(then).raw, self.like(otherwise).raw))

    def minimum(self, other: "Value | int") -> "Value":
        return self._call("umin", self.like(other))

    def maximum(self, other: "Value | int") -> "Value":
        return self._call("umax", self.like(other))

    def bit_count(self) -> "Value":
        return self._call("ctpop")

    def without_lowest_bit(self) -> "Value":
        return self & (self - 1)

    def resize(self, bits: int) -> "Value":
        """The same numbers, in lanes of another width."""
        convert = self.builder.zext if bits > self.raw.type.element.width else self.builder.trunc
        return self.wrap(convert(self.raw, ir.VectorType(ir.IntType(bits), self.raw.type.count)))

    def shuffle(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """The given lanes of this vector followed by `other`."""
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return self.wrap(self.builder.shuffle_vector(self.raw, other.raw, order))

    def nonzero_lanes(self) -> "Value":
        """A 64-bit integer with one bit for each lane that is not zero."""
        packed = self.builder.bitcast((~self.equals(0)).raw, ir.IntType(self.raw.type.count))
        return self.wrap(self.builder.zext(packed, ir.IntType(64)))

    def _call(self, name: str, *others: "Value") -> "Value":
        kind = self.raw.type
        suffix = f"v{kind.count}{kind.element}" if isinstance(kind, ir.VectorType) else str(kind)
        signature = ir.FunctionType(kind, [kind] * (1 + len(others)))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{suffix}")
        return self.wrap(self.builder.call(function, [self.raw, *(other.raw for other in others)]))


def element_address(builder: ir.IRBuilder, data: ir.Value, offset: Value | int, kind: ir.Type) -> ir.Value:
    """A pointer to `kind`, at an element of an array."""
    index = offset.raw if isinstance(offset, Value) else ir.Constant(ir.IntType(64), offset)
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


class Memory:
    """A contiguous array. Indexing reads and writes whole registers; offsets count single elements."""

    def __init__(self, builder: ir.IRBuilder, data: ir.Value, bits: int) -> None:
        self.builder = builder
        self.data = data
        self.bits = bits
        self.lanes = REGISTER_BYTES * 8 // bits
        self.block = BLOCK_BYTES * 8 // bits

    def __getitem__(self, row: Value | int) -> Value:
        return self.load(row * self.lanes, self.lanes)

    def __setitem__(self, row: Value | int, value: Value) -> None:
        self.store(row * self.lanes, value)

    def load(self, offset: Value | int, count: int) -> Value:
        kind = ir.VectorType(ir.IntType(self.bits), count)
        return Value(self.builder, self.builder.load(self._address(offset, kind), align=1, typ=kind))

    def at(self, offset: Value | int) -> Value:
        """One element, as a 64-bit integer."""
        kind = ir.IntType(self.bits)
        element = self.builder.load(self._address(offset, kind), typ=kind)
        return Value(self.builder, self.builder.zext(element, ir.IntType(64)))

    def store(self, offset: Value | int, value: Value) -> None:
        self.builder.store(value.raw, self._address(offset, value.raw.type), align=1)

    def fetch_add(self, amount: Value) -> Value:
        """Add to the first element, safely among threads, and return what it held."""
        return amount.wrap(self.builder.atomic_rmw("add", self.data, amount.raw, "monotonic"))

    def _address(self, offset: Value | int, kind: ir.Type) -> ir.Value:
        return element_address(self.builder, self.data, offset, kind)


def vector_code(emit: Callable[..., Value | None]) -> Callable[..., Any]:
    """Make `emit` callable from a kernel.

    A parameter annotated `Memory` takes an array, `Value` any integer, and `int` a compile-time constant.
    Any other annotation makes its own `stand_in`.
    """
    *roles, returns = emit.__annotations__.values()

    def define(typing_context: Any, arguments: Any) -> Any:
        if any(role is int and not isinstance(kind, types.IntegerLiteral) for role, kind in zip(roles, arguments)):
            return None

        def generate(context: Any, builder: ir.IRBuilder, signature: Any, packed: Any) -> ir.Value:
            def stand_in(role: Any, kind: Any, raw: ir.Value) -> Any:
                if role is Memory:
                    return Memory(builder, context.make_array(kind)(context, builder, raw).data, kind.dtype.bitwidth)
                if role is Value:
                    return Value(builder, context.cast(builder, raw, kind, types.int64))
                return kind.literal_value if role is int else role.stand_in(context, builder, kind, raw)

            result = emit(*map(stand_in, roles, arguments, cgutils.unpack_tuple(builder, packed[0])))
            return context.get_dummy_value() if result is None else result.raw

        return (types.void if returns is None else types.int64)(types.StarArgTuple.from_types(arguments)), generate

    def typed(typing_context: Any, *arguments: Any) -> Any:
        return define(typing_context, arguments)

    typed.__name__ = emit.__name__
    return intrinsic(prefer_literal=True)(typed)


@vector_code
def fetch_add(counter: Memory, amount: Value) -> Value:
    return counter.fetch_add(amount)


@vector_code
def count_bits(bits: Value) -> Value:
    return bits.bit_count()


@vector_code
def lowest_bit(bits: Value) -> Value:
    return (~bits & (bits - 1)).bit_count()


@vector_code
def nonzero_lanes(rows: Memory, row: Value) -> Value:
    return rows[row].nonzero_lanes()


def transpose_blocks(rows: list[Value]) -> list[Value]:
    """Transpose the square of lanes in each 16-byte block of `rows`. It is its own inverse."""
    size = len(rows)
    lanes = rows[0].raw.type.count
    half = size // 2
    low = [start + lane + side * lanes for start in range(0, lanes, size) for lane in range(half) for side in (0, 1)]
    high = [lane + half for lane in low]
    for _ in range(size.bit_length() - 1):
        rows = [rows[row].shuffle(rows[row + half], order) for row in range(half) for order in (low, high)]
    return rows


def aligned_array(count: int, dtype: np.dtype) -> np.ndarray:
    """An empty array that starts on a cache line, so that no register straddles two."""
    size = count * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)
