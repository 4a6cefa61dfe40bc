"""The messages of pairs that share a matrix, as on the CPU. A thread has one direction of one factor in one example.

Races: none, as a thread reads and writes only its own messages.
"""

from math import ceil

import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.inference.logs import INFINITY, finite_or_zero, settings, store_blended
from pgm_torch.kernels.gpu.runtime import THREADS, kernel, lanes_for, launch
from pgm_torch.kernels.messages import Blend, Entries, flat_memory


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
