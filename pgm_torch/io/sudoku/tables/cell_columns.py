"""Tables with a column for each cell, beside a few others such as an id."""

import re
from collections import Counter
from math import isqrt
from typing import NamedTuple

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.text.labels import blur_numbers

_AREAS = (81, 256)
_MOST_OTHER_COLUMNS = 8
_BLANK = re.compile(r"0(\.0+)?|-1|[-.xX_*?]|")
_ROWS_LOOKED_AT = 32
# With more faults than this for each cell, the columns hold no puzzles.
_MOST_FAULTS = 1 / 4


class CellColumns(NamedTuple):
    first_row: int
    has_header: bool
    width: int
    cells: tuple[int, ...]
    """The column of each cell, counted from `puzzle`."""
    puzzle: int
    solution: int | None


def _is_title(fields: list[str]) -> bool:
    """A spreadsheet pads it with empty fields."""
    return sum(map(bool, fields)) <= 2 and not any(map(str.isdigit, fields))


def _is_header(fields: list[str]) -> bool:
    return 2 * len(set(fields)) > len(fields)


def _faults(cells: list[str]) -> int:
    """How many of a puzzle's cells are no digit of its size, or repeat one in their row or box."""
    size = isqrt(len(cells))
    side = isqrt(size)
    digits = {str(digit) for digit in range(1, size + 1)}
    clues = [
        (*divmod(place, size), cell.removesuffix(".0"))
        for place, cell in enumerate(cells)
        if not _BLANK.fullmatch(cell)
    ]
    by_row = {(row, digit) for row, _, digit in clues if digit in digits}
    by_box = {(row // side, column // side, digit) for row, column, digit in clues if digit in digits}
    return 2 * len(clues) - len(by_row) - len(by_box)


def _numbered_columns(header: list[str]) -> list[int]:
    """Those with the commonest kind of heading, such as c7 or r1c2, in the order of their numbers."""
    kind = Counter(map(blur_numbers, header)).most_common(1)[0][0] if header else ""
    columns = [column for column, heading in enumerate(header) if blur_numbers(heading) == kind and "0" in kind]
    return sorted(columns, key=lambda column: [int(number[:9]) for number in re.findall(r"\d+", header[column])])


def find_cell_columns(rows: list[list[str]], source: str) -> CellColumns | None:
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    fitting = [(area, grids) for area in _AREAS for grids in (1, 2) if 0 <= width - grids * area <= _MOST_OTHER_COLUMNS]
    if not fitting:
        return None
    area, grids = fitting[0]
    start = next(
        (index for index, fields in enumerate(rows) if len(fields) > MAX_GRID_SIZE and not _is_title(fields)), 0
    )
    header = rows[start] if _is_header(rows[start]) and len(rows[start]) == width else []
    numbered = _numbered_columns(header)
    if 0 < area - len(numbered) <= _MOST_OTHER_COLUMNS:
        raise InputError(f"{source}: the header has {len(numbered)} columns of cells, but a puzzle has {area}")
    if width == area and numbered == sorted(numbered):  # Plain text, with a title.
        return None
    first_row = start + 1 if header else start
    sample = rows[first_row : first_row + _ROWS_LOOKED_AT]
    data = [[field.strip() for field in fields] for fields in sample if len(fields) == width]
    # A lone row of digits may as well be a puzzle with a cell too many.
    if not data or not (header or len(data) > 1 or max(map(len, data[0])) > 1):
        return None

    if len(numbered) == area and grids == 1:
        return CellColumns(start + 1, True, width, tuple(numbered), 0, None)

    def misfit(first: int) -> tuple[int, int, bool, int]:
        kinds_of_heading = len(set(map(blur_numbers, header[first : first + area])))
        faults = sum(_faults(fields[first : first + area]) for fields in data)
        is_last_column_empty = not any(fields[first + grids * area - 1] for fields in data)
        ends_empty = is_last_column_empty and all(data[0][first : first + area - 1])
        return kinds_of_heading, faults, ends_empty, -first

    puzzle = min(range(width - grids * area + 1), key=misfit)
    if misfit(puzzle)[1] > _MOST_FAULTS * len(data) * area:
        return None
    solution = puzzle + area if grids == 2 else None
    return CellColumns(first_row, bool(header), width, tuple(range(area)), puzzle, solution)
