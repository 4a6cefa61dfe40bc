"""JSON Lines, which stream; JSON documents, in which a record's number stands for its line; and OpenSudoku's XML."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any
from xml.parsers import expat

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_RUN_WITHOUT_PUZZLES
from pgm_torch.io.streams import join_blocks, readable
from pgm_torch.io.sudoku.forms.nesting import Nesting, is_row_of_a_grid
from pgm_torch.io.sudoku.forms.solutions import with_solutions_joined
from pgm_torch.io.sudoku.grids.bulk import Decoded
from pgm_torch.io.sudoku.grids.symbols import NINE_BY_NINE, Decoder
from pgm_torch.io.sudoku.grids.values import cells_in
from pgm_torch.io.sudoku.records import PUZZLE, Hints, Record, check_run_without_puzzles
from pgm_torch.io.sudoku.tables import Origin, RecordTable, Table, in_tables

OPENSUDOKU_START = re.compile(r"\s*(<[?!][^>]*>\s*)*<opensudoku\b")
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
_LINES_TO_SNIFF = 20
_FILLED_LINE = re.compile(r"(?m)^[ \t]*\S.*")
_FENCED_JSON = re.compile(r"(?ms)^[ \t]*(?:```|~~~)[ \t]*(?:json\w*|ndjson)?[ \t]*\n(.*?)(?:^[ \t]*(?:```|~~~)|\Z)")
_FENCE = re.compile(r"(?m)^[ \t]*(```|~~~)")
# A line that is no JSON is kept in the output under this key.
_UNREAD = "unread_line"
# Python writes these, but JSON forbids them.
_NO_NUMBER = re.compile("NaN|Infinity")


def parse_opensudoku(blocks: Iterable[str], source: str, decoder: Decoder) -> Iterator[Record]:
    parser = expat.ParserCreate()
    found = list[Record]()
    blank_lines, has_started = 0, False

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "game":
            puzzle = decoder.decode(attributes.get("data", "").strip())
            found.append(Record(blank_lines + parser.CurrentLineNumber, {PUZZLE: puzzle}))

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{source}: the XML defines entities, which can grow past any limit")

    parser.StartElementHandler = start
    parser.EntityDeclHandler = refuse_entity
    try:
        for block in blocks:
            if not has_started:  # XML allows nothing before its declaration.
                blank_lines = block[: block.index("<")].count("\n")
                block = block.lstrip()
                has_started = True
            parser.Parse(readable(block))
            yield from found
            found.clear()
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(
            f"{source}:{blank_lines + error.lineno}: not valid XML: {expat.ErrorString(error.code)}"
        ) from None
    yield from found


def _as_one_column(text: str, hints: Hints) -> Decoded | None:
    """9x9 puzzles, if the text is nothing but those, all in one usual form."""
    if hints.column is not None or not hints.allow_plain_9x9 or "{" in text or not _STARTS_WITH_CELLS.match(text):
        return None
    compact = text.encode().translate(None, b" \t\r\n")
    for template in _TEMPLATES:
        cells = b"0123456789." if template.startswith(b'"') else b"0123456789"
        as_zeros = bytes.maketrans(cells, b"0" * len(cells))
        if template not in compact[: len(template) + 1].translate(as_zeros) or (b"." in compact and b"0" in compact):
            continue
        in_lines = len(compact) // len(template)
        in_list = len(compact) // (len(template) + 1)
        skeleton = compact.translate(as_zeros)
        if skeleton == b"[" + (template + b",") * (in_list - 1) + template + b"]" or skeleton == template * in_lines:
            grids = np.frombuffer(compact.translate(NINE_BY_NINE, b'[],"'), np.uint8).reshape(-1, 9, 9)
            return Decoded(grids)
    return None


def _json_values(text: str) -> list[Any]:
    """One, or several in a row. Any fault raises `ValueError` or `RecursionError`."""
    values = []
    decoder = json.JSONDecoder()
    position = len(text) - len(text.lstrip())
    while position < len(text):
        value, position = decoder.raw_decode(text, position)
        values.append(value)
        position = _SPACE.match(text, position).end()  # type: ignore[union-attr]
    return values


def _without_liberties(text: str) -> str:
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
            values = _json_values(text)
        except json.JSONDecodeError:
            text = _without_liberties(text)
            values = _json_values(text)
    except json.JSONDecodeError as error:
        if members := _members_before_the_cut(text, error):
            return members, True
        raise InputError(f"{source}:{error.lineno}: not valid JSON: {error.msg}") from None
    except ValueError:
        raise InputError(f"{source}: the JSON holds a number that is too long") from None
    return values[0] if len(values) == 1 else values, False


def read_value(value: Any, source: str, hints: Hints, is_cut: bool = False) -> Iterator[Table]:
    """One table, so that the keys of every object get columns."""
    nesting = Nesting(hints)
    if isinstance(value, list) and nesting.are_records(value):
        records = [Record(number, fields, True) for number, fields in enumerate(value, 1)]
    else:
        records = [record._replace(line=number) for number, record in enumerate(nesting.records(value), 1)]
    if is_cut:
        is_object = bool(records) and records[-1].is_object
        records.append(Record(len(records) + 1, {}, is_object, problem="the JSON is cut short here"))
    origin = Origin(source, replace(hints, column=None) if nesting.has_taken_column else hints)
    return with_solutions_joined([RecordTable.of(origin, records)] if records else [])


def _read_document(text: str, source: str, hints: Hints) -> Iterator[Table]:
    if (puzzles := _as_one_column(text, hints)) is not None:
        return with_solutions_joined([Table(Origin(source, hints), np.arange(1, len(puzzles) + 1), {PUZZLE: puzzles})])
    value, is_cut = _parse_document(text, source)
    return read_value(value, source, hints, is_cut)


def _values_of(line: str) -> list[Any] | None:
    try:
        return _json_values(line)
    except (ValueError, RecursionError):
        return None


def is_json_lines(head: str) -> bool:
    """Whether at least half of the first lines are whole records. The very first may be cut."""
    lines = [match[0].strip() for match in islice(_FILLED_LINE.finditer(head), _LINES_TO_SNIFF)]
    if len(lines) < 2 or lines[0] in ("[", "{") or lines[-1] == "]":
        return False
    values = [_values_of(line) if line[0] in "[{" else None for line in lines]
    whole = [found for found in values if found and not is_row_of_a_grid(found[0])]
    if not JSON_START.match(head):  # A comment or a title may come first.
        whole = [found for found in whole if isinstance(found[0], dict)]
    return 2 * len(whole) >= len(lines)


def starts_fenced_json(head: str) -> bool:
    """A fence within a table's quoted field does not count, nor does one that comes after a puzzle."""
    fence = _FENCE.search(head) if "```" in head or "~~~" in head else None
    if not fence or head.count('"', 0, fence.start()) % 2 or cells_in(head[: fence.start()]):
        return False
    fenced = _FENCED_JSON.match(head, fence.start())
    if not fenced or not JSON_START.match(fenced[1]):
        return False
    is_whole = fenced.end() < len(head)
    return not is_whole or is_json_lines(fenced[1]) or _values_of(fenced[1]) is not None


