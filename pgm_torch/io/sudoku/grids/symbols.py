"""From the symbols in a puzzle's cells to digits: blanks, numberings, alphabets and pencilmarks."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from math import isqrt
from string import ascii_uppercase, digits

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.records import GRID_AREAS, GRID_SIZES, Grid, Hints

BLANK_MARKS = ".-_*?·•–—"  # noqa: RUF001
BLANKS = frozenset([*BLANK_MARKS, "", " ", "-1", "..", "--", "__"])
NOT_A_CELL = 255
# For `bytes.translate`: a 9x9 puzzle's characters as digits.
NINE_BY_NINE = bytes(
    int(chr(code)) if chr(code) in digits else 0 if chr(code) in ".-_*?xX" else NOT_A_CELL for code in range(256)
)
_LONG_WORD = re.compile(r"[0-9A-Za-z.]{81,}")
_HEAD_LENGTH = 1 << 12

# What each numbering adds to a number, to give the digits 1 to N and 0 for a blank.
OFFSETS = {"standard": 0, "zero-based": 1, "plus-one": -1}

Alphabet = tuple[str, ...]
Cells = Sequence[str]
"""A string with a character for each cell, or a list of tokens."""
# A line with so many times the usual number of cells was meant for another size, which is 9x9 in this range.
_TOO_LONG_TO_BE_DAMAGED = 1.5
_LIKELY_9X9 = range(37, 91)
_SMALLEST_AREA_ABOVE_THE_LIMIT = min(area for area in GRID_AREAS if area > MAX_GRID_SIZE)
# Pencilmarks are 9x9 only: tdoku's lines of a digit or a dot for each candidate, or cells that list their candidates.
_MARKS_IN_A_LINE = 729
_DIGITS = "123456789"
_PENCILMARKS = re.compile("(?:" + "".join(f"[{digit}.0]" for digit in _DIGITS) + "){81}")
_FLAGS = bytes(chr(code) in _DIGITS for code in range(256))
_CANDIDATES = re.compile(r"(?!.*(.).*\1)[1-9]+")
# A 27x27 puzzle also has 729 cells. With more digits in these places, its columns would repeat some.
_MOST_BY_CHANCE = 27
# A damaged line is taken for pencilmarks if this share of its digits are in their own places.
_SHARE_IN_PLACE = 0.6
_FEWEST_MARKS = 100
"""A shorter line is a damaged puzzle, and not damaged pencilmarks."""
# One 0 among other blanks may be a slip.
_FEWEST_ZEROS = 2


def lists_candidates(tokens: Sequence[str]) -> bool:
    """Whether these are the cells of a row or a grid, and some have several candidates."""
    if len(tokens) not in (9, 81) or not all(map(_CANDIDATES.fullmatch, tokens)):
        return False
    are_rows = set(map(len, tokens)) == {9} and set(tokens) != {_DIGITS}
    return max(map(len, tokens)) > 1 and not are_rows


def _from_line(text: str) -> Grid | None:
    marks = text.encode("ascii", "replace").translate(_FLAGS)
    if marks.count(1) > _MOST_BY_CHANCE and _PENCILMARKS.fullmatch(text):
        return Grid(bytes(81), marks=marks)
    in_place = sum(text[place::9].count(digit) for place, digit in enumerate(_DIGITS))
    if in_place <= max(_MOST_BY_CHANCE, _SHARE_IN_PLACE * marks.count(1)):
        return None
    if len(text) != _MARKS_IN_A_LINE:
        return Grid(problem=f"pencilmarks of {len(text)} characters, but a puzzle has {_MARKS_IN_A_LINE}")
    place = next(place for place, mark in enumerate(text) if mark not in (".", "0", _DIGITS[place % 9]))
    return Grid(problem=f"pencilmark {place + 1} is {text[place]!r}; expected {place % 9 + 1} or a dot")


def _read_pencilmarks(cells: Sequence[str]) -> Grid | None:
    """None if `cells`, a string or a list of tokens, are not meant as pencilmarks."""
    if isinstance(cells, str):
        return _from_line(cells) if len(cells) > _FEWEST_MARKS else None
    if len(cells) != 81 or not lists_candidates(cells):
        return None
    return Grid(bytes(81), marks=bytes(digit in cell for cell in cells for digit in _DIGITS))


def joined_cells(rows: list[Cells]) -> Cells:
    if all(isinstance(row, str) for row in rows):
        return "".join(map(str, rows))
    return [cell for row in rows for cell in row]


def expand_alphabet(spec: str) -> str:
    """The symbols of a description such as "0-9A-F" or "ABCDEFGHI"."""

    def spell_out(ends: re.Match[str]) -> str:
        return "".join(map(chr, range(ord(ends[1]), ord(ends[2]) + 1)))

    symbols = re.sub(r"(\w)-(\w)", spell_out, str(spec).upper())
    distinct = len(set(symbols)) == len(symbols)
    if not (distinct and symbols.isascii() and symbols.isalnum() and len(symbols) in GRID_SIZES):
        raise InputError(f"an alphabet is a grid's symbols in order, such as 1-9A-G, 0-9A-F or A-P; got {spec!r}")
    return symbols


@cache
def _numbers(size: int) -> Alphabet:
    return tuple(map(str, range(1, size + 1)))


def _usual_alphabets(size: int) -> list[Alphabet]:
    symbols = (digits[1:] + ascii_uppercase, digits + ascii_uppercase, ascii_uppercase)
    return [tuple(alphabet[:size]) for alphabet in symbols if len(alphabet) >= size]


def _describe(alphabet: Alphabet) -> str:
    return "".join(f"{run[0]}-{run[-1]}" for run in re.findall(r"\d+|\D+", "".join(alphabet)))


def _repeats_in_a_line(grid: Grid) -> bool:
    by_columns = b"".join(grid.cells[column :: grid.size] for column in range(grid.size))
    return grid.repeats_in_a_row or Grid(by_columns).repeats_in_a_row


def _renumber_token(token: str, offset: int) -> str:
    if not token.isdecimal() or len(token) > 2:
        return token
    if int(token) + offset < 0:
        return "0, which this numbering lacks"
    return str(int(token) + offset)


def too_large(size: int) -> str:
    return f"a {size}x{size} grid, but the largest that is solved is {MAX_GRID_SIZE}x{MAX_GRID_SIZE}"


def is_too_large(rows: Sequence[Sequence[object]]) -> bool:
    """Whether these are the rows of one grid above the largest size, and not a puzzle each."""
    size = len(rows)
    if size <= MAX_GRID_SIZE or any(len(row) != size for row in rows):
        return False
    large = set(map(str, range(isqrt(size) + 2, size + 1)))
    with_large_numbers = sum(len(large.intersection(map(str, row))) > 2 for row in rows)
    return 2 * with_large_numbers > size or size < _SMALLEST_AREA_ABOVE_THE_LIMIT


class Decoder:
    """Decodes one file's puzzles. A sparse puzzle that fits several alphabets takes that of the last one."""

    def __init__(self, hints: Hints, head: str = "") -> None:
        """`head` is the start of the file."""
        self._given = tuple(expand_alphabet(hints.alphabet)) if hints.alphabet else ()
        self._last: Alphabet = ()
        self._size = hints.size
        words = [word for word in _LONG_WORD.findall(head[:_HEAD_LENGTH]) if len(word) in GRID_AREAS]
        self._offset = OFFSETS[hints.numbering or "standard"]
        self._may_be_9x9 = hints.allow_plain_9x9
        self._usual = Grid()
        """The last sound puzzle, or at first one from the head. It tells what a damaged one should have been."""
        if words:
            self.decode(words[0])
            self._last = ()

    def decode(self, cells: Cells) -> Grid:
        grid = self._decode(cells)
        if grid.cells:
            self._usual = grid
        return grid

    def wrong_length(self, count: int) -> Grid:
        """The fault of a puzzle with `count` cells."""
        usual = self._size**2 if self._size else len(self._usual.cells)
        if self._usual.marks and count > _FEWEST_MARKS:
            return Grid(problem=f"pencilmarks of {count} characters, but a puzzle has {_MARKS_IN_A_LINE}")
        if count >= _TOO_LONG_TO_BE_DAMAGED * usual:
            if isqrt(count) ** 2 == count > MAX_GRID_SIZE**2:
                return Grid(problem=too_large(isqrt(count)))
            nearest_area = min(GRID_AREAS - {count}, key=lambda area: abs(area - count))
            usual = 81 if count in _LIKELY_9X9 else nearest_area
        return Grid(problem=f"a puzzle of {count} cells, but a {isqrt(usual)}x{isqrt(usual)} one has {usual}")

    def _in_plain_digits(self, cells: Cells) -> Grid | None:
        """A shortcut for grids of up to 9x9 with nothing unusual about them."""
        area = len(cells)
        is_expected = area == 81 or (area == len(self._usual.cells) < 81 and not self._usual.marks)
        if not is_expected or self._given or self._offset or self._size not in (None, isqrt(area)):
            return None
        if not isinstance(cells, str):
            if set(map(len, cells)) != {1}:
                return None
            cells = "".join(cells)
        digits = cells.encode("ascii", "backslashreplace").translate(NINE_BY_NINE)
        if NOT_A_CELL in digits or (area < 81 and max(digits) > isqrt(area)):
            return None
        return Grid(digits)

    def _decode(self, cells: Cells) -> Grid:
        is_line = isinstance(cells, str)
        if quick := self._in_plain_digits(cells):
            return quick
        if self._may_be_9x9 and (pencilmarks := _read_pencilmarks(cells)):
            return pencilmarks
        if self._size and len(cells) != self._size**2:
            return Grid(problem=f"a puzzle of {len(cells)} cells, but --size or the regions ask for {self._size**2}")
        if len(cells) not in GRID_AREAS and not self._size:
            return self.wrong_length(len(cells))
        tokens = [cell.upper() for cell in cells]
        if self._offset:
            tokens = [_renumber_token(token, self._offset) for token in tokens]
        # A line that is cut short can have the length of a smaller grid, but it seldom passes for one.
        may_be_cut = is_line and len(cells) < len(self._usual.marks or self._usual.cells)
        try:
            alphabet = self._choose(tokens, spelled_out=is_line)
        except InputError as error:
            return self.wrong_length(len(cells)) if may_be_cut else Grid(problem=str(error))
        values = {symbol: value for value, symbol in enumerate(alphabet, 1)}
        digits = bytes([values.get(token, 0) for token in tokens])
        if may_be_cut and len(cells) > MAX_GRID_SIZE and _repeats_in_a_line(Grid(digits)):
            return self.wrong_length(len(cells))
        return Grid(digits, "" if alphabet == _numbers(len(alphabet)) else "".join(alphabet))

    def _choose(self, tokens: list[str], spelled_out: bool) -> Alphabet:
        size = isqrt(len(tokens))
        present = set(tokens)
        symbols = present - BLANKS
        if len(self._given) == size:
            options = [self._given]
        elif size <= 9 or not (spelled_out or any(symbol.isalpha() and symbol != "X" for symbol in symbols)):
            options = [_numbers(size)]
        else:
            options = _usual_alphabets(size)
        fitting = [option for option in options if symbols - {"0", "X"} <= set(option)]
        if not fitting:
            nearest = min(options, key=lambda option: len(symbols - set(option)))
            strangers = symbols - {"0", "X", *nearest}
            place, token = next((place, token) for place, token in enumerate(tokens) if token in strangers)
            raise InputError(
                f"row {place // size + 1}, column {place % size + 1} holds {token!r}, but a {size}x{size} puzzle "
                f"takes {nearest[0]} to {nearest[-1]} or a blank (--alphabet names other symbols)"
            )
        if size <= 9 or len(self._given) == size:
            return fitting[0]

        if any(tokens[start : start + size].count("0") > 1 for start in range(0, len(tokens), size)):
            fitting = [option for option in fitting if "0" not in option] or fitting
        elif "0" in symbols and present & BLANKS:
            fitting = [option for option in fitting if "0" in option]
            if not fitting:
                raise InputError(
                    "0 looks like a digit here, as blanks have another mark, but the other symbols do not count "
                    "from 0. Give --alphabet, such as 1-9A-G or 0-9A-F, or write every blank alike"
                )
        if len(fitting) > 1 and self._last not in fitting and symbols - {"0"}:
            cause = "0 may be a blank or a digit" if "0" in symbols else "the symbols fit several alphabets"
            flags = " or ".join(f"--alphabet {_describe(option)}" for option in fitting)
            raise InputError(f"{cause} in this {size}x{size} puzzle; give {flags}")
        if len(fitting) == 1:
            self._last = fitting[0]
        return self._last if self._last in fitting else fitting[0]


