"""What lies round the chosen board: more of its tiles, strips that were never scrambled, or a second board."""

from math import prod

from pgm_torch.jigsaw.puzzle import Candidate
from pgm_torch.jigsaw.restoring.choice import MOST_PIECES_IN_ALL, Trial, Trials
from pgm_torch.jigsaw.restoring.remainder import extended_grid, without_unmoved_strips

# A larger board is as good as the chosen one if it scores less by under so many nats, and if it is rougher by under
# this mean log jump.
_AS_LIKELY = 2.0
_AS_SMOOTH = 0.1
# A second board counts if it has this share of the first one's area, and this share of it lies outside the first.
_LEAST_SECOND_BOARD = 0.5
_LEAST_OUTSIDE = 0.5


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
    if prod(grid.shape) <= MOST_PIECES_IN_ALL:
        larger = trials.solve(chosen.candidate._replace(grid=grid))
        if _is_as_smooth(larger, chosen):
            trials.made = [larger]
            return larger
    return chosen._replace(has_second_board=True)
