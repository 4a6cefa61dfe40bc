"""Choosing among grids by what solving makes of each."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.puzzle import Candidate, Shape, chances, score
from pgm_torch.jigsaw.restoring.agreement import make_one_picture
from pgm_torch.jigsaw.restoring.attempts import Attempt, Request, attempt, attempt_by_method
from pgm_torch.jigsaw.restoring.cutting import pieces_to_match
from pgm_torch.jigsaw.restoring.judging import chance_of_being_right, describe_solved
from pgm_torch.jigsaw.restoring.remainder import extended_grid, without_unmoved_strips
from pgm_torch.jigsaw.restoring.restored import LEAST_CONFIDENCE
from pgm_torch.jigsaw.seams import Smoothness

_MOST_GRIDS = 5
_MOST_PIECES_IN_ALL = 600
# A grid with more pieces, or with more pixels along its pieces' sides, takes over a second to solve.
_MANY_PIECES = 400
_MANY_EDGE_PIXELS = 200_000
# A result is convincing if it needs no warning, or if its grid has this score, so that any doubt is the solver's.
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
# Solving cannot make up for lines that score less than this.
_HOPELESS = -6.0
# In mean log jump: seams with less excess than this are smooth already.
_LEAST_EXCESS = 0.15
# A grid other than the user's must be better by so many nats.
_CLEARLY_BETTER = 3.0
# In mean log jump: a larger board is as smooth as the chosen one if it is rougher by less than this.
_AS_SMOOTH = 0.1
# A second board counts if it has this share of the first one's area, and this share of it lies outside the first.
_LEAST_SECOND_BOARD = 0.5
_LEAST_OUTSIDE = 0.5


class Trial(NamedTuple):
    candidate: Candidate
    attempt: Attempt
    score: float
    """The log odds that the picture was scrambled on this grid, against its not being scrambled."""
    has_second_board: bool = False

    @property
    def is_scrambled(self) -> bool:
        return self.score > 0

    def is_as_smooth_as(self, other: "Trial") -> bool:
        return self.is_scrambled and self.attempt.after.excess < other.attempt.after.excess + _AS_SMOOTH

    def completes(self, other: "Trial") -> bool:
        """Whether its board holds the other's pieces and more of the picture. A blank margin is no more of it."""
        is_close = self.score > other.score - _CLOSE
        adds_no_blanks = self.attempt.after.blank_share <= other.attempt.after.blank_share
        is_as_good = is_close and adds_no_blanks and self.is_as_smooth_as(other)
        return is_as_good and other.candidate.is_part_of(self.candidate)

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


def worth_solving(image: Tensor, candidates: list[Candidate]) -> list[Candidate]:
    """Where the lines alone speak against a grid, it must be quick to solve, and have something to mend."""
    kept = []
    for candidate in candidates[:_MOST_GRIDS]:
        is_possible = candidate.score > _HOPELESS and _is_quick(candidate)
        if candidate.score > 0 or (is_possible and _has_rough_seams(image, candidate)):
            kept.append(candidate)
    return kept


