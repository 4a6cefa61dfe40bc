"""From the records of any form to batches of puzzles, with their answers and the fields to keep."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import Any, NamedTuple

import numpy as np

from pgm_torch.io.sudoku.batches import NOT_GIVEN, Batch
from pgm_torch.io.sudoku.fields import names
from pgm_torch.io.sudoku.fields.leaves import leaves
from pgm_torch.io.sudoku.fields.roles import Leaves, Roles, choose_roles, holds_answer
from pgm_torch.io.sudoku.fields.shortcut import regular_runs
from pgm_torch.io.sudoku.fields.variants import unknown_rules
from pgm_torch.io.sudoku.output.texts import as_text
from pgm_torch.io.sudoku.pages import Page
from pgm_torch.io.sudoku.records import (
    PUZZLE,
    Grid,
    Hints,
    NoPuzzles,
    Record,
    Table,
    answer_name,
    check_run_without_puzzles,
)
from pgm_torch.io.sudoku.texts import Texts
from pgm_torch.io.sudoku.values.grids import GridReader, cells_in, is_empty
from pgm_torch.io.sudoku.values.numbering import as_numbers, with_numbering

SAMPLED_RECORDS = 200
_LARGEST_BATCH = 4096
# A line's notes have columns of their own, which come as a pair.
_NOTES_OF_A_LINE = ("id", "rating")

Item = Record | Page | Batch
"""What a form yields. The regular records of a page take a shortcut, and a batch has been read already."""


class _Entry(NamedTuple):
    """A record that has been read."""

    record: Record
    puzzle: Grid
    answers: dict[str, Grid]

    @property
    def kind(self) -> object:
        """The same for entries that can share a batch."""
        puzzle = self.puzzle
        is_soft = puzzle.probabilities is not None
        return len(puzzle.cells), len(puzzle.marks), is_soft, puzzle.alphabet, self.record.is_object


def _leaves_of(record: Record) -> Leaves:
    if record.is_object or record.row is not None:
        return leaves(record.fields)
    return leaves({name: value for name, value in record.fields.items() if name not in _NOTES_OF_A_LINE})


def _stack_bytes(parts: Sequence[bytes], *shape: int) -> np.ndarray:
    return np.frombuffer(b"".join(parts), np.uint8).reshape(len(parts), *shape)


def _stacked_puzzles(grids: list[Grid]) -> np.ndarray:
    size = grids[0].size
    if grids[0].probabilities is not None:
        return np.array([grid.probabilities for grid in grids])
    if grids[0].marks:
        return _stack_bytes([grid.marks for grid in grids], size, size, size).view(bool)
    return _stack_bytes([grid.cells for grid in grids], size, size)


def _stacked_answers(grids: list[Grid | None], size: int) -> np.ndarray:
    not_given = bytes([NOT_GIVEN]) * size**2
    no_grid = bytes(size**2)
    parts = []
    for grid in grids:
        if grid is None:
            parts.append(not_given)
        else:
            parts.append(grid.cells if len(grid.cells) == size**2 else no_grid)
    return _stack_bytes(parts, size, size)


class Interpreter:
    """For one file, sheet or set of arrays. `first` are its first records, and `table` is its header if it has one."""

    def __init__(self, source: str, hints: Hints, first: Sequence[Record], table: Table | None = None) -> None:
        sound = [record for record in first if not record.problem]
        sample = [_leaves_of(record) for record in sound[:SAMPLED_RECORDS]]
        questions = (value for found in sample for name, value in found.items() if not names.mentions_answers(name))
        numbers = as_numbers(cells for value in questions for cells in cells_in(value))
        self.source = source
        self.hints = with_numbering(hints, numbers, source)
        self._table = table
        self._reader = GridReader(self.hints)
        self._standard_reader = GridReader(replace(hints, numbering="standard"))

        keys = dict.fromkeys(chain.from_iterable(record.fields for record in first if record.is_object))
        self._table_of_objects = Table(tuple(keys), ",")
        self.roles = Roles(PUZZLE, [], set())
        if sample:
            self.roles = self._choose_roles(sample, sound[0])
        self.checked_fields = tuple(self.roles.answers)
        self._roles_by_names: dict[tuple[str, ...], Roles | None] = {}

    def _choose_roles(self, sample: list[Leaves], first: Record) -> Roles:
        headings = list(first.fields) if self._table else list(self._table_of_objects.header or first.fields)
        try:
            return choose_roles(sample, headings, self.source, self.hints, self._table is not None)
        except NoPuzzles:
            # A killer sudoku may have no clues at all.
            if problem := unknown_rules(first.fields | sample[0], self.hints.given_rules):
                raise NoPuzzles(f"{self.source}:{first.line}: {problem}") from None
            raise

    def _roles_for(self, found: Leaves) -> Roles | None:
        """The objects of one file need not all have the same keys."""
        if self.roles.puzzle in found or self.hints.column is not None or self._table:
            return self.roles
        key = tuple(found)
        if self._roles_by_names.get(key) is None:
            try:
                self._roles_by_names[key] = choose_roles([found], list(found), self.source, self.hints, False)
            except NoPuzzles:
                return None
        return self._roles_by_names[key]

    def _answer(self, value: Any, puzzle: Grid) -> Grid:
        answer = self._reader.answer(value, puzzle)
        if not answer.is_full and self.hints.numbering:  # Our own answers, for one, are in the standard numbering.
            return self._standard_reader.answer(value, puzzle)
        return answer

    def _answers(self, found: Leaves, puzzle: Grid, roles: Roles) -> dict[str, Grid]:
        if not found.keys() <= roles.known:
            for name in [name for name in found if name not in roles.known and not is_empty(found[name])]:
                roles.known.add(name)
                if holds_answer(name, found[name], puzzle, self._reader):
                    roles.answers.append(name)
        answers = {name: self._answer(found[name], puzzle) for name in roles.answers if not is_empty(found.get(name))}
        if roles.puzzle in answers and not answers[roles.puzzle].answers(puzzle):
            del answers[roles.puzzle]
        return answers

    def _read(self, record: Record) -> _Entry:
        if record.problem:
            return _Entry(record, Grid(problem=record.problem), {})
        found = _leaves_of(record)
        has_names = record.is_object or record.row is not None
        if has_names and not self.hints.as_older_run:
            fields = found if found is record.fields else record.fields | found
            if problem := unknown_rules(fields, self.hints.given_rules):
                return _Entry(record, Grid(problem=problem), {})
        roles = self._roles_for(found)
        if roles is None:
            return _Entry(record, Grid(problem=f"the field {self.roles.puzzle!r} holds no puzzle"), {})
        puzzle = self._reader.puzzle(found.get(roles.puzzle), roles.puzzle)
        if self._reader.has_chosen:
            self.hints.remarks.note(f"{self.source}: where {roles.puzzle!r} holds several puzzles, the last is taken")
        return _Entry(record, puzzle, self._answers(found, puzzle, roles) if puzzle.cells else {})

    def _entries(self, items: Iterable[Item]) -> Iterator[_Entry | Batch]:
        for item in items:
            if isinstance(item, Record):
                yield self._read(item)
            elif isinstance(item, Batch):
                yield item
            else:
                for part in regular_runs(item, self.roles, self.source, self.hints):
                    yield self._read(part) if isinstance(part, Record) else self._with_fields(part, part.records)

    def _with_fields(self, batch: Batch, records: Page) -> Batch:
        """With what the output repeats of records that are not a table's rows."""
        batch = replace(batch, records=Page())
        if not self.hints.keep_text:
            return batch
        if records.are_objects[0] and not self.hints.as_older_run:
            return replace(batch, table=self._table_of_objects, records=records, checked_fields=self.checked_fields)
        present = dict.fromkeys(name for fields in records.fields for name in fields if name != PUZZLE)
        is_text = isinstance(records.fields[0].get(PUZZLE), Grid)
        if self.hints.as_older_run:
            present = {name: None for name in present if name in _NOTES_OF_A_LINE and is_text}
        if is_text and not present.keys().isdisjoint(_NOTES_OF_A_LINE):
            present = dict.fromkeys(_NOTES_OF_A_LINE) | present
        notes = {name: Texts.of([as_text(fields.get(name)) for fields in records.fields]) for name in present}
        return replace(batch, notes=notes, checked_fields=() if self.hints.as_older_run else tuple(batch.answers))

    def _batch(self, entries: Sequence[_Entry]) -> Batch:
        records = Page.of([entry.record for entry in entries])
        grids = [entry.puzzle for entry in entries]
        answered = dict.fromkeys(name for entry in entries for name in entry.answers)
        batch = Batch(
            self.source,
            np.array(records.lines),
            _stacked_puzzles(grids),
            grids[0].alphabet,
            problems=() if grids[0].cells else [grid.problem for grid in grids],
            answers={
                name: _stacked_answers([entry.answers.get(name) for entry in entries], grids[0].size)
                for name in answered
            },
        )
        if self._table:
            return replace(batch, table=self._table, records=records, checked_fields=self.checked_fields)
        return self._with_fields(batch, records)

    def batches(self, items: Iterable[Item], joins_solutions: bool = False) -> Iterator[Batch]:
        """With `joins_solutions`, a grid with no name that answers the puzzle before it is that puzzle's answer."""
        entries = self._entries(items)
        if joins_solutions and not self._table_of_objects.header:
            entries = _with_solutions_joined(entries)
        malformed = 0
        for part in _in_groups(entries):
            batch = part if isinstance(part, Batch) else self._batch(part)
            malformed = 0 if batch.size else malformed + len(batch)
            check_run_without_puzzles(malformed, self.source, batch.lines[-1])
            yield batch


