"""Boolean message passing on sudokus, one puzzle to a SIMD lane.

`cells[i]` holds cell i's candidates as a bit mask. A *segment* is one row or one column of a box. Each
box publishes the digits that its segments can still hold, and these are the only messages between boxes.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import chain, combinations, permutations
from operator import and_, or_
from typing import NamedTuple

from pgm_torch.kernels.cpu.simd import Memory, Value, vector_code

# Rows of the `flags` array. All but the last are nonzero in the lanes where they hold. `DEAD_IF_STILL` means dead
# only in a lane that the same sweep has not changed.
DEAD, DEAD_IF_STILL, CHANGED, OPEN, BEST_SCORE = FLAGS = range(5)

# Up to this size a cell that two digits need ends the branch at once, as in the GPU kernel. Larger grids find that out
# by guessing, because the generator bounds its guesses there, and a seed must keep giving the same puzzles.
_LARGEST_WITH_CONTESTED_CELLS = 9

Box = list[list[Value]]


def _union(masks: Iterable[Value]) -> Value:
    return reduce(or_, masks)


def _others(masks: list[Value], index: int) -> Value:
    return _union(masks[:index] + masks[index + 1 :])


def _exclusive(masks: list[Value]) -> list[Value]:
    """For each mask, the digits that no other has."""
    return [mask & ~_others(masks, index) for index, mask in enumerate(masks)]


def _segments(box: Box) -> tuple[list[Value], list[Value]]:
    return [_union(row) for row in box], [_union(column) for column in zip(*box)]


def _allowed_digits(neighbours: list[list[Value]]) -> list[Value]:
    """The digits that each line may hold in this box, given its segments in the band's other boxes."""
    lines = range(len(neighbours) + 1)
    if len(lines) <= 3:
        # Exact: a digit may use a line if the other boxes can share out the other lines.
        return [
            _union(
                reduce(and_, (box[taken] for box, taken in zip(neighbours, order)))
                for order in permutations(other for other in lines if other != line)
            )
            for line in lines
        ]
    locked_elsewhere = [_union(masks) for masks in zip(*map(_exclusive, neighbours))]
    needed_here = [~_union(masks) for masks in zip(*neighbours)]
    return [~(locked_elsewhere[line] | _others(needed_here, line)) for line in lines]


def _in_several(masks: list[Value]) -> Value:
    """The digits that two or more of the masks have."""
    return _union(first & second for first, second in combinations(masks, 2))


class _Singles(NamedTuple):
    box: Box
    naked: Value
    """The digits that were some cell's last candidate."""
    hidden: Value
    """The digits that had at most one place."""


def _apply_singles(box: Box, all_digits: int) -> _Singles:
    """A cell's last candidate leaves the other cells of the box, and a digit with one place takes that cell."""
    rows, columns = _segments(box)
    hidden = (_in_several(rows) | _in_several(columns)) ^ all_digits
    fixed = [[cell.without_lowest_bit().if_zero(cell, 0) for cell in row] for row in box]
    naked = _union(chain(*fixed))
    narrowed = [
        [cell & (cell & hidden).if_zero(~naked, hidden) | own for cell, own in zip(cells, fixed_cells)]
        for cells, fixed_cells in zip(box, fixed)
    ]
    return _Singles(narrowed, naked, hidden)


def box_cells(height: int, width: int, band: Value, stack: Value) -> list[list[Value]]:
    size = height * width
    corner = band * (height * size) + stack * width
    return [[corner + (r * size + c) for c in range(width)] for r in range(height)]


def first_segment(height: int, width: int, band: Value, stack: Value) -> Value:
    """Where a box's segments start: its rows, then its columns."""
    return (band * height + stack) * (height + width)


@vector_code
def publish_box(height: int, width: int, cells: Memory, segments: Memory, band: Value, stack: Value) -> None:
    rows, columns = _segments([[cells[i] for i in row] for row in box_cells(height, width, band, stack)])
    for offset, segment in enumerate(rows + columns):
        segments[first_segment(height, width, band, stack) + offset] = segment


@vector_code
def update_box(
    height: int, width: int, cells: Memory, segments: Memory, flags: Memory, band: Value, stack: Value
) -> None:
    """Take in the messages of the box's band and stack, reason within the box, and publish the result."""
    beside = [first_segment(height, width, band, (stack + k) % height) for k in range(1, height)]
    below = [first_segment(height, width, (band + k) % width, stack) for k in range(1, width)]
    in_row = _allowed_digits([[segments[start + r] for r in range(height)] for start in beside])
    in_column = _allowed_digits([[segments[start + (height + c)] for c in range(width)] for start in below])

    indices = box_cells(height, width, band, stack)
    before = [[cells[i] for i in row] for row in indices]
    box = [[cell & in_row[r] & in_column[c] for c, cell in enumerate(row)] for r, row in enumerate(before)]
    all_digits = (1 << height * width) - 1
    box, naked, hidden = _apply_singles(box, all_digits)

    rows, columns = _segments(box)
    after = list(chain(*box))
    flags[OPEN] |= naked ^ all_digits
    flags[CHANGED] |= _union(old ^ new for old, new in zip(chain(*before), after))
    flags[DEAD] |= reduce(Value.minimum, after).if_zero(1, _union(rows) ^ all_digits)
    # At a fixed point, a naked digit that is not hidden is in the box twice. A hidden one that is not naked shares
    # its cell with another.
    if height * width <= _LARGEST_WITH_CONTESTED_CELLS:
        flags[DEAD_IF_STILL] |= naked ^ hidden
    else:
        flags[DEAD_IF_STILL] |= naked & ~hidden
    for index, cell in zip(chain(*indices), after):
        cells[index] = cell
    for offset, segment in enumerate(rows + columns):
        segments[first_segment(height, width, band, stack) + offset] = segment
