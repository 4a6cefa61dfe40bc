"""Eliminating candidates, and choosing the cell to guess, with one puzzle in each SIMD lane.

Fewest candidates first. Among equals, a guess goes further where it has more open peers, and where each
of its digits is also one of two candidates in some peer, which the guess will then settle.

A cell's *score* holds, from the top: two bits for how few candidates it has, its points for peers, and its place
counted from the end, box by box. So one maximum finds the cell, and ties go to the first.

`cells[i]` holds cell i's candidates as a bit mask. A *segment* is one row or one column of a box. Each
box publishes the digits that its segments can still hold, and these are the only messages between boxes.
"""

from collections.abc import Iterable
from functools import cache, reduce
from itertools import chain, combinations, permutations
from operator import and_, or_
from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.simd import Memory, Value, vector_code

# Rows of the `flags` array. All but the last are nonzero in the lanes where they hold. `DEAD_IF_STILL` means dead
# only in a lane that the same sweep has not changed.
DEAD, DEAD_IF_STILL, CHANGED, OPEN, BEST_SCORE = FLAGS = range(5)

# Up to this size a cell that two digits need ends the branch at once, as in the GPU kernel. Larger grids find that out
# by guessing, because the generator bounds its guesses there, and a seed must keep giving the same puzzles.
_LARGEST_WITH_CONTESTED_CELLS = 9

Box = list[list[Value]]
_POINTS_FOR_LINK = 2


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


def _box_cells(height: int, width: int, band: Value, stack: Value) -> list[list[Value]]:
    size = height * width
    corner = band * (height * size) + stack * width
    return [[corner + (r * size + c) for c in range(width)] for r in range(height)]


def _first_segment(height: int, width: int, band: Value, stack: Value) -> Value:
    """Where a box's segments start: its rows, then its columns."""
    return (band * height + stack) * (height + width)


@vector_code
def publish_box(height: int, width: int, cells: Memory, segments: Memory, band: Value, stack: Value) -> None:
    rows, columns = _segments([[cells[i] for i in row] for row in _box_cells(height, width, band, stack)])
    for offset, segment in enumerate(rows + columns):
        segments[_first_segment(height, width, band, stack) + offset] = segment


@vector_code
def update_box(
    height: int, width: int, cells: Memory, segments: Memory, flags: Memory, band: Value, stack: Value
) -> None:
    """Take in the messages of the box's band and stack, reason within the box, and publish the result."""
    beside = [_first_segment(height, width, band, (stack + k) % height) for k in range(1, height)]
    below = [_first_segment(height, width, (band + k) % width, stack) for k in range(1, width)]
    in_row = _allowed_digits([[segments[start + r] for r in range(height)] for start in beside])
    in_column = _allowed_digits([[segments[start + (height + c)] for c in range(width)] for start in below])

    indices = _box_cells(height, width, band, stack)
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
        segments[_first_segment(height, width, band, stack) + offset] = segment


class _Tally(NamedTuple):
    """A group of cells: a point for each that is open, and the digits in one, and in several, of its two-way cells."""

    open_cells: Value
    once: Value
    twice: Value


TALLY_ROWS = len(_Tally._fields)


def _merge(a: _Tally, b: _Tally) -> _Tally:
    return _Tally(a.open_cells + b.open_cells, a.once | b.once, a.twice | b.twice | (a.once & b.once))


def _tally_cell(cell: Value, size: int) -> _Tally:
    rest = cell.without_lowest_bit()
    return _Tally(rest.if_zero(0, _point(size)), rest.without_lowest_bit().if_zero(cell, 0), cell.like(0))


def _segments_at(height: int, width: int, band: Value, stack: Value) -> tuple[list[Value], list[Value]]:
    """The numbers of a box's rows and of its columns, among the segments of all boxes."""
    first = _first_segment(height, width, band, stack)
    return [first + r for r in range(height)], [first + (height + c) for c in range(width)]


def _lines(height: int, width: int, band: Value, stack: Value) -> tuple[list[Value], list[Value]]:
    """The numbers of a box's rows and of its columns, among the grid's N rows and then its N columns."""
    size = height * width
    return [band * height + r for r in range(height)], [stack * width + (size + c) for c in range(width)]


