"""The tables that the forms yield: consecutive records of one file, which can be seen by column or one by one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, groupby, islice, repeat
from typing import Any, NamedTuple, Self

import numpy as np

from pgm_torch.io.output import encode
from pgm_torch.io.sudoku.grids.bulk import Decoded
from pgm_torch.io.sudoku.records import Grid, Hints, Record
from pgm_torch.io.sudoku.texts import Texts

# Shorter runs of regular records are quicker one by one.
SHORTEST_RUN = 16
_MOST_RECORDS = 4096

Column = Any
"""`Texts`, `Decoded`, a NumPy array, or a list of values."""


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
