"""Finding the puzzles, and their solutions, in nested lists and objects."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.names import PUZZLE_NAMES, Member, match_solutions, names_solutions, plain_name
from pgm_torch.io.sudoku.records import Hints, Record, Skipped
from pgm_torch.io.sudoku.symbols import Decoder, is_too_large, too_large
from pgm_torch.io.sudoku.text.labels import blurred
from pgm_torch.io.sudoku.text.parser import TextParser

_PLAIN_PUZZLE = re.compile(r"[0-9.]{81}")
_SHORT_PUZZLE = re.compile(r"[0-9.]{10,36}")
_MANY_CELLS = re.compile(r'(?:[\d.][\s,\[\]"]*){16}')
_NINE_DIGITS = bytes(range(10))


def _is_cell(value: Any) -> bool:
    return value is None or isinstance(value, int | float) or (isinstance(value, str) and len(value) <= 2)


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_cell, value))


def _is_grid(value: list[Any]) -> bool:
    return bool(value) and all((isinstance(row, str) or _is_row(row)) and len(row) <= MAX_GRID_SIZE for row in value)


def _is_large(value: Any) -> bool:
    return isinstance(value, list | dict) or (isinstance(value, str) and len(value) > MAX_GRID_SIZE)


def _as_text(value: Any) -> str:
    """A row, or anything else that is no list."""
    return ",".join("." if cell in (None, "") else str(cell) for cell in value) if _is_row(value) else str(value)


def _plain_cells(value: list[Any]) -> bytes | None:
    """The cells of a 9x9 puzzle in whole numbers, flat or by rows. It only saves time."""
    try:
        is_nested = len(value) == 9 and set(map(len, value)) == {9}
        cells = bytes(chain.from_iterable(value) if is_nested else value)
    except (TypeError, ValueError):
        return None
    return cells if len(cells) == 81 and not cells.translate(None, _NINE_DIGITS) else None


class _Walk:
    """Finds the records in JSON values."""

    def __init__(self, source: str, hints: Hints, head: str) -> None:
        self._source, self._hints = source, replace(hints, keep_text=False, skipped=Skipped())
        self._decoder = Decoder(hints, head)

    def records(self, value: Any, in_list: bool = False) -> list[Record]:
        if isinstance(value, dict):
            return self._of_object(value)
        if isinstance(value, str) and _PLAIN_PUZZLE.fullmatch(value):
            return [self._decoder.decode(value, 0)]
        if not isinstance(value, list):
            return self._of_lines(str(value).splitlines())
        if self._hints.allow_plain_9x9 and (cells := _plain_cells(value)):
            return [Record(0, cells)]
        if _is_row(value) or _is_grid(value):
            rows = [value] if _is_row(value) else value
            return self._of_lines("\n".join(map(_as_text, rows)).splitlines())
        if all(isinstance(row, list) for row in value) and is_too_large(value):
            return [Record(0, problem=too_large(len(value)))]
        members = [self.records(member, True) for member in value]
        if in_list and len(members) == 2:
            return _with_solutions({"0": members[0], "1": members[1]})
        return list(chain.from_iterable(members))

    def _of_lines(self, lines: list[str]) -> list[Record]:
        parser = TextParser(self._source, self._hints, self._decoder)
        if len(lines) == 1 and _SHORT_PUZZLE.fullmatch(lines[0]) and len(lines[0]) not in (16, 36):
            return [self._decoder.decode(lines[0], 0)]
        records = [record for line in lines for record in parser.parse_line(line, 0)]
        records += parser.end_section()
        return records or [Record(0, problem=f"expected a puzzle; got {' '.join(lines)[:40]!r}")]

    def _of_object(self, value: dict[str, Any]) -> list[Record]:
        by_name = {plain_name(key): key for key, member in value.items() if isinstance(member, str | list | dict)}
        named = [by_name[name] for name in PUZZLE_NAMES if name in by_name]
        if not named:
            return self._of_unnamed(value)
        records = self.records(value[named[0]])
        for key in filter(names_solutions, by_name.values()):
            solutions = self.records(value[key])
            if len(solutions) == len(records) and _holds_grids(solutions, value[key]):
                return list(map(Record.with_solution, records, solutions))
        return records

    def _of_unnamed(self, value: dict[str, Any]) -> list[Record]:
        """An object in which no key says which member is the puzzle."""
        large = {key: self.records(member) for key, member in value.items() if _is_large(member)}
        if large and not any(large.values()):
            return []
        members = {key: records for key, records in large.items() if _holds_grids(records, value[key])}
        if all(map(names_solutions, members)):
            short = [
                key for key, member in value.items() if isinstance(member, str) and _SHORT_PUZZLE.fullmatch(member)
            ]
            members |= {key: self.records(value[key]) for key in short}
        if not members:
            return [Record(0, problem=f"expected a puzzle; got {json.dumps(value)[:40]!r}")]
        # Among keys such as "p1" and "p2", every one stands for a puzzle.
        kinds = set(map(blurred, members))
        members = {key: members.get(key) or self.records(value[key]) for key in value if blurred(key) in kinds}
        orphans = [Record(0, problem="a solution with no puzzle beside it")] * max(map(len, members.values()))
        return _with_solutions(members) or orphans


def _holds_grids(records: list[Record], value: Any) -> bool:
    """Sound or damaged ones, as opposed to tags or a description."""
    return any(record.cells for record in records) or bool(_MANY_CELLS.search(json.dumps(value)))


def _with_solutions(members: dict[str, list[Record]]) -> list[Record]:
    summaries = {key: Member(len(records), records[0].cells if records else b"") for key, records in members.items()}
    found: list[Record] = []
    for key, solutions in match_solutions(summaries).items():
        found += members[key] if solutions is None else map(Record.with_solution, members[key], members[solutions])
    return found


def parse_values(values: list[Any], source: str, hints: Hints, head: str = "") -> Iterator[Record]:
    """One value, or those of several lines."""
    walk = _Walk(source, hints, head)
    try:
        records = walk.records(values[0]) if len(values) == 1 else walk.records(values)
    except RecursionError:
        raise InputError(f"{source}: the JSON nests too deeply") from None
    return (Record(number, *record[1:]) for number, record in enumerate(records, 1))
