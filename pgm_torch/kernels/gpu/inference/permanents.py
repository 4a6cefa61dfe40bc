"""Exact all-different messages for 9 variables of 9 states, scaled and floored as on the CPU.

A *lane* is one factor of one element of the batch. A program takes some lanes through the subsets of states, a
tile of equally large subsets at a time, in scratch memory of its own.

Races: the factors of a launch write different rows, and read none that another writes. Within a program, threads
read scratch that others wrote for the size before, so a barrier ends each size. Going back, an entry is read and
replaced by the same tile, and the store depends on the load.
"""

from functools import cache
from itertools import accumulate
from math import ceil, comb

import torch
import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.inference.logs import finite_or_zero
from pgm_torch.kernels.gpu.runtime import WARP, kernel, lanes_for, launch, most_programs, step

_FLOOR = tl.constexpr(-80.0)
_INFINITY = tl.constexpr(float("inf"))
# A program's scratch has a row of lanes for each subset, then for each weight, and then for each minor.
_WEIGHTS = tl.constexpr(512)
_MINORS = tl.constexpr(512 + 81)
_SCRATCH_ROWS = tl.constexpr(512 + 2 * 81)


@step
def _add_product(total: tl.tensor, a: tl.tensor, b: tl.tensor, MAXIMIZE: tl.constexpr) -> tl.tensor:
    return tl.maximum(total, a + b) if MAXIMIZE else total + a * b


@step
def _log(values: tl.tensor) -> tl.tensor:
    """Of float64, as float32: the exponent's bits, and the log of the rest. A float64 log spills registers."""
    bits = values.to(tl.int64, bitcast=True)
    exponent = (bits >> 52).to(tl.float32) - 1023
    fraction = (bits & 0xFFFFFFFFFFFFF | 0x3FF0000000000000).to(tl.float64, bitcast=True).to(tl.float32)
    return tl.where(values > 0, exponent * 0.6931471805599453 + tl.log(fraction), -_INFINITY)


