"""The one place that turns a field's value into a grid."""

import re
from collections.abc import Iterable
from dataclasses import replace
from math import isnan, isqrt
from typing import Any
from unicodedata import normalize

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.grids.assembly import assemble, decode_drawn
from pgm_torch.io.sudoku.grids.lines import (
    SPACES_FOR_BLANKS,
    decode_word,
    is_rounded,
    is_rule,
    parse_row,
    without_markup,
)
from pgm_torch.io.sudoku.grids.prose import closing_grid, final_part, grids_in_prose
from pgm_torch.io.sudoku.grids.symbols import BLANK_MARKS, Cells, Decoder, is_too_large, too_large
from pgm_torch.io.sudoku.records import GRID_AREAS, GRID_SIZES, Grid, Hints, Remarks
from pgm_torch.io.sudoku.texts import decode_text
from pgm_torch.io.tables import strip_text_marks

_ONE_WORD = re.compile(r"[^\s,;:|/<>\[\](){}\\]*")
_WORDS = re.compile(r"[A-Za-z][a-z]{0,20}[g-wyz][a-z]{0,20}+[ :>]|[^\W\d\x00-\x7f]{2}")
_CELL_CHARACTER = re.compile(rf"[0-9{re.escape(BLANK_MARKS)}]")
_SMALLEST_AREA = min(GRID_AREAS)
# In characters: the longest row that a list may hold as a string, and the longest drawing of one grid.
_LONGEST_ROW = 2 * MAX_GRID_SIZE + 2
_LONGEST_DRAWING = 1 << 14
_KINDS_OF_BLANK = 2
_SHOWN_CHARACTERS = 40
_ROWS_LOOKED_AT = 2
# For each row of a grid, the digits and letters that its indexes and a heading may take.
_MOST_LABEL_CHARACTERS = 4
_SYMBOL = re.compile(r"[^\W_]")


def is_empty(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, list):
        return not value
    return value is None or (isinstance(value, float) and isnan(value))


def has_words(value: Any) -> bool:
    return isinstance(value, str) and bool(_WORDS.search(value))


def has_many_cells(value: Any) -> bool:
    """Whether it could hold a grid, sound or damaged."""
    if isinstance(value, list | Grid):
        return True
    text = str(value)
    return is_rounded(text) or len(_CELL_CHARACTER.findall(text, 0, _LONGEST_DRAWING)) >= _SMALLEST_AREA


def _is_row(value: Any) -> bool:
    """A list of single cells. A few of them may be bad."""
    if not isinstance(value, list) or any(isinstance(cell, list | dict) for cell in value):
        return False
    long_strings = sum(isinstance(cell, str) and len(cell) > 2 for cell in value)
    return 2 * long_strings <= len(value)


def is_rows(value: list[Any]) -> bool:
    """Whether each member of a list may be a row of a grid."""
    for row in value:
        if isinstance(row, str):
            if len(row) > _LONGEST_ROW or (len(row) > MAX_GRID_SIZE and " " not in row):
                return False
            if "\n" in row.strip() or row.count("[") > 1 or (has_words(row) and cells_in(row)):
                return False
        elif not _is_row(row) or len(row) > MAX_GRID_SIZE:
            return False
    return True


def is_single(value: Any) -> bool:
    """Whether a value is one thing, such as a grid or a text, and no collection of those."""
    if not isinstance(value, list):
        return not isinstance(value, dict)
    if _is_row(value):
        return True
    is_square = all(isinstance(row, list) and len(row) == len(value) for row in value)
    if not is_rows(value):
        return is_square and all(map(_is_row, value)) and is_too_large(value)
    widths = {len(found[0]) if (found := cells_in(row)) else len(row) for row in value[:_ROWS_LOOKED_AT]}
    are_small_grids = not widths.isdisjoint(GRID_AREAS) and len(value) not in widths
    return not are_small_grids


def as_token(cell: Any) -> str:
    if is_empty(cell):
        return "."
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).strip()


