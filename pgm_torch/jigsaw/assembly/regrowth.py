"""The host's side of regrowth, which solves small puzzles by the batch, and any puzzle round its anchors."""

from functools import partial

import numpy as np
import torch

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.seams import SEAM_WORTH, WORST_SCORE, Seams
from pgm_torch.kernels.cpu.jigsaw.regrowth import Budget, search
from pgm_torch.kernels.cpu.threads import in_ranges

# A search ends after so many boards for each piece that are no better, or after placing so many pieces in all.
_PATIENCE = 1
_PATIENCE_IF_FAINT = 20
_LEAST_PATIENCE = 30
_MOST_PLACINGS = 300_000
_FEWEST_BOARDS = 100
_SOFTENING = 0.3


def regrow_boards(
    scores: np.ndarray, guides: np.ndarray, anchors: np.ndarray, count: int, boards: np.ndarray, seed: int,
    are_faint: bool,
) -> np.ndarray:  # fmt: skip
    """The best placements [B, rows, cols] that are found from `boards`, which may be empty.

    Growth follows `guides`, and boards are judged by `scores`, both [B, 4, V, V]. `anchors` holds the piece that each
    place must have, or -1.
    """
    boards = boards.astype(np.int64, order="C")
    gains, pinned = scores + np.float32(SEAM_WORTH), anchors.astype(np.int64, order="C")
    stages = [(guides, _PATIENCE)]
    if are_faint:  # Closed loops and clear leads may then mislead, so a longer search follows that trusts neither.
        stages.append((scores * np.float32(_SOFTENING), _PATIENCE_IF_FAINT))
    for guide, patience in stages:
        budget = Budget(max(count * patience, _LEAST_PATIENCE), max(_FEWEST_BOARDS, _MOST_PLACINGS // count))
        work = partial(search, gains, guide + np.float32(SEAM_WORTH), pinned, count, budget, seed, boards)
        in_ranges(work, len(boards), scores[0].size * count, torch.get_num_threads(), unit=1)
    return boards


def scores_by_side(seams: Seams) -> np.ndarray:
    """[4, V, V]."""
    table = seams.score_table().clamp_(min=WORST_SCORE)
    return to_numpy(torch.cat([table, table.mT]))


def nearby_boards(scores: np.ndarray, count: int, placement: np.ndarray, number: int) -> np.ndarray:
    """So many placements [N, rows, cols] that fit well under `scores` [4, V, V], most with a part of `placement`."""
    gains = scores[None] + np.float32(SEAM_WORTH)
    boards = placement.astype(np.int64, order="C")[None]
    budget = Budget(number, number)
    return search(gains, gains, np.full_like(boards, -1), count, budget, 0, boards, 0, 1, kept=number)
