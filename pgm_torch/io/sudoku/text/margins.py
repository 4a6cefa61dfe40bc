"""Taking away the empty rows and columns that a spreadsheet has round its grids, but not those within them."""

from itertools import groupby

from pgm_torch.io.sudoku.records import GRID_SIZES
from pgm_torch.io.sudoku.text.lines import Row, usual_width

# Grids may follow each other after one empty row, after two, or directly. The likeliest comes first.
_SPACER_ROWS = (1, 2, 0)


def is_empty_row(row: Row) -> bool:
    return row.delimited and not any(row.cells)


def _grids_from(rows: list[Row], start: int, size: int) -> list[Row] | None:
    """The rows of evenly spaced grids of which the first is at `start`, if those hold all that is not empty."""
    filled = sum(not is_empty_row(row) for row in rows)
    for spacers in _SPACER_ROWS:
        grids = [rows[first : first + size] for first in range(start, len(rows), size + spacers)]
        kept = [row for grid in grids if not all(map(is_empty_row, grid)) for row in grid]
        if len(kept) % size == 0 and sum(not is_empty_row(row) for row in kept) == filled:
            return kept
    return None


def _without_spacers(rows: list[Row], size: int) -> list[Row] | None:
    """None if it is not clear which empty rows belong to a grid."""
    filled = [row for row in rows if not is_empty_row(row)]
    run_lengths = [len(list(run)) for is_empty, run in groupby(rows, is_empty_row) if not is_empty]
    if len(filled) == size or all(length % size == 0 for length in run_lengths):
        return filled
    latest_start = min(rows.index(filled[0]), size - 1)
    readings = [reading for start in range(latest_start + 1) if (reading := _grids_from(rows, start, size))]
    return readings[0] if len(readings) == 1 else None


def without_margins(rows: list[Row]) -> list[Row]:
    """The rows of whole grids, at the largest size for which there is just one reading. Otherwise `rows`."""
    if all(map(is_empty_row, rows)):
        is_blank_grid = len(rows) == len(rows[0].cells)
        return rows if is_blank_grid else []
    width = usual_width(rows)
    used = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    for size in sorted(GRID_SIZES, reverse=True):
        earliest_column = max(max(used) + 1 - size, 0)
        latest_column = min(min(used), width - size)
        if earliest_column != latest_column:
            continue
        kept = _without_spacers(rows, size)
        if kept and len(kept) % size == 0:
            columns = slice(earliest_column, earliest_column + size)
            return [row._replace(cells=row.cells[columns]) if len(row.cells) == width else row for row in kept]
    return rows
