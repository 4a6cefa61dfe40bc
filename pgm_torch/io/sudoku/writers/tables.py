"""A batch's own fields with our columns added, as CSV, as JSON Lines, or as a part of a Parquet file."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pgm_torch.io.output import encode, inert
from pgm_torch.io.parquet import arrow_part
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.forms.layout import distinct_keys
from pgm_torch.io.sudoku.grids.values import has_words
from pgm_torch.io.sudoku.records import PUZZLE
from pgm_torch.io.sudoku.tables import Batch, Column, Header, RecordTable, Table, are_empty, split_runs, values_of
from pgm_torch.io.sudoku.texts import IS_ALPHANUMERIC, Texts, as_lines, byte_set, decode_text
from pgm_torch.io.sudoku.writers.formats import as_json, as_text, puzzle_texts
from pgm_torch.io.tables import beside_fields, beside_headings

Columns = Mapping[str, Texts]

_SOLUTION = "solution"
# Those of our columns that are not text.
_NUMBERS = ("guesses",)
_NEEDS_QUOTES = '",\r\n'
_STARTS_PLAINLY = IS_ALPHANUMERIC | byte_set(b"#.")
# JSON can spell half of a character, which no file can hold.
_HALF_CHARACTER = re.compile(r"[\ud800-\udfff]")


def _is_only_a_puzzle(batch: Batch) -> bool:
    """Such objects are written as the puzzles of a text file are."""
    if not batch.size or list(batch.table.columns) != [PUZZLE]:
        return False
    column = batch.table.columns[PUZZLE]
    is_plain = isinstance(column, Texts) and (column.lengths == batch.size**2).all()
    return is_plain or not any(map(has_words, values_of(column)))


def _quote_if_needed(text: str) -> str:
    if set(text).isdisjoint(_NEEDS_QUOTES):
        return text
    return '"' + text.replace('"', '""') + '"'


def _as_texts(column: Column) -> Texts:
    if isinstance(column, Texts):
        return column
    values = values_of(column)
    types = set(map(type, values))
    return Texts.of(values if types == {str} else list(map(str if types <= {str, int, float} else as_text, values)))


def _as_cells(column: Column, of_objects: bool = True) -> Texts:
    """For CSV with commas."""
    if of_objects and isinstance(column, list) and not all(value.isascii() for value in column if type(value) is str):
        column = [_HALF_CHARACTER.sub("\ufffd", as_text(value)) for value in column]
    texts = _as_texts(column)
    is_packed = len(texts.span()) == texts.lengths.sum()
    joined = texts.span().tobytes() if is_packed else as_lines([texts], end=" ")
    starts_plainly = _STARTS_PLAINLY[texts.first_bytes()] | (texts.lengths == 0)
    if starts_plainly.all() and not any(ord(mark) in joined for mark in _NEEDS_QUOTES):
        return texts
    return Texts.of([_quote_if_needed(inert(text)) for text in texts.tolist()])


def notes_of(batch: Batch, names: Sequence[str]) -> dict[str, Texts]:
    """Those that the batch lacks are empty."""
    empty = Texts.of([""])[np.zeros(len(batch), int)]
    own = batch.table.columns
    return {name: _as_texts(own[name]) if name in batch.notes and name in own else empty for name in names}


def late_keys(batch: Batch) -> list[str]:
    """Those of its objects that came too late in the file to get columns."""
    return [key for key in batch.table.columns if key not in batch.header.names] if batch.header else []


def _with_solutions(column: list[Any] | Texts, solutions: Texts) -> list[Any]:
    """Programs may look for our solution in a column of that name which the input left empty."""
    return [
        ours if theirs is None or theirs == "" else theirs
        for theirs, ours in zip(values_of(column), solutions.tolist())
    ]


def _objects_as_csv(batch: Batch, names: Sequence[str], added: Columns) -> bytes:
    """Late fields go into one more cell, as JSON."""
    own = (
        {PUZZLE: puzzle_texts(batch.puzzles, batch.alphabet)}
        if _is_only_a_puzzle(batch) and len(names) == 1
        else batch.table.columns
    )
    columns = {name: own.get(name, [None] * len(batch)) for name in names}
    if _SOLUTION in columns and _SOLUTION in added and are_empty(columns[_SOLUTION]).any():
        columns[_SOLUTION] = _with_solutions(columns[_SOLUTION], added[_SOLUTION])
    theirs = list(map(_as_cells, columns.values()))
    if not late_keys(batch):
        return as_lines([*theirs, *added.values()])
    late = [{key: value for key, value in each.fields.items() if key not in columns} for each in batch.table.records()]
    texts = [column.tolist() for column in (*theirs, *added.values(), _as_cells([fields or None for fields in late]))]
    return encode("".join(",".join([*row, last] if last else row) + "\n" for *row, last in zip(*texts)))


def _as_csv(rows: Iterable[Iterable[str]], delimiter: str) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return encode(text.getvalue())


def _rows_as_csv(table: Table, header: Header, added: Columns) -> Iterator[bytes]:
    lines, is_fit = table.spelled() or (None, np.zeros(len(table), bool))
    for part, is_run in split_runs(is_fit):
        ours = [texts[part] for texts in added.values()]
        if lines is not None and is_run:
            yield as_lines([lines[part], *ours], header.delimiter)
        else:
            rows = zip(table[part].records(), zip(*map(Texts.tolist, ours)))
            yield _as_csv(
                (beside_fields(each.row or [], len(header.names), own) for each, own in rows), header.delimiter
            )


def csv_rows(batch: Batch, added: Columns, notes: Columns, with_header: bool) -> bytes:
    """The batch's own columns, made safe for spreadsheets, followed by the `added` ones and by the `notes`."""
    names, delimiter, of_objects = batch.header or Header((PUZZLE,), ",")
    theirs = [_HALF_CHARACTER.sub("\ufffd", key) for key in names] if of_objects else names
    headings = [*theirs, *beside_headings([*names, *notes], list(added)), *notes]
    top = _as_csv([map(inert, headings)], delimiter) if with_header else b""
    if batch.header is None:
        last = [_as_cells(texts) for texts in notes.values()]
        return top + as_lines([puzzle_texts(batch.puzzles, batch.alphabet), *added.values(), *last])
    if of_objects:
        return top + _objects_as_csv(batch, names, added)
    return b"".join([top, *_rows_as_csv(batch.table, batch.header, added)])


