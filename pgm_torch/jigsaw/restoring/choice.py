"""Choosing among grids by what solving makes of each."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

from torch import Tensor

from pgm_torch.common.progress import tracked
from pgm_torch.jigsaw.puzzle import Candidate, Shape, chances, score
from pgm_torch.jigsaw.restoring.attempts import Attempt, Request, attempt, attempt_by_method
from pgm_torch.jigsaw.restoring.cutting import pieces_to_match
from pgm_torch.jigsaw.restoring.judging import chance_of_being_right, describe_solved

_MOST_GRIDS, _MOST_PIECES_IN_ALL = 5, 600
# A grid with more pieces takes about a second to solve.
_MANY_PIECES = 400
# A grid is solved if the score of its lines is within so many nats of the best: the first while a result is convincing,
# which is to have this chance of being right, and the second while none is.
_CLOSE, _WITHIN_REACH, _CONVINCING = 2.5, 6.0, 0.85
# The tiles of a game may have outlines. So if no result is convincing, a small board is solved again without these
# extra rims, in pixels, as far as they are within this share of a tile.
_MOST_TILES_OF_A_GAME, _EXTRA_RIMS, _WIDEST_RIM = 100, (2, 5), 0.07
# Solving cannot make up for lines that score less than this.
_HOPELESS = -6.0
# A grid other than the user's must be better by so many nats.
_CLEARLY_BETTER = 3.0
# A second board counts if it has this share of the first one's area, and this share of it lies outside the first.
_LEAST_SECOND_BOARD, _LEAST_OUTSIDE = 0.5, 0.5


class Trial(NamedTuple):
    candidate: Candidate
    attempt: Attempt
    score: float
    """The log odds that the picture was scrambled on this grid, against its not being scrambled."""
    has_second_board: bool = False

    @property
    def is_scrambled(self) -> bool:
        return self.score > 0


def worth_solving(candidates: list[Candidate]) -> list[Candidate]:
    """A grid of many pieces is slow to solve, and has so many lines that they would be clear if it were true."""

    def lowest_score(candidate: Candidate) -> float:
        return 0 if prod(candidate.grid.shape) > _MANY_PIECES else _HOPELESS

    return [candidate for candidate in candidates if candidate.score > lowest_score(candidate)]


class Trials:
    """The grids on which a uint8 image [3, H, W] has been solved. With `keeps_shape`, a board has its grid's shape."""

    def __init__(self, image: Tensor, request: Request, keeps_shape: bool) -> None:
        self._image, self._request, self._keeps_shape = image, request, keeps_shape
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
        return self.confidence(self._best) > _CONVINCING

    def grid_chance(self, trial: Trial) -> float:
        """That its board is the true one. Grids of one shape that cover much the same area share their chances."""
        of_trials = chances([other.score for other in self.made], may_all_be_wrong=True)
        return float(of_trials[[trial.candidate.is_like(other.candidate) for other in self.made]].sum())

    def confidence(self, trial: Trial) -> float:
        return chance_of_being_right(trial.attempt, self.grid_chance(trial), trial.candidate)

    def _is_worth_a_trial(self, candidate: Candidate, may_stop_early: bool) -> bool:
        behind = self.made[0].candidate.score - candidate.score
        if may_stop_early and self._is_convincing:
            return behind < _CLOSE and not candidate.is_like(self._best.candidate)
        pieces = prod(candidate.grid.shape) + sum(prod(trial.candidate.grid.shape) for trial in self.made)
        if pieces > _MOST_PIECES_IN_ALL:
            return behind < _CLOSE and not self._best.is_scrambled
        return behind < _WITHIN_REACH

    def best_of(self, candidates: list[Candidate], may_stop_early: bool = True) -> Trial:
        """Solve the candidates, which come with the best first, for as long as another might win."""
        for candidate in tracked(candidates[:_MOST_GRIDS], "trying grids"):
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

    def is_scrambled_elsewhere(self, chosen: Trial, candidates: list[Candidate]) -> bool:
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
