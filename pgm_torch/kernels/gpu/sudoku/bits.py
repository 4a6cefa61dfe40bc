"""A sudoku as 27 words of bits, and arithmetic on all the cells of a word at once.

A *band* is three rows of the grid. Word 3 * digit + band has bit 10 * row + column set where that digit may go.
The tenth bit of each row is spare, and catches carries. A *state* is a tuple of the 27 words.
"""

import triton.language as tl

from pgm_torch.kernels.gpu.runtime import step

ROW_STARTS = tl.constexpr(1 | 1 << 10 | 1 << 20)
SEGMENT_STARTS = tl.constexpr(0o111 * ROW_STARTS.value)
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
    return _rotate(word, steps, 3, SEGMENT_STARTS)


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
def without_first_in_rows(word: tl.tensor) -> tl.tensor:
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
        rows += (whole_rows(without_first_in_rows(cells)),)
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
