"""Finding a table's delimiter, its header, and any columns of single cells. The columns' roles are left to `fields`."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile
from math import isqrt
from typing import NamedTuple

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.fields.names import blur_numbers, names_answers, names_prompts, plain_name, rank_as_puzzle
from pgm_torch.io.sudoku.fields.rules import has_own_map
from pgm_torch.io.sudoku.grids.lines import looks_like_a_puzzle, puzzle_words, without_comment
from pgm_torch.io.sudoku.grids.values import cells_in, has_words
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.tables import Header
from pgm_torch.io.tables import closes_its_quotes, table_rows

_AREAS = (81, 256)
_MOST_OTHER_COLUMNS = 8
_BLANK = re.compile(r"0(\.0+)?|-1|[-.xX_*?]|")
_ROWS_LOOKED_AT = 32
# With more faults than this for each cell, the columns hold no puzzles.
_MOST_FAULTS = 1 / 4
_ROWS_TO_SNIFF = 200
_MOST_TITLES = 8
# Where several fit equally, the first is taken: the others may stand within its fields.
_DELIMITERS = ";\t,"
_LINE = re.compile(r".*\n")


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


def _find_cell_columns(rows: list[list[str]], source: str) -> CellColumns | None:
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


@dataclass(frozen=True)
class Layout:
    header: Header
    skipped_lines: int
    """Those up to the header's end."""
    titles: int
    """How many of the skipped lines are titles or comments."""
    ids: frozenset[str]
    """The first fields of the first rows, with their numbers blurred."""
    cell_columns: CellColumns | None = None


class _Row(NamedTuple):
    line: int
    """The number of its last line."""
    fields: list[str]


def distinct_keys(header: tuple[str, ...], width: int) -> list[str]:
    """A name of its own for each of `width` columns."""
    keys: list[str] = []
    for number, heading in enumerate([*map(readable, header), *[""] * (width - len(header))], 1):
        keys.append(heading if heading and heading not in keys else f"{heading or 'column'}_{number}")
    return keys


def _first_rows(head: str, delimiter: str) -> list[_Row]:
    """Those that are not empty."""
    rows = list[_Row]()
    line = 0
    lines = (match[0] for match in _LINE.finditer(head))

    def is_runaway(_: list[str], taken: list[str]) -> bool:
        """Once there are fields of several lines, one that is not closed has only been cut by the end of `head`."""
        return not closes_its_quotes(taken, delimiter) and not _has_fields_of_several_lines(rows)

    for fields, length, _ in islice(table_rows(lines, delimiter, is_runaway), _ROWS_TO_SNIFF):
        line += length
        if any(map(str.strip, fields)):
            rows.append(_Row(line, fields))
    return rows


def _id_patterns(data: list[_Row]) -> frozenset[str]:
    firsts = (row.fields[0] for row in data)
    return frozenset(
        blur_numbers(first) for first in firsts if re.search(r"\d", first) and not looks_like_a_puzzle(first)
    )


def _numbered_header(width: int) -> list[str]:
    return [f"column_{number}" for number in range(1, width + 1)]


def _names_a_column(row: _Row, hints: Hints) -> bool:
    for heading in row.fields:
        is_short = len(heading.split()) <= 2
        has_role = rank_as_puzzle(heading) is not None or names_answers(heading) or names_prompts(heading)
        if (is_short and has_role) or plain_name(heading) == plain_name(str(hints.column)):
            return True
    return False


def _find_header(above: list[_Row], width: int, hints: Hints) -> _Row:
    """The last of the rows above the data that names a column, or else that is all words.

    With no header, this is an empty row at the last title.
    """
    wide = [row for row in above if sum(map(bool, row.fields)) >= min(width, 2)]
    naming = [row for row in wide if _names_a_column(row, hints) and not any(map(str.isdigit, row.fields[:1]))]
    wordy = [row for row in wide if len(row.fields) >= width and not any(map(str.isdigit, row.fields))]
    if naming or wordy:
        return (naming or wordy)[-1]
    titles = list(takewhile(lambda row: row not in wide, above))
    return _Row(titles[-1].line if titles else 0, [])


def _layout_of(rows: list[_Row], data: list[_Row], delimiter: str, hints: Hints) -> Layout:
    """`data` are those of the `rows` that hold grids."""
    first = data[0]
    ids = _id_patterns(data)

    def is_above_the_data(row: _Row) -> bool:
        """A damaged record may come first, and shows itself by its id or its cells."""
        is_like_the_data = len(row.fields) == len(first.fields) and blur_numbers(row.fields[0]) in ids - {"0"}
        has_a_puzzle = any(map(puzzle_words, map(without_comment, row.fields[:1])))
        return row.line < first.line and not is_like_the_data and not has_a_puzzle

    above = list(takewhile(is_above_the_data, rows))
    header = _find_header(above, sum(map(bool, first.fields)), hints)
    titles = sum(row.line < header.line if header.fields else row.line <= header.line for row in above)
    headings = [heading.lstrip(" ") for heading in header.fields] or _numbered_header(
        max(len(row.fields) for row in data)
    )
    return Layout(Header(tuple(headings), delimiter), header.line, titles, ids)


