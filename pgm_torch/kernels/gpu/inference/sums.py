"""Beliefs from messages, with no copy of the rows that are added.

Races: none, as each entry of the result belongs to one thread.
"""

from math import ceil

import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.runtime import kernel, lanes_for, launch


@kernel
def add_rows(
    messages: tl.tensor, rows: tl.tensor, sums: tl.tensor, row_count: int, variables: int, batch: int, entries: int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    entry = tl.program_id(0) * LANES + tl.arange(0, LANES)
    state = entry // batch // variables
    variable = entry // batch % variables
    exists = entry < entries
    total = tl.zeros((LANES,), tl.float32)
    for index in tl.static_range(4):
        row = tl.load(rows + index * variables + variable, exists, 0)
        total += tl.load(messages + (state * row_count + row) * batch + entry % batch, exists, 0.0)
    tl.store(sums + entry, total, exists)


def sum_rows(messages: Tensor, rows: Tensor) -> Tensor:
    """Of float32 messages [S, R, B], the sums [S, V, B] of each variable's rows [4, V]."""
    states, row_count, batch = messages.shape
    sums = messages.new_empty(states, rows.shape[1], batch)
    entries = sums.numel()
    lanes = lanes_for(entries, 256, 1 << 20)
    launch(add_rows, ceil(entries / lanes), messages, rows, sums, row_count, rows.shape[1], batch, entries, LANES=lanes)
    return sums
