"""Boards that came out rolled, with the picture's true border in the middle."""

import numpy as np

from pgm_torch.jigsaw.puzzle import DOWN, RIGHT
from pgm_torch.jigsaw.restoring.smoothness import Smoothness

# A lead in mean log jump that makes one line e times as likely to be the border.
_LEAD = 0.05
# What a line counts for if it is blank on both sides, as where a page's margins meet: less than a real border.
_BLANK = 0.3


def _border_likeness(grid: np.ndarray, direction: int, smoothness: Smoothness) -> np.ndarray:
    """For the line before each column, or each row, with the board closed into a ring."""
    lines = grid.T if direction == RIGHT else grid
    before = np.roll(lines, 1, 0)
    jump, inside = smoothness.seams(direction, before, lines)
    excess = np.nansum(jump - inside, 1) / np.maximum(np.isfinite(jump).sum(1), 1)
    is_blank = (smoothness.is_blank(direction, before) & smoothness.is_blank(direction ^ 2, lines)).all(1)
    # Of several blank lines in a row, the last: a page starts at its text, and ends with what is left.
    return np.where(is_blank & ~np.roll(is_blank, -1), np.maximum(excess, _BLANK), excess)


def unrolled(grid: np.ndarray, smoothness: Smoothness) -> tuple[np.ndarray, float]:
    """The cyclic shift of `grid` that has its worst lines outside, and the chance that it is the true one."""
    chance = 1.0
    for direction, axis in ((RIGHT, 1), (DOWN, 0)):
        likeness = _border_likeness(grid, direction, smoothness)
        likeness[0] += _LEAD  # The solver's own choice counts for something.
        grid = np.roll(grid, -likeness.argmax(), axis)
        chance /= float(np.exp((likeness - likeness.max()) / _LEAD).sum())
    return grid, chance
