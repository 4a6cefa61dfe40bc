"""A sudoku as 27 words of bits, and Boolean message passing on them, to the same fixed point as on the CPU.

A *band* is three rows of the grid. Word 3 * digit + band has bit 10 * row + column set where that digit may go.
The tenth bit of each row is spare, and catches carries. A *state* is a tuple of the 27 words.
"""

import triton.language as tl

from pgm_torch.kernels.gpu.runtime import step

ROW_STARTS = tl.constexpr(1 | 1 << 10 | 1 << 20)
_SEGMENT_STARTS = tl.constexpr(0o111 * ROW_STARTS.value)
"""A segment is one row of one box."""
FULL_ROW = tl.constexpr(0o777)
ALL_CELLS = tl.constexpr(FULL_ROW.value * ROW_STARTS.value)
FIRST_BOX = tl.constexpr(7 * ROW_STARTS.value)
_BOX_STARTS = tl.constexpr(0o111)
_SPARE_BITS = tl.constexpr(ROW_STARTS.value << 9)


@step
def _rotate(word: tl.tensor, by: tl.constexpr, width: tl.constexpr, starts: tl.constexpr) -> tl.tensor:
    """Rotate each field of `width` bits."""
    low: tl.constexpr = ((1 << (width - by)) - 1) * starts
    high: tl.constexpr = ((1 << width) - 1) * starts - low
    return (word >> by) & low | (word << (width - by)) & high


@step
def next_in_segment(word: tl.tensor, steps: tl.constexpr) -> tl.tensor:
    """For each cell, the bit of the one that is `steps` further on in its segment, going round."""
    return _rotate(word, steps, 3, _SEGMENT_STARTS)


@step
def next_box(word: tl.tensor, steps: tl.constexpr) -> tl.tensor:
    return _rotate(word, 3 * steps, 9, ROW_STARTS)


@step
def next_row(word: tl.tensor, steps: tl.constexpr) -> tl.tensor:
    return word >> 10 * steps | (word << 30 - 10 * steps) & ALL_CELLS


@step
def whole_rows(word: tl.tensor) -> tl.tensor:
    """Every cell of the rows that have any."""
    carries = (word + ALL_CELLS) & _SPARE_BITS
    return carries - (carries >> 9)


@step
def _without_first_in_rows(word: tl.tensor) -> tl.tensor:
    return word & ((word | _SPARE_BITS) - ROW_STARTS)


@step
def columns_of(word: tl.tensor) -> tl.tensor:
    """The columns that have any cell, as one row."""
    return (word | word >> 10 | word >> 20) & FULL_ROW


@step
def majority(a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tensor:
    return a & b | c & (a | b)


@step
def whole_boxes(columns: tl.tensor) -> tl.tensor:
    """Every column of the boxes that have any of these columns. Both are given as one row."""
    return ((columns | columns >> 1 | columns >> 2) & _BOX_STARTS) * 7


@step
def units_with_several(bands: tl.tuple) -> tl.tuple:
    """The units that hold two or more of the cells in three bands' words.

    Returns a word of whole rows for each band; the columns, as one row; and for each band its boxes, as one row.
    """
    rows, boxes, once, twice = (), (), (), ()
    for band in tl.static_range(3):
        cells = bands[band]
        rows += (whole_rows(_without_first_in_rows(cells)),)
        once += (columns_of(cells),)
        twice += (majority(cells, cells >> 10, cells >> 20) & FULL_ROW,)
        in_two_columns = majority(once[band], once[band] >> 1, once[band] >> 2) & _BOX_STARTS
        boxes += (whole_boxes(twice[band] | in_two_columns),)
    return rows, twice[0] | twice[1] | twice[2] | majority(once[0], once[1], once[2]), boxes


@step
def differs(state: tl.tuple, other: tl.tuple) -> tl.tensor:
    changes = state[0] ^ other[0]
    for index in tl.static_range(1, 27):
        changes |= state[index] ^ other[index]
    return changes != 0


@step
def at_least(state: tl.tuple, band: tl.constexpr) -> tl.tuple:
    """The band's cells that have at least one, two, three and four candidates."""
    one = state[band]
    two, three, four = one & 0, one & 0, one & 0
    for digit in tl.static_range(1, 9):
        word = state[3 * digit + band]
        four |= three & word
        three |= two & word
        two |= one & word
        one |= word
    return one, two, three, four


@step
def at_least_two(state: tl.tuple, band: tl.constexpr) -> tl.tuple:
    """The first two of `at_least`."""
    one = state[band]
    two = one & 0
    for digit in tl.static_range(1, 9):
        word = state[3 * digit + band]
        two |= one & word
        one |= word
    return one, two


@step
def _naked_singles(word: tl.tensor, settled: tl.tensor) -> tl.tensor:
    """A cell's last candidate leaves the rest of its row. Of two such cells in a row, the second is left empty."""
    fixed = word & settled
    return word & ~whole_rows(fixed) | fixed ^ _without_first_in_rows(fixed)


@step
def share_rows(word: tl.tensor) -> tl.tensor:
    """A digit may use a segment if the band's other two boxes can share out its other two rows."""
    segments = (word | word >> 1 | word >> 2) & _SEGMENT_STARTS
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
        needs += (state[index] & ~whole_rows(_without_first_in_rows(state[index])),)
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
