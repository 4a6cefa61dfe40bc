"""What a sudoku solver returns."""

from dataclasses import dataclass, fields
from enum import IntEnum

import torch
from torch import Tensor


class Status(IntEnum):
    SOLVED = 0
    INVALID = 1
    """The clues clash: a unit holds a digit twice."""
    UNSOLVABLE = 2
    """The clues do not clash, but it is proved that no grid completes them; with `proper`, that no reading of them
    has just one solution."""
    GAVE_UP = 3
    """A probabilistic method failed, or the exact search ran out of guesses."""


@dataclass(frozen=True)
class Result:
    """The outcome for each of B puzzles. A field that the method does not produce is None."""

    grids: Tensor
    """uint8 [B, N, N]: the solution where there is one, else the clues, or the cells with one candidate."""
    status: Tensor
    """uint8 [B], to compare with `Status`."""
    guesses: Tensor | None = None
    """long [B]: branches of the exact search, not counting the clause learner's."""
    unique: Tensor | None = None
    """bool [B], with `check_unique`: proved to have exactly one solution."""
    rounds: Tensor | None = None
    """long [B]: rounds that a probabilistic method ran."""
    beliefs: Tensor | None = None
    """[B, N, N, N], with `beliefs`: the probability of each digit in each cell."""
    unsatisfied: Tensor | None = None
    """uint8 [B, rounds], with `history`: units that the decoded grid breaks after each round."""
    finished: Tensor | None = None
    """bool [B], with `finish`: handed on to the exact solver."""
    overruled: Tensor | None = None
    """bool [B, N, N], for soft clues: the cells in which the solution does not have the most probable digit."""

    @property
    def solved(self) -> Tensor:
        """bool [B]."""
        return self.status == Status.SOLVED


def concatenate(parts: list[Result]) -> Result:
    if len(parts) == 1:
        return parts[0]
    names = [field.name for field in fields(Result) if getattr(parts[0], field.name) is not None]
    return Result(**{name: torch.cat([getattr(part, name) for part in parts]) for name in names})


def reordered(result: Result, positions: Tensor | slice) -> Result:
    return Result(**{name: value[positions] for name, value in vars(result).items() if value is not None})