def _is_repeated(is_number: np.ndarray) -> np.ndarray:
    return (is_number.sum(2) > 1).any(1)


def with_numbering(hints: Hints, numbers: np.ndarray, source: str) -> Hints:
    """The hints, with the numbering that most of some grids [K, N, N] show. Every mark for a blank is -1 in them."""
    if hints.numbering or hints.alphabet or not numbers.size:
        return hints
    size = numbers.shape[1]
    has_blank_marks = (numbers == -1).any((1, 2))
    has_zeros = (numbers == 0).any((1, 2))

    cannot_start_at_zero = _is_repeated(numbers == 0) | (numbers == size).any((1, 2))
    starts_at_zero = has_blank_marks & has_zeros & ~cannot_start_at_zero
    if starts_at_zero.sum() > cannot_start_at_zero.sum() and (numbers == 0).sum() >= _FEWEST_ZEROS:
        hints.remarks.note(
            f"{source}: the digits run from 0 to {size - 1}; they are read, and answered, as 1 to {size} "
            "(--numbering standard takes 0 for a blank)"
        )
        return replace(hints, numbering="zero-based")

    has_usual_blanks = has_blank_marks | has_zeros
    repeats_one = _is_repeated(numbers == 1)
    lacks_one = (numbers != 1).all((1, 2))
    is_shifted = (numbers == size + 1).any((1, 2)) & (repeats_one | lacks_one) & ~has_usual_blanks
    if is_shifted.sum() > has_usual_blanks.sum():
        hints.remarks.note(
            f"{source}: 1 is a blank and the digits run from 2 to {size + 1}; they are read, and answered, "
            f"as 1 to {size} (--numbering standard takes them as they are)"
        )
        return replace(hints, numbering="plus-one")
    if repeats_one.all() and not has_usual_blanks.any() and (numbers > 1).any():
        hints.remarks.note(f"{source}: the grids have no blanks; if 1 stands for one, give --numbering plus-one")
    return hints


def as_numbers(grids: Iterable[Cells]) -> np.ndarray:
    """int [K, N, N]: the largest of those grids that are written in numbers, with -1 for any mark of a blank."""
    found = []
    for cells in grids:
        tokens = ["-1" if cell in BLANKS or cell in "xX" else cell for cell in cells]
        is_one_character_each = isinstance(cells, str) and len(cells) > 81
        if not is_one_character_each and all(token == "-1" or token.isdecimal() for token in tokens):
            found.append([int(token[:3]) for token in tokens])
    size = isqrt(max(map(len, found), default=1))
    return np.array([numbers for numbers in found if len(numbers) == size**2], int).reshape(-1, size, size)
