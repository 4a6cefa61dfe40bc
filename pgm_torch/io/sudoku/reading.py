"""From the tables of one origin to batches: the roles are chosen once, and then each table's values become grids."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from itertools import chain, groupby, islice
from math import isqrt
from typing import Any, NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.io.sudoku.fields.leaves import leaf_columns, leaves
from pgm_torch.io.sudoku.fields.names import (
    is_one_of_several,
    may_list_replies,
    mentions_answers,
    names_answers,
    rank_as_puzzle,
)
from pgm_torch.io.sudoku.fields.roles import Leaves, Roles, choose_roles, holds_answer
from pgm_torch.io.sudoku.fields.rules import Asked, OwnRules, kind_of_rule, may_hold_rules, may_name_rules, other_rules
from pgm_torch.io.sudoku.grids.bulk import Decoded, plain_grids
from pgm_torch.io.sudoku.grids.symbols import as_numbers, with_numbering
from pgm_torch.io.sudoku.grids.values import GridReader, cells_in, has_many_cells, is_empty, outline
from pgm_torch.io.sudoku.records import (
    GRID_SIZES,
    NOTES_OF_A_LINE,
    PUZZLE,
    Grid,
    Hints,
    NoPuzzles,
    Record,
    check_run_without_puzzles,
)
from pgm_torch.io.sudoku.tables import NOT_GIVEN, Batch, Column, Header, Table, are_empty, split_runs, values_of
from pgm_torch.io.sudoku.texts import Texts

_SAMPLED_RECORDS = 200
_LARGEST_BATCH = 4096
_SHORTEST_PROMPT = 16
_BLANK_9X9 = "." * 81


class _Entry(NamedTuple):
    """A record that has been read."""

    puzzle: Grid
    answers: dict[str, Grid]
    is_object: bool
    asked: Asked = Asked()
    rules: Mapping[str, Any] = {}

    @property
    def kind(self) -> object:
        """The same for entries that can share a batch."""
        puzzle = self.puzzle
        is_soft, is_doubted = puzzle.probabilities is not None, bool(self.asked.doubt)
        return len(puzzle.cells), len(puzzle.marks), is_soft, puzzle.alphabet, self.is_object, is_doubted, *self.rules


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


def _stacked_rules(rules: list[Mapping[str, Any]], size: int) -> dict[str, Any]:
    return {
        name: np.array([each[name] for each in rules], np.int16).reshape(-1, size, size)
        if isinstance(value, list)
        else value
        for name, value in rules[0].items()
    }


def _with_grids(found: Leaves, own: OwnRules, hints: Hints) -> Leaves:
    """Regions tell the size, which may be one that no boxes fit. A killer needs no clues."""
    size = isqrt(len(own.regions or ()))
    if size and size not in GRID_SIZES:
        reader = GridReader(replace(hints, size=size))
        for name, value in found.items():
            grid = reader.answer(value, Grid(bytes(size**2))) if mentions_answers(name) else reader.puzzle(value, name)
            found[name] = grid if grid.cells else value
    questions = [value for name, value in found.items() if not mentions_answers(name) and not is_empty(value)]
    has_no_clues = all(is_empty(value) for name, value in found.items() if rank_as_puzzle(name) is not None)
    if (
        "cages" in own.names
        and has_no_clues
        and not any(has_many_cells(value) and outline(value) for value in questions)
    ):
        name = next((name for name in found if rank_as_puzzle(name) is not None), PUZZLE)
        stated = next((each for each in GRID_SIZES if str(found.get("size")) in (str(each), f"{each}x{each}")), 0)
        found[name] = Grid(bytes((size or hints.size or stated or own.size_of_cages()) ** 2))
    return found


def _leaves_of(record: Record, own: OwnRules, hints: Hints) -> Leaves:
    fields = record.fields
    if not record.is_object and record.row is None:
        fields = {name: value for name, value in fields.items() if name not in NOTES_OF_A_LINE}
    if not own.names:
        return leaves(fields)
    found = leaves(own.others(fields))
    try:
        return _with_grids(found, own, hints)
    except InputError:  # It is reported when the rules are read.
        return found | {PUZZLE: Grid()} if not any(map(has_many_cells, found.values())) else found


def _distinct(name: str, column: Column) -> Iterable[Any]:
    """The values that may say something of rules. Such a column mostly has one throughout, which is quick to see."""
    if not isinstance(column, Texts):
        values = values_of(column)
        return values if list in set(map(type, values)) else dict.fromkeys(values)
    column = column[column.lengths >= (1 if may_name_rules(name) else _SHORTEST_PROMPT)]
    if len(column) and np.ptp(column.lengths) == 0 and not np.ptp(column.windows(column.lengths[0]), 0).any():
        column = column[:1]
    return dict.fromkeys(column.tolist())


class _Reader:
    def __init__(self, head: list[Table]) -> None:
        """`head` are the first tables."""
        origin = head[0].origin
        self._source, self._header = origin.name, origin.header
        records = (record for table in head for record in table[: 2 * _SAMPLED_RECORDS].records())
        sound = list(islice((record for record in records if not record.problem), _SAMPLED_RECORDS))
        sample = [_leaves_of(record, OwnRules(record.fields, origin.hints), origin.hints) for record in sound]
        questions = (value for found in sample for name, value in found.items() if not mentions_answers(name))
        numbers = as_numbers(cells for value in questions for cells in cells_in(value) if not origin.hints.numbering)
        self._hints = with_numbering(origin.hints, numbers, origin.name)
        self._reader = GridReader(self._hints)
        self._standard_reader = GridReader(replace(origin.hints, numbering="standard"))
        keys = dict.fromkeys(key for table in head for key in _keys_of_objects(table))
        self._header_of_objects = Header(tuple(keys), ",", of_objects=True)
        self._roles = self._choose_roles(sample, sound[0]) if sample else Roles(PUZZLE, [], set())
        self._checked_fields = tuple(self._roles.answers)
        self._sound_records, self._expected = 0, set[str]()
        self._roles_by_names: dict[tuple[str, ...], Roles | None] = {}
        # A damaged value is measured against the last sound one, which the bulk path would not otherwise show it.
        sizes = (self._reader.puzzle(found.get(self._roles.puzzle), "").size for found in sample)
        self._starts_with_9x9 = next(filter(None, sizes), 0) == 9

    def _choose_roles(self, sample: list[Leaves], first: Record) -> Roles:
        headings = list(first.fields) if self._header else list(self._header_of_objects.names or first.fields)
        try:
            return choose_roles(sample, headings, self._source, self._hints, self._header is not None)
        except NoPuzzles:
            # A variant may have no clues at all.
            if problem := next(filter(None, other_rules(first.fields | sample[0], self._hints)[:2]), None):
                raise NoPuzzles(f"{self._source}:{first.line}: {problem}") from None
            raise

    def _roles_for(self, found: Leaves) -> Roles | None:
        """The objects of one file need not all have the same keys."""
        if self._roles.puzzle in found or self._hints.column is not None or self._header:
            return self._roles
        key = tuple(found)
        if self._roles_by_names.get(key) is None:
            try:
                self._roles_by_names[key] = choose_roles([found], list(found), self._source, self._hints, False)
            except NoPuzzles:
                return None
        return self._roles_by_names[key]

    def _answer(self, value: Any, puzzle: Grid) -> Grid:
        answer = self._reader.answer(value, puzzle)
        if not answer.is_full and self._hints.numbering:  # Our own answers, for one, are in the standard numbering.
            return self._standard_reader.answer(value, puzzle)
        return answer

    def _answers(self, found: Leaves, puzzle: Grid, roles: Roles) -> dict[str, Grid]:
        if not found.keys() <= roles.known:
            for name in [name for name in found if name not in roles.known and not is_empty(found[name])]:
                roles.known.add(name)
                if holds_answer(name, found[name], puzzle, self._reader):
                    roles.answers.append(name)
        given = [name for name in roles.answers if name in found]
        given = [name for name in given if not is_empty(found[name]) or is_one_of_several(name)]
        answers = {name: self._answer(found[name], puzzle) for name in given}
        if roles.puzzle in answers and not answers[roles.puzzle].answers(puzzle):
            del answers[roles.puzzle]
        return answers

    def _read(self, record: Record) -> _Entry:
        own = OwnRules(record.fields, self._hints)
        found, asked = _leaves_of(record, own, self._hints), Asked()
        if record.is_object or record.row is not None or any(map(may_name_rules, record.fields)):
            fields = own.others(record.fields) | found if own.names else record.fields | found
            asked = other_rules(fields, self._hints, own.applied)
        problem = record.problem or asked.refusal
        roles = None if problem else self._roles_for(found)
        if roles is None:
            problem = problem or f"the field {self._roles.puzzle!r} holds no puzzle"
            return _Entry(Grid(problem=problem), {}, record.is_object)
        puzzle = self._reader.puzzle(found.get(roles.puzzle), roles.puzzle)
        try:
            if not puzzle.cells:
                own.check()
                return _Entry(puzzle, {}, record.is_object)
            rules = own.keywords(puzzle.size)
        except InputError as error:
            return _Entry(Grid(problem=str(error)), {}, record.is_object)
        if self._reader.has_chosen:
            self._hints.remarks.note(f"{self._source}: where {roles.puzzle!r} holds several puzzles, the last is taken")
        return _Entry(puzzle, self._answers(found, puzzle, roles), record.is_object, asked, rules)

    def _answers_in_bulk(
        self, table: Table, columns: dict[str, Column], shape: tuple[int, ...], is_regular: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Clears `is_regular` [L] wherever a record has some other answer than a plain grid of this `shape`."""
        roles, answers = self._roles, {}
        for name in [name for name in columns if name in roles.answers or name not in roles.known]:
            is_missing = are_empty(columns[name])
            if name not in roles.known:
                for first in np.flatnonzero(is_regular & ~is_missing)[:1]:
                    self._read(table[first : first + 1].records()[0])  # This settles the field's role.
            if name not in roles.known:
                is_regular &= is_missing
            elif name in roles.answers and not is_missing.all():
                grids, are_plain = plain_grids(columns[name])
                is_regular &= (are_plain & (grids.shape[1:] == shape)) | is_missing
                answers[name] = np.where(is_missing[:, None, None], NOT_GIVEN, grids) if is_missing.any() else grids
        return answers

    def _needs_a_look(self, name: str, column: Column) -> bool:
        """Whether a column may give a record rules of its own, or answers that are nested in lists."""
        if kind_of_rule(name):
            return any(OwnRules({name: value}, self._hints).names for value in _distinct(name, column))
        if name in self._roles.answers or not isinstance(column, list) or list not in set(map(type, column)):
            return False
        return may_list_replies(name) or any(known.startswith(f"{name}.") for known in self._roles.known)

    def _in_bulk(self, table: Table) -> tuple[Batch, np.ndarray] | None:
        """All records as if they were regular, and bool [L]: those that have plain grids and no surprises."""
        puzzle, are_objects = self._roles.puzzle, table.are_objects()
        columns = leaf_columns(table.columns)
        if not columns or puzzle not in columns or puzzle in self._roles.answers or np.ptp(are_objects * 1):
            return None
        if not self._hints.allow_plain_9x9 and not isinstance(columns[puzzle], Decoded):
            return None
        puzzles, are_plain = plain_grids(columns.pop(puzzle))
        is_regular = are_plain & table.are_sound()
        if not is_regular.any():
            return None
        if any(map(self._needs_a_look, columns, columns.values())):
            return None
        remarks = set[str]()
        if not self._header and not are_objects[0]:
            columns = {name: column for name, column in columns.items() if name not in NOTES_OF_A_LINE}
        for name in filter(may_hold_rules, columns):
            for asked in (other_rules({name: value}, self._hints) for value in _distinct(name, columns[name])):
                if asked.refusal or asked.doubt:
                    return None
                remarks.add(asked.remark)
        answers = self._answers_in_bulk(table, columns, puzzles.shape[1:3], is_regular)
        return Batch(table, puzzles, answers=answers, remarks=tuple(sorted(remarks - {""}))), is_regular

    def _one_by_one(self, table: Table) -> Iterator[Batch]:
        start = 0
        for _, group in groupby(map(self._read, table.records()), lambda entry: entry.kind):
            entries = list(group)
            grids = [entry.puzzle for entry in entries]
            names = dict.fromkeys(name for entry in entries for name in entry.answers)
            problems = [entry.puzzle.problem or entry.asked.doubt for entry in entries]
            yield Batch(
                table[start : (start := start + len(entries))],
                _stacked_puzzles(grids),
                grids[0].alphabet,
                problems if problems[0] or not grids[0].cells else (),
                {name: _stacked_answers([each.answers.get(name) for each in entries], grids[0].size) for name in names},
                _stacked_rules([entry.rules for entry in entries], grids[0].size),
                remarks=tuple(dict.fromkeys(entry.asked.remark for entry in entries if entry.asked.remark)),
            )

    def _with_fields(self, batch: Batch) -> Batch:
        """With what the output repeats."""
        header = self._header or (self._header_of_objects if batch.table[:1].are_objects()[0] else None)
        if header is None:
            notes = tuple(name for name in batch.table.columns if name != PUZZLE) if self._hints.keep_text else ()
            return replace(batch, notes=notes, checked_fields=tuple(batch.answers))
        known = {part for name in self._roles.known for part in (name, name.partition(".")[0])}
        named = [name for name in header.names if name not in known and names_answers(name)]
        in_lists = {name.partition(".")[0] for name in self._roles.answers if is_one_of_several(name)}
        expected = tuple(
            name
            for name in (*self._roles.answers, *named)
            if name != self._roles.puzzle and name.partition(".")[0] not in in_lists
        )
        earlier_empty = {}
        if batch.size and not batch.parse:
            earlier_empty = {name: self._sound_records for name in expected if name not in self._expected}
            self._expected = {*self._expected, *expected}
            self._sound_records += len(batch)
        return replace(
            batch,
            header=header,
            checked_fields=self._checked_fields,
            expected_answers=expected,
            earlier_empty=earlier_empty,
        )

    def parse(self, table: Table) -> Iterator[Batch]:
        whole, is_regular = self._in_bulk(table) or (None, np.zeros(len(table), bool))
        for part, is_run in split_runs(is_regular):
            if whole and is_run:
                yield self._with_fields(whole[part])
                continue
            for start in range(part.start, part.stop, _LARGEST_BATCH):
                yield from map(
                    self._with_fields, self._one_by_one(table[start : min(start + _LARGEST_BATCH, part.stop)])
                )

    def _parse_apart(self, table: Table) -> Iterator[Batch]:
        """The result must not depend on which other tables this process has parsed."""
        twin = copy(self)
        twin._roles, twin._reader = deepcopy(self._roles), GridReader(self._hints)
        twin._reader.grids(_BLANK_9X9)  # A damaged value is then measured against that size.
        return twin.parse(table)

    def batches(self, table: Table, defers: bool) -> Iterator[Batch]:
        if not (defers and table.is_unparsed and self._starts_with_9x9):
            return self.parse(table)
        likely = np.broadcast_to(np.uint8(0), (len(table), 9, 9))
        return iter([self._with_fields(Batch(table, likely, parse=self._parse_apart))])


def _keys_of_objects(table: Table) -> Iterable[str]:
    are_objects = table.are_objects()
    if are_objects.all():
        return table.columns
    return [key for record in table.records() if record.is_object for key in record.fields] if are_objects.any() else ()


def read_tables(tables: Iterable[Table], defers: bool = False) -> Iterator[Batch]:
    """With `defers`, tables that are still plain text are left for `Batch.parsed`."""
    for _, group in groupby(filter(len, tables), lambda table: table.origin):
        head, others = list[Table](), iter(group)
        while sum(map(len, head)) < _SAMPLED_RECORDS and (table := next(others, None)):
            head.append(table)
        reader, malformed = _Reader(head), 0
        for batch in (batch for table in chain(head, others) for batch in reader.batches(table, defers)):
            malformed = 0 if batch.size else malformed + len(batch)
            check_run_without_puzzles(malformed, batch.source, batch.lines[-1])
            yield batch
