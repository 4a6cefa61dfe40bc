"""A whole column as grids at once. Tests hold it equal to reading the values one by one."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from pgm_torch.io.sudoku.grids.symbols import NINE_BY_NINE, NOT_A_CELL
from pgm_torch.io.sudoku.records import Grid
from pgm_torch.io.sudoku.texts import Texts

_NO_GRID = b"!" * 81
_AS_CHARACTERS = b"0123456789".ljust(256, b"!")


@dataclass(frozen=True)
class Decoded:
    """A column of grids that came as an array."""

    digits: np.ndarray
    """uint8 [B, N, N]; all blank where there are pencilmarks or a problem."""
    marks: np.ndarray | None = None
    """bool [B, N, N, N], if some cell has several flags."""
    others: np.ndarray | None = None
    """Objects [B]: a `Grid` for each puzzle that is soft clues or has a problem, and None for the rest."""

    def __len__(self) -> int:
        return len(self.digits)

    def __getitem__(self, part: slice) -> "Decoded":
        return Decoded(*(None if each is None else each[part] for each in vars(self).values()))  # type: ignore[arg-type]

    def one(self, index: int) -> Grid:
        if self.others is not None and self.others[index] is not None:
            return self.others[index]
        return Grid(self.digits[index].tobytes(), marks=b"" if self.marks is None else self.marks[index].tobytes())

    def tolist(self) -> list[Grid]:
        return list(map(self.one, range(len(self))))


def _as_characters(value: Any) -> bytes:
    """A line of 81 cells, or whole numbers in a list, flat or by rows."""
    if isinstance(value, str):
        return value.encode() if len(value) == 81 and value.isascii() else _NO_GRID
    if not isinstance(value, list):
        return _NO_GRID
    try:
        is_nested = len(value) == 9 and set(map(len, value)) == {9}
        cells = bytes(chain.from_iterable(value) if is_nested else value)
    except (TypeError, ValueError):
        return _NO_GRID
    return cells.translate(_AS_CHARACTERS) if len(cells) == 81 else _NO_GRID


def _characters(column: Any) -> tuple[np.ndarray, np.ndarray | bool]:
    """uint8 [L, 81], and whether each value has just so many."""
    if isinstance(column, Texts):
        return column.windows(81), column.lengths == 81
    values, joined = column if isinstance(column, list) else column.tolist(), b""
    if set(map(type, values)) == {str} and set(map(len, values)) == {81}:
        joined = "".join(values).encode("ascii", "ignore")
    if len(joined) != 81 * len(values):
        joined = b"".join(map(_as_characters, values))
    return np.frombuffer(joined, np.uint8).reshape(-1, 81), True


def plain_grids(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The grids [L, ...], and bool [L]: which values are just that. Text must be 9x9, in the usual digits."""
    if isinstance(column, Decoded):
        are_plain = np.ones(len(column), bool) if column.others is None else ~column.others.astype(bool)
        return column.digits if column.marks is None else column.marks, are_plain
    characters, are_whole = _characters(column)
    grids = characters - np.uint8(ord("0"))
    grids *= (grids != np.uint8(256 + ord(".") - ord("0"))).view(np.uint8)
    if grids.max(initial=0) <= 9:  # Arithmetic is five times as fast as a table, and does for the usual blanks.
        return grids.reshape(-1, 9, 9), np.full(len(grids), are_whole)
    grids = np.frombuffer(characters.tobytes().translate(NINE_BY_NINE), np.uint8).reshape(-1, 9, 9)
    return grids, (grids != NOT_A_CELL).all((1, 2)) & are_whole


def may_be_full(column: Any) -> np.ndarray:
    """bool [L]: false for each value that surely has a blank."""
    if isinstance(column, list) and column and isinstance(column[0], Grid):
        return np.array([not isinstance(grid, Grid) or not grid.has_blanks for grid in column])
    if isinstance(column, Texts):
        # Nearly every puzzle has a blank among its first cells, and testing those alone is far quicker.
        chosen = np.flatnonzero(np.logical_and.reduce(np.ascontiguousarray(column.windows(8).T) > ord("0")))
        return np.isin(np.arange(len(column)), chosen[plain_grids(column[chosen])[0].all((1, 2))], kind="table")
    grids, are_plain = plain_grids(column)
    return grids.reshape(len(grids), -1).all(1) | ~are_plain
