"""The messages of pairs that share a matrix, at the cost of its entries above the floor.

Each SIMD lane is one factor in one example. Sums are of plain products where the matrix's range allows that. Otherwise
each is shifted to its own peak, so that any range is exact.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.kernels.cpu.inference.routing import Settings, pack_settings
from pgm_torch.kernels.cpu.reals import Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, aligned_array, vector_code
from pgm_torch.kernels.cpu.threads import in_ranges
from pgm_torch.kernels.signatures import Blend, Entries, flat_memory

_MAXIMA, _PRODUCTS, _SHIFTED_SUMS = range(3)
# In nats, by the bytes of a number. So far below its peak, a term is lost in the rounding of a sum; and from so far,
# `exp` may underflow.
_NEGLIGIBLE = {4: 24, 8: 45}
_DEEPEST = {4: 86, 8: 690}
# The states' rows are too many for the processor to follow, so each asks for the vector that is so far ahead.
_VECTORS_AHEAD = 2


@vector_code
def _send(
    way: int, incoming: RealMemory, source: Value, source_stride: Value, inputs: Value, stored: RealMemory,
    target: Value, target_stride: Value, outputs: Value, first_list: Value, starts: Memory, members: Memory,
    level_of: Memory, levels: RealMemory, excesses: RealMemory, weights: RealMemory, column: Value, left: Value,
    packed: RealMemory, scratch: RealMemory,
) -> None:  # fmt: skip
    """One direction, for one vector of lanes. The scratch has three vectors for each state."""
    width = incoming.width
    lanes = Lanes.first(width, left)
    settings = Settings(packed, 1)
    (floor,) = settings.others
    weight = weights.load(column, lanes)
    depth = (_DEEPEST if way == _PRODUCTS else _NEGLIGIBLE)[REGISTER_BYTES // width]
    log_in, chance, log_out = range(3)

    def get(kind: int, state: Value) -> Reals:
        return scratch.load((inputs * kind + state) * width, width)

    def put(kind: int, state: Value, value: Reals) -> None:
        scratch.store((inputs * kind + state) * width, value)

    def share(logs: Reals, shift: Reals) -> Reals:
        return ((logs - shift) * settings.coldness).maximum(-depth).exp()

    def entries_of(state: Value) -> Iterator[tuple[Value, Value]]:
        """A loop that gives each one's incoming state and its level."""
        first = starts.at(first_list + state)
        for position in (starts.at(first_list + state + 1) - first).times():
            yield members.at(first + position), level_of.at(first + position)

    def term(member: Value, level: Value) -> Reals:
        return levels.spread(level, width) * weight + get(log_in, member)

    best_in = Slot(weight.like(-inf))
    for state in inputs.times():
        incoming.prefetch(source + state * source_stride + _VECTORS_AHEAD * width)
        value = incoming.load(source + state * source_stride, lanes)
        put(log_in, state, value)
        best_in.value = best_in.value.maximum(value)
    from_floor = (floor * weight).where(floor > -inf, -inf) + best_in.value
    all_chances = Slot(weight.like(0))
    if way != _MAXIMA:
        for state in inputs.times():
            put(chance, state, share(get(log_in, state), best_in.value.finite_or_zero()))
            all_chances.value += get(chance, state)

    for state in outputs.times():
        stored.prefetch(target + state * target_stride + _VECTORS_AHEAD * width)
        result = Slot(all_chances.value if way == _PRODUCTS else from_floor)
        for member, level in entries_of(state):
            if way == _PRODUCTS:
                result.value += excesses.load(level * width, width) * get(chance, member)
            else:
                result.value = result.value.maximum(term(member, level))
        if way == _SHIFTED_SUMS:
            shift = result.value.finite_or_zero()
            total, on_floor = Slot(weight.like(0)), Slot(all_chances.value)
            for member, level in entries_of(state):
                total.value += share(term(member, level), shift)
                on_floor.value -= get(chance, member)
            total.value += share(from_floor, shift) * on_floor.value
            result.value += total.value.maximum(1 / 2).log(incoming.element) * settings.temperature
        put(log_out, state, result.value)

    best_out = Slot(weight.like(-inf))
    for state in outputs.times():
        if way == _PRODUCTS:
            put(log_out, state, get(log_out, state).log(incoming.element) * settings.temperature + from_floor)
        best_out.value = best_out.value.maximum(get(log_out, state))
    shift = best_out.value.finite_or_zero().where(settings.shifts, 0)
    for state in outputs.times():
        settings.store(stored, target + state * target_stride, get(log_out, state) - shift, lanes)


