"""JSON Lines, which stream, and JSON within the fences of a Markdown page."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.io.streams import readable
from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.containers.documents import JSON_START, json_values, puzzles_in_bulk, without_liberties
from pgm_torch.io.sudoku.containers.nesting import Nesting, is_row_of_a_grid
from pgm_torch.io.sudoku.fields.interpreter import Item, in_pages, interpret
from pgm_torch.io.sudoku.pages import Page
from pgm_torch.io.sudoku.records import Hints, Record, check_run_without_puzzles
from pgm_torch.io.sudoku.values.grids import cells_in

_LINES_TO_SNIFF = 20
_FILLED_LINE = re.compile(r"(?m)^[ \t]*\S.*")
_FENCED_JSON = re.compile(r"(?ms)^[ \t]*(?:```|~~~)[ \t]*(?:json\w*|ndjson)?[ \t]*\n(.*?)(?:^[ \t]*(?:```|~~~)|\Z)")
_FENCE = re.compile(r"(?m)^[ \t]*(```|~~~)")
# A line that is no JSON is kept in the output under this key.
_UNREAD = "unread_line"


def _values_of(line: str) -> list[Any] | None:
    try:
        return json_values(line)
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
        self._source = source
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
        if values is None and (values := _values_of(without_liberties(text))):
            text = without_liberties(text).strip()
        if not values:
            is_object = self._has_objects or text.startswith("{")
            return [Record(line, {_UNREAD: text}, is_object, problem="the line is cut short, or is not valid JSON")]
        records = [record for value in values for record in self._nesting.records(value, in_list=True)]
        if len(records) == 1 and records[0].fields is values[0]:
            self._has_objects = True
            return [Record(line, values[0], True, text)]
        return [record._replace(line=line) for record in records]

    def items(self, blocks: Iterable[str]) -> Iterator[Item]:
        first = 1
        for block in map(readable, blocks):
            lines = list(map(str.strip, block.split("\n")[:-1]))
            numbers = range(first, first + len(lines))
            first += len(lines)
            puzzles = puzzles_in_bulk(block, self._hints) if self._hints.column is None else None
            if puzzles is not None and len(puzzles) == len(lines):
                yield Batch(self._source, np.array(numbers), puzzles)
            elif (
                block.startswith("{") and (values := _objects(block, len(lines))) and self._nesting.are_records(values)
            ):
                self._has_objects = True
                yield Page.of_objects(numbers.start, values, lines)
            else:
                yield from self._line_by_line(lines, numbers)

    def _line_by_line(self, lines: list[str], numbers: range) -> Iterator[Item]:
        records = (record for text, line in zip(lines, numbers) for record in self._of_line(text, line))
        return in_pages(records)


def read_json_lines(blocks: Iterable[str], source: str, hints: Hints) -> Iterator[Batch]:
    try:
        yield from interpret(_Lines(source, hints).items(blocks), source, hints, joins_solutions=True)
    except RecursionError:
        raise InputError(f"{source}: the JSON nests too deeply") from None
