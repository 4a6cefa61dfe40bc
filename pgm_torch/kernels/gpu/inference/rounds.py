"""A round of messages, as on the CPU: adding up each variable's, and those of pairs and of parity checks.

A bit's *sureness* is the gap between its two log weights. Two bits combine into the sureness of their sum, which is the
lesser of theirs and a correction. Each bit gets that of the bits before it, combined with that of those after it.

Races: none, as a thread reads and writes only its own messages.

Races: none, as each entry of a result belongs to one thread.

Races: none, as a thread reads and writes only its own messages.
"""

from math import ceil

import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.inference.logs import INFINITY, finite_or_zero, settings, store_blended
from pgm_torch.kernels.gpu.runtime import THREADS, kernel, lanes_for, launch, step
from pgm_torch.kernels.signatures import Blend, Entries, Lists, flat_memory


@kernel
def add_rows(
    messages: tl.tensor, starts: tl.tensor, members: tl.tensor, variables: tl.tensor, except_rows: tl.tensor,
    sums: tl.tensor, row_count: int, count: int, batch: int, entries: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    entry = tl.program_id(0) * LANES + tl.arange(0, LANES)
    exists = entry < entries
    index = entry // batch % count
    source = messages + entry // batch // count * row_count * batch + entry % batch
    variable = tl.load(variables + index)
    skipped = tl.load(except_rows + index)
    first = tl.load(starts + variable)
    length = tl.where(exists, tl.load(starts + variable + 1) - first, 0)
    longest = tl.max(length)
    total = tl.zeros((LANES,), tl.float32)
    position = 0
    while position < longest:
        row = tl.load(members + first + position, position < length, 0)
        total += tl.load(source + row * batch, (position < length) & (row != skipped), 0.0)
        position += 1
    tl.store(sums + entry, total, exists)


def sum_rows(messages: Tensor, lists: Lists, variables: Tensor, except_rows: Tensor) -> Tensor:
    states, row_count, batch = messages.shape
    sums = messages.new_empty(states, len(variables), batch)
    lanes = lanes_for(sums.numel(), THREADS, 1 << 20)
    tensors = messages.detach().contiguous(), *lists, variables, except_rows, sums
    launch(add_rows, ceil(sums.numel() / lanes), *tensors, row_count, len(variables), batch, sums.numel(), LANES=lanes)
    return sums


@kernel
def leave_each_out(
    messages: tl.tensor, starts: tl.tensor, members: tl.tensor, cavities: tl.tensor, row_count: int, count: int,
    batch: int, entries: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Each edge gets the sum of the rows before it, and then that of those after it. The first row is the evidence."""
    entry = tl.program_id(0) * LANES + tl.arange(0, LANES)
    exists = entry < entries
    state = entry // batch // count
    variable = entry // batch % count
    source = messages + state * row_count * batch + entry % batch
    target = cavities + (state * (row_count - count - 1) - count) * batch + entry % batch
    first = tl.load(starts + variable)
    length = tl.where(exists, tl.load(starts + variable + 1) - first, 0)
    longest = tl.max(length)
    total = tl.load(source + variable * batch, exists, 0.0)
    position = 1
    while position < longest:
        offset = tl.load(members + first + position, position < length, 0) * batch
        tl.store(target + offset, total, position < length)
        total += tl.load(source + offset, position < length, 0.0)
        position += 1
    total = tl.zeros((LANES,), tl.float32)
    while position > 1:
        position -= 1
        offset = tl.load(members + first + position, position < length, 0) * batch
        tl.store(target + offset, tl.load(target + offset, position < length, 0.0) + total, position < length)
        total += tl.load(source + offset, position < length, 0.0)


def cavities(messages: Tensor, lists: Lists, result: Tensor) -> None:
    states, row_count, batch = messages.shape
    count = len(lists.starts) - 1
    entries = states * count * batch
    lanes = lanes_for(entries, THREADS, 1 << 20)
    tensors = messages.detach().contiguous(), *lists, result
    launch(leave_each_out, ceil(entries / lanes), *tensors, row_count, count, batch, entries, LANES=lanes)


@kernel
def send_along_pairs(
    incoming: tl.tensor, stored: tl.tensor, scratch: tl.tensor, starts: tl.tensor, members: tl.tensor,
    values: tl.tensor, weights: tl.tensor, source_stride: int, target_stride: int, rows: int, other_rows: int,
    columns: int, floor: float, temperature: float, damping: float, weight: float, shifts: int, maximize: int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    side = tl.program_id(0) % 2
    column = tl.program_id(0) // 2 * LANES + tl.arange(0, LANES)
    exists = column < columns
    source = incoming + (1 - side) * columns + column
    place = side * columns + column
    inputs = tl.where(side == 0, other_rows, rows)
    outputs = tl.where(side == 0, rows, other_rows)
    own_weight = tl.load(weights + column, exists, 0.0)

    best_in = tl.full((LANES,), -INFINITY, tl.float32)
    state = 0
    while state < inputs:
        best_in = tl.maximum(best_in, tl.load(source + state * source_stride, exists, 0.0))
        state += 1
    from_floor = tl.where(floor > -INFINITY, floor * own_weight, -INFINITY) + best_in
    shift_in = finite_or_zero(best_in)
    all_chances = tl.zeros((LANES,), tl.float32)
    state = 0
    while (state < inputs) & (maximize == 0):
        all_chances += tl.exp((tl.load(source + state * source_stride, exists, 0.0) - shift_in) / temperature)
        state += 1

    best_out = tl.full((LANES,), -INFINITY, tl.float32)
    state = 0
    while state < outputs:
        first = tl.load(starts + side * rows + state)
        stop = tl.load(starts + side * rows + state + 1)
        result = from_floor
        entry = first
        while entry < stop:
            log_in = tl.load(source + tl.load(members + entry) * source_stride, exists, 0.0)
            result = tl.maximum(result, tl.load(values + entry) * own_weight + log_in)
            entry += 1
        if maximize == 0:
            shift = finite_or_zero(result)
            total = tl.zeros((LANES,), tl.float32)
            on_floor = all_chances
            entry = first
            while entry < stop:
                log_in = tl.load(source + tl.load(members + entry) * source_stride, exists, 0.0)
                total += tl.exp(tl.minimum(tl.load(values + entry) * own_weight + log_in - shift, 0.0) / temperature)
                on_floor -= tl.exp((log_in - shift_in) / temperature)
                entry += 1
            total += tl.exp(tl.minimum(from_floor - shift, 0.0) / temperature) * on_floor
            result += temperature * tl.log(tl.maximum(total, 1.0))
        tl.store(scratch + state * 2 * columns + place, result, exists)
        best_out = tl.maximum(best_out, result)
        state += 1

    shift_out = tl.where(shifts != 0, finite_or_zero(best_out), 0.0)
    state = 0
    while state < outputs:
        new = tl.load(scratch + state * 2 * columns + place, exists, 0.0) - shift_out
        store_blended(stored + state * target_stride + place, new, exists, damping, weight, shifts)
        state += 1


def update_pairs(
    entries: Entries, weights: Tensor, temperature: float, incoming: Tensor, stored: Tensor, blend: Blend
) -> None:
    columns = len(weights)
    lanes = lanes_for(columns, THREADS)
    tensors = flat_memory(incoming), flat_memory(stored), incoming.new_empty(incoming.numel())
    matrix = *entries.lists, entries.values, weights
    sizes = incoming.stride(0), stored.stride(0), entries.rows, len(entries.lists.starts) - 1 - entries.rows, columns
    numbers = float(entries.floor), *settings(temperature, blend)
    launch(send_along_pairs, 2 * ceil(columns / lanes), *tensors, *matrix, *sizes, *numbers, LANES=lanes)


@step
def _combine(a: tl.tensor, b: tl.tensor, temperature: tl.tensor, maximize: tl.tensor) -> tl.tensor:
    lesser = tl.minimum(a, b)
    gap = tl.where(lesser < INFINITY, tl.maximum(a, b) - lesser, INFINITY)
    correction = tl.log((1 + tl.exp(-(a + b) / temperature)) / (1 + tl.exp(-gap / temperature)))
    return tl.where(maximize != 0, lesser, tl.maximum(lesser + temperature * correction, 0.0))


@step
def _load_bit(source: tl.tensor, stride: tl.tensor, exists: tl.tensor) -> tl.tuple:
    """Its sureness, whether it favours 1, and whether it has no state at all."""
    for_zero = tl.load(source, exists, 0.0)
    for_one = tl.load(source + stride, exists, 0.0)
    has_no_state = tl.maximum(for_zero, for_one) == -INFINITY
    sureness = tl.where(has_no_state, INFINITY, tl.abs(for_zero - for_one))
    return sureness, (for_one > for_zero).to(tl.int32), has_no_state.to(tl.int32)


@kernel
def send_to_bits(
    incoming: tl.tensor, stored: tl.tensor, scratch: tl.tensor, odd: tl.tensor, source_stride: int, target_stride: int,
    arity: int, columns: int, temperature: float, damping: float, weight: float, shifts: int, maximize: int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    column = tl.program_id(0) * LANES + tl.arange(0, LANES)
    exists = column < columns
    parity = (tl.load(odd + column, exists, 0.0) > 0).to(tl.int32)
    stateless = tl.zeros((LANES,), tl.int32)
    combined = tl.full((LANES,), INFINITY, tl.float32)
    bit = 0
    while bit < arity:
        at = bit * columns + column
        sureness, favours_one, has_no_state = _load_bit(incoming + at, source_stride, exists)
        tl.store(scratch + at, combined, exists)
        combined = _combine(combined, sureness, temperature, maximize)
        parity ^= favours_one
        stateless += has_no_state
        bit += 1
    combined = tl.full((LANES,), INFINITY, tl.float32)
    while bit > 0:
        bit -= 1
        at = bit * columns + column
        sureness, favours_one, has_no_state = _load_bit(incoming + at, source_stride, exists)
        likelier = tl.where(stateless > has_no_state, -INFINITY, 0.0)
        unlikelier = likelier - _combine(tl.load(scratch + at, exists, 0.0), combined, temperature, maximize)
        for_zero = tl.where(parity != favours_one, unlikelier, likelier)
        for_one = tl.where(parity != favours_one, likelier, unlikelier)
        store_blended(stored + at, for_zero, exists, damping, weight, shifts)
        store_blended(stored + at + target_stride, for_one, exists, damping, weight, shifts)
        combined = _combine(combined, sureness, temperature, maximize)


def update_parity(odd: Tensor, temperature: float, incoming: Tensor, stored: Tensor, blend: Blend) -> None:
    arity, columns = incoming.shape[1], len(odd)
    lanes = lanes_for(columns, THREADS)
    tensors = flat_memory(incoming), flat_memory(stored), incoming.new_empty(arity * columns), odd
    sizes = incoming.stride(0), stored.stride(0), arity, columns
    launch(send_to_bits, ceil(columns / lanes), *tensors, *sizes, *settings(temperature, blend), LANES=lanes)
