"""What every solver asks about a bag of pieces: the cost of any seam, and each side's best matches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, beside, turn_variants
from pgm_torch.kernels.cpu.jigsaw.seams import Costs, Lists, pair_costs

CANDIDATES = 24
# What having a seam at all is worth, in nats, so that a poor neighbour beats none.
SEAM_WORTH = 8.0
# In nats. It stands for an impossible seam, and keeps sums finite.
WORST_SCORE = -1e4


@dataclass(frozen=True)
class Seams:
    """Costs are in nats. Arrays are on the host, where the growth kernel runs."""

    count: int
    costs: Costs
    candidates: np.ndarray
    """int32 [4, V, K]: each side's cheapest neighbours, best first."""
    candidate_costs: np.ndarray
    table: Tensor | None = None
    """[2, V, V] on the pieces' device, for right and down, if it is kept."""
    are_faint: bool = False
    """The measure is one for damaged pieces, so a longer search pays, and its chances need calibrating."""
    highest_standard: float = np.inf
    """A seam that costs more is poor, even if its sides have no better one."""

    @property
    def variants(self) -> int:
        return self.candidates.shape[1]

    @property
    def rotations(self) -> bool:
        return self.variants > self.count

    @cached_property
    def standards(self) -> np.ndarray:
        """The cost of each side's second-best match, against which its matches are judged: [4, V]."""
        return self.candidate_costs[..., min(1, self.candidates.shape[2] - 1)].clip(max=self.highest_standard).copy()

    def scores(self, direction: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """[N, K]: how far first [N] with each of second [N, K] beats the standards. 0 for a variant of -1."""
        first = np.ascontiguousarray(first, np.int32)
        second = np.ascontiguousarray(second, np.int32)
        standards = (self.standards[direction, first][:, None] + self.standards[direction ^ 2, second]) / 2
        present = (first[:, None] >= 0) & (second >= 0)
        return np.where(present, standards, 0) - pair_costs(self.costs, direction, first, second)

    def score_table(self) -> Tensor:
        """[2, V, V]: `scores` of all pairs, for right and down."""
        assert self.table is not None
        standards = torch.from_numpy(self.standards / 2).to(self.table)
        return (standards[:2, :, None] + standards[2:, None, :]).sub_(self.table)

    def seam_scores(self, placement: np.ndarray) -> np.ndarray:
        """[2, rows, cols]: the seams to the right and below; NaN where there is none."""
        others = np.stack([beside(placement, direction) for direction in (RIGHT, DOWN)])
        scores = [
            self.scores(d, placement.ravel(), others[d].reshape(-1, 1)).reshape(placement.shape) for d in (RIGHT, DOWN)
        ]
        return np.where((placement >= 0) & (others >= 0), scores, np.nan)

    def fitness(self, placement: np.ndarray) -> float:
        return float(np.nansum(self.seam_scores(placement) + SEAM_WORTH))


def _as_side(right: Lists, side: int, count: int) -> Lists:
    """With rotations, any side is the right one of another variant."""
    owners = turn_variants(np.arange(4 * count), side, count)
    return Lists(turn_variants(right.variants[owners], -side, count), right.costs[owners])


def from_lists(lists: list[Lists], count: int, costs: Costs) -> Seams:
    """From lists [V, K] for each side, or with rotations for the right alone."""
    if len(lists) == 1:
        lists = [_as_side(lists[0], side, count) for side in range(4)]
    candidates, candidate_costs = map(np.stack, zip(*lists))
    return Seams(count, costs, candidates.astype(np.int32), candidate_costs)


def board_costs(table: Tensor, placements: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The sum of all seams of each of placements [..., rows, cols], under costs [2, V, V] for right and down."""
    table_rows = placements * table.shape[1]
    across = table[0].take(table_rows[..., :-1] + placements[..., 1:])
    down = table[1].take(table_rows[..., :-1, :] + placements[..., 1:, :])
    return across.sum((-2, -1), dtype=dtype) + down.sum((-2, -1), dtype=dtype)
