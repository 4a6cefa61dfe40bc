"""Choosing among grids by what solving makes of each, and looking at what lies round the chosen board."""

from dataclasses import replace
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.api import may_be_turned
from pgm_torch.jigsaw.puzzle import Board, Shape
from pgm_torch.jigsaw.restoring.attempts import Attempt, Request, attempt, attempt_by_method, pieces_to_match
from pgm_torch.jigsaw.restoring.grid.candidates import MOST_GRIDS_SOLVED, Candidate
from pgm_torch.jigsaw.restoring.grid.geometry import Grid
from pgm_torch.jigsaw.restoring.pasting import extended_grid, without_unmoved_strips
from pgm_torch.jigsaw.restoring.restored import LEAST_CONFIDENCE, chance_of_being_right, describe_solved
from pgm_torch.jigsaw.seams import Smoothness, can_be_matched
from pgm_torch.jigsaw.weights import chances, score

# Boards agree if they move this share of the first one's pieces alike, to within so many pixels.
_AGREEING_SHARE = 0.9
_SAME_MOVE = 2
_MOST_PIECES_IN_ALL = 600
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
# The tiles of a game may have outlines or bevels. So if no result is convincing, a small board is solved again without
# these extra rims, in pixels, as far as they are within this share of a tile.
_MOST_TILES_OF_A_GAME = 100
_EXTRA_RIMS = (2, 5)
_WIDEST_RIM = 0.07
# Solving cannot make up for lines that score less than this.
_HOPELESS = -6.0
# Solving so many pieces is a long wait, as for the squares behind a transparent picture. Their lines must score more.
_VERY_MANY_PIECES = 1000
_LOWEST_SCORE_FOR_VERY_MANY = 4.0
# A grid of more pieces is only solved if a sample of them can be matched.
_MOST_PIECES_UNTRIED = 3000
# Colours repeat if they change by less than this share over two squares, of what they do over one.
_REPEATS = 0.4
_FEWEST_SQUARES_ON_A_SIDE = 6
_MOST_PIECES_ACROSS_A_SQUARE = 4
# In mean log jump: seams with less excess than this are smooth already.
_LEAST_EXCESS = 0.15
# A grid other than the user's must be better by so many nats.
_CLEARLY_BETTER = 3.0
# A larger grid is as likely as the chosen one if it scores less by under so many nats. Its board is as smooth if it is
# rougher by under this mean log jump.
_AS_LIKELY = 2.0
_AS_SMOOTH = 0.1
# A second board counts if it has this share of the first one's area, and this share of it lies outside the first.
_LEAST_SECOND_BOARD = 0.5
_LEAST_OUTSIDE = 0.5


def _moves(grid: Grid, board: Board, points: np.ndarray) -> np.ndarray:
    """[N, 2]: how far the board moves the pixels at `points` [N, 2]. NaN if they are in none of its upright pieces."""
    pieces = to_numpy(board.pieces)
    is_upright = (pieces >= 0) & (to_numpy(board.turns) == 0)
    places = np.full((*grid.shape, 2), np.nan)
    places[np.divmod(pieces[is_upright], grid.cols.count)] = np.argwhere(is_upright)
    cells = grid.cells_at(points)[0]
    is_inside = ((cells >= 0) & (cells < grid.shape)).all(1)
    moves = np.full(points.shape, np.nan)
    moves[is_inside] = grid.pixels_at(places[tuple(cells[is_inside].T)], 0) - grid.pixels_at(cells[is_inside], 0)
    return moves


def _make_one_picture(grid: Grid, board: Board, other_grid: Grid, other_board: Board) -> bool:
    middles = grid.pixels_at(np.argwhere(np.ones(grid.shape)), 0.5)
    differences = abs(_moves(grid, board, middles) - _moves(other_grid, other_board, middles))
    return bool((differences <= _SAME_MOVE).all(1).mean() >= _AGREEING_SHARE)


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
        return _make_one_picture(self.candidate.grid, board, other.candidate.grid, other_board)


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


