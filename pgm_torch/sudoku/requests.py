"""Puzzles with a wanted number of clues and difficulty.

A *descent* is one full grid from which clues were removed, one by one, until none could go. Every puzzle on the way
has one solution, and is no easier than the one before. So those that meet a request are a stretch of the descent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_choice, check_integer
from pgm_torch.common.progress import task
from pgm_torch.sudoku.geometry import Shape
from pgm_torch.sudoku.rating import Difficulty, is_decided_by

# A request is refused if fewer than `_FEWEST_FINDS` of the first so many descents meet it, which take a few seconds.
# Grids above 9x9 are far slower, and get fewer tries.
_TRIAL_DESCENTS = 1 << 13
_FEWEST_TRIAL_DESCENTS = 16
_FEWEST_FINDS = 4
_FEWEST_DESCENTS_AT_ONCE = 16
# It is also refused if the whole job would take more than this many trials, and as many descents for each puzzle.
_MOST_EFFORT = 64
# Above 9x9, the trial shrinks by this power of the grid's side.
_POWER_OF_SIZE = 8


class Descents(NamedTuple):
    grids: Tensor
    """uint8 [B, N, N]."""
    leaves_at: Tensor
    """[B, N, N]: a cell is a clue in the puzzles that have at least this many clues."""
    fewest: Tensor
    """long [B]: the clues of the last puzzle."""

    @classmethod
    def of(cls, grids: Tensor, order: Tensor, last_puzzles: Tensor) -> "Descents":
        """`order` [B, N * N] is the order in which cells were tried."""
        was_removed = last_puzzles.flatten(1).gather(1, order.long()) == 0
        clues_before = order.shape[1] + 1 - was_removed.cumsum(1)
        leaves_at = torch.zeros_like(clues_before).scatter_(1, order.long(), clues_before.where(was_removed, 0))
        return cls(grids, leaves_at.view(grids.shape), (~was_removed).sum(1))

    def with_clues(self, counts: Tensor) -> Tensor:
        return self.grids.where(self.leaves_at <= counts[:, None, None], 0)

    def fewest_clues_for(self, level: int, shape: Shape) -> Tensor:
        """long [B]: the fewest with which a puzzle is no harder than `level`, by bisection."""
        area = shape.size**2
        if level < Difficulty.NAKED:
            return torch.full_like(self.fewest, area + 1)
        if level == Difficulty.GUESSING:
            return self.fewest
        low = self.fewest
        high = torch.full_like(self.fewest, area)
        for _ in range(area.bit_length()):
            middle = (low + high) // 2
            is_enough = is_decided_by(Difficulty(level), self.with_clues(middle), shape)
            low = low.where(is_enough, middle + 1)
            high = middle.where(is_enough, high)
        return high

    def stretch(self, difficulty: Difficulty | None, shape: Shape) -> tuple[Tensor, Tensor]:
        """The fewest and the most clues [B] of the puzzles of a difficulty. With none, the first is the larger."""
        if difficulty is None:
            return self.fewest, torch.full_like(self.fewest, shape.size**2)
        return self.fewest_clues_for(difficulty, shape), self.fewest_clues_for(difficulty - 1, shape) - 1


def _clue_range(clues: Any, area: int) -> tuple[int, int]:
    if isinstance(clues, range) and clues.step == 1:
        clues = clues.start, clues.stop - 1
    if not isinstance(clues, tuple | list | range):
        clues = clues, clues
    if isinstance(clues, range) or len(clues) != 2:
        raise InputError(f"clues must be a number, a pair (fewest, most) or a range with a step of 1; got {clues!r}")
    check_integer("clues", clues[0], 0, area)
    check_integer("the most clues", clues[1], clues[0], area)
    return int(clues[0]), int(clues[1])


def _as_difficulty(difficulty: Any) -> Difficulty:
    if isinstance(difficulty, Integral):
        check_integer("difficulty", difficulty, min(Difficulty), max(Difficulty))
        return Difficulty(int(difficulty))
    check_choice("difficulty", difficulty, [level.name.lower() for level in Difficulty])
    return Difficulty[difficulty.upper()]


@dataclass(frozen=True)
class Request:
    shape: Shape
    clues: tuple[int, int] | None
    """The fewest and the most."""
    difficulty: Difficulty | None

    @classmethod
    def of(cls, shape: Shape, clues: Any, difficulty: Any) -> "Request":
        counts = None if clues is None else _clue_range(clues, shape.size**2)
        return cls(shape, counts, None if difficulty is None else _as_difficulty(difficulty))

    def puzzles_from(self, descents: Descents, random: np.random.Generator) -> Tensor:
        """One puzzle from each descent that has any to meet the request: the nearest to a random number of clues."""
        fewest, most = descents.stretch(self.difficulty, self.shape)
        wanted = fewest
        if self.clues is not None:
            fewest = fewest.clamp(min=self.clues[0])
            most = most.clamp(max=self.clues[1])
            wanted = torch.from_numpy(random.integers(*self.clues, len(fewest), endpoint=True)).to(fewest.device)
        return descents.with_clues(wanted.clamp(fewest, most))[fewest <= most]

    def refusal(self, descents: Descents, found: int, needed: float) -> InputError:
        """It says what these descents do offer, often enough to be safe to ask for."""
        offers = []
        counts = torch.arange(self.shape.size**2 + 1, device=descents.fewest.device)[:, None]
        for level in Difficulty:
            fewest, most = descents.stretch(level, self.shape)
            finds = ((fewest <= counts) & (counts <= most)).sum(1)
            common = (finds >= min(2 * needed, len(fewest))).nonzero()[:, 0].tolist()
            if common:
                offers.append(f"difficulty {level.name.lower()!r} with {common[0]} to {common[-1]} clues")
        return InputError(
            f"only {found} of {len(descents.grids):,} random {self.shape.size}x{self.shape.size} grids gave a puzzle "
            f"with such clues and difficulty, which is too few. You can have {'; or '.join(offers)}"
        )


def generate_to_request(
    count: int, request: Request, random: np.random.Generator, descend: Callable[[int], Descents]
) -> Tensor:
    """`descend` makes so many new descents."""
    relative_speed = min(1, 9 / request.shape.size) ** _POWER_OF_SIZE
    trial = max(_FEWEST_TRIAL_DESCENTS, int(_TRIAL_DESCENTS * relative_speed))
    needed = max(min(count, _FEWEST_FINDS), count * trial / (_MOST_EFFORT * (trial + count)))
    parts = [descend(0).grids]
    first_descents = []
    tried = 0
    with task("puzzles", count) as progress:
        while progress.done < count:
            expected_tries = ceil((count - progress.done) * (tried + 1) / (progress.done + 1))
            descents = descend(min(max(expected_tries, _FEWEST_DESCENTS_AT_ONCE), trial - tried % trial))
            parts.append(request.puzzles_from(descents, random))
            if tried < trial:
                first_descents.append(descents)
            tried += len(descents.grids)
            progress.done += len(parts[-1])
            if tried == trial and progress.done < needed:
                raise request.refusal(Descents(*map(torch.cat, zip(*first_descents))), progress.done, needed)
    return torch.cat(parts)[:count]
