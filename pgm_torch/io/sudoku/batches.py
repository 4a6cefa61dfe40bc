"""Records as arrays, ready to be solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pgm_torch.io.sudoku.pages import Page
from pgm_torch.io.sudoku.records import Table
from pgm_torch.io.sudoku.texts import Texts

# Fills the place of an answer that a record does not give.
NOT_GIVEN = 255


@dataclass(frozen=True)
class Batch:
    """Consecutive records of one kind: all malformed, or all of one size and alphabet."""

    source: str
    lines: np.ndarray
    puzzles: np.ndarray
    """uint8 [B, N, N], or bool pencilmarks or float soft clues [B, N, N, N]; N is 0 for malformed records."""
    alphabet: str = ""
    problems: Sequence[str] = ()
    """Why each malformed record is so."""
    answers: Mapping[str, np.ndarray] = field(default_factory=dict)
    """uint8 [B, N, N] for each field in which some record gives an answer. One that is no grid is all zeros."""
    checked_fields: tuple[str, ...] = ()
    """The fields whose verdicts have columns in the output."""
    table: Table | None = None
    """The file's own columns, if the output repeats them. It takes them from `records` or from `rows`."""
    records: Page = field(default_factory=Page)
    rows: Texts | None = None
    """A table's rows that were parsed in bulk. Each is fit to be written as it is."""
    notes: Mapping[str, Texts] = field(default_factory=dict)
    """Without a table: the fields beside the puzzle, such as an id."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "Batch":
        return replace(
            self,
            lines=self.lines[part],
            puzzles=self.puzzles[part],
            problems=self.problems[part],
            answers={name: grids[part] for name, grids in self.answers.items()},
            records=self.records[part],
            rows=None if self.rows is None else self.rows[part],
            notes={name: texts[part] for name, texts in self.notes.items()},
        )

    @property
    def size(self) -> int:
        return self.puzzles.shape[1]

    @property
    def is_soft(self) -> bool:
        return self.puzzles.dtype.kind == "f"

    @property
    def has_objects(self) -> bool:
        return bool(self.records) and self.records.are_objects[0]

    @property
    def has_rows(self) -> bool:
        return self.table is not None and not self.has_objects


def concatenate_puzzles(parts: list[np.ndarray]) -> np.ndarray:
    """Puzzles of one size as one array, which is soft clues or else pencilmarks if any of them are."""
    if any(part.ndim == 4 for part in parts):
        digits = np.arange(1, parts[0].shape[1] + 1)
        parts = [part if part.ndim == 4 else (part[..., None] == digits) | (part[..., None] == 0) for part in parts]
    return np.concatenate(parts)
