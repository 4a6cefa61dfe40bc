"""What a sudoku solver returns."""

from dataclasses import dataclass, fields
from enum import IntEnum

import torch
from torch import Tensor


class Status(IntEnum):
    """What became of a puzzle.

    Attributes:
        SOLVED: The grid keeps the clues and the rules.
        INVALID: The clues clash: a row, column, box or cage holds a digit twice.
        UNSOLVABLE: The clues do not clash, but it is proved that no grid completes them. With `proper`, it is proved
            that no reading of them has just one solution.
        GAVE_UP: A probabilistic method failed, or the exact search ran out of guesses.
    """

    SOLVED = 0
    INVALID = 1
    UNSOLVABLE = 2
    GAVE_UP = 3


@dataclass(frozen=True)
class Result:
    """The outcome for each of B puzzles of side N. A field that was not asked for, or that the method lacks, is None.

    Attributes:
        grids: uint8 `[B, N, N]`. The solution where there is one. Otherwise the clues or, for pencilmarks, the cells
            that have one candidate.
        status: uint8 `[B]`, to compare with `Status`.
        guesses: long `[B]`. How many guesses the exact search made, not counting those of the clause-learning solver.
        unique: bool `[B]`, with `check_unique`. Whether the puzzle is proved to have exactly one solution.
        rounds: long `[B]`. How many rounds a probabilistic method ran.
        beliefs: `[B, N, N, N]`, with `beliefs`. The estimated probability of each digit in each cell.
        unsatisfied: uint8 `[B, rounds]`, with `history`. How many units and cages are broken after each round.
        finished: bool `[B]`, with `finish`. Whether the puzzle was handed on to the exact search.
        overruled: bool `[B, N, N]`, for soft clues. The cells in which the solution does not have the likeliest digit.
    """

    grids: Tensor
    status: Tensor
    guesses: Tensor | None = None
    unique: Tensor | None = None
    rounds: Tensor | None = None
    beliefs: Tensor | None = None
    unsatisfied: Tensor | None = None
    finished: Tensor | None = None
    overruled: Tensor | None = None

    @property
    def solved(self) -> Tensor:
        """bool `[B]`. Whether each puzzle was solved."""
        return self.status == Status.SOLVED


def concatenate(parts: list[Result]) -> Result:
    if len(parts) == 1:
        return parts[0]
    names = [field.name for field in fields(Result) if getattr(parts[0], field.name) is not None]
    return Result(**{name: torch.cat([getattr(part, name) for part in parts]) for name in names})


def reorder_result(result: Result, positions: Tensor | slice) -> Result:
    return Result(**{name: value[positions] for name, value in vars(result).items() if value is not None})
