"""Consecutive records of one file: as the *tables* that the forms yield, and as *batches* that are ready to solve."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, groupby, islice, repeat
from typing import Any, NamedTuple, Self

import numpy as np

from pgm_torch.io.output import encode
from pgm_torch.io.sudoku.grids.bulk import Decoded
from pgm_torch.io.sudoku.records import PUZZLE, Grid, Hints, Record
from pgm_torch.io.sudoku.texts import Texts

# Shorter runs of regular records are quicker one by one.
SHORTEST_RUN = 16
_MOST_RECORDS = 4096

Column = Any
"""`Texts`, `Decoded`, a NumPy array, or a list of values."""
# Fills the place of an answer that a record does not give.
NOT_GIVEN = 255


class Header(NamedTuple):
    names: tuple[str, ...]
    delimiter: str
    of_objects: bool = False


@dataclass(frozen=True, eq=False)
class Origin:
    """A file, a sheet or a set of arrays. Its tables have the same roles."""

    name: str
    hints: Hints
    header: Header | None = None
    """That of delimited text."""


def values_of(column: Column) -> list[Any]:
    return column if isinstance(column, list) else column.tolist()


def are_empty(column: Column) -> np.ndarray:
    if isinstance(column, Texts):
        return column.lengths == 0
    if isinstance(column, list) and (None in column or "" in column):
        return np.array([value is None or value == "" for value in column])
    return np.zeros(len(column), bool)


def split_runs(is_regular: np.ndarray) -> Iterator[tuple[slice, bool]]:
    """All records in order: long runs of regular ones, and what lies between them."""
    runs = np.flatnonzero(np.diff(is_regular, prepend=False, append=False)).reshape(-1, 2)
    done = 0
    for start, stop in runs[runs[:, 1] - runs[:, 0] >= SHORTEST_RUN].tolist():
        if done < start:
            yield slice(done, start), False
        yield slice(start, stop), True
        done = stop
    if done < len(is_regular):
        yield slice(done, len(is_regular)), False


@dataclass(frozen=True)
class Table:
    """This one stores its columns. The others store records or text, and find their columns when asked."""

    origin: Origin
    lines: np.ndarray
    stored: Any

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> Self:
        if len(self.lines[part]) == len(self):
            return self
        return replace(self, lines=self.lines[part], stored=self._sliced(part))

    def _sliced(self, part: slice) -> Any:
        return {name: column[part] for name, column in self.stored.items()}

    @property
    def columns(self) -> dict[str, Column]:
        return self.stored

    @property
    def is_unparsed(self) -> bool:
        """Whether it is still only spans of the file's text, which a process that skips it need never parse."""
        return all(isinstance(column, Texts) for column in self.columns.values())

    def are_objects(self) -> np.ndarray:
        return np.zeros(len(self), bool)

    def are_sound(self) -> np.ndarray:
        """bool [L]: the records whose fields are all in `columns`."""
        return np.ones(len(self), bool)

    def records(self) -> list[Record]:
        rows = zip(self.lines.tolist(), zip(*map(values_of, self.columns.values())))
        return [Record(line, dict(zip(self.columns, row))) for line, row in rows]

    def spelled(self) -> tuple[Texts, np.ndarray] | None:
        """Delimited rows as text, and bool [L]: which of them are fit to be written as they are."""
        return None

    def arrow(self) -> Any:
        """The Arrow record batch, if the columns have types of their own."""
        return None

    def contents(self) -> Iterator[Any]:
        """Buffers for a checksum. Grids that have been decoded are left to the caller."""
        for column in self.columns.values():
            if isinstance(column, Texts):
                yield column.span()
            elif not isinstance(column, Decoded):
                yield ascii([value for value in values_of(column) if not isinstance(value, Grid)]).encode()


