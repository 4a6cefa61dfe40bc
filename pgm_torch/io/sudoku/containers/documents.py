"""JSON documents, which are read whole. A record's number in the file stands for its line."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_RUN_WITHOUT_PUZZLES
from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.bulk import full_among_puzzles
from pgm_torch.io.sudoku.containers.nesting import Nesting
from pgm_torch.io.sudoku.fields.interpreter import Item, in_pages, interpret
from pgm_torch.io.sudoku.records import Hints, Record
from pgm_torch.io.sudoku.values.symbols import NINE_BY_NINE

_GAP = r"\s*(?://.*\n\s*)*"
JSON_START = re.compile(rf'{_GAP}(\{{{_GAP}["}}]|\[{_GAP}(["\[{{\]]|(-?[\d.]+|null)\s*,))')
# People write comments and trailing commas, which JSON forbids. Strings are matched only to be passed over.
_LIBERTIES = re.compile(r'("[^"\\]*(?:\\.[^"\\]*)*")|//.*|,(?=\s*(?:[\]}]|\Z))')
# A 9x9 puzzle in each usual form, with no white space and 0 for every cell.
_TEMPLATES = [json.dumps(form, separators=(",", ":")).encode() for form in ("0" * 81, [0] * 81, [[0] * 9] * 9)]
_STARTS_WITH_CELLS = re.compile(r'[\s\["]*[\d.]')
_SPACE = re.compile(r"\s*")
_SPACE_OR_COMMA = re.compile(r"[\s,]*")
# Even the smallest puzzle has this many characters, so a document with more empty lists than that allows holds none.
_SHORTEST_RECORD = 16


def puzzles_in_bulk(text: str, hints: Hints) -> np.ndarray | None:
    """Puzzles [B, 9, 9], if the text is nothing but those, all in one usual form."""
    if not hints.in_bulk or not hints.allow_plain_9x9 or "{" in text or not _STARTS_WITH_CELLS.match(text):
        return None
    compact = text.encode().translate(None, b" \t\r\n")
    for template in _TEMPLATES:
        cells = b"0123456789." if template.startswith(b'"') else b"0123456789"
        as_zeros = bytes.maketrans(cells, b"0" * len(cells))
        if template not in compact[: len(template) + 1].translate(as_zeros) or (b"." in compact and b"0" in compact):
            continue
        in_lines = len(compact) // len(template)
        in_list = len(compact) // (len(template) + 1)
        outline = compact.translate(as_zeros)
        if outline == b"[" + (template + b",") * (in_list - 1) + template + b"]" or outline == template * in_lines:
            grids = np.frombuffer(compact.translate(NINE_BY_NINE, b'[],"'), np.uint8).reshape(-1, 9, 9)
            return None if full_among_puzzles(grids).any() and not hints.as_older_run else grids
    return None


def json_values(text: str) -> list[Any]:
    """One, or several in a row. Any fault raises `ValueError` or `RecursionError`."""
    values = []
    decoder = json.JSONDecoder()
    position = len(text) - len(text.lstrip())
    while position < len(text):
        value, position = decoder.raw_decode(text, position)
        values.append(value)
        position = _SPACE.match(text, position).end()  # type: ignore[union-attr]
    return values


def without_liberties(text: str) -> str:
    return _LIBERTIES.sub(r"\1", text)


def _members_before_the_cut(text: str, error: json.JSONDecodeError) -> list[Any]:
    """The whole members of a list whose file ends too soon. There are none for any other fault."""
    is_cut = error.msg.startswith("Unterminated") or not text[error.pos + 1 :].strip()
    members: list[Any] = []
    if not is_cut or not text.lstrip().startswith("["):
        return members
    decoder = json.JSONDecoder()
    position = text.index("[") + 1
    while True:
        try:
            member, position = decoder.raw_decode(text, _SPACE_OR_COMMA.match(text, position).end())  # type: ignore[union-attr]
        except ValueError:
            return members
        members.append(member)


def _parse_document(text: str, source: str) -> tuple[Any, bool]:
    """The document's value, and whether its end is missing."""
    empty_ones = text.count("[]") + text.count("{}")
    if empty_ones > max(MAX_RUN_WITHOUT_PUZZLES, len(text) / _SHORTEST_RECORD):
        raise InputError(
            f"{source}: the JSON is mostly empty lists or objects; the limit is {MAX_RUN_WITHOUT_PUZZLES:,} of those"
        )
    try:
        try:
            values = json_values(text)
        except json.JSONDecodeError:
            text = without_liberties(text)
            values = json_values(text)
    except json.JSONDecodeError as error:
        if members := _members_before_the_cut(text, error):
            return members, True
        raise InputError(f"{source}:{error.lineno}: not valid JSON: {error.msg}") from None
    except ValueError:
        raise InputError(f"{source}: the JSON holds a number that is too long") from None
    return values[0] if len(values) == 1 else values, False


def _batches(value: Any, is_cut: bool, source: str, hints: Hints) -> Iterator[Batch]:
    nesting = Nesting(hints)
    items = list[Item]()
    if isinstance(value, list) and nesting.are_records(value):
        records = [Record(number, fields, True) for number, fields in enumerate(value, 1)]
    else:
        records = [Record(number, *record[1:]) for number, record in enumerate(nesting.records(value), 1)]
    items += in_pages(records)
    if is_cut:
        is_object = bool(records) and records[-1].is_object
        items.append(Record(len(records) + 1, {}, is_object, problem="the JSON is cut short here"))
    if nesting.has_taken_column:
        hints = replace(hints, column=None)
    return interpret(items, source, hints, joins_solutions=not hints.as_older_run, sees_all=True)


def read_value(value: Any, source: str, hints: Hints) -> Iterator[Batch]:
    return _batches(value, False, source, hints)


def read_document(text: str, source: str, hints: Hints) -> Iterator[Batch]:
    if hints.column is None and (puzzles := puzzles_in_bulk(text, hints)) is not None:
        yield Batch(source, np.arange(1, len(puzzles) + 1), puzzles)
        return
    try:
        yield from _batches(*_parse_document(text, source), source, hints)
    except RecursionError:
        raise InputError(f"{source}: the JSON nests too deeply") from None