class Trials:
    """The grids on which a uint8 image [3, H, W] has been solved. With `keeps_shape`, a board has its grid's shape."""

    def __init__(self, image: Tensor, request: Request, keeps_shape: bool) -> None:
        self._image = image
        self._request = request
        self._keeps_shape = keeps_shape
        self.made: list[Trial] = []

    def _arguments(self, candidate: Candidate) -> tuple[Tensor, int, Shape, Request]:
        shape = candidate.grid.shape
        request = replace(self._request, shape=shape) if self._keeps_shape else self._request
        return *pieces_to_match(self._image, candidate), shape, request

    def _solve(self, candidate: Candidate) -> Trial:
        pieces, distance, shape, request = self._arguments(candidate)
        tried = attempt(pieces, distance, shape, request.by_auto)
        return Trial(candidate, tried, float(score("solved", describe_solved(candidate, tried))))

    @property
    def _best(self) -> Trial:
        return max(self.made, key=lambda trial: trial.score)

    @property
    def _is_convincing(self) -> bool:
        return self._best.score > _SURE_GRID or self.confidence(self._best) >= LEAST_CONFIDENCE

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
        if pieces > _MOST_PIECES_IN_ALL:
            return behind < _CLOSE and not self._best.is_scrambled
        return behind < _WITHIN_REACH

    def best_of(self, candidates: list[Candidate], may_stop_early: bool = True) -> Trial:
        """Solve the candidates, which come with the best first, for as long as another might win."""
        for candidate in track_progress(candidates[:_MOST_GRIDS], "trying grids"):
            if not self.made or self._is_worth_a_trial(candidate, may_stop_early):
                self.made.append(self._solve(candidate))
        # An outline spoils the solving more than the lines, so the grid with the best lines is retried too.
        for candidate in dict.fromkeys([self._best.candidate, candidates[0]]):
            self._retry_without_rims(candidate)
        return self._best

    def _retry_without_rims(self, candidate: Candidate) -> None:
        if prod(candidate.grid.shape) > _MOST_TILES_OF_A_GAME or min(candidate.grid.shape) == 1:
            return
        for rim in _EXTRA_RIMS:
            if not self._is_convincing and rim <= _WIDEST_RIM * min(candidate.grid.piece_size):
                self.made.append(self._solve(candidate._replace(extra_rim=rim)))

    def clearly_better(self, told: Trial, rival: Candidate) -> Trial:
        """The rival's trial, if it is clearly better than that of the grid that the user described."""
        if rival.score < told.candidate.score:
            return told
        other = self._solve(rival)
        if other.score < max(told.score, 0) + _CLEARLY_BETTER:
            return told
        self.made.append(other)
        return other

    def with_surroundings(self, chosen: Trial, candidates: list[Candidate]) -> Trial:
        """If the picture goes on round the chosen board, its other tiles are solved too. What is left is flagged."""
        chosen = self._without_strips(self._whole_board(chosen))
        grid = chosen.candidate.grid
        if not any(chosen.candidate.clipped):
            grid = extended_grid(self._image, chosen.candidate, chosen.attempt.result.boards[0])
        if grid == chosen.candidate.grid:
            return chosen._replace(has_second_board=self._is_scrambled_elsewhere(chosen, candidates))
        if prod(grid.shape) <= _MOST_PIECES_IN_ALL:
            larger = self._solve(chosen.candidate._replace(grid=grid))
            if larger.is_as_smooth_as(chosen):
                self.made = [larger]
                return larger
        return chosen._replace(has_second_board=True)

    def _whole_board(self, chosen: Trial) -> Trial:
        for trial in self.made:
            if trial.completes(chosen):
                self.made = [other for other in self.made if not other.candidate.is_part_of(trial.candidate)]
                return trial
        return chosen

    def _without_strips(self, chosen: Trial) -> Trial:
        smaller = without_unmoved_strips(chosen.candidate, chosen.attempt.result.boards[0])
        if smaller == chosen.candidate:
            return chosen
        trial = self._solve(smaller)
        if not trial.is_scrambled:
            return chosen
        self.made.append(trial)
        return trial

    def _is_scrambled_elsewhere(self, chosen: Trial, candidates: list[Candidate]) -> bool:
        """Whether the picture was also scrambled on one of the grids that lie mostly outside the chosen board."""
        board = chosen.candidate.frame
        for candidate in candidates:
            area = candidate.frame.area
            is_apart = area - board.overlap(candidate.frame) > _LEAST_OUTSIDE * area
            if candidate.score > 0 and is_apart and area > _LEAST_SECOND_BOARD * board.area:
                return self._solve(candidate).is_scrambled
        return False

    def by_method(self, trial: Trial) -> Trial:
        """Solved by the method that was asked for."""
        if self._request.method == "auto":
            return trial
        return trial._replace(attempt=attempt_by_method(trial.attempt, *self._arguments(trial.candidate)))
