"""Records as arrays, ready to be solved."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from pgm_torch.io.sudoku.grids.bulk import Decoded
from pgm_torch.io.sudoku.records import PUZZLE, Hints
from pgm_torch.io.sudoku.tables import Header, Origin, Table

# Fills the place of an answer that a record does not give.
NOT_GIVEN = 255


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