def _cells_of_list(value: list[Any]) -> list[Cells]:
    if _is_row(value):
        return [list(map(as_token, value))] if len(value) in GRID_AREAS else []
    if all(isinstance(row, str) for row in value):
        return grids_in_prose("\n".join(value))
    if len(value) ** 2 in GRID_AREAS and all(isinstance(row, list) and len(row) == len(value) for row in value):
        return [[as_token(cell) for row in value for cell in row]]
    return []


def _as_word(text: str) -> str | None:
    word = strip_text_marks(text)
    if not (_ONE_WORD.fullmatch(word) or is_rounded(word)):
        return None
    if word.endswith(".0") and len(word) - 2 in GRID_AREAS and word[:-2].isdigit():  # A table took it for a number.
        return word[:-2]
    return word if word.isascii() else normalize("NFKC", readable(word))


def cells_in(value: Any) -> list[Cells]:
    """The cells of every whole grid in a value, in order. Their symbols have not been checked."""
    if isinstance(value, list):
        return _cells_of_list(value)
    value = decode_text(value) if isinstance(value, bytes) else value
    if isinstance(value, bool) or not isinstance(value, str | int):
        return []
    text = str(value)
    if len(text) < _SMALLEST_AREA:
        return []
    if SPACES_FOR_BLANKS.fullmatch(text):
        return [text]
    word = _as_word(text)
    if word is not None and (len(word) in GRID_AREAS or not word.endswith((".", "*", "`"))):
        has_few_symbols = len(set(word.upper())) <= isqrt(len(word)) + _KINDS_OF_BLANK  # A hash or a name has more.
        return [word] if len(word) in GRID_AREAS and has_few_symbols else []
    return grids_in_prose(text if text.isascii() else normalize("NFKC", text))


def rows_as_lines(rows: Iterable[Any]) -> list[str]:
    """Rows from a list, as a text file would have them."""
    return [",".join(map(as_token, row)) if isinstance(row, list) else str(row) for row in rows]


def outline(value: Any) -> Grid | None:
    """The first grid in a value, if it has one. Its digits are rough, since the file's numbering is not known yet."""
    if isinstance(value, Grid):
        return value
    for cells in cells_in(value)[:1]:
        codes = [0 if cell in "xX" or not cell.isalnum() else sum(cell.encode(), -ord("0")) % 256 for cell in cells]
        grid = Grid(bytes(codes))
        is_one_a_blank = grid.is_full and codes.count(1) > grid.size + 1
        return Grid(grid.cells.replace(b"\1", b"\0")) if is_one_a_blank else grid
    return None


def _holds_more(value: Any, grids: list[Grid]) -> str:
    """Why a puzzle's value cannot be read as only these grids, if it cannot. Words may say anything."""
    if len(grids) > 1 and any(grid.is_map for grid in grids):
        return "holds a map of regions beside its clues; give them apart, with --regions"
    size = max(grid.size for grid in grids)
    if not isinstance(value, str) or not size or len(value) <= size**2 or has_words(value):
        return ""
    drawn = [cells for cells in cells_in(value) if len(cells) == size**2][: sum(grid.size == size for grid in grids)]
    unread = len(_SYMBOL.findall(without_markup(value))) - sum(len(_SYMBOL.findall("".join(each))) for each in drawn)
    padding = len(re.findall(r"\b0\d\b", value))
    has_more = drawn and unread - padding > _MOST_LABEL_CHARACTERS * size * len(str(size))
    return "holds more than a grid, and the rest may be rules that are not read" if has_more else ""


