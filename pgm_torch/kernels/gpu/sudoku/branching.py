"""The CPU kernel's choice of cell, for all cells at once.

Fewest candidates first; then the most open peers, with a bonus of two where each of the cell's digits is in
two two-way cells of one of its units. A *number* is a tuple of words, one for each binary digit from the lowest,
that gives every cell a value.
"""

import triton.language as tl

from pgm_torch.kernels.gpu.runtime import step
from pgm_torch.kernels.gpu.sudoku.rules import (
    ALL_CELLS,
    FIRST_BOX,
    ROW_STARTS,
    at_least,
    majority,
    next_box,
    next_in_segment,
    next_row,
    units_with_several,
)


@step
def _sum_of_three(a: tl.tuple, b: tl.tuple, c: tl.tuple) -> tl.tuple:
    """Of numbers of one length. The result is two digits longer."""
    total = (a[0] ^ b[0] ^ c[0],)
    saved = majority(a[0], b[0], c[0])
    carry = a[0] & 0
    for place in tl.static_range(1, len(a)):
        digit = a[place] ^ b[place] ^ c[place]
        total += (digit ^ saved ^ carry,)
        saved, carry = majority(a[place], b[place], c[place]), majority(digit, saved, carry)
    return total + (saved ^ carry, saved & carry)


@step
def _count_of_three(a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tuple:
    return a ^ b ^ c, majority(a, b, c)


@step
def _sum_of_two(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    """Of numbers of two digits. The result has four."""
    carry = a[0] & b[0]
    return a[0] ^ b[0], a[1] ^ b[1] ^ carry, majority(a[1], b[1], carry), carry & 0


@step
def _open_peers(is_open: tl.tuple) -> tl.tuple:
    """For each band, a number: the open cells of each cell's box, and of its row and its column beyond the box."""
    stripes = ()
    for band in tl.static_range(3):
        stripes += (_count_of_three(is_open[band], next_row(is_open[band], 1), next_row(is_open[band], 2)),)
    totals = ()
    for band in tl.static_range(3):
        cells = is_open[band]
        low, high = _count_of_three(cells, next_in_segment(cells, 1), next_in_segment(cells, 2))
        in_row = _sum_of_two((next_box(low, 1), next_box(high, 1)), (next_box(low, 2), next_box(high, 2)))
        in_column = _sum_of_two(stripes[(band + 1) % 3], stripes[(band + 2) % 3])
        in_box = _sum_of_three(
            (low, high), (next_row(low, 1), next_row(high, 1)), (next_row(low, 2), next_row(high, 2))
        )
        totals += (_sum_of_three(in_row, in_box, in_column),)
    return totals


@step
def _unlinked_cells(bands: tl.tuple, two_way: tl.tuple) -> tl.tuple:
    """One digit's cells that have no unit in which it is a candidate of two two-way cells."""
    rows, columns, boxes = units_with_several((bands[0] & two_way[0], bands[1] & two_way[1], bands[2] & two_way[2]))
    unlinked = ()
    for band in tl.static_range(3):
        unlinked += (bands[band] & ~(rows[band] | (columns | boxes[band]) * ROW_STARTS),)
    return unlinked


@step
def _prefer(best: tl.tuple, top: tl.tensor, middle: tl.tensor, bottom: tl.tensor) -> tl.tuple:
    """Those of the cells `best` that are among the others, unless none is."""
    both = (best[0] & top, best[1] & middle, best[2] & bottom)
    some = (both[0] | both[1] | both[2]) != 0
    return tl.where(some, both[0], best[0]), tl.where(some, both[1], best[1]), tl.where(some, both[2], best[2])


@step
def choose_cell(state: tl.tuple) -> tl.tuple:
    """Three words, one for each band, in which the chosen cell is the only bit."""
    counts = (at_least(state, 0), at_least(state, 1), at_least(state, 2))
    is_open = (counts[0][1], counts[1][1], counts[2][1])
    two_way = (is_open[0] & ~counts[0][2], is_open[1] & ~counts[1][2], is_open[2] & ~counts[2][2])
    linked = is_open
    for digit in tl.static_range(9):
        unlinked = _unlinked_cells((state[3 * digit], state[3 * digit + 1], state[3 * digit + 2]), two_way)
        linked = (linked[0] & ~unlinked[0], linked[1] & ~unlinked[1], linked[2] & ~unlinked[2])
    peers = _open_peers(is_open)
    scores = ()
    for band in tl.static_range(3):  # Add the bonus. The sum is at most 23.
        ones, twos, fours, eights, sixteens, _ = peers[band]
        to_fours = twos & linked[band]
        to_eights = fours & to_fours
        scores += ((sixteens ^ eights & to_eights, eights ^ to_eights, fours ^ to_fours, twos ^ linked[band], ones),)

    best = _prefer(is_open, two_way[0], two_way[1], two_way[2])
    best = _prefer(best, ~counts[0][3], ~counts[1][3], ~counts[2][3])
    for place in tl.static_range(5):
        best = _prefer(best, scores[0][place], scores[1][place], scores[2][place])
    # Among equals, the first box, and the first cell in it.
    best = _prefer(best, ALL_CELLS, 0, 0)
    best = _prefer(best, ALL_CELLS, ALL_CELLS, 0)
    best = _prefer(best, FIRST_BOX, FIRST_BOX, FIRST_BOX)
    best = _prefer(best, 9 * FIRST_BOX, 9 * FIRST_BOX, 9 * FIRST_BOX)
    return best[0] & -best[0], best[1] & -best[1], best[2] & -best[2]


@step
def split(state: tl.tuple, cell: tl.tuple) -> tl.tuple:
    """The state in which the cell has its lowest candidate, and that in which it has the others."""
    taken = ()
    others = ()
    has_lower = state[0] & 0
    for index in tl.static_range(27):
        candidate = state[index] & cell[index % 3]
        taken += (state[index] ^ candidate & has_lower,)
        others += (state[index] ^ candidate & ~has_lower,)
        has_lower |= candidate
    return taken, others