def fenced_json(text: str) -> str:
    return "".join(fenced for fenced in _FENCED_JSON.findall(text) if JSON_START.match(fenced))


def _objects(block: str, line_count: int) -> list[Any] | None:
    """A shortcut. msgspec is three times as quick as `json`, and stricter: what it refuses is read line by line."""
    import msgspec

    try:
        values = msgspec.json.Decoder().decode_lines(block)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    return values if len(values) == line_count else None


class _Lines:
    def __init__(self, source: str, hints: Hints) -> None:
        self._source, self._origin = source, Origin(source, hints)
        self._hints = hints
        self._nesting = Nesting(hints)
        self._blank_lines = 0
        self._has_objects = False

    def _of_line(self, text: str, line: int) -> list[Record]:
        if not text or text.startswith(("#", "//", "```")):
            self._blank_lines += 1
            check_run_without_puzzles(self._blank_lines, self._source, line)
            if text:
                self._hints.remarks.skipped_lines += 1
            return []
        self._blank_lines = 0
        values = _values_of(text)
        if values is None and (values := _values_of(_without_liberties(text))):
            text = _without_liberties(text).strip()
        if not values:
            is_object = self._has_objects or text.startswith("{")
            return [Record(line, {_UNREAD: text}, is_object, problem="the line is cut short, or is not valid JSON")]
        records = [record for value in values for record in self._nesting.records(value, in_list=True)]
        if len(records) == 1 and records[0].fields is values[0]:
            self._has_objects = True
            return [Record(line, values[0], True, "" if _NO_NUMBER.search(text) else text)]
        return [record._replace(line=line) for record in records]

    def _items(self, blocks: Iterable[str]) -> Iterator[Record | Table]:
        first = 1
        for block in map(readable, blocks):
            lines = list(map(str.strip, block.split("\n")[:-1]))
            numbers = range(first, first + len(lines))
            first += len(lines)
            puzzles = _as_one_column(block, self._hints)
            if puzzles is not None and len(puzzles) == len(lines):
                yield Table(self._origin, np.array(numbers), {PUZZLE: puzzles})
            elif block[0] == "{" and (values := _objects(block, len(lines))) and self._nesting.are_records(values):
                self._has_objects = True
                yield RecordTable.of_objects(self._origin, numbers, values, lines)
            else:
                yield from (record for text, line in zip(lines, numbers) for record in self._of_line(text, line))

    def tables(self, blocks: Iterable[str]) -> Iterator[Table]:
        return with_solutions_joined(in_tables(self._origin, self._items(blocks)))


def read_json(head: str, blocks: Iterator[str], source: str, hints: Hints) -> Iterator[Table]:
    whole = chain([head], blocks)
    try:
        if is_json_lines(head):
            yield from _Lines(source, hints).tables(whole)
        else:
            yield from _read_document(readable(join_blocks(whole, source)), source, hints)
    except RecursionError:
        raise InputError(f"{source}: the JSON nests too deeply") from None
