"""A batch with our columns added, as CSV or as JSON Lines. Both keep the input's own fields."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pgm_torch.io.output import encode, inert
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.bulk import IS_ALPHANUMERIC
from pgm_torch.io.sudoku.output.texts import as_json, as_text, object_texts, puzzle_texts
from pgm_torch.io.sudoku.pages import Page, column_of, keys_of
from pgm_torch.io.sudoku.records import PUZZLE, Record
from pgm_torch.io.sudoku.tables.layout import distinct_keys
from pgm_torch.io.sudoku.texts import Texts, as_lines, decode_text
from pgm_torch.io.sudoku.values.grids import has_words
from pgm_torch.io.tables import beside_fields, beside_headings

Columns = Mapping[str, Texts]

_NEEDS_QUOTES = '",\r\n'
# JSON can spell half of a character, which no file can hold.
_HALF_CHARACTER = re.compile(r"[\ud800-\udfff]")


def _objects(batch: Batch) -> Page:
    """An object that is only a plain puzzle is written as the puzzles of a text file are."""
    assert batch.table
    if batch.table.header != (PUZZLE,) or not batch.size:
        return batch.records
    objects = []
    for record, line in zip(batch.records, puzzle_texts(batch.puzzles, batch.alphabet).tolist()):
        value = record.fields.get(PUZZLE)
        if len(record.fields) == 1 and (value == line or not has_words(value)):
            record = Record(record.line, {PUZZLE: line}, True, f'{{"{PUZZLE}": "{line}"}}')
        objects.append(record)
    return Page.of(objects)


def _quote_if_needed(text: str) -> str:
    if set(text).isdisjoint(_NEEDS_QUOTES):
        return text
    return '"' + text.replace('"', '""') + '"'


def _as_fields(texts: Texts, joined: bytes) -> Texts:
    """For CSV with commas. `joined` is all the texts in one, which is far quicker to search."""
    starts_plainly = IS_ALPHANUMERIC[texts.first_bytes()] | np.isin(texts.first_bytes(), list(b"#."))
    has_marks = any(ord(mark) in joined for mark in _NEEDS_QUOTES)
    if (starts_plainly | (texts.lengths == 0)).all() and not has_marks:
        return texts
    return Texts.of([_quote_if_needed(inert(text)) for text in texts.tolist()])


def _as_cells(values: list[Any]) -> Texts:
    """The values of JSON objects as a column of a CSV file."""
    types = set(map(type, values))
    if types != {str}:
        values = list(map(str if types <= {str, int, float} else as_text, values))
    if not all(map(str.isascii, values)):
        values = [_HALF_CHARACTER.sub("\ufffd", text) for text in values]
    texts = Texts.of(values)
    return _as_fields(texts, texts.raw[:-1].tobytes())


def late_fields(batch: Batch) -> list[dict[str, Any]]:
    """For each object, its fields that came too late in the file to get columns. Empty if none has any."""
    assert batch.table
    header = set(batch.table.header)
    if header.issuperset(keys_of(batch.records.fields)):
        return []
    return [{key: value for key, value in fields.items() if key not in header} for fields in batch.records.fields]


def _objects_as_csv(batch: Batch, added: Columns) -> bytes:
    """Late fields go into one more cell, as JSON."""
    assert batch.table
    objects = _objects(batch).fields
    theirs = [_as_cells(column_of(objects, key)) for key in batch.table.header]
    late = late_fields(batch)
    if not late:
        return as_lines([*theirs, *added.values()])
    columns = [column.tolist() for column in (*theirs, *added.values())]
    last_cells = _as_cells([fields or None for fields in late]).tolist()
    rows = [[*row, last] if last else row for *row, last in zip(*columns, last_cells)]
    return encode("".join(",".join(row) + "\n" for row in rows))


def csv_rows(batch: Batch, added: Columns, notes: Columns, with_header: bool) -> bytes:
    """The batch's own columns, made safe for spreadsheets, followed by the `added` ones and by the `notes`."""
    header, delimiter = batch.table or ((PUZZLE,), ",")
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if with_header:
        theirs = [_HALF_CHARACTER.sub("\ufffd", key) for key in header] if batch.has_objects else header
        writer.writerow(map(inert, [*theirs, *beside_headings([*header, *notes], list(added)), *notes]))
    if batch.has_objects:
        return encode(text.getvalue()) + _objects_as_csv(batch, added)
    if batch.records:
        rows = zip(batch.records.rows, zip(*map(Texts.tolist, added.values())))
        writer.writerows(beside_fields(row or [], len(header), ours) for row, ours in rows)
        return encode(text.getvalue())
    own = batch.rows or puzzle_texts(batch.puzzles, batch.alphabet)
    last = [_as_fields(texts, as_lines([texts], end=" ")) for texts in notes.values()]
    return encode(text.getvalue()) + as_lines([own, *added.values(), *last], delimiter)


def _their_objects(batch: Batch) -> list[str]:
    """As JSON text. The fields of a table or of a text file are strings."""
    if batch.has_objects:
        return object_texts(_objects(batch))
    if not batch.table:
        columns = {PUZZLE: puzzle_texts(batch.puzzles, batch.alphabet), **batch.notes}
        rows = zip(*map(Texts.tolist, columns.values()))
        return [
            as_json({key: readable(text) for key, text in zip(columns, row) if text or key == PUZZLE}) for row in rows
        ]
    table_rows = [row or [] for row in batch.records.rows]
    if batch.rows:
        table_rows = list(csv.reader(batch.rows.tolist(), delimiter=batch.table.delimiter))
    keys = distinct_keys(batch.table.header, max(map(len, table_rows), default=0))
    return [as_json(dict(zip(keys, map(readable, row)))) for row in table_rows]


def _members(added: Columns, taken: Sequence[str], count: int) -> list[str]:
    """The `added` fields of each record as JSON text, under keys that are not `taken`. Their values need no escapes."""
    columns = []
    for key, texts in zip(beside_headings(taken, list(added)), added.values()):
        start = f", {json.dumps(key)}: "
        values = decode_text(as_lines([texts])).split("\n")[:-1]
        columns.append([f'{start}"{value}"' if value else f"{start}null" for value in values])
    return list(map("".join, zip(*columns))) if columns else [""] * count


def json_lines(batch: Batch, added: Columns) -> bytes:
    """An object a line. An added field that is empty is null."""
    taken = [*batch.table.header] if batch.table else [PUZZLE, *batch.notes]
    if batch.has_objects:
        taken += {key for fields in late_fields(batch) for key in fields}
    lines = []
    for theirs, ours in zip(_their_objects(batch), _members(added, taken, len(batch))):
        opened = theirs[:-1].rstrip()
        lines.append(opened + (ours.removeprefix(", ") if opened == "{" else ours) + "}\n")
    return "".join(lines).encode()


def array_bytes(grids: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, grids)
    return file.getvalue()
