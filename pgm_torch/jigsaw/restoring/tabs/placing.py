"""Assembling pieces with tabs so that their flat sides face outward, and saying which places are sure."""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.api import mostly_upright, solve
from pgm_torch.jigsaw.puzzle import (
    DOWN,
    RIGHT,
    Result,
    Shape,
    beside,
    components,
    has_seams,
    mean_over_seams,
    to_board,
    to_placement,
    turn_variants,
)
from pgm_torch.jigsaw.restoring.attempts import Request
from pgm_torch.jigsaw.seams import SEAM_WORTH, GivenScores, LoopEvidence

# A seam is sure from this chance on, and a piece if so large a share of its seams are.
_SURE_SEAM = 0.7
_SURE_SHARE = 0.5
# Among fewer pieces, a false seam may have no rival, and may itself set the standard. So each piece needs two,
# unless flat sides close the board all round.
_FEWEST_TO_TRUST_ONE_SEAM = 30
_FEWEST_TO_TRUST_AT_ALL = 6
# In nats: how much worse than doubtful a seam may be, before its chance halves.
_LENIENCY = 8.0


class Placing(NamedTuple):
    result: Result
    is_sure: np.ndarray
    """bool [P]."""


def _faces_outward(placement: np.ndarray) -> np.ndarray:
    """bool [4, rows, cols]."""
    return np.array([beside(np.zeros_like(placement), side) < 0 for side in range(4)])


class _Judge:
    def __init__(self, scores: GivenScores, looks: Tensor, is_flat: np.ndarray) -> None:
        self._count = len(looks)
        self._seams = scores(looks, True, True)
        self._evidence = LoopEvidence(self._seams)
        assert self._seams.table is not None
        self._table = to_numpy(self._seams.table)
        self._is_flat = is_flat.T.ravel()

    def flats(self, placement: np.ndarray) -> np.ndarray:
        """bool [4, rows, cols]: whether each place's piece is flat in each direction."""
        return np.array([self._is_flat[turn_variants(placement, side, self._count)] for side in range(4)]) & (
            placement >= 0
        )

    def _costs(self, placement: np.ndarray) -> np.ndarray:
        costs = [self._table[side, placement, beside(placement, side)] for side in (RIGHT, DOWN)]
        return np.where(has_seams(placement), costs, 0)

    def _are_misframed(self, placement: np.ndarray) -> np.ndarray:
        """[rows, cols]: a flat side lies within the board."""
        return (self.flats(placement) & ~_faces_outward(placement)).any(0)

    def fitness(self, placement: np.ndarray) -> float:
        return -self._costs(placement).clip(max=_LENIENCY).sum() - SEAM_WORTH * self._are_misframed(placement).sum()

    def chances(self, placement: np.ndarray) -> np.ndarray:
        """[2, rows, cols]: that each seam both fits and has no rival."""
        return self._evidence.seam_chances(placement) / (1 + np.exp(self._costs(placement) - _LENIENCY))

    def are_sure(self, placement: np.ndarray) -> np.ndarray:
        """bool [rows, cols]: the largest region that sure seams hold together."""

        def by_piece(seams: np.ndarray) -> np.ndarray:
            return seams.sum(0) + np.roll(seams[0], 1, 1) + np.roll(seams[1], 1, 0)

        is_firm = self.chances(placement) > _SURE_SEAM
        is_framed = (self.flats(placement) == _faces_outward(placement)).all() and (placement >= 0).all()
        if not is_framed and self._count < _FEWEST_TO_TRUST_AT_ALL:
            return np.zeros(placement.shape, bool)
        fewest = 1 if is_framed or self._count >= _FEWEST_TO_TRUST_ONE_SEAM else 2
        is_held = by_piece(is_firm) >= (_SURE_SHARE * by_piece(has_seams(placement))).clip(fewest)
        if fewest > 1:
            is_held &= ~self._are_misframed(placement)
        labels = components(placement, is_firm & has_seams(np.where(is_held, placement, -1)))
        return is_held & (labels == np.bincount(labels[labels >= 0]).argmax())


def _shape_by_flats(flats: int, count: int) -> Shape:
    """The board that has so many places on its rim, and just enough in all."""
    half = max(round(flats / 2), ceil(2 * sqrt(count)))
    rows = ceil((half - sqrt(half**2 - 4 * count)) / 2)
    return rows, max(half - rows, ceil(count / rows))


def place(scores: GivenScores, looks: Tensor, is_flat: np.ndarray, request: Request) -> Placing:
    """For tiny pictures [P, 3, h, h] of the pieces, whose sides [P, 4] are flat or not."""
    count = len(looks)
    judge = _Judge(scores, looks, is_flat)

    def solved(shape: Shape | None) -> list[np.ndarray]:
        rotations = request.rotations is not False
        result = solve(looks, shape, request.method, rotations, request.puzzles, measure=scores, **request.options)
        return [to_placement(board, count) for board in result.boards]

    placements = solved(request.shape)
    if not request.shape and len(placements) == 1 and judge.are_sure(placements[0]).sum() < count:
        placements = max(placements, solved(_shape_by_flats(is_flat.sum(), count)), key=lambda p: judge.fitness(p[0]))
    if request.has_seams_alone:
        placements = [mostly_upright(placements[0], count)]
    is_sure = np.zeros(count, bool)
    boards, confidence = [], 0.0
    for placement in placements:
        chances = judge.chances(placement)
        is_sure[placement[judge.are_sure(placement)] % count] = True
        boards.append(to_board(placement, count, looks.device, chances))
        confidence += float(mean_over_seams(chances, placement) * (placement >= 0).sum() / count)
    return Placing(Result(tuple(boards), confidence), is_sure)
