"""The messages of pairs that share a matrix, at the cost of its entries above the floor.

Each SIMD lane is one factor in one example. All sums are shifted to their own peak, so that any range is exact.
"""

from collections.abc import Callable
from functools import cache, partial
from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.kernels.cpu.inference.blending import Settings, pack_settings
from pgm_torch.kernels.cpu.reals import FLOAT, Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, aligned_array, vector_code
from pgm_torch.kernels.cpu.threads import in_ranges
from pgm_torch.kernels.messages import Blend, Entries, flat_memory

# So many nats below the peak, a term is lost in the rounding of a sum. Raising it to that avoids denormal numbers.
_NEGLIGIBLE_IN_FLOATS = 40
_NEGLIGIBLE_IN_DOUBLES = 80
# The states' rows are too many for the processor to follow, so each asks for the vector that is so far ahead.
_VECTORS_AHEAD = 2


@vector_code
def _send(
    maximize: int, incoming: RealMemory, source: Value, source_stride: Value, inputs: Value, stored: RealMemory,
    target: Value, target_stride: Value, outputs: Value, first_list: Value, starts: Memory, members: Memory,
    values: RealMemory, weights: RealMemory, column: Value, left: Value, packed: RealMemory, scratch: RealMemory,
) -> None:  # fmt: skip
    """One direction, for one vector of lanes. The scratch has three vectors for each state."""
    width = incoming.width
    lanes = Lanes.first(width, left)
    settings = Settings(packed, 1)
    (floor,) = settings.others
    weight = weights.load(column, lanes)
    negligible = _NEGLIGIBLE_IN_FLOATS if incoming.element == FLOAT else _NEGLIGIBLE_IN_DOUBLES
    log_in, chance, log_out = range(3)

    def get(kind: int, state: Value) -> Reals:
        return scratch.load((state * 3 + kind) * width, width)

    def put(kind: int, state: Value, value: Reals) -> None:
        scratch.store((state * 3 + kind) * width, value)

    def share(logs: Reals, shift: Reals) -> Reals:
        return ((logs - shift) * settings.coldness).maximum(-negligible).exp()

    best_in = Slot(weight.like(-inf))
    for state in inputs.times():
        incoming.prefetch(source + state * source_stride + _VECTORS_AHEAD * width)
        value = incoming.load(source + state * source_stride, lanes)
        put(log_in, state, value)
        best_in.value = best_in.value.maximum(value)
    from_floor = (floor * weight).where(floor > -inf, -inf) + best_in.value
    all_chances = Slot(weight.like(0))
    if not maximize:
        for state in inputs.times():
            put(chance, state, share(get(log_in, state), best_in.value.finite_or_zero()))
            all_chances.value += get(chance, state)

    best_out = Slot(weight.like(-inf))
    for state in outputs.times():
        stored.prefetch(target + state * target_stride + _VECTORS_AHEAD * width)
        first = starts.at(first_list + state)
        count = starts.at(first_list + state + 1) - first

        def term(entry: Value) -> Reals:
            return values.spread(entry, width) * weight + get(log_in, members.at(entry))

        result = Slot(from_floor)
        for position in count.times():
            result.value = result.value.maximum(term(first + position))
        if not maximize:
            shift = result.value.finite_or_zero()
            total, on_floor = Slot(weight.like(0)), Slot(all_chances.value)
            for position in count.times():
                total.value += share(term(first + position), shift)
                on_floor.value -= get(chance, members.at(first + position))
            total.value += share(from_floor, shift) * on_floor.value
            result.value += total.value.maximum(1 / 2).log(incoming.element) * settings.temperature
        put(log_out, state, result.value)
        best_out.value = best_out.value.maximum(result.value)

    shift = best_out.value.finite_or_zero().where(settings.shifts, 0)
    for state in outputs.times():
        settings.store(stored, target + state * target_stride, get(log_out, state) - shift, lanes)


@cache
def _compile(maximize: int) -> Callable[..., None]:
    @kernel
    def send_both_ways(
        incoming: np.ndarray, source_stride: int, stored: np.ndarray, target_stride: int, rows: int, starts: np.ndarray,
        members: np.ndarray, values: np.ndarray, weights: np.ndarray, packed: np.ndarray, scratch: np.ndarray,
        start: int, stop: int,
    ) -> None:  # fmt: skip
        counts = rows, len(starts) - 1 - rows
        for side in range(2):
            for column in range(start, stop, REGISTER_BYTES // incoming.itemsize):
                source = (1 - side) * len(weights) + column
                target = side * len(weights) + column
                _send(
                    maximize, incoming, source, source_stride, counts[1 - side], stored, target, target_stride,
                    counts[side], side * rows, starts, members, values, weights, column, stop - column, packed, scratch,
                )  # fmt: skip

    return send_both_ways


def update_pairs(
    entries: Entries, weights: Tensor, temperature: float, incoming: Tensor, stored: Tensor, blend: Blend
) -> None:
    source, target = (flat_memory(messages).numpy() for messages in (incoming, stored))
    matrix = entries.rows, *(table.numpy() for table in (*entries.lists, entries.values))
    packed = pack_settings(temperature, blend, source.dtype, entries.floor)
    messages = source, incoming.stride(0), target, stored.stride(0)
    send = partial(_compile(int(not temperature)), *messages, *matrix, weights.numpy(), packed)

    def work(start: int, stop: int) -> None:
        send(aligned_array(3 * len(incoming) * REGISTER_BYTES // source.itemsize, source.dtype), start, stop)

    if len(weights):
        in_ranges(work, len(weights), len(entries.values) + len(incoming), torch.get_num_threads())
