"""Deciding whether the pieces were given quarter turns. This is the only place that does."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from pgm_torch.jigsaw.puzzle import Result, to_placement, turn_placement
from pgm_torch.jigsaw.seams import Smoothness

_MOST_PIECES = 12_000
# An upright result stands if it has this confidence, and at most this share of the excess jump of a random board.
_CONFIDENT = 0.6
_SMOOTH_SHARE = 0.35
# With four times the choice, a solver always does somewhat better. These gains, in confidence and in jump, are clear.
_CLEARLY_SURER = 0.1
_CLEARLY_SMOOTHER = 0.12
# If more than this share of the pieces have the same turn, the solver has only turned the picture as a whole.
_ONE_TURN_SHARE = 0.9


def may_be_turned(pieces: Tensor) -> bool:
    """For pieces [P, 3, H, W], or edge labels [P, 4]."""
    is_square = pieces.ndim == 4 and pieces.shape[2] == pieces.shape[3]
    return is_square and 1 < len(pieces) <= _MOST_PIECES


def _most_in_one_turn(result: Result) -> float:
    """The largest share of the pieces that have the same turn as others on their board."""
    turns = [board.turns[board.pieces >= 0].cpu() for board in result.boards]
    return sum(int(of_board.bincount(minlength=1).max()) for of_board in turns) / sum(map(len, turns))


def upright_or_turned(pieces: Tensor, solve: Callable[[bool], Result]) -> tuple[bool, Result]:
    """Whether `solve(rotations)` does clearly better with rotations, and the result that is kept."""

    def excess(result: Result, smoothness: Smoothness) -> float:
        return smoothness.totals([to_placement(board, len(pieces)) for board in result.boards]).excess

    upright = solve(False)
    confidence = upright.confidence or 0
    when_upright = Smoothness(pieces, rotations=False, distance=0)
    upright_excess = excess(upright, when_upright)
    if confidence > _CONFIDENT and upright_excess < _SMOOTH_SHARE * when_upright.excess_between_strangers():
        return False, upright
    turned = solve(True)
    if _most_in_one_turn(turned) > _ONE_TURN_SHARE:
        return False, upright
    surer_by = (turned.confidence or 0) - confidence
    smoother_by = upright_excess - excess(turned, Smoothness(pieces, rotations=True, distance=0))
    is_clearly_surer = surer_by >= _CLEARLY_SURER and smoother_by > 0
    is_clearly_smoother = smoother_by > _CLEARLY_SMOOTHER and surer_by > 0
    if is_clearly_surer or is_clearly_smoother:
        return True, turned
    return False, upright


def mostly_upright(placement: np.ndarray, count: int) -> np.ndarray:
    """The placement of `count` pieces, turned as a whole so that the most are upright, and in the same shape."""
    choices = [turn_placement(placement, turns, count) for turns in range(4)]
    of_same_shape = [choice for choice in choices if choice.shape == placement.shape]
    return max(of_same_shape, key=lambda choice: (choice < count).sum())