@vector_code
def _weigh_levels(
    levels: RealMemory, count: Value, weights: RealMemory, column: Value, left: Value, packed: RealMemory,
    excesses: RealMemory,
) -> None:  # fmt: skip
    """By what share of the floor each level exceeds it. The weights that this was last done for follow."""
    width = levels.width
    settings = Settings(packed, 1)
    weight = weights.load(column, Lanes.first(width, left))
    with ((weight - excesses.load(count * width, width)).magnitude() > 0).nonzero_lanes().unless_zero():
        excesses.store(count * width, weight)
        for level in count.times():
            gap = (levels.spread(level, width) - settings.others[0]) * weight * settings.coldness
            excesses.store(level * width, gap.exp() - 1)


@cache
def _compile(way: int) -> Callable[..., None]:
    @kernel
    def send_both_ways(
        incoming: np.ndarray, source_stride: int, stored: np.ndarray, target_stride: int, rows: int, starts: np.ndarray,
        members: np.ndarray, level_of: np.ndarray, levels: np.ndarray, weights: np.ndarray, packed: np.ndarray,
        excesses: np.ndarray, scratch: np.ndarray, start: int, stop: int,
    ) -> None:  # fmt: skip
        counts = rows, len(starts) - 1 - rows
        for side in range(2):
            for column in range(start, stop, REGISTER_BYTES // incoming.itemsize):
                if way == _PRODUCTS:
                    _weigh_levels(levels, len(levels), weights, column, stop - column, packed, excesses)
                source = (1 - side) * len(weights) + column
                target = side * len(weights) + column
                _send(
                    way, incoming, source, source_stride, counts[1 - side], stored, target, target_stride, counts[side],
                    side * rows, starts, members, level_of, levels, excesses, weights, column, stop - column, packed,
                    scratch,
                )  # fmt: skip

    return send_both_ways


def _choose_way(levels: np.ndarray, floor: float, weights: np.ndarray, temperature: float) -> int:
    if not temperature:
        return _MAXIMA
    spread = (float(levels.max(initial=floor)) - floor) * float(weights.max(initial=0))
    return (
        _PRODUCTS if spread / temperature <= _DEEPEST[levels.itemsize] - _NEGLIGIBLE[levels.itemsize] else _SHIFTED_SUMS
    )


def update_pairs(
    entries: Entries, weights: Tensor, temperature: float, incoming: Tensor, stored: Tensor, blend: Blend
) -> None:
    """A *level* is one of the distinct values of the entries, of which most matrices have few."""
    source, target = (flat_memory(messages).numpy() for messages in (incoming, stored))
    levels, level_of = np.unique(entries.values.numpy(), return_inverse=True)
    matrix = entries.rows, *(table.numpy() for table in entries.lists), level_of.astype(np.int32), levels
    packed = pack_settings(temperature, blend, source.dtype, entries.floor)
    messages = source, incoming.stride(0), target, stored.stride(0)
    way = _choose_way(levels, entries.floor, weights.numpy(), temperature)
    send = partial(_compile(way), *messages, *matrix, weights.numpy(), packed)
    width = REGISTER_BYTES // source.itemsize

    def work(start: int, stop: int) -> None:
        excesses = aligned_array((len(levels) + 1) * width, source.dtype)
        excesses[-width:] = inf
        send(excesses, aligned_array(3 * len(incoming) * width, source.dtype), start, stop)

    in_ranges(work, len(weights), len(incoming), torch.get_num_threads())
