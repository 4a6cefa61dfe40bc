"""The messages of parity checks, in time linear in their arity. Each SIMD lane is one check in one example.

A bit's *sureness* is the gap between its two log weights. Max-product sends the least sureness of the other bits.
Sum-product multiplies out the odds that an even or an odd number of the others take their unlikely state, in sums of
positive terms alone. To keep those in range it first draws the surenesses together, where that changes no more than
the rounding, and afterwards adds back what it took. So nothing is clipped, and only a hard zero makes a hard zero.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from math import inf, nan

import numpy as np
import torch
from torch import Tensor

from pgm_torch.kernels.cpu.inference.routing import Settings, pack_settings
from pgm_torch.kernels.cpu.reals import FLOAT, Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Value, aligned_array, vector_code
from pgm_torch.kernels.cpu.threads import in_ranges
from pgm_torch.kernels.signatures import Blend, flat_memory

# In nats: a bit that is this much surer than another counts for nothing beside it. Nor does the chance that two bits
# of half this sureness are both wrong.
_DECISIVE_IN_FLOATS = 17
_DECISIVE_IN_DOUBLES = 42
# The odds can double with each bit, and are scaled back from this size.
_LARGE = 2.0**30
SCRATCH_PER_BIT = 4


def has_no_state(log_ratio: Reals) -> Reals:
    """1 or 0. The ratio of two hard zeros is NaN."""
    return log_ratio.like(0).where(log_ratio.magnitude() >= 0, 1)


def check_messages(
    maximize: int, arity: Value, odd: Reals, ratio_of: Callable[[Value], Reals], settings: Settings, scratch: RealMemory
) -> Iterator[tuple[Value, Reals]]:
    """A loop that gives each bit, from the last, and the message to it. Messages are logs of the ratio of 0 to 1."""
    width = scratch.width
    zero = odd.like(0)
    decisive = _DECISIVE_IN_FLOATS if scratch.element == FLOAT else _DECISIVE_IN_DOUBLES
    ratio, odds, even_before, odd_before = range(SCRATCH_PER_BIT)

    def get(kind: int, bit: Value) -> Reals:
        return scratch.load((bit * SCRATCH_PER_BIT + kind) * width, width)

    def put(kind: int, bit: Value, value: Reals) -> None:
        scratch.store((bit * SCRATCH_PER_BIT + kind) * width, value)

    def take_in(even: Slot[Reals], uneven: Slot[Reals], bit_odds: Reals) -> None:
        scale = zero.like(1 / _LARGE).where(even.value > _LARGE, 1)
        even.value, uneven.value = (
            (even.value + uneven.value * bit_odds) * scale,
            (uneven.value + even.value * bit_odds) * scale,
        )

    sign = Slot(odd * -2 + 1)
    least, second, stateless = Slot(zero.like(inf)), Slot(zero.like(inf)), Slot(zero)
    for bit in arity.times():
        log_ratio = ratio_of(bit)
        put(ratio, bit, log_ratio)
        sign.value = (sign.value * -1).where(zero > log_ratio, sign.value)
        second.value = log_ratio.magnitude().maximum(least.value).minimum(second.value)
        least.value = log_ratio.magnitude().minimum(least.value)
        stateless.value += has_no_state(log_ratio)

    near_least = (least.value * settings.coldness).minimum(decisive / 2)
    near_second = near_least + ((second.value - least.value) * settings.coldness).maximum(0).minimum(decisive)
    even, uneven = Slot(zero.like(1)), Slot(zero)
    if not maximize:
        for bit in arity.times():
            sureness = get(ratio, bit).magnitude()
            beyond_second = ((sureness - second.value) * settings.coldness).maximum(0).minimum(decisive)
            put(odds, bit, ((near_second + beyond_second).where(sureness > least.value, near_least) * -1).exp())
            put(even_before, bit, even.value)
            put(odd_before, bit, uneven.value)
            take_in(even, uneven, get(odds, bit))
        even.value, uneven.value = zero.like(1), zero

    for position in arity.times():
        bit = arity - position - 1
        log_ratio = get(ratio, bit)
        is_surer = log_ratio.magnitude() > least.value
        sureness = least.value.where(is_surer, second.value)
        if not maximize:
            right = get(even_before, bit) * even.value + get(odd_before, bit) * uneven.value
            wrong = get(even_before, bit) * uneven.value + get(odd_before, bit) * even.value
            near = (right / wrong).minimum(_LARGE**4).log(scratch.element)
            sureness += (near - near_least.where(is_surer, near_second)) * settings.temperature
            take_in(even, uneven, get(odds, bit))
        signed = sureness * (sign.value * -1).where(zero > log_ratio, sign.value)
        yield bit, zero.like(nan).where(stateless.value > has_no_state(log_ratio), signed)


def as_logs(log_ratio: Reals) -> tuple[Reals, Reals]:
    """The log weights of 0 and of 1, which peak at 0."""
    has_state = log_ratio.magnitude() >= 0
    return log_ratio.minimum(0).where(has_state, -inf), (log_ratio * -1).minimum(0).where(has_state, -inf)


@vector_code
def _send(
    maximize: int, incoming: RealMemory, source_stride: Value, stored: RealMemory, target_stride: Value, arity: Value,
    columns: Value, odd: RealMemory, column: Value, left: Value, packed: RealMemory, scratch: RealMemory,
) -> None:  # fmt: skip
    lanes = Lanes.first(incoming.width, left)
    settings = Settings(packed)

    def ratio_of(bit: Value) -> Reals:
        at = column + bit * columns
        return incoming.load(at, lanes) - incoming.load(at + source_stride, lanes)

    for bit, message in check_messages(maximize, arity, odd.load(column, lanes), ratio_of, settings, scratch):
        for state, logs in enumerate(as_logs(message)):
            settings.store(stored, column + bit * columns + target_stride * state, logs, lanes)


@cache
def _compile(maximize: int) -> Callable[..., None]:
    @kernel
    def send_to_bits(
        incoming: np.ndarray, source_stride: int, stored: np.ndarray, target_stride: int, arity: int, odd: np.ndarray,
        packed: np.ndarray, scratch: np.ndarray, start: int, stop: int,
    ) -> None:  # fmt: skip
        for column in range(start, stop, REGISTER_BYTES // incoming.itemsize):
            _send(
                maximize, incoming, source_stride, stored, target_stride, arity, len(odd), odd, column, stop - column,
                packed, scratch,
            )  # fmt: skip

    return send_to_bits


def update_parity(odd: Tensor, temperature: float, incoming: Tensor, stored: Tensor, blend: Blend) -> None:
    source, target = (flat_memory(messages).numpy() for messages in (incoming, stored))
    arity = incoming.shape[1]
    messages = source, incoming.stride(0), target, stored.stride(0)
    packed = pack_settings(temperature, blend, source.dtype)
    send = partial(_compile(int(not temperature)), *messages, arity, odd.numpy(), packed)

    def work(start: int, stop: int) -> None:
        send(aligned_array(SCRATCH_PER_BIT * arity * REGISTER_BYTES // source.itemsize, source.dtype), start, stop)

    in_ranges(work, len(odd), arity, torch.get_num_threads())
