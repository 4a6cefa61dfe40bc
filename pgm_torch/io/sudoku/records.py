"""What the sudoku parsers take and give."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, islice
from math import isqrt
from typing import NamedTuple

import numpy as np

from pgm_torch.common.limits import MAX_GRID_SIZE

GRID_SIZES = frozenset(h * w for h in range(2, 7) for w in range(h, 19) if h * w <= MAX_GRID_SIZE)
GRID_AREAS = frozenset(size * size for size in GRID_SIZES)
_MAX_BATCH = 4096


@dataclass(frozen=True)
class Hints:
    """What a user may say to settle an ambiguous file."""

    column: str | int | None = None
    alphabet: str | None = None
    size: int | None = None


class Table(NamedTuple):
    header: tuple[str, ...]
    delimiter: str


class Record(NamedTuple):
    """One puzzle, or the reason why one could not be read."""

    line: int
    cells: bytes = b""
    """N * N digits, 0 for a blank."""
    alphabet: str = ""
    """The symbols for 1 to N, if it was not written in numbers."""
    problem: str = ""
    expected: bytes = b""
    """The solution that the file gives, if any."""
    table: Table | None = None
    fields: list[str] | None = None


@dataclass(frozen=True)
class Batch:
    """Consecutive records of one kind: all malformed, or all of one size and alphabet."""

    source: str
    lines: np.ndarray
    puzzles: np.ndarray
    """uint8 [B, N, N]; N is 0 for malformed records."""
    alphabet: str = ""
    table: Table | None = None
    records: tuple[Record, ...] = ()
    """Empty for batches that were parsed all at once, which have nothing but cells."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "Batch":
        return replace(self, lines=self.lines[part], puzzles=self.puzzles[part], records=self.records[part])

    @property
    def size(self) -> int:
        return self.puzzles.shape[1]


def batched(items: Iterable[Record | Batch], source: str) -> Iterator[Batch]:
    def kind(item: Record | Batch) -> tuple[int, str, Table | None] | None:
        return (isqrt(len(item.cells)), item.alphabet, item.table) if isinstance(item, Record) else None

    for key, group in groupby(items, kind):
        if key is None:
            yield from group  # type: ignore[misc]
            continue
        size, alphabet, table = key
        records: tuple[Record, ...]
        while records := tuple(islice(group, _MAX_BATCH)):  # type: ignore[arg-type]
            cells = np.frombuffer(b"".join(record.cells for record in records), np.uint8)
            lines = np.array([record.line for record in records])
            yield Batch(source, lines, cells.reshape(len(records), size, size), alphabet, table, records)
