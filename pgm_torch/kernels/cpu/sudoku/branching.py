"""Choosing the cell to guess, in every SIMD lane at once.

Fewest candidates first. Among equals, a guess goes further where it has more open peers, and where each
of its digits is also one of two candidates in some peer, which the guess will then settle.

A cell's *score* holds, from the top: two bits for how few candidates it has, its points for peers, and its place
counted from the end, box by box. So one maximum finds the cell, and ties go to the first.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.simd import Memory, Value, vector_code
from pgm_torch.kernels.cpu.sudoku.rules import BEST_SCORE, box_cells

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


def _units(height: int, width: int, band: Value, stack: Value) -> tuple[list[Value], list[Value], Value]:
    """The numbers of a box's rows, of its columns and of itself, among the 3N units."""
    size = height * width
    rows = [band * height + r for r in range(height)]
    return rows, [stack * width + (size + c) for c in range(width)], band * height + stack + 2 * size


def _load(tallies: Memory, unit: Value) -> _Tally:
    return _Tally(*(tallies[unit * TALLY_ROWS + field] for field in range(TALLY_ROWS)))


def _store(tallies: Memory, unit: Value, tally: _Tally) -> None:
    for field, value in enumerate(tally):
        tallies[unit * TALLY_ROWS + field] = value


def _point(size: int) -> int:
    """What a point is worth in a score."""
    return 1 << (size * size - 1).bit_length()


def _with_fewness(score: Value, cell: Value, size: int) -> Value:
    """Add the top of a cell's score: 3 for two candidates, 2 for three, 1 for more, and 0 once it is settled."""
    unit = _point(size) << (3 * size + 2 * _POINTS_FOR_LINK).bit_length()
    for gain in (3 * unit, -unit, -unit):
        cell = cell.without_lowest_bit()
        score = cell.if_zero(score, score + gain)
    return score


@vector_code
def tally_box(
    height: int, width: int, cells: Memory, tallies: Memory, scores: Memory, band: Value, stack: Value, recount: Value
) -> None:
    """Add a box's cells to the tallies of their units, and start their scores with what the box alone tells.

    If `recount` is 1, a peer counts once for each unit that it shares, and a link twice.
    """
    size, indices = height * width, box_cells(height, width, band, stack)
    masks = [[cells[index] for index in row] for row in indices]
    box = [[_tally_cell(mask, size) for mask in row] for row in masks]
    by_row = [reduce(_merge, row) for row in box]
    by_column = [reduce(_merge, column) for column in zip(*box)]
    in_box = reduce(_merge, by_row)

    unless_recounting = in_box.open_cells.spread(recount) - 1
    for r, row in enumerate(by_row):
        beyond_row = in_box.open_cells - (row.open_cells & unless_recounting)
        for c, column in enumerate(by_column):
            own_points = beyond_row - (column.open_cells & unless_recounting)
            scores[indices[r][c]] = _with_fewness(own_points, masks[r][c], size)

    rows, columns, whole = _units(height, width, band, stack)
    for unit, tally in zip(rows + columns, by_row + by_column):
        _store(tallies, unit, _merge(_load(tallies, unit), tally))
    _store(tallies, whole, in_box)


@vector_code
def rank_box(
    height: int, width: int, cells: Memory, tallies: Memory, scores: Memory, flags: Memory,
    band: Value, stack: Value, recount: Value,
) -> None:  # fmt: skip
    """Finish the scores of a box's cells, and let them compete."""
    size, indices = height * width, box_cells(height, width, band, stack)
    rows, columns, whole = _units(height, width, band, stack)
    in_box, finished = _load(tallies, whole), []
    link = in_box.twice.spread((recount + 1) * (_POINTS_FOR_LINK * _point(size)))
    for r, row in enumerate(_load(tallies, unit) for unit in rows):
        for c, column in enumerate(_load(tallies, unit) for unit in columns):
            unlinked = cells[indices[r][c]] & ~(in_box.twice | row.twice | column.twice)
            in_row = row.open_cells + (size - 1 - r * width)
            score = scores[indices[r][c]] + in_row + (column.open_cells - c)
            finished.append(unlinked.if_zero(score + link, score))
    best, later_boxes = reduce(Value.maximum, finished), band.like(size - 1) - (band * height + stack)
    flags[BEST_SCORE] = flags[BEST_SCORE].maximum(best + best.spread(later_boxes * size))


@cache
def cells_by_place(height: int, width: int) -> np.ndarray:
    """The cell that the low bits of a score stand for. Its length is a power of two."""
    size = height * width
    by_box = np.arange(size * size).reshape(width, height, height, width).swapaxes(1, 2)
    return np.resize(by_box.ravel()[::-1], _point(size))
