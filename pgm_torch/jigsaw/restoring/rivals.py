"""Whether a small board is the only one that fits. A flat logo's parts may meet along blank lines, in any order."""

from itertools import product

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.assembly import nearby_boards, scores_by_side
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, Board, beside, edge_strips, has_seams, turn_pieces
from pgm_torch.jigsaw.seams import measure_seams

_FEWEST_PIECES = 4
_MOST_PIECES = 36
_RIVALS = 200
# A piece is seen as so many blocks on a side, without the outer ones, which may hold an outline.
_BLOCKS = 12
# In levels of 255: blocks that differ by less look alike.
_ALIKE = 16
# A rival is another picture if more than this share of its pieces look different.
_SHARE_CHANGED = 0.1
# In nats: the lead over a rival that multiplies the board's odds by e.
_LEAD = 2.0


def _subject(looks: np.ndarray, has_detail: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """The looks [rows, cols, F] of a board without its blank margins."""
    rows, cols = np.nonzero(has_detail[placement])
    return looks[placement[rows.min() : rows.max() + 1, cols.min() : cols.max() + 1]]


def _are_blank(pieces: Tensor) -> np.ndarray:
    """bool [4, P, P]. Blank edges of one colour fit in any order, so they say nothing, whatever lies behind them."""
    edges = [255 * to_numpy(edge_strips(pieces, side, 1, False))[..., 0] for side in range(4)]
    spreads = []
    for side in range(4):
        here, there = edges[side][:, None], edges[side ^ 2]
        spreads.append(np.maximum(here.max(-1), there.max(-1)) - np.minimum(here.min(-1), there.min(-1)))
    return np.array(spreads).max(-1) < _ALIKE


def _fitness(scores: np.ndarray, placement: np.ndarray) -> float:
    seams = [scores[side, placement, beside(placement, side)] for side in (RIGHT, DOWN)]
    return float(np.stack(seams)[has_seams(placement)].sum())


def chance_against_rivals(pieces: Tensor, board: Board) -> float:
    """That a board of uint8 pieces [P, 3, H, W] is right, and not the best other one that shows another picture."""
    is_placed = board.pieces >= 0
    count = int(is_placed.sum())
    if not _FEWEST_PIECES <= count <= _MOST_PIECES:
        return 1.0
    upright = turn_pieces(pieces[board.pieces[is_placed]], board.turns[is_placed])
    are_blank = _are_blank(upright)
    if not are_blank.any():
        return 1.0
    pooled = adaptive_avg_pool2d(upright.float(), _BLOCKS)[..., 1:-1, 1:-1].flatten(2)
    blocks = to_numpy(torch.cat([pooled, torch.zeros_like(pooled[:1])]))  # The last is a hole.
    looks, has_detail = blocks.reshape(count + 1, -1), np.ptp(blocks, axis=2).max(1) > _ALIKE
    if not has_detail.any():
        return 1.0
    own = np.full(is_placed.shape, -1)
    own[to_numpy(is_placed)] = np.arange(count)
    scores = scores_by_side(measure_seams(upright, False, "auto", tabled=True))
    scores[are_blank] = 0
    rolled = [np.roll(own, shift, (0, 1)) for shift in product(*map(range, own.shape))]
    rivals = np.unique([*rolled, *nearby_boards(scores, count, own, _RIVALS)], axis=0)
    subject = _subject(looks, has_detail, own)

    def is_another_picture(rival: np.ndarray) -> bool:
        other = _subject(looks, has_detail, rival)
        return other.shape != subject.shape or (abs(other - subject).max(2) > _ALIKE).sum() > _SHARE_CHANGED * count

    best = max((_fitness(scores, rival) for rival in rivals if is_another_picture(rival)), default=-np.inf)
    return float(expit((_fitness(scores, own) - best) / _LEAD))