def _is_chequered(pieces: Tensor, shape: Shape) -> bool:
    """Whether the pieces' colours repeat along both axes, as no scrambled picture's do."""
    if min(shape) < _FEWEST_SQUARES_ON_A_SIDE:
        return False
    colours = to_numpy(pieces.float().mean((2, 3))).reshape(*shape, -1)

    def repeats(lines: np.ndarray) -> bool:
        steps = range(1, min(len(lines) // 2, _MOST_PIECES_ACROSS_A_SQUARE) + 1)
        change = [abs(lines[step:] - lines[:-step]).mean() for step in range(1, len(lines))]
        return any(change[2 * step - 1] < _REPEATS * change[step - 1] for step in steps if 2 * step < len(lines))

    return repeats(colours) and repeats(colours.swapaxes(0, 1))


def _is_hopeless(image: Tensor, candidate: Candidate, tries_a_sample: bool) -> bool:
    pieces, _ = pieces_to_match(image, candidate)
    if _is_chequered(pieces, candidate.grid.shape):
        return True
    return tries_a_sample and not can_be_matched(pieces, may_be_turned(pieces))


def worth_solving(image: Tensor, candidates: list[Candidate]) -> list[Candidate]:
    """If a grid is hopeless, those that score less have only some of its lines, and are no better."""
    worthy: list[Candidate] = []
    has_sampled = False
    for candidate in candidates[:MOST_GRIDS_SOLVED]:
        if _is_worth_solving(image, candidate):
            shape = candidate.grid.shape
            tries_a_sample = not has_sampled and prod(shape) > _MOST_PIECES_UNTRIED and min(shape) > 1
            has_sampled |= tries_a_sample
            if (tries_a_sample or not worthy) and _is_hopeless(image, candidate, tries_a_sample):
                break
            worthy.append(candidate)
    return worthy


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
        if not self.made:
            request.check(pieces)
        tried = attempt(pieces, distance, shape, request.by_auto)
        return Trial(candidate, tried, float(score("solved", describe_solved(candidate, tried))))

    @property
    def best(self) -> Trial:
        return max(self.made, key=lambda trial: trial.score)

    def grid_chance(self, trial: Trial) -> float:
        """That its grid is a right one. Trials that agree share their chances."""
        of_trials = chances([other.score for other in self.made], may_all_be_wrong=True)
        return float(of_trials[[trial.agrees_with(other) for other in self.made]].sum())

    def confidence(self, trial: Trial) -> float:
        return chance_of_being_right(trial.attempt, self.grid_chance(trial), trial.candidate)

    def by_method(self, trial: Trial) -> Trial:
        """Solved by the method that was asked for."""
        if self._request.method == "auto":
            return trial
        return trial._replace(attempt=attempt_by_method(trial.attempt, *self._arguments(trial.candidate)))


def _is_convincing(trials: Trials) -> bool:
    best = trials.best
    if prod(best.candidate.grid.shape) > _MOST_TILES_OF_A_GAME and best.score > _SURE_GRID:
        return True
    return trials.confidence(best) >= LEAST_CONFIDENCE


def _may_be_a_part(trials: Trials) -> bool:
    """Whether the best board so far may be only a part of the true one."""
    pieces = prod(trials.best.candidate.grid.shape)
    if pieces <= _MOST_TILES_THAT_FIT_BY_CHANCE:
        return True
    return pieces <= _MOST_TILES_OF_A_GAME and trials.confidence(trials.best) < LEAST_CONFIDENCE


def _is_worth_a_trial(trials: Trials, candidate: Candidate, may_stop_early: bool) -> bool:
    """The rule for stopping."""
    behind = trials.made[0].candidate.score - candidate.score
    if trials.best.candidate.is_part_of(candidate) and _may_be_a_part(trials):
        return behind < _WITHIN_REACH
    if may_stop_early and _is_convincing(trials):
        return behind < _CLOSE and not candidate.is_like(trials.best.candidate)
    pieces = prod(candidate.grid.shape) + sum(prod(trial.candidate.grid.shape) for trial in trials.made)
    if pieces > _MOST_PIECES_IN_ALL:
        return behind < _CLOSE and not trials.best.is_scrambled
    return behind < _WITHIN_REACH


def _may_have_rim(grid: Grid, rim: int) -> bool:
    is_of_a_game = prod(grid.shape) <= _MOST_TILES_OF_A_GAME and min(grid.shape) > 1
    return is_of_a_game and _WIDEST_RIM * min(grid.piece_size) >= rim


def best_of(trials: Trials, candidates: list[Candidate], may_stop_early: bool = True) -> Trial:
    """Solve the candidates, which come with the best first, for as long as another might win."""
    for candidate in track_progress(candidates[:MOST_GRIDS_SOLVED], "trying grids"):
        if not trials.made or _is_worth_a_trial(trials, candidate, may_stop_early):
            trials.made.append(trials.solve(candidate))
    # An outline spoils the solving more than the lines, so the grid with the best lines is retried too.
    for candidate, rim in product(dict.fromkeys([trials.best.candidate, candidates[0]]), _EXTRA_RIMS):
        if _may_have_rim(candidate.grid, rim) and not _is_convincing(trials):
            trials.made.append(trials.solve(candidate._replace(extra_rim=rim)))
    return trials.best


def clearly_better(trials: Trials, told: Trial, rival: Candidate) -> Trial:
    """The rival's trial, if it is clearly better than that of the grid that the user described."""
    if rival.score < told.candidate.score:
        return told
    other = trials.solve(rival)
    if other.score < max(told.score, 0) + _CLEARLY_BETTER:
        return told
    trials.made.append(other)
    return other


def _is_as_smooth(larger: Trial, chosen: Trial) -> bool:
    # A few seams may be smoother than the pieces' insides by luck, which sets no bar for a larger board.
    excess_to_match = max(chosen.attempt.after.excess, 0)
    return larger.is_scrambled and larger.attempt.after.excess < excess_to_match + _AS_SMOOTH


def _completes(larger: Trial, chosen: Trial) -> bool:
    """Whether its board holds the chosen one's pieces and more of the picture. A blank margin is no more of it."""
    is_as_likely = larger.score > chosen.score - _AS_LIKELY
    adds_no_blanks = larger.attempt.after.blank_share <= chosen.attempt.after.blank_share
    is_as_good = is_as_likely and adds_no_blanks and _is_as_smooth(larger, chosen)
    return is_as_good and chosen.candidate.is_part_of(larger.candidate)


def _whole_board(trials: Trials, chosen: Trial) -> Trial:
    """A few tiles of a board may make a picture by chance. Such parts are then no rivals of the whole."""
    for larger in trials.made:
        if _completes(larger, chosen):
            trials.made = [other for other in trials.made if not other.candidate.is_part_of(larger.candidate)]
            return larger
    return chosen


def _without_strips(trials: Trials, chosen: Trial) -> Trial:
    candidate = without_unmoved_strips(chosen.candidate, chosen.attempt.result.boards[0])
    if candidate == chosen.candidate:
        return chosen
    smaller = trials.solve(candidate)
    if not smaller.is_scrambled:
        return chosen
    trials.made.append(smaller)
    return smaller


def _may_be_second_board(other: Candidate, chosen: Candidate) -> bool:
    """Whether it is a likely grid of some size, which lies mostly outside the chosen one."""
    # A grid that holds the chosen board owes its score to that board, unless its other lines are nearly as good.
    if chosen.is_part_of(other) and other.score < chosen.score - _AS_LIKELY:
        return False
    area = other.frame.area
    is_apart = area - chosen.frame.overlap(other.frame) > _LEAST_OUTSIDE * area
    is_large = area > _LEAST_SECOND_BOARD * chosen.frame.area
    return other.score > 0 and is_apart and is_large


def _is_scrambled_elsewhere(trials: Trials, chosen: Trial, candidates: list[Candidate]) -> bool:
    """Whether the picture was also scrambled on the best grid that may be a second board."""
    for candidate in candidates:
        if _may_be_second_board(candidate, chosen.candidate):
            return trials.solve(candidate).is_scrambled
    return False


def with_surroundings(trials: Trials, chosen: Trial, candidates: list[Candidate]) -> Trial:
    """If the picture goes on round the chosen board, its other tiles are solved too. What is left is flagged."""
    chosen = _without_strips(trials, _whole_board(trials, chosen))
    grid = chosen.candidate.grid
    if not any(chosen.candidate.clipped):
        grid = extended_grid(trials.image, chosen.candidate, chosen.attempt.result.boards[0])
    if grid == chosen.candidate.grid:
        return chosen._replace(has_second_board=_is_scrambled_elsewhere(trials, chosen, candidates))
    if prod(grid.shape) <= _MOST_PIECES_IN_ALL:
        larger = trials.solve(chosen.candidate._replace(grid=grid))
        if _is_as_smooth(larger, chosen):
            trials.made = [larger]
            return larger
    return chosen._replace(has_second_board=True)
