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

_MOST_GRIDS, _MOST_PIECES_IN_ALL = 5, 3000
# A grid is solved if the score of its lines is within so many nats of the best: the first while a result is convincing,
# which is to have this chance of being right, and the second while none is.
_CLOSE, _WITHIN_REACH, _CONVINCING = 3.0, 9.0, 0.9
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
    return [candidate for candidate in candidates if candidate.score > _HOPELESS]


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
        for trial in self.made:
            if trial.candidate == candidate:
                return trial
        pieces, distance, shape, request = self._arguments(candidate)
        tried = attempt(pieces, distance, shape, request.by_auto)
        return Trial(candidate, tried, float(score("solved", describe_solved(candidate, tried))))

    def grid_chance(self, trial: Trial) -> float:
        """That its board is the true one. Grids of one shape that cover much the same area share their chances."""
        of_trials = chances([other.score for other in self.made], may_all_be_wrong=True)
        return float(of_trials[[trial.candidate.is_like(other.candidate) for other in self.made]].sum())

    def confidence(self, trial: Trial) -> float:
        return chance_of_being_right(trial.attempt, self.grid_chance(trial), trial.candidate)

    def best_of(self, candidates: list[Candidate], may_stop_early: bool = True) -> Trial:
        """Solve the candidates, which come with the best first, for as long as another might win."""
        trials: list[Trial] = []
        for candidate in tracked(candidates[:_MOST_GRIDS], "trying grids"):
            if trials:
                best = max(trials, key=lambda trial: trial.score)
                is_convincing = may_stop_early and self.confidence(best) > _CONVINCING
                if candidate.score < candidates[0].score - (_CLOSE if is_convincing else _WITHIN_REACH):
                    break
                pieces = prod(candidate.grid.shape) + sum(prod(trial.candidate.grid.shape) for trial in trials)
                if pieces > _MOST_PIECES_IN_ALL and best.is_scrambled:
                    break
            trials.append(self._solve(candidate))
            if not any(trial is trials[-1] for trial in self.made):
                self.made.append(trials[-1])
        return max(trials, key=lambda trial: trial.score)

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
