"""Finding a table's delimiter and its header. What its columns hold is left to `fields`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.fields.names import names_answers, names_prompts, plain_name, rank_as_puzzle
from pgm_torch.io.sudoku.records import Hints, Table
from pgm_torch.io.sudoku.tables.cell_columns import CellColumns, find_cell_columns
from pgm_torch.io.sudoku.text.labels import blur_numbers
from pgm_torch.io.sudoku.text.lines import looks_like_a_puzzle
from pgm_torch.io.sudoku.values.grids import cells_in, has_words
from pgm_torch.io.tables import closes_its_quotes, table_rows

_ROWS_TO_SNIFF = 200
# Where several fit equally, the first is taken: the others may stand within its fields.
_DELIMITERS = ";\t,"
_LINE = re.compile(r".*\n")


@dataclass(frozen=True)
class Layout:
    table: Table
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
        """A damaged record may come first, and shows itself by its id."""
        is_like_the_data = len(row.fields) == len(first.fields) and blur_numbers(row.fields[0]) in ids - {"0"}
        return row.line < first.line and not is_like_the_data

    above = list(takewhile(is_above_the_data, rows))
    header = _find_header(above, sum(map(bool, first.fields)), hints)
    titles = sum(row.line < header.line if header.fields else row.line <= header.line for row in above)
    headings = header.fields or _numbered_header(max(len(row.fields) for row in data))
    return Layout(Table(tuple(headings), delimiter), header.line, titles, ids)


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
    header = _Row(0, list(layout.table.header))
    is_structured = any("\n" in field or field.startswith("[") for field in data[0].fields)
    is_as_wide = len(header.fields) == len(data[0].fields)
    return layout if is_as_wide and (_names_a_column(header, hints) or is_structured) else None


def _with_cell_columns(splits: dict[str, list[_Row]], source: str) -> Layout | None:
    for delimiter, rows in splits.items():
        if found := find_cell_columns([row.fields for row in rows], source):
            above = rows[: found.first_row]
            data = rows[found.first_row :]
            header = above.pop().fields if found.has_header else _numbered_header(found.width)
            skipped_lines = rows[found.first_row - 1].line if found.first_row else 0
            return Layout(Table(tuple(header), delimiter), skipped_lines, len(above), _id_patterns(data), found)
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
