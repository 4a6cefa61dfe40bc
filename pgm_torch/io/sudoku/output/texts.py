"""Grids and other values as text."""

import json
from collections.abc import Mapping
from string import ascii_uppercase, digits
from typing import Any

import numpy as np

from pgm_torch.io.sudoku.pages import Page
from pgm_torch.io.sudoku.records import Grid
from pgm_torch.io.sudoku.texts import Texts

# What JSON has no type for, such as a date from a Parquet file, becomes a string.
_ENCODER = json.JSONEncoder(default=str)
_ENCODER_FOR_CELLS = json.JSONEncoder(default=str, ensure_ascii=False)


def grid_lines(grids: np.ndarray, alphabet: str = "") -> bytes:
    """Grids [B, N, N], a line each: one character a cell, or spaced numbers above 9x9. Blanks are dots."""
    size = grids.shape[1]
    cells = grids.reshape(len(grids), size * size)
    if size > 9 and not alphabet:
        names = [".", *map(str, range(1, size + 1))]
        return "".join(" ".join(names[cell] for cell in row) + "\n" for row in cells.tolist()).encode()
    lines = np.full((len(grids), size * size + 1), 255, np.uint8)
    lines[:, :-1] = cells
    return lines.tobytes().translate(("." + (alphabet or "123456789")).ljust(256, "\n").encode())


def answer_lines(grids: np.ndarray, alphabet: str, replaced: Mapping[int, str], marked: Mapping[int, str]) -> bytes:
    """`grid_lines`, with a word in the place of some lines and a word after others."""
    text = grid_lines(grids, alphabet)
    if not replaced and not marked:
        return text
    lines = text.split(b"\n")
    for index, word in replaced.items():
        lines[index] = word.encode()
    for index, word in marked.items():
        lines[index] += b" " + word.encode()
    return b"\n".join(lines)


def puzzle_texts(puzzles: np.ndarray, alphabet: str) -> Texts:
    """A line for each of digits [B, N, N], or of pencilmarks or soft clues [B, N, N, N]."""
    if puzzles.ndim == 3:
        return Texts.of_lines(grid_lines(puzzles, alphabet))
    if puzzles.dtype.kind == "f":
        is_clue = puzzles.max(3) > puzzles.min(3)
        return Texts.of_lines(grid_lines(np.where(is_clue, puzzles.argmax(3) + 1, 0)))
    symbols = np.frombuffer((digits[1:] + ascii_uppercase + "0")[: puzzles.shape[1]].encode(), np.uint8)
    return Texts.of([marks.tobytes().decode() for marks in np.where(puzzles, symbols, np.uint8(ord(".")))])


def cell_names(marked: np.ndarray) -> Texts:
    """For each of bool [B, N, N], its marked cells in words such as "r1c5 r7c2"."""
    return Texts.of([" ".join(f"r{row}c{column}" for row, column in np.argwhere(cells) + 1) for cells in marked])


def as_json(value: Any) -> str:
    return _ENCODER.encode(value)


def object_texts(page: Page) -> list[str]:
    """Each object as JSON, as its line spelled it if it had a line of its own."""
    return [text or as_json(fields) for text, fields in zip(page.texts, page.fields)]


def as_text(value: Any) -> str:
    """A field's value, for one cell of a table."""
    if value is None:
        return ""
    if isinstance(value, Grid):
        cells = np.frombuffer(value.cells, np.uint8).reshape(1, value.size, value.size)
        return grid_lines(cells, value.alphabet).decode().strip()
    if isinstance(value, list | dict | bool):
        return _ENCODER_FOR_CELLS.encode(value)
    return str(value)
