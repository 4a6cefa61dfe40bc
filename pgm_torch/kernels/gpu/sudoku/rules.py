"""Boolean message passing on the words of `bits`. It reaches the same fixed point as the CPU kernel's."""

import triton.language as tl

from pgm_torch.kernels.gpu.runtime import step
from pgm_torch.kernels.gpu.sudoku.bits import (
    ALL_CELLS,
    ROW_STARTS,
    SEGMENT_STARTS,
    at_least_two,
    columns_of,
    next_box,
    next_in_segment,
    next_row,
    whole_rows,
    without_first_in_rows,
)


@step
def _naked_singles(word: tl.tensor, settled: tl.tensor) -> tl.tensor:
    """A cell's last candidate leaves the rest of its row. Of two such cells in a row, the second is left empty."""
    fixed = word & settled
    return word & ~whole_rows(fixed) | fixed ^ without_first_in_rows(fixed)


@step
def share_rows(word: tl.tensor) -> tl.tensor:
    """A digit may use a segment if the band's other two boxes can share out its other two rows."""
    segments = (word | word >> 1 | word >> 2) & SEGMENT_STARTS
    second, third = next_box(segments, 1), next_box(segments, 2)
    possible = next_row(second & next_row(third, 1) | next_row(second, 1) & third, 1)
    return word & possible * 7


@step
def share_columns(bands: tl.tuple) -> tl.tuple:
    """The same for the columns of each stack of boxes, given one digit's three words."""
    one_on, two_on = (), ()
    for band in tl.static_range(3):
        columns = columns_of(bands[band])
        one_on += (next_in_segment(columns, 1),)
        two_on += (next_in_segment(columns, 2),)
    kept = ()
    for band in tl.static_range(3):
        possible = one_on[(band + 1) % 3] & two_on[(band + 2) % 3] | two_on[(band + 1) % 3] & one_on[(band + 2) % 3]
        kept += (bands[band] & possible * ROW_STARTS,)
    return kept


@step
def _hidden_singles(state: tl.tuple) -> tl.tuple:
    """A digit with one place in a row takes that cell from the other digits. A cell that two need is left empty."""
    needs = ()
    for index in tl.static_range(27):
        needs += (state[index] & ~whole_rows(without_first_in_rows(state[index])),)
    claims = (at_least_two(needs, 0), at_least_two(needs, 1), at_least_two(needs, 2))
    kept = ()
    for index in tl.static_range(27):
        claimed, contested = claims[index % 3]
        kept += (state[index] & ~(claimed & ~needs[index] | contested),)
    return kept


@step
def sweep(state: tl.tuple) -> tl.tuple:
    settled = (~at_least_two(state, 0)[1], ~at_least_two(state, 1)[1], ~at_least_two(state, 2)[1])
    shared = ()
    for digit in tl.static_range(9):
        bands = ()
        for band in tl.static_range(3):
            bands += (share_rows(_naked_singles(state[3 * digit + band], settled[band])),)
        shared += share_columns(bands)
    return _hidden_singles(shared)


@step
def verdict(state: tl.tuple) -> tl.tuple:
    """Whether a cell or a band's digit has nothing left, and whether any cell is still open."""
    top = at_least_two(state, 0)
    middle = at_least_two(state, 1)
    bottom = at_least_two(state, 2)
    dead = (top[0] & middle[0] & bottom[0]) != ALL_CELLS
    for index in tl.static_range(27):
        dead |= state[index] == 0
    return dead, (top[1] | middle[1] | bottom[1]) != 0
