"""What all parts of the reader share: grids, records, and hints on how to read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import isqrt
from typing import Any, NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE, MAX_RUN_WITHOUT_PUZZLES

GRID_SIZES = frozenset(h * w for h in range(2, 7) for w in range(h, 19) if h * w <= MAX_GRID_SIZE)
GRID_AREAS = frozenset(size * size for size in GRID_SIZES)
# The puzzle's field, in a form that has no names of its own.
PUZZLE = "puzzle"
# What stands before and after the puzzle on a line. These two fields come as a pair.
NOTES_OF_A_LINE = ("id", "rating")
_ALIKE_IN_A_MAP = 1 / 4


def answer_name(earlier_answers: int) -> str:
    """The field of an answer, in a form that has no names of its own."""
    return f"answer_{earlier_answers + 1}" if earlier_answers else "answer"


class NoPuzzles(InputError):
    """A file is of a form that is not read, or holds nothing like a puzzle."""


def check_run_without_puzzles(length: int, source: str, line: int) -> None:
    """A small compressed file can hold enough empty lines to be read for hours."""
    if length > MAX_RUN_WITHOUT_PUZZLES:
        raise InputError(
            f"{source}:{line}: the limit is {MAX_RUN_WITHOUT_PUZZLES:,} lines or records in a row with no puzzle"
        )


@dataclass
class Remarks:
    """What the user should be told of how the files were read."""

    skipped_lines: int = 0
    """Titles and comments."""
    notes: list[str] = field(default_factory=list)
    """The choices that were made where a file left room."""
    skipped: list[str] = field(default_factory=list)
    """A sentence for each member, sheet or array that was passed over."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def skip(self, name: str, reason: str = "it holds no puzzles to solve") -> None:
        self.skipped.append(f"{name}: skipped, as {reason}")


@dataclass(frozen=True)
class Hints:
    """How to read. The first seven are what a user may say to settle an ambiguous file."""

    column: str | int | None = None
    alphabet: str | None = None
    size: int | None = None
    numbering: str | None = None
    answers: Sequence[str] = ()
    """Fields that hold answers, whatever they look like."""
    ignores_rule_words: bool = False
    cells_from: int | None = None
    """The number of the first row, column or cell, in a list of cells."""
    given_rules: frozenset[str] = frozenset()
    """The variant rules, "diagonals" and "regions", that the caller applies. Records may then name them."""
    keep_text: bool = False
    """The output repeats the ids and other fields."""
    looks_for_rules: bool = True
    applies_rules: bool = True
    """A record's own regions, cages and diagonals are read, and not refused."""
    joins_solutions: bool = True
    """Where nothing has a name, a full grid may be the answer to the puzzle before it."""
    names_groups: bool = True
    """Records that a JSON key groups get that key as a field."""
    remarks: Remarks = field(default_factory=Remarks)

    @property
    def allow_plain_9x9(self) -> bool:
        return not self.alphabet and self.size in (None, 9) and self.numbering in (None, "standard")


class Grid(NamedTuple):
    """A puzzle or an answer, or the reason why one could not be read."""

    cells: bytes = b""
    """N * N digits, 0 for a blank."""
    alphabet: str = ""
    """The symbols for 1 to N, if it was not written in numbers."""
    problem: str = ""
    marks: bytes = b""
    """For pencilmarks, whose cells are all blank: N * N * N flags."""
    probabilities: np.ndarray | None = None
    """For soft clues, whose cells are all blank too: [N, N, N]."""

    @property
    def size(self) -> int:
        return isqrt(len(self.cells))

    @property
    def is_full(self) -> bool:
        return bool(self.cells) and 0 not in self.cells

    @property
    def has_blanks(self) -> bool:
        return 0 in self.cells

    @property
    def repeats_in_a_row(self) -> bool:
        rows = (self.cells[start : start + self.size] for start in range(0, len(self.cells), self.size))
        return any(len(set(row) - {0}) < len(row) - row.count(0) for row in rows)

    @property
    def is_map(self) -> bool:
        """Whether it is a map of regions: each label has N cells, and many are beside their like."""
        alike = sum(first == second for first, second in pairwise(self.cells))
        return set(Counter(self.cells).values()) == {self.size} and alike >= _ALIKE_IN_A_MAP * len(self.cells)

    def share_kept(self, puzzle: "Grid") -> float:
        """The share of a puzzle's clues that this grid has too. It is 0 if there are none."""
        if len(puzzle.cells) != len(self.cells):
            return 0
        kept = [clue == digit for clue, digit in zip(puzzle.cells, self.cells) if clue]
        return sum(kept) / max(len(kept), 1)

    def answers(self, puzzle: "Grid") -> bool:
        """Whether it is meant as that puzzle's solution. Even a wrong one keeps most of the clues."""
        return self.is_full and puzzle.has_blanks and self.share_kept(puzzle) > 1 / 2


class Record(NamedTuple):
    """One item of a file, for which the output has one item too."""

    line: int
    fields: dict[str, Any]
    """Values as the file has them. Text and arrays, which decode theirs to find where a record ends, give a `Grid`."""
    is_object: bool = False
    """The fields are those of a JSON object or a Parquet row, and are written back as they are."""
    text: str = ""
    """The object as its line spelled it, or the title above a grid."""
    row: list[str] | None = None
    """The fields of a delimited row, which may be longer or shorter than the header."""
    problem: str = ""
    """Why its fields could not be told apart."""