@step
def _cavity(source: tl.tensor, rows: tl.tensor, batch: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """[states, lanes]: one variable's three incoming messages, less their peak."""
    logs = tl.load(source + tl.load(rows) * batch, wanted, -_INFINITY)
    for index in tl.static_range(1, 3):
        logs += tl.load(source + tl.load(rows + index) * batch, wanted, -_INFINITY)
    return logs - finite_or_zero(tl.max(logs, 0))[None, :]


@step
def _minors(
    scratch: tl.tensor,
    subsets: tl.tensor,
    starts: tl.tensor,
    MAXIMIZE: tl.constexpr,
    LANES: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """From the weights in `scratch` [1, lanes] to the minors there."""
    zero: tl.constexpr = -_INFINITY if MAXIMIZE else 0.0
    one = tl.full((1, LANES), 0.0 if MAXIMIZE else 1.0, tl.float64)
    tl.store(scratch, one)
    tl.store(scratch + 511 * LANES, one)
    tl.debug_barrier()
    for size in range(1, 9):  # The first `size` variables take exactly the subset.
        first = tl.load(starts + size)
        stop = tl.load(starts + size + 1)
        while first < stop:
            position = first + tl.arange(0, TILE)[:, None]
            subset = tl.load(subsets + position, position < stop, 0)
            total = tl.full((TILE, LANES), zero, tl.float64)
            for state in tl.static_range(9):
                before = tl.load(scratch + (subset ^ 1 << state) * LANES, (subset & 1 << state) != 0, zero)
                total = _add_product(
                    total, before, tl.load(scratch + (_WEIGHTS + 9 * (size - 1) + state) * LANES), MAXIMIZE
                )
            tl.store(scratch + subset * LANES, total, position < stop)
            first += TILE
        tl.debug_barrier()
    for size in range(8, -1, -1):  # The other variables take all the other states.
        first = tl.load(starts + size)
        stop = tl.load(starts + size + 1)
        minors = (tl.full((TILE, LANES), zero, tl.float64),) * 9
        while first < stop:
            position = first + tl.arange(0, TILE)[:, None]
            subset = tl.load(subsets + position, position < stop, 511)
            total = tl.full((TILE, LANES), zero, tl.float64)
            before = tl.load(scratch + subset * LANES)
            grown = ()
            for state in tl.static_range(9):
                after = tl.load(scratch + (subset | 1 << state) * LANES, (subset & 1 << state) == 0, zero)
                total = _add_product(total, after, tl.load(scratch + (_WEIGHTS + 9 * size + state) * LANES), MAXIMIZE)
                grown += (_add_product(minors[state], before, after, MAXIMIZE),)
            tl.debug_barrier()
            tl.store(scratch + subset * LANES, total, position < stop)
            minors = grown
            first = first + TILE
        for state in tl.static_range(9):
            minor = tl.max(minors[state], 0) if MAXIMIZE else tl.sum(minors[state], 0)
            tl.store(scratch + (_MINORS + 9 * size + state) * LANES, minor[None, :])
        tl.debug_barrier()


@kernel
def update_factors(
    source: tl.tensor, target: tl.tensor, rows: tl.tensor, memory: tl.tensor, subsets: tl.tensor, starts: tl.tensor,
    row_count: int, batch: int, factors: int, damping: float, weight: float,
    MAXIMIZE: tl.constexpr, LANES: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    state = tl.arange(0, 16)[:, None]
    lane = tl.arange(0, LANES)[None, :]
    scratch = memory + tl.program_id(0) * (_SCRATCH_ROWS * LANES) + lane
    first = tl.program_id(0) * LANES
    while first < factors * batch:
        column = tl.minimum(first + lane, factors * batch - 1)
        wanted = (state < 9) & (first + lane < factors * batch)
        offset = state * (row_count * batch) + column % batch
        own_rows = rows + column // batch * 36
        peaks = tl.full((16, LANES), -_INFINITY, tl.float32)
        for variable in range(9):
            peaks = tl.maximum(peaks, _cavity(source + offset, own_rows + 4 * variable, batch, wanted))
        peaks = finite_or_zero(peaks)
        for variable in range(9):
            logs = _cavity(source + offset, own_rows + 4 * variable, batch, wanted) - peaks
            weights = logs if MAXIMIZE else tl.where(logs > -_INFINITY, tl.exp(tl.maximum(logs, _FLOOR)), 0.0)
            tl.store(scratch + (_WEIGHTS + 9 * variable + state) * LANES, weights.to(tl.float64), state < 9)
        _minors(scratch, subsets, starts, MAXIMIZE, LANES, TILE)
        for variable in range(9):
            minors = tl.load(
                scratch + (_MINORS + 9 * variable + state) * LANES, state < 9, -_INFINITY if MAXIMIZE else 0.0
            )
            if not MAXIMIZE:
                minors = _log(minors)
            # A minor lacks its own state's column, and so that column's scale.
            logs = minors.to(tl.float32) - peaks
            stored = target + offset + tl.load(own_rows + 4 * variable + 3) * batch
            kept = damping * tl.load(stored, wanted & (damping > 0), 0.0)
            tl.store(stored, kept + weight * (logs - finite_or_zero(tl.max(logs, 0))[None, :]), wanted)
        tl.debug_barrier()
        first += tl.num_programs(0) * LANES


@cache
def _subsets_by_size(device: torch.device) -> tuple[Tensor, Tensor]:
    """All subsets of the 9 states as bit masks, the smallest first; and where each size starts."""
    starts = accumulate((comb(9, size) for size in range(10)), initial=0)
    with torch.inference_mode(False):
        subsets = torch.tensor(sorted(range(512), key=int.bit_count), dtype=torch.int32, device=device)
        return subsets, torch.tensor(list(starts), dtype=torch.int32, device=device)


def update_all_different(
    source: Tensor, target: Tensor, rows: Tensor, maximize: bool, damping: float, weight: float
) -> None:
    """As the CPU's function of this name, for 9 states."""
    _, row_count, batch = source.shape
    lanes = lanes_for(len(rows) * batch, WARP, 1 << 13)
    tile = lanes_for(126, 4)
    programs = min(ceil(len(rows) * batch / lanes), most_programs(update_factors, source.device))
    memory = source.new_empty(programs * _SCRATCH_ROWS.value * lanes, dtype=torch.float64)
    arguments = source, target, rows, memory, *_subsets_by_size(source.device), row_count, batch, len(rows)
    # Left to itself, the assembler spills a few registers to stay under 96.
    constants = {"MAXIMIZE": maximize, "LANES": lanes, "TILE": tile, "maxnreg": 168}
    launch(update_factors, programs, *arguments, float(damping), float(weight), **constants)