def columns_of(objects: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    """Every key that any of the objects has, in the order of first appearance. A missing value is None."""
    are_alike = objects and set().union(*objects) == objects[0].keys()  # The usual case, and far quicker.
    keys = objects[0] if are_alike else dict.fromkeys(chain.from_iterable(objects))
    return {key: list(map(dict.get, objects, repeat(key))) for key in keys}


class Lists(NamedTuple):
    """A list for each attribute of `Record` but its line. An object for each of a million would take seconds."""

    fields: Sequence[dict[str, Any]]
    are_objects: Sequence[bool]
    texts: Sequence[str]
    rows: Sequence[list[str] | None]
    problems: Sequence[str]


class RecordTable(Table):
    @staticmethod
    def of(origin: Origin, records: Sequence[Record]) -> "RecordTable":
        lines, *others = zip(*records)
        return RecordTable(origin, np.array(lines), Lists(*others))

    @staticmethod
    def of_objects(origin: Origin, lines: range, objects: list[dict[str, Any]], texts: list[str]) -> "RecordTable":
        count = len(objects)
        return RecordTable(origin, np.array(lines), Lists(objects, [True] * count, texts, [None] * count, [""] * count))

    def _sliced(self, part: slice) -> Lists:
        return Lists(*(values[part] for values in self.stored))

    @cached_property
    def columns(self) -> dict[str, Column]:
        return columns_of(self.stored.fields)

    @property
    def is_unparsed(self) -> bool:
        return False

    def are_objects(self) -> np.ndarray:
        return np.array(self.stored.are_objects, bool)

    def are_sound(self) -> np.ndarray:
        return ~np.fromiter(map(bool, self.stored.problems), bool)

    def records(self) -> list[Record]:
        return list(map(Record, self.lines.tolist(), *self.stored))

    def contents(self) -> Iterator[Any]:
        if all(self.stored.texts) and all(self.stored.are_objects):
            return iter([encode("".join(self.stored.texts))])
        return chain(super().contents(), [ascii([row for row in self.stored.rows if row]).encode()])


def in_tables(origin: Origin, items: Iterable[Record | Table]) -> Iterator[Table]:
    """Single records are gathered."""
    for is_record, group in groupby(items, lambda item: isinstance(item, Record)):
        others: Iterator[Any] = group
        while is_record and (some := list(islice(others, _MOST_RECORDS))):
            yield RecordTable.of(origin, some)
        yield from others


def rules_of(rules: Mapping[str, Any], chosen: np.ndarray | slice) -> dict[str, Any]:
    """The keywords of `sudoku.solve` for some puzzles of a batch."""
    return {name: value[chosen] if getattr(value, "ndim", 0) == 3 else value for name, value in rules.items()}


def joined_rules(batches: Sequence["Batch"]) -> dict[str, Any]:
    """For batches whose rules have the same keywords."""
    return {
        name: np.concatenate([batch.rules[name] for batch in batches]) if isinstance(value, np.ndarray) else value
        for name, value in batches[0].rules.items()
    }


@dataclass(frozen=True)
class Batch:
    """Consecutive records of one kind: all malformed, or all of one size and alphabet."""

    table: Table
    puzzles: np.ndarray
    """uint8 [B, N, N], or bool pencilmarks or float soft clues [B, N, N, N]; N is 0 for malformed records."""
    alphabet: str = ""
    problems: Sequence[str] = ()
    """Why each malformed record is so. For sound ones: why each is refused unless it has just one solution."""
    answers: Mapping[str, np.ndarray] = field(default_factory=dict)
    """uint8 [B, N, N] for each field in which some record gives an answer. One that is no grid is all zeros."""
    rules: Mapping[str, Any] = field(default_factory=dict)
    """Keywords of `sudoku.solve` that the records give: maps [B, N, N], and perhaps the diagonals."""
    expected_answers: tuple[str, ...] = ()
    """The fields in which every record should give one."""
    earlier_empty: Mapping[str, int] = field(default_factory=dict)
    """For those that first show here: how many sound records came before."""
    checked_fields: tuple[str, ...] = ()
    """The fields whose verdicts have columns in the output."""
    header: Header | None = None
    """The file's own columns, if it has any that the output repeats."""
    notes: tuple[str, ...] = ()
    """Otherwise the fields beside the puzzle that it repeats, such as an id."""
    remarks: tuple[str, ...] = ()
    parse: Callable[[Table], Iterator["Batch"]] | None = None
    """If this is set, the table has not been parsed yet, and `puzzles` has only the shape that is likely."""

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, part: slice) -> "Batch":
        answers = {name: grids[part] for name, grids in self.answers.items()}
        return replace(
            self,
            table=self.table[part],
            puzzles=self.puzzles[part],
            problems=self.problems[part],
            answers=answers,
            rules=rules_of(self.rules, part),
            earlier_empty={} if part.start else self.earlier_empty,
        )

    @property
    def source(self) -> str:
        return self.table.origin.name

    @property
    def lines(self) -> np.ndarray:
        return self.table.lines

    @property
    def size(self) -> int:
        return self.puzzles.shape[1]

    @property
    def is_soft(self) -> bool:
        return self.puzzles.dtype.kind == "f"

    @property
    def has_objects(self) -> bool:
        return self.header is not None and self.header.of_objects

    @property
    def has_rows(self) -> bool:
        return self.header is not None and not self.header.of_objects

    def parsed(self) -> Iterator["Batch"]:
        return self.parse(self.table) if self.parse else iter([self])

    def settled(self, have_one_solution: np.ndarray) -> Iterator["Batch"]:
        """For sound records with `problems`, and bool [B]. The others become malformed."""
        start = 0
        for is_kept, run in groupby(have_one_solution.tolist()):
            part = self[start : (start := start + len(list(run)))]
            nothing = np.zeros((len(part), 0, 0), np.uint8)
            yield replace(part, problems=()) if is_kept else replace(part, puzzles=nothing, answers={}, rules={})


def batch_of(puzzles: np.ndarray, source: str) -> Batch:
    """For digits [B, N, N] that came from no file."""
    return Batch(Table(Origin(source, Hints()), np.arange(1, len(puzzles) + 1), {PUZZLE: Decoded(puzzles)}), puzzles)


def concatenate_puzzles(parts: list[np.ndarray]) -> np.ndarray:
    """Puzzles of one size as one array, which is soft clues or else pencilmarks if any of them are."""
    if any(part.ndim == 4 for part in parts):
        digits = np.arange(1, parts[0].shape[1] + 1)
        parts = [part if part.ndim == 4 else (part[..., None] == digits) | (part[..., None] == 0) for part in parts]
    return np.concatenate(parts)
