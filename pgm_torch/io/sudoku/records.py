"""What the sudoku parsers take and give."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, islice
from math import isqrt
from typing import NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.sudoku.texts import Texts

GRID_SIZES = frozenset(h * w for h in range(2, 7) for w in range(h, 19) if h * w <= MAX_GRID_SIZE)
GRID_AREAS = frozenset(size * size for size in GRID_SIZES)
# Fills the place of a solution that the file does not give.
NOT_GIVEN = 255
_MAX_BATCH = 4096


class NoPuzzles(InputError):
    """A file is of a form that is not read, or holds nothing like a puzzle."""


@dataclass
class Skipped:
    """What the parsers passed over."""

    lines: int = 0
    """Titles and comments."""
    files: list[str] = field(default_factory=list)
    """Members of archives."""


@dataclass(frozen=True)
class Hints:
    """How to read. The first three are what a user may say to settle an ambiguous file."""

    column: str | int | None = None
    alphabet: str | None = None
    size: int | None = None
    keep_text: bool = False
    """The output repeats the ids and other fields."""
    in_bulk: bool = True
    """Without it, only bare lines are parsed many at a time. The records are the same, but batches end elsewhere."""
    skipped: Skipped = field(default_factory=Skipped)

    @property
    def allow_plain_9x9(self) -> bool:
        return not self.alphabet and self.size in (None, 9)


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
    marks: bytes = b""
    """For pencilmarks, whose cells are all blank: N * N * N flags."""
    id: str = ""
    rating: str = ""
    """This and `id` are whatever stands after and before the puzzle on its line."""
    probabilities: np.ndarray | None = None
    """For soft clues, whose cells are all blank too: [N, N, N]."""

    def with_solution(self, solution: "Record") -> "Record":
        # An unreadable solution must not pass for a missing one, so it becomes one that matches nothing.
        return self._replace(expected=solution.cells or b"\0")


@dataclass(frozen=True)
class Batch:
    """Consecutive records of one kind: all malformed, or all of one size and alphabet."""

    source: str
    lines: np.ndarray
    puzzles: np.ndarray
    """uint8 [B, N, N], or bool pencilmarks or float soft clues [B, N, N, N]; N is 0 for malformed records."""
    alphabet: str = ""
    table: Table | None = None
    records: Sequence[Record] = ()
    """Empty for batches that were parsed in bulk."""
    expected: np.ndarray | None = None
    """uint8 [B, N, N]: the solutions that the file gives."""
    rows: Texts | None = None
    """A table's rows, if they were parsed in bulk and kept. Each is fit to be written as it is."""
    ids: Texts | None = None
    ratings: Texts | None = None
    """This and `ids` are None if no line has either."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "Batch":
        names = ("lines", "puzzles", "records", "expected", "rows", "ids", "ratings")
        return replace(self, **{name: values[part] for name in names if (values := getattr(self, name)) is not None})

    @property
    def size(self) -> int:
        return self.puzzles.shape[1]

    @property
    def is_soft(self) -> bool:
        return self.puzzles.dtype.kind == "f"


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Puzzles of one size as one array, which is soft clues or else pencilmarks if any of them are."""
    if any(part.ndim == 4 for part in parts):
        digits = np.arange(1, parts[0].shape[1] + 1)
        parts = [part if part.ndim == 4 else (part[..., None] == digits) | (part[..., None] == 0) for part in parts]
    return np.concatenate(parts)


def _stacked(parts: Sequence[bytes], *shape: int) -> np.ndarray:
    return np.frombuffer(b"".join(parts), np.uint8).reshape(len(parts), *shape)


def _batch(records: Sequence[Record], source: str) -> Batch:
    first, size = records[0], isqrt(len(records[0].cells))
    if first.probabilities is not None:
        puzzles = np.array([record.probabilities for record in records])
    elif first.marks:
        puzzles = _stacked([record.marks for record in records], size, size, size).view(bool)
    else:
        puzzles = _stacked([record.cells for record in records], size, size)
    batch = Batch(source, np.array([record.line for record in records]), puzzles, first.alphabet, first.table, records)
    if size and any(record.expected for record in records):
        misfits = {True: bytes(size**2), False: bytes([NOT_GIVEN]) * size**2}
        given = [r.expected if len(r.expected) == size**2 else misfits[bool(r.expected)] for r in records]
        batch = replace(batch, expected=_stacked(given, size, size))
    if any(record.id or record.rating for record in records):
        batch = replace(batch, ids=Texts.of([r.id for r in records]), ratings=Texts.of([r.rating for r in records]))
    return batch


def batched(items: Iterable[Record | Batch], source: str) -> Iterator[Batch]:
    def kind(item: Record | Batch) -> object:
        if isinstance(item, Batch):
            return None
        return len(item.cells), len(item.marks), item.probabilities is None, item.alphabet, item.table

    for key, group in groupby(items, kind):
        if key is None:
            yield from group  # type: ignore[misc]
            continue
        while records := tuple(islice(group, _MAX_BATCH)):
            yield _batch(records, source)  # type: ignore[arg-type]
