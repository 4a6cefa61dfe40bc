"""Telling how a file numbers its digits and its blanks."""

from collections.abc import Iterable
from dataclasses import replace
from math import isqrt

import numpy as np

from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.values.symbols import BLANKS, Cells

# One 0 among other blanks may be a slip.
_FEWEST_ZEROS = 2


def _repeats_in_a_row(is_number: np.ndarray) -> np.ndarray:
    return (is_number.sum(2) > 1).any(1)


def with_numbering(hints: Hints, numbers: np.ndarray, source: str) -> Hints:
    """The hints, with the numbering that most of some grids [K, N, N] show. Every mark for a blank is -1 in them."""
    if hints.numbering or hints.alphabet or not numbers.size:
        return hints
    size = numbers.shape[1]
    has_blank_marks = (numbers == -1).any((1, 2))
    has_zeros = (numbers == 0).any((1, 2))

    cannot_start_at_zero = _repeats_in_a_row(numbers == 0) | (numbers == size).any((1, 2))
    starts_at_zero = has_blank_marks & has_zeros & ~cannot_start_at_zero
    if starts_at_zero.sum() > cannot_start_at_zero.sum() and (numbers == 0).sum() >= _FEWEST_ZEROS:
        hints.remarks.note(
            f"{source}: the digits run from 0 to {size - 1}; they are read, and answered, as 1 to {size} "
            "(--numbering standard takes 0 for a blank)"
        )
        return replace(hints, numbering="zero-based")

    has_usual_blanks = has_blank_marks | has_zeros
    repeats_one = _repeats_in_a_row(numbers == 1)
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
