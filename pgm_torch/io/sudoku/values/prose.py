"""Finding grids amid words, as in a prompt or a model's reply.

Words and brackets cut the text into *pieces*. A piece may be a whole grid, or a row. Rows of one width with no word
between them make a *run*, and a run makes grids if it has the right number of rows.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from math import isqrt
from typing import NamedTuple

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.records import GRID_AREAS, GRID_SIZES
from pgm_torch.io.sudoku.text.indexes import counts_up
from pgm_torch.io.sudoku.values.symbols import BLANK_MARKS, Cells, joined_cells

_MARKS = re.escape(BLANK_MARKS)
_WORD_MARK = "\0"
# In this order, each of these is replaced by the text beside it.
_REWRITES = (
    (re.compile(r"\\n|<br */?>|</tr>"), "\n"),
    (re.compile(r"(?<=[\[,])\s*\n\s*(?=[^\s\[,]{1,4}(,\n|\n\s*\]))"), " "),  # A list with a line for each cell.
    (re.compile(r"\b(None|null|nan|NaN)\b"), "."),
    (re.compile(r"(?<![*\d])\*\*(\d\d?)\*\*(?![*\d])"), r"\1"),
    (re.compile(r"(?<![\d.])(\d\d?)\.0(?=[\s,\]])"), r"\1"),
    (re.compile(r"</?t[dr]>|\\hline|\\(text|math)bf\{(\d\d?)\}"), r" \2 "),
    # A row's label is no word, since the grid goes on past it.
    (re.compile(r"(?i)(\*\*)?\b(row|line|r)[ _]?\d\d?\b(\*\*)? ?[:=]?(\*\*(?= ))?"), ":"),
    # Capitals and x may be cells. A size such as 4x4 is a word.
    (re.compile(r"\b(\d\d?)x\1\b|[A-Zx]*[^\W\d_A-Zx][^\W\d_]*(?:[ ,]+[a-wyz][a-z]*)*"), _WORD_MARK),
)
_PIECE = re.compile(rf"{_WORD_MARK}|[^{_WORD_MARK}\[\](){{}}<>:\\]{{4,}}")
_TOKEN = re.compile(rf"[0-9A-Zx{_MARKS}]+")
_CELL = re.compile(rf"\d\d?|-1|[A-Zx{_MARKS}]|\.\.|--|__|")
_UNDER_A_HEADER = re.compile(r"\s*(\| ?-{3,} ?)+\|\s*")
_FEWEST_CELLS = min(GRID_SIZES)
# Rows of letters alone are taken for cells only in grids of this size or more.
_SMALLEST_IN_LETTERS = 12
_DRAWING = frozenset("-_*")


class _Row(NamedTuple):
    cells: Cells
    is_alone: bool
    """No word shares its line."""
    paragraph: int


def _table_cells(piece: str, is_whole_line: bool) -> list[str] | None:
    """The cells between bars or commas, if some are empty. Within a sentence or a list, a comma is no sign of that."""
    readings = {"|": piece.strip().removesuffix(".").removeprefix("|").removesuffix("|")}
    if is_whole_line:
        readings[","] = piece.strip()
    for delimiter, inner in readings.items():
        fields = [field.strip(" \"'") for field in inner.split(delimiter)]
        if len(fields) in GRID_SIZES | GRID_AREAS and "" in fields and all(map(_CELL.fullmatch, fields)):
            return fields
    return None


def _without_full_stop(word: str) -> str:
    if len(word) not in GRID_SIZES | GRID_AREAS and word.endswith("."):
        return word[:-1]
    return word


def _cells_in(piece: str, is_whole_line: bool) -> list[Cells]:
    """The rows or whole grids that a piece holds: mostly one."""
    tokens = _TOKEN.findall(piece)
    is_list_item = len(tokens) in GRID_SIZES and piece.rstrip().endswith(",") and ",," not in piece
    if not is_list_item and (fields := _table_cells(piece, is_whole_line)):
        return [fields]
    spaced = [token if token[0] == "." else token.removesuffix(".") for token in tokens if token != "**"]
    if len(spaced) >= _FEWEST_CELLS and all(map(_CELL.fullmatch, spaced)):
        return [spaced]
    words = [_without_full_stop(word.strip("*") if len(word) not in GRID_AREAS else word) for word in tokens]
    if whole_grids := [word for word in words if len(word) in GRID_AREAS and not set(word) <= _DRAWING]:
        return list(whole_grids)
    line = "".join(tokens)
    if line.isalpha() and len(line) < _SMALLEST_IN_LETTERS and set(line) - set("xX"):
        return []
    return [_without_full_stop(line)] if len(line) >= _FEWEST_CELLS else []


def _runs(text: str) -> Iterator[list[_Row]]:
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    run: list[_Row] = []
    paragraph = 0
    for line in text.split("\n"):
        if not line.strip():
            paragraph += 1
        for piece in _PIECE.findall(line):
            if piece == _WORD_MARK:
                yield run
                run = []
                continue
            if _UNDER_A_HEADER.fullmatch(piece) and len(run) == 1 and not any(run[0].cells):
                run = []
            for cells in _cells_in(piece, piece == line):
                if _is_rule(cells, run):
                    continue
                is_last_row = bool(run) and len(run) + 1 == len(run[0].cells)
                if is_last_row and len(cells) == len(run) + 2 and cells[-1] == ".":  # A sentence ends with the grid.
                    cells = cells[:-1]
                if run and len(cells) != len(run[0].cells):
                    yield run
                    run = []
                run.append(_Row(cells, _WORD_MARK not in line, paragraph))
    yield run


def _is_rule(cells: Cells, run: list[_Row]) -> bool:
    """A line of dashes is a row of blanks only where the rows before it have such blanks."""
    marks = set("".join(cells))
    if len(marks) != 1 or not marks <= _DRAWING:
        return False
    if not run:
        return isinstance(cells, str) and (marks == {"-"} or len(cells) not in GRID_SIZES)
    return len(cells) != len(run[0].cells) or not any(cells[0] in row.cells for row in run)


def _holds_small_grids(rows: list[Cells]) -> bool:
    """Lines of 16 cells may be the rows of one grid, or each a 4x4 grid. The same goes for 36."""
    width = len(rows[0])
    if width not in GRID_AREAS:
        return False
    if width > MAX_GRID_SIZE:
        return True
    small_digits = set(map(str, range(isqrt(width) + 2)))
    return len(rows) == 1 or all(
        cell in small_digits or cell in "xX" or not cell.isalnum() for cell in joined_cells(rows)
    )


def _without_labels(rows: list[Cells]) -> list[Cells]:
    """Less a row of column numbers, and a column of row numbers or bullets."""
    width = len(rows[0])
    if len(rows) in (width, width + 1) and counts_up(rows[0]):
        below = _without_labels(rows[1:])
        if len(below) == len(below[0]):
            return below
    labels = [row[0] for row in rows]
    if len(rows) == width - 1 and (counts_up(labels) or set(labels) in ({"-"}, {"*"})):
        return [row[1:] for row in rows]
    return rows


def _as_grids(run: list[_Row]) -> list[Cells]:
    rows = [row.cells for row in run]
    if not rows or _holds_small_grids(rows):
        return rows
    rows = _without_labels(rows)
    size = len(rows[0])
    if size in GRID_SIZES and len(rows) % size == 0:
        return [joined_cells(rows[start : start + size]) for start in range(0, len(rows), size)]
    # A sentence may end in numbers, and a grid that was given up may stand just before a whole one.
    alone = [row for row in run if row.is_alone]
    if len(alone) < len(run):
        return _as_grids(alone)
    paragraphs = [list(rows) for _, rows in groupby(run, lambda row: row.paragraph)]
    if len(paragraphs) > 1:
        return [grid for paragraph in paragraphs for grid in _as_grids(paragraph)]
    return []


def grids_in_prose(text: str) -> list[Cells]:
    """The cells of every whole grid, in order."""
    return [grid for run in _runs(text) for grid in _as_grids(run)]