def _best_delimiter(splits: dict[str, list[_Row]], is_data: Callable[[_Row], bool]) -> tuple[str, list[_Row]]:
    found = {delimiter: list(filter(is_data, rows)) for delimiter, rows in splits.items()}
    return max(found.items(), key=lambda pair: len(pair[1]))


def _with_lines_of_cells(splits: dict[str, list[_Row]], hints: Hints) -> Layout | None:
    """A table in which some column has a whole grid as one word."""
    narrowest = 2 if hints.column is None else 1
    delimiter, data = _best_delimiter(
        splits, lambda row: len(row.fields) >= narrowest and any(map(looks_like_a_puzzle, row.fields))
    )
    bare_lines = sum(len(row.fields) == 1 and looks_like_a_puzzle(row.fields[0]) for row in splits[delimiter])
    if not data or (bare_lines > len(data) and hints.column is None):
        return None
    return _layout_of(splits[delimiter], data, delimiter, hints)


def _with_drawn_grids(splits: dict[str, list[_Row]], hints: Hints) -> Layout | None:
    """A table whose grids are lists, drawings or prose. Plain text has those too, so this needs a telling header."""

    def is_data(row: _Row) -> bool:
        is_one_prompt = "\n" in row.fields[0] and has_words(row.fields[0])
        may_be_a_row = len(row.fields) > 1 or is_one_prompt or hints.column is not None
        return may_be_a_row and any(map(cells_in, row.fields))

    delimiter, data = _best_delimiter(splits, is_data)
    if not data:
        return None
    layout = _layout_of(splits[delimiter], data, delimiter, hints)
    header = _Row(0, list(layout.header.names))
    is_structured = any("\n" in field or field.startswith("[") for field in data[0].fields)
    is_as_wide = len(header.fields) == len(data[0].fields)
    return layout if is_as_wide and (_names_a_column(header, hints) or is_structured) else None


def _with_cell_columns(splits: dict[str, list[_Row]], source: str) -> Layout | None:
    for delimiter, rows in splits.items():
        if found := _find_cell_columns([row.fields for row in rows], source):
            above = rows[: found.first_row]
            data = rows[found.first_row :]
            header = above.pop().fields if found.has_header else _numbered_header(found.width)
            skipped_lines = rows[found.first_row - 1].line if found.first_row else 0
            return Layout(Header(tuple(header), delimiter), skipped_lines, len(above), _id_patterns(data), found)
    return None


def _with_maps(splits: dict[str, list[_Row]]) -> Layout | None:
    """A table with a column of regions or cages, whose puzzles may have any size, or no clues."""
    for delimiter, rows in splits.items():
        for titles, (header, first) in enumerate(pairwise(rows[:_MOST_TITLES])):
            if len(header.fields) == len(first.fields) and has_own_map(dict(zip(header.fields, first.fields))):
                headings = tuple(heading.lstrip(" ") for heading in header.fields)
                return Layout(Header(headings, delimiter), header.line, titles, _id_patterns(rows[titles + 1 :]))
    return None


def _has_fields_of_several_lines(rows: list[_Row]) -> bool:
    """In a row that is as wide as the one before it, unlike one with a stray quote."""
    for before, row in pairwise(rows):
        if len(row.fields) == len(before.fields) > 1 and any("\n" in field for field in row.fields):
            return True
    return False


def find_layout(head: str, source: str, hints: Hints) -> Layout | None:
    """How the table that starts with `head` is laid out, or None if the text is no table of puzzles."""
    splits = {delimiter: _first_rows(head, delimiter) for delimiter in _DELIMITERS}
    if layout := _with_maps(splits):
        return layout
    # Split at a wrong delimiter, the lines within a quoted field look like rows of their own.
    for delimiter, rows in splits.items():
        if _has_fields_of_several_lines(rows):
            only = {delimiter: rows}
            if layout := _with_lines_of_cells(only, hints) or _with_drawn_grids(only, hints):
                return layout
    layout = _with_lines_of_cells(splits, hints) or _with_drawn_grids(splits, hints)
    if layout is None and hints.column is None:
        return _with_cell_columns(splits, source)
    return layout