def _their_objects(batch: Batch) -> list[str]:
    """As JSON text. The fields of a table or of a text file are strings."""
    if batch.header is None or (batch.header.names == (PUZZLE,) and batch.has_objects and _is_only_a_puzzle(batch)):
        columns = {PUZZLE: puzzle_texts(batch.puzzles, batch.alphabet), **notes_of(batch, batch.notes)}
        rows = zip(*map(Texts.tolist, columns.values()))
        return [
            as_json({key: readable(text) for key, text in zip(columns, row) if text or key == PUZZLE}) for row in rows
        ]
    if batch.has_objects:
        texts = batch.table.stored.texts if isinstance(batch.table, RecordTable) else [""]
        return list(texts) if all(texts) else [each.text or as_json(each.fields) for each in batch.table.records()]
    table_rows = [record.row or [] for record in batch.table.records()]
    keys = distinct_keys(batch.header.names, max(map(len, table_rows), default=0))
    return [as_json(dict(zip(keys, map(readable, row)))) for row in table_rows]


def _members(added: Columns, taken: Sequence[str], count: int) -> list[str]:
    """The `added` fields of each record as JSON text, under keys that are not `taken`. Their values need no escapes."""
    columns = []
    for key, (name, texts) in zip(beside_headings(taken, list(added)), added.items()):
        start = f", {json.dumps(key)}: "
        values = decode_text(as_lines([texts])).split("\n")[:-1]
        quote = "" if name in _NUMBERS else '"'
        columns.append([f"{start}{quote}{value}{quote}" if value else f"{start}null" for value in values])
    return list(map("".join, zip(*columns))) if columns else [""] * count


def json_lines(batch: Batch, added: Columns) -> bytes:
    """An object a line. An added field that is empty is null."""
    taken = [*batch.header.names] if batch.header else [PUZZLE, *batch.notes]
    taken += late_keys(batch) if batch.has_objects else []
    lines = []
    for theirs, ours in zip(_their_objects(batch), _members(added, taken, len(batch))):
        opened = theirs[:-1].rstrip()
        lines.append(opened + (ours.removeprefix(", ") if opened == "{" else ours) + "}\n")
    return "".join(lines).encode()


def parquet_part(batch: Batch, added: Columns) -> bytes:
    """For `parts_as_parquet`. The columns of a Parquet input keep their types."""
    theirs = batch.table.arrow() if batch.has_objects else None
    if theirs is None:
        return json_lines(batch, added)
    names = beside_headings(theirs.schema.names, list(added))
    texts = {name: (as_lines([each]).replace(b"\n", b""), each.lengths) for name, each in zip(names, added.values())}
    return arrow_part(theirs, texts, [name for name, own in zip(names, added) if own in _NUMBERS])
