"""A batch of answers as bytes: lines, CSV or JSON rows that keep the input's fields, or an array."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from string import ascii_uppercase, digits

import numpy as np

from pgm_torch.io.output import encode, inert
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.bulk import IS_ALPHANUMERIC
from pgm_torch.io.sudoku.records import Batch
from pgm_torch.io.sudoku.texts import Texts, as_lines
from pgm_torch.io.tables import beside_fields, beside_headings

Columns = Mapping[str, Texts]

_NEEDS_QUOTES = '",\r'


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


def _puzzle_texts(batch: Batch) -> Texts:
    if batch.puzzles.ndim == 3:
        return Texts.of_lines(grid_lines(batch.puzzles, batch.alphabet))
    if batch.is_soft:
        is_clue = batch.puzzles.max(3) > batch.puzzles.min(3)
        return Texts.of_lines(grid_lines(np.where(is_clue, batch.puzzles.argmax(3) + 1, 0)))
    symbols = np.frombuffer((digits[1:] + ascii_uppercase + "0")[: batch.size].encode(), np.uint8)
    return Texts.of([marks.tobytes().decode() for marks in np.where(batch.puzzles, symbols, np.uint8(ord(".")))])


def cell_names(marked: np.ndarray) -> Texts:
    """For each of bool [B, N, N], its marked cells in words such as "r1c5 r7c2"."""
    return Texts.of([" ".join(f"r{row}c{column}" for row, column in np.argwhere(each) + 1) for each in marked])


def note_columns(batch: Batch) -> Columns:
    """What stood before and after each puzzle on its line."""
    empty = Texts.of([""])[np.zeros(len(batch), int)]
    return {"id": batch.ids or empty, "rating": batch.ratings or empty}


def _as_fields(texts: Texts) -> Texts:
    """For CSV with commas."""
    starts_plainly = IS_ALPHANUMERIC[texts.first_bytes()] | (texts.first_bytes() == ord("#")) | (texts.lengths == 0)
    whole = as_lines([texts])
    if starts_plainly.all() and not any(ord(character) in whole for character in _NEEDS_QUOTES):
        return texts
    fields = map(inert, texts.tolist())
    return Texts.of(
        [text if set(text).isdisjoint(_NEEDS_QUOTES) else '"' + text.replace('"', '""') + '"' for text in fields]
    )


def csv_rows(batch: Batch, added: Columns, notes: Columns, with_header: bool) -> bytes:
    """The batch's own columns, made safe for spreadsheets, followed by the `added` ones and by the `notes`."""
    header, delimiter = batch.table or (("puzzle",), ",")
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if with_header:
        writer.writerow([*map(inert, header), *beside_headings(header, [*added, *notes])])
    if batch.table and batch.records:
        rows = zip(batch.records, zip(*map(Texts.tolist, added.values())))
        writer.writerows(beside_fields(record.fields or [], len(header), ours) for record, ours in rows)
        return encode(text.getvalue())
    columns = [batch.rows or _puzzle_texts(batch), *added.values(), *map(_as_fields, notes.values())]
    return encode(text.getvalue()) + as_lines(columns, delimiter)


def _distinct_keys(header: Sequence[str], width: int) -> list[str]:
    keys: list[str] = []
    for number, heading in enumerate([*map(readable, header), *[""] * (width - len(header))], 1):
        keys.append(heading if heading and heading not in keys else f"{heading or 'column'}_{number}")
    return keys


def json_lines(batch: Batch, added: Columns) -> bytes:
    """An object a line, with the batch's own fields as text. An added field that is empty is null."""
    header, delimiter = batch.table or (("puzzle", "id", "rating"), "")
    rows: list[Sequence[str]] = [record.fields or [] for record in batch.records]
    if batch.rows:
        rows = list(csv.reader(batch.rows.tolist(), delimiter=delimiter))
    elif not batch.table:
        rows = list(zip(*map(Texts.tolist, (_puzzle_texts(batch), *note_columns(batch).values()))))
    keys, lines = _distinct_keys(header, max(map(len, rows), default=0)), []
    ours = dict(zip(beside_headings(header, list(added)), map(Texts.tolist, added.values())))
    for index, fields in enumerate(rows):
        theirs = {key: readable(field) for key, field in zip(keys, fields) if field or batch.table or key == "puzzle"}
        lines.append(json.dumps(theirs | {key: column[index] or None for key, column in ours.items()}) + "\n")
    return "".join(lines).encode()


def array_bytes(grids: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, grids)
    return file.getvalue()
