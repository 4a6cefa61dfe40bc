"""Choosing the cell to guess, in every SIMD lane at once.

Fewest candidates first. Among equals, a guess goes further where it has more open peers, and where each
of its digits is also one of two candidates in some peer, which the guess will then settle.
"""

from functools import reduce
from itertools import chain
from typing import NamedTuple

from pgm_torch.kernels.cpu.simd import Memory, Value, vector_code
from pgm_torch.kernels.cpu.sudoku.rules import BEST_CELL, BEST_SCORE, box_cells

_TWO_CANDIDATES, _THREE_CANDIDATES, _MORE_CANDIDATES, _LINKED = 512, 256, 1, 4


class _Tally(NamedTuple):
    """A group of cells: how many are open, and the digits in one, and in several, of its two-way cells."""

    open_cells: Value
    once: Value
    twice: Value


TALLY_ROWS = len(_Tally._fields)


def _merge(a: _Tally, b: _Tally) -> _Tally:
    return _Tally(a.open_cells + b.open_cells, a.once | b.once, a.twice | b.twice | (a.once & b.once))


def _tally_cell(cell: Value) -> _Tally:
    rest = cell.without_lowest_bit()
    return _Tally(rest.minimum(1), rest.without_lowest_bit().if_zero(cell, 0), cell.like(0))


def _units(height: int, width: int, band: Value, stack: Value) -> tuple[list[Value], list[Value], Value]:
    """The numbers of a box's rows, of its columns and of itself, among the 3N units."""
    size = height * width
    rows = [band * height + r for r in range(height)]
    return rows, [stack * width + (size + c) for c in range(width)], band * height + stack + 2 * size


def _load(tallies: Memory, unit: Value) -> _Tally:
    return _Tally(*(tallies[unit * TALLY_ROWS + field] for field in range(TALLY_ROWS)))


@vector_code
def tally_box(height: int, width: int, cells: Memory, tallies: Memory, band: Value, stack: Value) -> None:
    """Add a box's cells to the tallies of their units."""
    box = [[_tally_cell(cells[i]) for i in row] for row in box_cells(height, width, band, stack)]
    by_row = [reduce(_merge, row) for row in box]
    by_column = [reduce(_merge, column) for column in zip(*box)]
    rows, columns, whole = _units(height, width, band, stack)
    for unit, tally in zip(chain(rows, columns, [whole]), chain(by_row, by_column, [reduce(_merge, by_row)])):
        for field, value in enumerate(_merge(_load(tallies, unit), tally)):
            tallies[unit * TALLY_ROWS + field] = value


@vector_code
def rank_box(height: int, width: int, cells: Memory, tallies: Memory, flags: Memory, band: Value, stack: Value) -> None:
    """Let a box's cells compete for the best score."""
    rows, columns, whole = _units(height, width, band, stack)
    best_score, best_cell = flags[BEST_SCORE], flags[BEST_CELL]
    for row, indices in zip(rows, box_cells(height, width, band, stack)):
        for column, index in zip(columns, indices):
            a, b, c = (_load(tallies, unit) for unit in (whole, row, column))
            cell = cells[index]
            rest = cell.without_lowest_bit()
            third = rest.without_lowest_bit()
            score = third.if_zero(
                _TWO_CANDIDATES, third.without_lowest_bit().if_zero(_THREE_CANDIDATES, _MORE_CANDIDATES)
            )
            score += a.open_cells + b.open_cells + c.open_cells
            score += (cell & ~(a.twice | b.twice | c.twice)).if_zero(_LINKED, 0)
            score = best_score.maximum(rest.if_zero(0, score))
            best_cell = (score ^ best_score).if_zero(best_cell, cell.spread(index))
            best_score = score
    flags[BEST_SCORE], flags[BEST_CELL] = best_score, best_cell
