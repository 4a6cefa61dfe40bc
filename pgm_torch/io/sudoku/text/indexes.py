"""The row and the column of numbers that pandas, and some people, put around a grid."""

from collections.abc import Sequence

from pgm_torch.io.sudoku.records import GRID_SIZES
from pgm_torch.io.sudoku.text.lines import Row

_MOST_DIGITS = 9


def counts_up(labels: Sequence[str]) -> bool:
    if all(label.isdecimal() and len(label) <= _MOST_DIGITS for label in labels):
        numbers = list(map(int, labels))
    elif all(len(label) == 1 and label.isalpha() for label in labels):
        numbers = list(map(ord, labels))
    else:
        return False
    return numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def may_be_index_row(row: Row) -> bool:
    """Column numbers from 0 or 1, perhaps after the heading of an index column."""
    labels = row.cells if row.cells[0] in ("0", "1") else row.cells[1:]
    if isinstance(row.cells, str) or len(labels) not in GRID_SIZES:
        return False
    return labels[0] in ("0", "1") and counts_up(labels)


def _has_index_column(rows: list[Row], size: int) -> bool:
    if size not in GRID_SIZES or len(rows) % size or any(isinstance(row.cells, str) for row in rows):
        return False
    labels = [row.cells[0] for row in rows]
    return all(counts_up(labels[first : first + size]) for first in range(0, len(rows), size))


def _without_first_column(rows: list[Row]) -> list[Row]:
    return [row._replace(cells=row.cells[1:]) for row in rows]


def _without_padding(rows: list[Row]) -> list[Row]:
    """Less a table's empty rows and columns. With both indexes, none of those is the grid's own."""
    filled = [row for row in rows if any(row.cells)]
    if not filled or not all(row.delimited and len(row.cells) == len(filled[0].cells) for row in filled):
        return rows
    used = [column for column in range(len(filled[0].cells)) if any(row.cells[column] for row in filled)]
    return [row._replace(cells=[row.cells[column] for column in used]) for row in filled]


def without_indexes(rows: list[Row]) -> list[Row]:
    """`rows` as whole grids, if it is indexes that prevent that."""
    top, *below = _without_padding(rows)
    # No sound grid has both: its first box would hold two 1s.
    if below and may_be_index_row(top) and _has_index_column(below, len(below[0].cells) - 1):
        return _without_first_column(below)
    width = len(rows[-1].cells)
    if len(rows) > 1 and len(rows) % width == 1 and len(rows[0].cells) == width and may_be_index_row(rows[0]):
        return rows[1:]
    may_be_one_grid = width in GRID_SIZES and len(rows) == width
    if not may_be_one_grid and _has_index_column(rows, width - 1):
        return _without_first_column(rows)
    return rows
