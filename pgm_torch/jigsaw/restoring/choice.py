"""Choosing among grids by what solving makes of each."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.puzzle import MOST_GRIDS_SOLVED, Candidate, Shape, chances, score
from pgm_torch.jigsaw.restoring.agreement import make_one_picture
from pgm_torch.jigsaw.restoring.attempts import Attempt, Request, attempt, attempt_by_method
from pgm_torch.jigsaw.restoring.cutting import pieces_to_match
from pgm_torch.jigsaw.restoring.judging import chance_of_being_right, describe_solved
from pgm_torch.jigsaw.restoring.restored import LEAST_CONFIDENCE
from pgm_torch.jigsaw.seams import Smoothness

MOST_PIECES_IN_ALL = 600
"""Once so many pieces have been solved, only a close rival is worth another wait."""
# A grid with more pieces, or with more pixels along its pieces' sides, takes over a second to solve.
_MANY_PIECES = 400
_MANY_EDGE_PIXELS = 200_000
# A result is convincing if it needs no warning. Where other grids are slow to try, it is enough for its own to have
# this score, so that any doubt is the solver's.
_SURE_GRID = 8.5
# A grid is solved if its lines score within so many nats of the best: while a result is convincing, and while none is.
_CLOSE = 2.0
_WITHIN_REACH = 6.0
# So few tiles of a larger board may make a picture by chance, so the larger board is always solved too.
_MOST_TILES_THAT_FIT_BY_CHANCE = 9
# The tiles of a game may have outlines. So if no result is convincing, a small board is solved again without these
# extra rims, in pixels, as far as they are within this share of a tile.
_MOST_TILES_OF_A_GAME = 100
_EXTRA_RIMS = (2, 5)
_WIDEST_RIM = 0.07
# So is a convincing board, if more than this share of its seams is rough.
_ROUGH_SHARE_OF_OUTLINES = 0.3
# Solving cannot make up for lines that score less than this.
_HOPELESS = -6.0
# Solving so many pieces is a long wait, as for the squares behind a transparent picture. Their lines must score more.
_VERY_MANY_PIECES = 1000
_LOWEST_SCORE_FOR_VERY_MANY = 4.0
# In mean log jump: seams with less excess than this are smooth already.
_LEAST_EXCESS = 0.15
# A grid other than the user's must be better by so many nats.
_CLEARLY_BETTER = 3.0


class Trial(NamedTuple):
    candidate: Candidate
    attempt: Attempt
    score: float
    """The log odds that the picture was scrambled on this grid, against its not being scrambled."""
    has_second_board: bool = False

    @property
    def is_scrambled(self) -> bool:
        return self.score > 0 and self.attempt.has_moved

    def agrees_with(self, other: "Trial") -> bool:
        """Whether both have nearly the same pieces, or make the same picture of different ones."""
        if self.candidate.is_like(other.candidate):
            return True
        board = self.attempt.result.boards[0]
        other_board = other.attempt.result.boards[0]
        return make_one_picture(self.candidate.grid, board, other.candidate.grid, other_board)


def _is_quick(candidate: Candidate) -> bool:
    pieces = prod(candidate.grid.shape)
    return pieces <= _MANY_PIECES and 2 * pieces * sum(candidate.grid.piece_size) <= _MANY_EDGE_PIXELS


def _has_rough_seams(image: Tensor, candidate: Candidate) -> bool:
    pieces, distance = pieces_to_match(image, candidate)
    as_they_lie = np.arange(len(pieces)).reshape(candidate.grid.shape)
    return Smoothness(pieces, False, distance).totals([as_they_lie]).excess > _LEAST_EXCESS


def _is_worth_solving(image: Tensor, candidate: Candidate) -> bool:
    """Where the lines alone speak against a grid, it must be quick to solve, and have something to mend."""
    if prod(candidate.grid.shape) > _VERY_MANY_PIECES:
        return candidate.score > _LOWEST_SCORE_FOR_VERY_MANY
    if candidate.score > 0:
        return True
    return candidate.score > _HOPELESS and _is_quick(candidate) and _has_rough_seams(image, candidate)


def worth_solving(image: Tensor, candidates: list[Candidate]) -> list[Candidate]:
    return [candidate for candidate in candidates[:MOST_GRIDS_SOLVED] if _is_worth_solving(image, candidate)]


class Trials:
    """The grids on which a uint8 image [3, H, W] has been solved. With `keeps_shape`, a board has its grid's shape."""

    def __init__(self, image: Tensor, request: Request, keeps_shape: bool) -> None:
        self.image = image
        self._request = request
        self._keeps_shape = keeps_shape
        self.made: list[Trial] = []

    def _arguments(self, candidate: Candidate) -> tuple[Tensor, int, Shape, Request]:
        shape = candidate.grid.shape
        request = replace(self._request, shape=shape) if self._keeps_shape else self._request
        return *pieces_to_match(self.image, candidate), shape, request

    def solve(self, candidate: Candidate) -> Trial:
        """The trial is not yet among those that are `made`."""
        pieces, distance, shape, request = self._arguments(candidate)
        tried = attempt(pieces, distance, shape, request.by_auto)
        return Trial(candidate, tried, float(score("solved", describe_solved(candidate, tried))))

    @property
    def _best(self) -> Trial:
        return max(self.made, key=lambda trial: trial.score)

    @property
    def _is_convincing(self) -> bool:
        best = self._best
        if prod(best.candidate.grid.shape) > _MOST_TILES_OF_A_GAME and best.score > _SURE_GRID:
            return True
        return self.confidence(best) >= LEAST_CONFIDENCE

    @property
    def _may_have_rims(self) -> bool:
        """Two outlines meet perfectly, so a wrong board may look convincing. Its other seams are rough, though."""
        return not self._is_convincing or self._best.attempt.after.rough_share > _ROUGH_SHARE_OF_OUTLINES

    def grid_chance(self, trial: Trial) -> float:
        """That its grid is a right one. Trials that agree share their chances."""
        of_trials = chances([other.score for other in self.made], may_all_be_wrong=True)
        return float(of_trials[[trial.agrees_with(other) for other in self.made]].sum())

    def confidence(self, trial: Trial) -> float:
        return chance_of_being_right(trial.attempt, self.grid_chance(trial), trial.candidate)

    def _may_be_a_part(self) -> bool:
        """Whether the best board so far may be only a part of the true one."""
        pieces = prod(self._best.candidate.grid.shape)
        if pieces <= _MOST_TILES_THAT_FIT_BY_CHANCE:
            return True
        return pieces <= _MOST_TILES_OF_A_GAME and self.confidence(self._best) < LEAST_CONFIDENCE

    def _is_worth_a_trial(self, candidate: Candidate, may_stop_early: bool) -> bool:
        behind = self.made[0].candidate.score - candidate.score
        best = self._best.candidate
        if best.is_part_of(candidate) and self._may_be_a_part():
            return behind < _WITHIN_REACH
        if may_stop_early and self._is_convincing:
            return behind < _CLOSE and not candidate.is_like(best)
        pieces = prod(candidate.grid.shape) + sum(prod(trial.candidate.grid.shape) for trial in self.made)
        if pieces > MOST_PIECES_IN_ALL:
            return behind < _CLOSE and not self._best.is_scrambled
        return behind < _WITHIN_REACH

    def best_of(self, candidates: list[Candidate], may_stop_early: bool = True) -> Trial:
        """Solve the candidates, which come with the best first, for as long as another might win."""
        for candidate in track_progress(candidates[:MOST_GRIDS_SOLVED], "trying grids"):
            if not self.made or self._is_worth_a_trial(candidate, may_stop_early):
                self.made.append(self.solve(candidate))
        # An outline spoils the solving more than the lines, so the grid with the best lines is retried too.
        for candidate in dict.fromkeys([self._best.candidate, candidates[0]]):
            self._retry_without_rims(candidate)
        return self._best

    def _retry_without_rims(self, candidate: Candidate) -> None:
        if prod(candidate.grid.shape) > _MOST_TILES_OF_A_GAME or min(candidate.grid.shape) == 1:
            return
        for rim in _EXTRA_RIMS:
            if self._may_have_rims and rim <= _WIDEST_RIM * min(candidate.grid.piece_size):
                self.made.append(self.solve(candidate._replace(extra_rim=rim)))

    def clearly_better(self, told: Trial, rival: Candidate) -> Trial:
        """The rival's trial, if it is clearly better than that of the grid that the user described."""
        if rival.score < told.candidate.score:
            return told
        other = self.solve(rival)
        if other.score < max(told.score, 0) + _CLEARLY_BETTER:
            return told
        self.made.append(other)
        return other

    def by_method(self, trial: Trial) -> Trial:
        """Solved by the method that was asked for."""
        if self._request.method == "auto":
            return trial
        return trial._replace(attempt=attempt_by_method(trial.attempt, *self._arguments(trial.candidate)))
