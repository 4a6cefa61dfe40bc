"""Finding a table's delimiter, its header, and the columns of its puzzles and solutions."""

import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile

from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.names import PUZZLE_NAMES, SOLUTION_NAMES, plain_name
from pgm_torch.io.sudoku.records import GRID_AREAS, Hints, Table
from pgm_torch.io.sudoku.symbols import BLANK_MARKS
from pgm_torch.io.sudoku.tables.cell_columns import find_cell_columns
from pgm_torch.io.sudoku.text.labels import blurred
from pgm_torch.io.sudoku.text.lines import is_puzzle_word, is_rounded
from pgm_torch.io.tables import unmarked

_LINES_TO_SNIFF = 200


@dataclass(frozen=True)
class Layout:
    table: Table
    skipped_lines: int
    puzzle: int
    solution: int | None
    titles: int = 0
    """How many of the skipped lines are titles or comments."""
    ids: frozenset[str] = frozenset()
    """The first fields of the first rows, `blurred`."""
    cells: tuple[int, ...] = ()
    """If each cell has a column: which, counted from `puzzle` or `solution`."""


def is_puzzle(field: str) -> bool:
    word = unmarked(field)
    if len(tokens := word.split(" ")) > 36:
        return len(tokens) in GRID_AREAS and all(len(token) <= 2 for token in tokens)
    return (is_puzzle_word(word) and not re.search(r"[\s,;]", word)) or is_rounded(word)


def _has_blanks(word: str) -> bool:
    return not set(word.split() if " " in word else word).isdisjoint("0xX" + BLANK_MARKS)


def _split(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, each with the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, fields) for fields in reader if any(map(str.strip, fields))]
    except csv.Error:
        return []


def _named(header: list[str], names: Iterable[str], columns: Iterable[int]) -> int | None:
    headings = {plain_name(header[column]): column for column in columns if column < len(header)}
    return next((headings[name] for name in names if name in headings), None)


def _chosen_column(wanted: str | int, header: list[str], width: int, source: str) -> int:
    headings = [readable(heading).strip().lower() for heading in header]
    if str(wanted).strip().lower() in headings:
        return headings.index(str(wanted).strip().lower())
    if str(wanted).isdecimal() and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    known = f"{', '.join(headings)}, or " if headings else ""
    raise InputError(f"{source}: no column {wanted!r}{nearest_hint(wanted, headings)}; expected {known}1 to {width}")


def _find_header(above: list[tuple[int, list[str]]], width: int, hints: Hints) -> tuple[int, list[str]]:
    """Among the rows above the first puzzle: the last that names a column, or else that is all words."""
    names = {*PUZZLE_NAMES, *SOLUTION_NAMES, plain_name(str(hints.column))}
    wide = [(line, fields) for line, fields in above if sum(map(bool, fields)) >= min(width, 2)]
    naming = [row for row in wide if names & set(map(plain_name, row[1]))]
    wordy = [row for row in wide if len(row[1]) >= width and not any(map(str.isdigit, row[1]))]
    titles_end = max((line for line, _ in above if line < min((row[0] for row in wide), default=line + 1)), default=0)
    return (naming or wordy or [(titles_end, [])])[-1]


def _id_patterns(data: list[tuple[int, list[str]]]) -> frozenset[str]:
    return frozenset(
        blurred(fields[0]) for _, fields in data if re.search(r"\d", fields[0]) and not is_puzzle(fields[0])
    )


def _layout_by_cells(splits: dict[str, list[tuple[int, list[str]]]], source: str) -> Layout | None:
    for delimiter, rows in splits.items():
        if found := find_cell_columns([fields for _, fields in rows], source):
            header = (
                rows[found.first_row - 1][1] if found.has_header else [f"column_{c + 1}" for c in range(found.width)]
            )
            skipped = rows[found.first_row - 1][0] if found.first_row else 0
            titles, ids = found.first_row - found.has_header, _id_patterns(rows[found.first_row :])
            return Layout(
                Table(tuple(header), delimiter), skipped, found.puzzle, found.solution, titles, ids, found.cells
            )
    return None


def find_layout(head: str, source: str, hints: Hints) -> Layout | None:
    """How the table that starts with `head` is laid out, or None if the text is no table of puzzles."""
    lines = [line + "\n" for line in head.split("\n", _LINES_TO_SNIFF)[:-1]]
    narrowest = 1 if hints.column is not None else 2
    splits = {delimiter: _split(lines, delimiter) for delimiter in ";\t,"}
    found = {
        delimiter: [row for row in rows if len(row[1]) >= narrowest and any(map(is_puzzle, row[1]))]
        for delimiter, rows in splits.items()
    }
    delimiter = max(found, key=lambda each: len(found[each]))
    data = found[delimiter]
    bare = sum(len(fields) == 1 and is_puzzle(fields[0]) for _, fields in splits[delimiter])
    if not data:
        return _layout_by_cells(splits, source) if hints.column is None else None
    if bare > len(data) and hints.column is None:
        return None

    first_line, first = data[0]
    ids = _id_patterns(data)

    def is_above(row: tuple[int, list[str]]) -> bool:
        return row[0] < first_line and not (len(row[1]) == len(first) and blurred(row[1][0]) in ids - {"0"})

    above = list(takewhile(is_above, splits[delimiter]))
    header_line, header = _find_header(above, sum(map(bool, first)), hints)
    width = max(len(header), *(len(fields) for _, fields in data))
    words = [
        [unmarked(fields[c]) for _, fields in data if c < len(fields) and is_puzzle(fields[c])] for c in range(width)
    ]
    # Ids and hashes can pass for small puzzles, so only the longest words count.
    longest = max(len(word) for column in words for word in column)
    columns = [c for c in range(width) if any(len(word) >= 0.85 * longest or is_rounded(word) for word in words[c])]
    with_blanks = [c for c in columns if any(map(_has_blanks, words[c]))]

    if hints.column is not None:
        puzzle: int | None = _chosen_column(hints.column, header, width, source)
    else:
        puzzle = _named(header, PUZZLE_NAMES, columns)
    if puzzle is None:
        solution = _named(header, SOLUTION_NAMES, columns)
        options = [c for c in with_blanks or columns if c != solution]
        if len(options) > 1 and not any(is_rounded(words[c][0]) for c in options):
            names = " and ".join(repr(header[c]) if c < len(header) else str(c + 1) for c in options)
            raise InputError(f"{source}:{first_line}: columns {names} all hold puzzles; choose one with --column")
        puzzle = options[0] if options else _named(header, PUZZLE_NAMES[:4], range(width))
        puzzle = columns[0] if puzzle is None else puzzle
    others = [c for c in columns if c != puzzle]
    solution = _named(header, SOLUTION_NAMES, others)
    if solution is None:
        solution = next((c for c in others if c not in with_blanks), None)
    headings = header or [f"column_{c + 1}" for c in range(width)]
    titles = sum(line <= header_line for line, _ in above) - bool(header)
    return Layout(Table(tuple(headings), delimiter), header_line, puzzle, solution, titles, ids)
