"""Choosing the cell to guess, in every SIMD lane at once.

Fewest candidates first. Among equals, a guess goes further where it has more open peers, and where each
of its digits is also one of two candidates in some peer, which the guess will then settle.

A cell's *score* holds, from the top: two bits for how few candidates it has, its points for peers, and its place
counted from the end, box by box. So one maximum finds the cell, and ties go to the first.
"""

from functools import cache, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.simd import Memory, Value, vector_code
from pgm_torch.kernels.cpu.sudoku.rules import BEST_SCORE, box_cells, first_segment

_POINTS_FOR_LINK = 2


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


def _segments(height: int, width: int, band: Value, stack: Value) -> tuple[list[Value], list[Value]]:
    """The numbers of a box's rows and of its columns, among the segments of all boxes."""
    first = first_segment(height, width, band, stack)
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
    for indices in box_cells(height, width, band, stack):
        box.append([])
        for index in indices:
            cell = cells[index]
            scores[index] = _fewness(cell, size)
            box[-1].append(_tally_cell(cell, size))
    by_row = [reduce(_merge, row) for row in box]
    by_column = [reduce(_merge, column) for column in zip(*box)]
    _store(tallies, band * height + stack + 2 * size, reduce(_merge, by_row))
    lines = chain(*_lines(height, width, band, stack))
    segments = chain(*_segments(height, width, band, stack))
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
    indices = box_cells(height, width, band, stack)
    in_box = _load(tallies, band * height + stack + 2 * size)
    link = in_box.twice.spread((recount + 1) * (_POINTS_FOR_LINK * _point(size)))
    unless_recounting = in_box.open_cells.spread(recount) - 1

    def beyond_box(line: Value, segment: Value) -> _Tally:
        tally = _load(tallies, line)
        return tally._replace(open_cells=tally.open_cells - (open_cells[segment] & unless_recounting))

    lines = _lines(height, width, band, stack)
    segments = _segments(height, width, band, stack)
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