def _load(tallies: Memory, unit: Value) -> _Tally:
    return _Tally(*(tallies[unit * TALLY_ROWS + field] for field in range(TALLY_ROWS)))


def _store(tallies: Memory, unit: Value, tally: _Tally) -> None:
    for field, value in enumerate(tally):
        tallies[unit * TALLY_ROWS + field] = value


def _point(size: int) -> int:
    """What a point is worth in a score."""
    return 1 << (size * size - 1).bit_length()


def _fewness(cell: Value, size: int) -> Value:
    """The top of a cell's score: 3 for two candidates, 2 for three, 1 for more, and 0 once it is settled."""
    unit = _point(size) << (3 * size + 2 * _POINTS_FOR_LINK).bit_length()
    beyond_one = cell.without_lowest_bit()
    beyond_two = beyond_one.without_lowest_bit()
    beyond_three = beyond_two.without_lowest_bit()
    return beyond_two.if_zero(beyond_one.if_zero(0, 3 * unit), beyond_three.if_zero(2 * unit, unit))


@vector_code
def tally_box(
    height: int,
    width: int,
    cells: Memory,
    tallies: Memory,
    scores: Memory,
    open_cells: Memory,
    band: Value,
    stack: Value,
) -> None:
    """Start the scores of a box's cells, and add the cells to the tallies of their units.

    `open_cells` gets the points of each segment.
    """
    size = height * width
    box: list[list[_Tally]] = []
    for indices in _box_cells(height, width, band, stack):
        box.append([])
        for index in indices:
            cell = cells[index]
            scores[index] = _fewness(cell, size)
            box[-1].append(_tally_cell(cell, size))
    by_row = [reduce(_merge, row) for row in box]
    by_column = [reduce(_merge, column) for column in zip(*box)]
    _store(tallies, band * height + stack + 2 * size, reduce(_merge, by_row))
    lines = chain(*_lines(height, width, band, stack))
    segments = chain(*_segments_at(height, width, band, stack))
    for line, segment, tally in zip(lines, segments, by_row + by_column):
        open_cells[segment] = tally.open_cells
        _store(tallies, line, _merge(_load(tallies, line), tally))


@vector_code
def rank_box(
    height: int, width: int, cells: Memory, tallies: Memory, scores: Memory, open_cells: Memory, flags: Memory,
    band: Value, stack: Value, recount: Value,
) -> None:  # fmt: skip
    """Finish the scores of a box's cells, and let them compete.

    If `recount` is 1, a peer counts once for each unit that it shares, and a link twice.
    """
    size = height * width
    indices = _box_cells(height, width, band, stack)
    in_box = _load(tallies, band * height + stack + 2 * size)
    link = in_box.twice.spread((recount + 1) * (_POINTS_FOR_LINK * _point(size)))
    unless_recounting = in_box.open_cells.spread(recount) - 1

    def beyond_box(line: Value, segment: Value) -> _Tally:
        tally = _load(tallies, line)
        return tally._replace(open_cells=tally.open_cells - (open_cells[segment] & unless_recounting))

    lines = _lines(height, width, band, stack)
    segments = _segments_at(height, width, band, stack)
    rows, columns = (list(map(beyond_box, *pair)) for pair in zip(lines, segments))
    finished = []
    for r, row in enumerate(rows):
        for c, column in enumerate(columns):
            unlinked = cells[indices[r][c]] & ~(in_box.twice | row.twice | column.twice)
            in_row = row.open_cells + (size - 1 - r * width)
            score = scores[indices[r][c]] + in_row + (column.open_cells - c)
            finished.append(unlinked.if_zero(score + link, score))
    best = reduce(Value.maximum, finished)
    later_boxes = band.like(size - 1) - (band * height + stack)
    flags[BEST_SCORE] = flags[BEST_SCORE].maximum(best + in_box.open_cells + best.spread(later_boxes * size))


@cache
def cells_by_place(height: int, width: int) -> np.ndarray:
    """The cell that the low bits of a score stand for. Its length is a power of two."""
    size = height * width
    by_box = np.arange(size * size).reshape(width, height, height, width).swapaxes(1, 2)
    return np.resize(by_box.ravel()[::-1], _point(size))
