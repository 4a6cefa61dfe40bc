"""Data sets as tables: one puzzle a row, beside ids, ratings and perhaps its solution."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.lines import is_puzzle_word, is_rounded
from pgm_torch.io.sudoku.records import GRID_AREAS, Hints, Record, Table
from pgm_torch.io.sudoku.symbols import BLANK_MARKS, Decoder
from pgm_torch.io.sudoku.text import decode_word
from pgm_torch.io.tables import table_rows, unmarked

# Best first: a table may have both a "puzzle" and a count of "clues".
PUZZLE_NAMES = (
    "puzzle",
    "quiz",
    "quizze",
    "question",
    "sudoku",
    "problem",
    "board",
    "grid",
    "input",
    "given",
    "clue",
)
SOLUTION_NAMES = ("solution", "answer", "solved", "target", "output")
_LINES_TO_SNIFF = 200


@dataclass(frozen=True)
class Layout:
    table: Table
    skipped_lines: int
    puzzle: int
    solution: int | None


def plain_name(heading: str) -> str:
    return heading.strip().lower().removesuffix("s")


def _is_puzzle(field: str) -> bool:
    word = unmarked(field)
    if len(tokens := word.split(" ")) > 36:
        return len(tokens) in GRID_AREAS and all(len(token) <= 2 for token in tokens)
    return (is_puzzle_word(word) and not re.search(r"[\s,;]", word)) or is_rounded(word)


def _has_blanks(word: str) -> bool:
    return not set(word.split() if " " in word else word).isdisjoint("0xX" + BLANK_MARKS)


def _is_comment(fields: list[str]) -> bool:
    return fields[0].lstrip().startswith(("#", "//", "```")) and not any(map(_is_puzzle, fields[1:]))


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


def find_layout(head: str, source: str, hints: Hints) -> Layout | None:
    """How the table that starts with `head` is laid out, or None if the text is no table of puzzles."""
    lines = [line + "\n" for line in head.split("\n", _LINES_TO_SNIFF)[:-1]]
    narrowest = 1 if hints.column is not None else 2
    splits = {delimiter: _split(lines, delimiter) for delimiter in ";\t,"}
    found = {
        delimiter: [row for row in rows if len(row[1]) >= narrowest and any(map(_is_puzzle, row[1]))]
        for delimiter, rows in splits.items()
    }
    delimiter = max(found, key=lambda each: len(found[each]))
    data = found[delimiter]
    bare = sum(len(fields) == 1 and _is_puzzle(fields[0]) for _, fields in splits[delimiter])
    if not data or (bare > len(data) and hints.column is None):
        return None

    first_line, first = data[0]
    above = [row for row in splits[delimiter] if row[0] < first_line]
    header_line, header = _find_header(above, sum(map(bool, first)), hints)
    width = max(len(header), *(len(fields) for _, fields in data))
    words = [
        [unmarked(fields[c]) for _, fields in data if c < len(fields) and _is_puzzle(fields[c])] for c in range(width)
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
    return Layout(Table(tuple(headings), delimiter), header_line, puzzle, solution)


def _holds_puzzle_after_break(field: str) -> bool:
    return any(map(_is_puzzle, re.split(r"[,;\t\n]", field.partition("\n")[2])))


def parse_table(blocks: Iterable[str], layout: Layout, hints: Hints) -> Iterator[Record]:
    lines = (line + "\n" for block in blocks for line in block.split("\n")[:-1])
    decoder, line = Decoder(hints), layout.skipped_lines + 1
    rows = table_rows(islice(lines, layout.skipped_lines, None), layout.table.delimiter, _holds_puzzle_after_break)
    for fields, length, sound in rows:
        if not sound:
            problem = "a quote is never closed, or a field is far too long"
            yield Record(line, problem=problem, table=layout.table, fields=fields)
        elif any(map(str.strip, fields)) and not _is_comment(fields) and tuple(fields) != layout.table.header:
            yield _parse_row(fields, line, layout, decoder)
        line += length


def _decode(decoder: Decoder, word: str, line: int) -> Record:
    """Large grids are often written as numbers with spaces between."""
    if " " in word and len(tokens := word.split()) in GRID_AREAS:
        return decoder.decode(tokens, line)
    return decode_word(decoder, word if word.isascii() else readable(word), line)


def _parse_row(fields: list[str], line: int, layout: Layout, decoder: Decoder) -> Record:
    word = unmarked(fields[layout.puzzle]) if layout.puzzle < len(fields) else ""
    if not word:
        return Record(line, problem=f"column {layout.puzzle + 1} holds no puzzle", table=layout.table, fields=fields)
    record = _decode(decoder, word, line)
    expected = b""
    if layout.solution is not None and layout.solution < len(fields) and (given := unmarked(fields[layout.solution])):
        # An unreadable solution must not pass for a missing one, so it becomes one that matches nothing.
        expected = _decode(decoder, given, line).cells or b"\0"
    return Record(line, record.cells, record.alphabet, record.problem, expected, layout.table, fields)
