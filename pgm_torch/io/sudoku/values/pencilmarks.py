"""9x9 pencilmarks as text: tdoku's lines of 729 characters, and cells that list their candidates."""

import re
from collections.abc import Sequence

from pgm_torch.io.sudoku.records import Grid

LINE_LENGTH = 729
_DIGITS = "123456789"
_LINE = re.compile("(?:" + "".join(f"[{digit}.0]" for digit in _DIGITS) + "){81}")
_FLAGS = bytes(chr(code) in _DIGITS for code in range(256))
_CANDIDATES = re.compile(r"(?!.*(.).*\1)[1-9]+")
# A 27x27 puzzle also has 729 cells. With more digits in these places, its columns would repeat some.
_MOST_BY_CHANCE = 27
# A damaged line is taken for pencilmarks if this share of its digits are in their own places.
_SHARE_IN_PLACE = 0.6
SHORTEST_LINE = 100
"""A shorter line is a damaged puzzle, and not damaged pencilmarks."""


def lists_candidates(tokens: Sequence[str]) -> bool:
    """Whether these are the cells of a row or a grid, and some have several candidates."""
    return len(tokens) in (9, 81) and all(map(_CANDIDATES.fullmatch, tokens)) and max(map(len, tokens)) > 1


def _from_line(text: str) -> Grid | None:
    marks = text.encode("ascii", "replace").translate(_FLAGS)
    if marks.count(1) > _MOST_BY_CHANCE and _LINE.fullmatch(text):
        return Grid(bytes(81), marks=marks)
    in_place = sum(text[place::9].count(digit) for place, digit in enumerate(_DIGITS))
    if in_place <= max(_MOST_BY_CHANCE, _SHARE_IN_PLACE * marks.count(1)):
        return None
    if len(text) != LINE_LENGTH:
        return Grid(problem=f"pencilmarks of {len(text)} characters, but a puzzle has {LINE_LENGTH}")
    place = next(place for place, mark in enumerate(text) if mark not in (".", "0", _DIGITS[place % 9]))
    return Grid(problem=f"pencilmark {place + 1} is {text[place]!r}; expected {place % 9 + 1} or a dot")


def read_pencilmarks(cells: Sequence[str]) -> Grid | None:
    """None if `cells`, a string or a list of tokens, are not meant as pencilmarks."""
    if isinstance(cells, str):
        return _from_line(cells) if len(cells) > SHORTEST_LINE else None
    if len(cells) != 81 or not lists_candidates(cells):
        return None
    return Grid(bytes(81), marks=bytes(digit in cell for cell in cells for digit in _DIGITS))