def _in_groups(entries: Iterable[Any]) -> Iterator[list[_Entry] | Batch]:
    """Entries of one kind are gathered, and batches pass as they are."""
    for kind, group in groupby(entries, lambda entry: None if isinstance(entry, Batch) else entry.kind):
        yield from (group if kind is None else _in_lists(group))  # noqa: B031


def _last_entry(batch: Batch) -> _Entry:
    puzzle = Grid(batch.puzzles[-1].tobytes())
    notes = {name: text for name, texts in batch.notes.items() if (text := texts[-1:].tolist()[0])}
    return _Entry(Record(int(batch.lines[-1]), {PUZZLE: puzzle, **notes}), puzzle, {})


def _with_solutions_joined(entries: Iterator[_Entry | Batch]) -> Iterator[_Entry | Batch]:
    held: _Entry | Batch | None = None
    for entry in entries:
        if held is not None and isinstance(entry, _Entry) and entry.puzzle.is_full and not entry.record.is_object:
            last = held if isinstance(held, _Entry) else _last_entry(held)
            if entry.puzzle.answers(last.puzzle) and not last.record.is_object and not entry.answers:
                if isinstance(held, Batch) and len(held) > 1:
                    yield held[:-1]
                name = answer_name(len(last.answers))
                record = last.record._replace(fields=last.record.fields | {name: entry.puzzle})
                held = _Entry(record, last.puzzle, last.answers | {name: entry.puzzle})
                continue
        if held is not None:
            yield held
        held = entry
    if held is not None:
        yield held


def _in_lists(values: Iterable[Any]) -> Iterator[list[Any]]:
    values = iter(values)
    while some := list(islice(values, _LARGEST_BATCH)):
        yield some


def in_pages(records: Iterable[Record]) -> Iterator[Page]:
    return map(Page.of, _in_lists(records))


def interpret(
    items: Iterable[Item], source: str, hints: Hints, joins_solutions: bool = False, sees_all: bool = False
) -> Iterator[Batch]:
    """The batches of a form that has no header. With `sees_all`, the keys of every object get columns in a table."""
    items = iter(items)
    head = list[Item]()
    first = list[Record]()
    for item in items:
        head.append(item)
        if isinstance(item, Batch):
            first.append(_last_entry(item[:1]).record)
            break
        first += [item] if isinstance(item, Record) else item
        if len(first) >= SAMPLED_RECORDS and not sees_all:
            break
    yield from Interpreter(source, hints, first).batches(chain(head, items), joins_solutions)
