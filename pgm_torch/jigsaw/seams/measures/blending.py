"""Noticing that compression has blended each piece with those beside it in the scrambled picture.

A measure that reads fine colour then takes the scrambled order for the true one, and is sure of it.
"""

import numpy as np

from pgm_torch.jigsaw.puzzle import DOWN, RIGHT
from pgm_torch.jigsaw.seams.prices import Seams

_MOST_PIECES_COMPARED = 200
# By chance, half of its rivals fit a piece better than the next one in the input does. Less than this is no chance.
_FEWEST_BETTER_RIVALS = 0.3
_CLEARLY_MORE_RIVALS = 0.05


def _better_rivals(seams: Seams) -> float:
    """The share of rivals that fit a piece better than the next one in the input does, on the axis that has fewer."""
    pieces = np.arange(min(seams.count, _MOST_PIECES_COMPARED))
    rivals = np.tile(pieces, (len(pieces) - 1, 1))
    shares = []
    for direction in (RIGHT, DOWN):
        scores = seams.scores(direction, pieces[:-1], rivals)
        of_next = scores.diagonal(1)[:, None]
        shares.append(float((scores > of_next).mean()))
    return min(shares)


def favours_the_input(seams: Seams) -> bool:
    """Whether the pieces fit those that came next in the input suspiciously well. They also do if it is in order."""
    return _better_rivals(seams) < _FEWEST_BETTER_RIVALS


def is_less_misled(seams: Seams, other: Seams) -> bool:
    """Whether `seams` favour the input clearly less than `other` do. If the input is in order, both favour it alike."""
    return _better_rivals(seams) > _better_rivals(other) + _CLEARLY_MORE_RIVALS
