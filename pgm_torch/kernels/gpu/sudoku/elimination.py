"""Singles and locked candidates to a fixed point, with one puzzle in each GPU thread, as the words of `bits`.

Races: none, as a thread reads and writes only its own puzzle.
"""

from math import ceil

import torch
import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.runtime import WARP, kernel, lanes_for, launch, step
from pgm_torch.kernels.gpu.sudoku.rules import (
    ROW_STARTS,
    at_least_two,
    columns_of,
    differs,
    share_columns,
    share_rows,
    units_with_several,
    whole_boxes,
    whole_rows,
)


@step
def _without_taken(bands: tl.tuple, is_open: tl.tuple) -> tl.tuple:
    """One digit leaves the peers of each cell whose last candidate it is. Two such cells in a unit both lose it."""
    fixed = (bands[0] & ~is_open[0], bands[1] & ~is_open[1], bands[2] & ~is_open[2])
    taken_columns = columns_of(fixed[0] | fixed[1] | fixed[2])
    clashing_rows, clashing_columns, clashing_boxes = units_with_several(fixed)
    kept = ()
    for band in tl.static_range(3):
        taken = whole_rows(fixed[band]) | (taken_columns | whole_boxes(columns_of(fixed[band]))) * ROW_STARTS
        clashing = clashing_rows[band] | (clashing_columns | clashing_boxes[band]) * ROW_STARTS
        kept += (bands[band] & ~(taken & is_open[band] | clashing),)
    return kept


@step
def _naked_singles(state: tl.tuple) -> tl.tuple:
    is_open = (at_least_two(state, 0)[1], at_least_two(state, 1)[1], at_least_two(state, 2)[1])
    kept = ()
    for digit in tl.static_range(9):
        kept += _without_taken((state[3 * digit], state[3 * digit + 1], state[3 * digit + 2]), is_open)
    return kept


@step
def _only_places(bands: tl.tuple) -> tl.tuple:
    """The cells that are one digit's only place in some unit."""
    rows, columns, boxes = units_with_several(bands)
    alone = ()
    for band in tl.static_range(3):
        alone += (bands[band] & ~(rows[band] & (columns & boxes[band]) * ROW_STARTS),)
    return alone


@step
def _hidden_singles(state: tl.tuple) -> tl.tuple:
    needs = ()
    for digit in tl.static_range(9):
        needs += _only_places((state[3 * digit], state[3 * digit + 1], state[3 * digit + 2]))
    claimed = (at_least_two(needs, 0)[0], at_least_two(needs, 1)[0], at_least_two(needs, 2)[0])
    kept = ()
    for index in tl.static_range(27):
        kept += (needs[index] | state[index] & ~claimed[index % 3],)
    return kept


@step
def _locked_candidates(state: tl.tuple) -> tl.tuple:
    kept = ()
    for digit in tl.static_range(9):
        bands = (share_rows(state[3 * digit]), share_rows(state[3 * digit + 1]), share_rows(state[3 * digit + 2]))
        kept += share_columns(bands)
    return kept


@step
def _load_state(masks: tl.tensor, batch: tl.tensor, exists: tl.tensor) -> tl.tuple:
    state = (tl.zeros(exists.shape, tl.int32),) * 27
    for cell in range(27):
        by_band, grown = (), ()
        for band in tl.static_range(3):
            by_band += (tl.load(masks + (27 * band + cell) * batch, exists, 0).to(tl.int32),)
        for index in tl.static_range(27):
            grown += (state[index] | (by_band[index % 3] >> index // 3 & 1) << (cell + cell // 9),)
        state = grown
    return state


@step
def _store_state(state: tl.tuple, masks: tl.tensor, batch: tl.tensor, exists: tl.tensor) -> None:
    for cell in range(27):
        for band in tl.static_range(3):
            mask = tl.zeros(exists.shape, tl.int32)
            for digit in tl.static_range(9):
                mask |= (state[3 * digit + band] >> (cell + cell // 9) & 1) << digit
            tl.store(masks + (27 * band + cell) * batch, mask.to(tl.int16), exists)


@kernel
def eliminate_candidates(
    masks: tl.tensor, narrowed: tl.tensor, batch: int, hidden: int, locked: int, LANES: tl.constexpr
) -> None:
    puzzle = tl.program_id(0) * LANES + tl.arange(0, LANES)
    state = _load_state(masks + puzzle, batch, puzzle < batch)
    moving = tl.full((), 1, tl.int32)
    while moving > 0:
        swept = _naked_singles(state)
        if hidden != 0:
            swept = _hidden_singles(swept)
        if locked != 0:
            swept = _locked_candidates(swept)
        state, moving = swept, tl.max(differs(state, swept).to(tl.int32))
    _store_state(state, narrowed + puzzle, batch, puzzle < batch)


def eliminate(masks: Tensor, hidden: bool, locked: bool) -> Tensor:
    """int16 masks of candidates [81, B], less what naked singles rule out, and the other two rules if asked."""
    batch = masks.shape[1]
    masks = masks.contiguous()
    narrowed = torch.empty_like(masks)
    lanes = lanes_for(batch, WARP)
    launch(
        eliminate_candidates,
        ceil(batch / lanes),
        masks,
        narrowed,
        batch,
        int(hidden),
        int(locked),
        LANES=lanes,
        warps=1,
    )
    return narrowed