class GridReader:
    """Reads the values of one file."""

    def __init__(self, hints: Hints) -> None:
        self._hints = replace(hints, remarks=Remarks())
        self._decoder = Decoder(hints)
        self.has_chosen = False
        """Some value held several puzzles, of which one was taken."""

    def _damaged(self, value: Any) -> list[Grid]:
        """With no words to pass over, all its rows belong together, which shows what is wrong with them."""
        lines = rows_as_lines(value) if isinstance(value, list) else str(value).splitlines()
        if sum(map(len, lines)) > _LONGEST_DRAWING:
            return []
        is_lettered = any(map(str.isalpha, self._hints.alphabet or ""))
        rows = [row for line in lines if not is_rule(line) and (row := parse_row(line, 0, is_lettered))]
        if len(rows) == 1 and len(rows[0].cells) > MAX_GRID_SIZE:
            return [self._decoder.decode(rows[0].cells)]
        return [decode_drawn(self._decoder, drawn) for drawn in assemble(rows, self._hints)]

    def grids(self, value: Any) -> list[Grid]:
        """All that a value holds, the damaged ones too."""
        if isinstance(value, Grid):
            return [value]
        if isinstance(value, list) and _is_row(value):
            return [self._decoder.decode(list(map(as_token, value)))]
        if isinstance(value, list) and all(isinstance(row, list) for row in value) and is_too_large(value):
            return [Grid(problem=too_large(len(value)))]
        if isinstance(value, str) and SPACES_FOR_BLANKS.fullmatch(value):
            return [self._decoder.decode(value)]
        if self._hints.size and self._hints.size not in GRID_SIZES and isinstance(value, str | list):
            text = "\n".join(rows_as_lines(value)) if isinstance(value, list) else value
            if of_odd_size := grids_in_prose(text, frozenset([self._hints.size**2])):
                return list(map(self._decoder.decode, of_odd_size))
        word = _as_word(value) if isinstance(value, str) else None
        if word and len(word) in GRID_AREAS:
            return [self._decoder.decode(word)]
        if word and not cells_in(word):
            return [] if word.isalpha() else [decode_word(self._decoder, word)]
        found = list(map(self._decoder.decode, cells_in(value)))
        if any(grid.cells for grid in found) or has_words(value) or not has_many_cells(value):
            return found
        drawn = self._damaged(value)
        return drawn if len(drawn) == 1 and drawn[0].cells else found or [grid for grid in drawn if grid.problem]

    def puzzle(self, value: Any, name: str) -> Grid:
        """Of several puzzles the last is taken, since a prompt shows its examples first."""
        if isinstance(value, Grid):
            return value
        if is_empty(value):
            return Grid(problem=f"the field {name!r} holds no puzzle")
        found = self.grids(value)
        if not found:
            return Grid(problem=f"expected a puzzle; got {readable(str(value))[:_SHOWN_CHARACTERS]!r}")
        if more := _holds_more(value, found):
            return Grid(problem=f"the field {name!r} {more}")
        if len(found) == 1:
            return found[0]
        size = max(grid.size for grid in found)
        largest = [grid for grid in found if grid.size == size]
        puzzles = [grid for grid in largest if grid.has_blanks] or largest[-1:]
        puzzles = [grid for grid in puzzles if any(grid.cells)] or puzzles  # A blank grid may show the answer's form.
        last = puzzles[-1]
        # The last may only show how far the solving has come.
        first_state = next((grid for grid in puzzles if last.share_kept(grid) == 1), last)
        if any(grid.share_kept(first_state) < 1 for grid in puzzles if grid.cells):
            self.has_chosen = True
        return first_state

    def answer(self, value: Any, puzzle: Grid) -> Grid:
        """The last full grid that is meant for the puzzle, in what a reply marks as final.

        A reply may also show drafts, or list its columns.
        """
        if isinstance(value, Grid):
            return value
        value = final_part(value)[0] if isinstance(value, str) else value
        cells = closing_grid(value) if isinstance(value, str) else ""
        if cells and (last := self._decoder.decode(cells)).answers(puzzle):
            return last
        found = self.grids(value)
        if len(found) == 1:
            return found[0]
        full = [grid for grid in found if grid.is_full and grid.size == puzzle.size]
        meant = [grid for grid in full if grid.answers(puzzle)] or full
        return meant[-1] if meant else Grid()
