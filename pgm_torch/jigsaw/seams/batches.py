"""The seams of a batch of small puzzles: a table of all pairs for each, and loop consistency for all at once."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, beside, by_puzzle, edge_strips, mean_over_seams
from pgm_torch.jigsaw.seams.costs import WORST_SCORE, Seams
from pgm_torch.jigsaw.seams.loops import TRUST, LoopEvidence
from pgm_torch.jigsaw.seams.measures import adaptive, learned
from pgm_torch.jigsaw.seams.measures.given import GivenScores
from pgm_torch.jigsaw.seams.measures.table import FORMULAS, Measure, is_weights_file
from pgm_torch.jigsaw.seams.tables import costs_by_puzzle, right_and_down
from pgm_torch.kernels.cpu.jigsaw.seams import Costs

# Each side lists so many best matches for loop consistency. A small puzzle needs few.
_CANDIDATES = 10
_LEAST_JUMP = 2 / 255


class BatchSeams:
    """From costs [B, 2, V, V] for puzzles of `count` pieces. To loop consistency, all their pieces are one bag."""

    def __init__(self, table: Tensor, count: int, are_faint: bool) -> None:
        batch, _, variants, _ = table.shape
        self.count, self.are_faint = count, are_faint
        by_side = torch.cat([table, table.mT], 1)
        best = by_side.topk(min(_CANDIDATES, variants - variants // count), largest=False)
        standards = best.values[..., min(1, best.values.shape[-1] - 1)] / 2
        scores = (standards[..., None] + standards.roll(2, 1)[:, :, None]).sub_(by_side)
        self.scores = to_numpy(scores.clamp_(min=WORST_SCORE))
        """[B, 4, V, V], as `Seams.scores` gives them."""
        self._candidates = to_numpy(best.indices)

        def in_one_bag(lists: np.ndarray) -> np.ndarray:
            by_turn = lists.reshape(batch, 4, -1, count, lists.shape[-1]).transpose(1, 2, 0, 3, 4)
            return by_turn.reshape(4, batch * variants, -1)

        lists = in_one_bag(self._in_bag(self._candidates)).astype(np.int32), in_one_bag(to_numpy(best.values))
        self._evidence = LoopEvidence(Seams(batch * count, Costs(None, None), *lists, are_faint=are_faint))

    def _in_bag(self, variants: np.ndarray) -> np.ndarray:
        """Variants [B, ...] of each puzzle, as those of the one bag."""
        turns, pieces = np.divmod(variants, self.count)
        puzzles = np.arange(len(variants)).reshape(-1, *[1] * (variants.ndim - 1))
        return np.where(variants < 0, -1, (turns * len(variants) + puzzles) * self.count + pieces)

    def guides(self) -> np.ndarray:
        """[B, 4, V, V]: the scores, with the bonus of loop consistency."""
        batch, _, variants, width = self._candidates.shape
        chances = self._evidence.chances.reshape(4, -1, batch, self.count, width).transpose(2, 0, 1, 3, 4)
        bonuses = np.zeros_like(self.scores)
        np.put_along_axis(bonuses, self._candidates, TRUST * chances.reshape(batch, 4, variants, width), 3)
        return self.scores + bonuses

    def confidence(self, boards: np.ndarray) -> np.ndarray:
        """[B, 2, rows, cols] for the seams to the right and below on placements [B, rows, cols]."""
        return self._evidence.confidence(self._in_bag(boards)).swapaxes(0, 1)


def measure_batch(pieces: Tensor, rotations: bool, measure: Measure) -> BatchSeams:
    """Of pieces [B, P, 3, H, W]. Here "adaptive" is its recipes for clean pieces."""
    are_faint = True
    if isinstance(measure, GivenScores):
        tables = measure.costs(pieces, rotations)
    elif measure == "learned" or is_weights_file(measure):
        tables = costs_by_puzzle(learned.describe(pieces, rotations, None if measure == "learned" else measure))
    elif measure == "adaptive":
        tables, are_faint = costs_by_puzzle(adaptive.describe(pieces, rotations, adaptive.CLEAN)), False
    else:
        tables, are_faint = FORMULAS[measure].costs(pieces, rotations), False
    return BatchSeams(right_and_down(tables, pieces.shape[1]), pieces.shape[1], are_faint)


def _jump(first: Tensor, second: Tensor) -> Tensor:
    """[...]: the mean log difference between lines of colours [..., 3, K] from 0 to 1."""
    return ((first - second).abs_().sum(-2) + _LEAST_JUMP).log_().mean(-1)


def excess_jumps(pieces: Tensor, rotations: bool, boards: np.ndarray) -> np.ndarray:
    """[B]: how much more the colour jumps across the seams of placements [B, rows, cols] than just beside them.

    It is near 0 for clean pieces [B, P, 3, H, W] on their true board. Erosion and compression both raise it.
    """
    puzzles = torch.arange(len(pieces), device=pieces.device)[:, None]
    excesses = []
    for direction in (RIGHT, DOWN):
        facing = []
        neighbours = beside(boards, direction)
        for side, variants in ((direction, boards), (direction ^ 2, neighbours)):
            strips = by_puzzle(edge_strips(pieces.flatten(0, 1), side, 2, rotations), pieces.shape[:2])
            facing.append(strips[puzzles, torch.from_numpy(variants.reshape(len(boards), -1)).to(pieces.device)])
        inside = sum(_jump(strips[..., 0], strips[..., 1]) for strips in facing) / 2
        excess = to_numpy(_jump(facing[0][..., 0], facing[1][..., 0]) - inside)
        excesses.append(excess.reshape(boards.shape))
    return mean_over_seams(np.stack(excesses), boards)
