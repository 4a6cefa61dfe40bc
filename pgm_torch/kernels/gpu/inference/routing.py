"""Adding up each variable's messages [S, R, B], as on the CPU. A thread has one state of one variable in one example.

Races: none, as each entry of a result belongs to one thread.
"""

from math import ceil

import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.runtime import THREADS, kernel, lanes_for, launch
from pgm_torch.kernels.messages import Lists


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
