"""Sudoku answers as text: one line each, or CSV rows that keep the input's columns."""

import csv
import io
from collections.abc import Mapping, Sequence

import numpy as np

from pgm_torch.io.output import encode, inert
from pgm_torch.io.sudoku.records import Batch, Table
from pgm_torch.io.tables import beside_fields, beside_headings

_NO_TABLE = Table(("puzzle",), ",")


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


def csv_rows(batch: Batch, added: Mapping[str, Sequence[str]], with_header: bool) -> bytes:
    """The batch's own columns, made safe for spreadsheets, followed by the `added` ones."""
    header, delimiter = batch.table or _NO_TABLE
    text, width = io.StringIO(), len(header)
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if with_header:
        writer.writerow([*map(inert, header), *beside_headings(header, list(added))])
    if batch.table:
        rows = [record.fields or [] for record in batch.records]
    else:
        rows = [[line] for line in grid_lines(batch.puzzles, batch.alphabet).decode().splitlines()]
    writer.writerows(beside_fields(fields, width, ours) for fields, ours in zip(rows, zip(*added.values())))
    return encode(text.getvalue())
