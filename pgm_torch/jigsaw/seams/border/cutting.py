"""Choosing the line at which each ring is cut."""

import numpy as np
from torch import Tensor

from pgm_torch.jigsaw.puzzle import chances, score
from pgm_torch.jigsaw.seams.border.cues import Cues, cues
from pgm_torch.jigsaw.seams.border.ring import Ring, rings

# A picture stays the same if at most this share of it, and only blank margin, goes from one side to the other.
_MOST_MARGIN_MOVED = 0.03


def describe_lines(pieces: Tensor, placement: np.ndarray, distance: int) -> list[Cues]:
    """The features of the line before each row, and of that before each column.

    `placement` holds variants of the pieces [P, 3, H, W], between which `distance` pixels are missing.
    """
    return [cues(ring, distance) for ring in rings(pieces, placement)]


def _lines_as_good_as(line: int, ring: Ring) -> np.ndarray:
    """`line`, and those so near it in a blank margin that they give the same picture."""
    reach = int(_MOST_MARGIN_MOVED * ring.cols)
    is_blank = np.roll(ring.is_flat.all(0), -line)
    blanks_after = int(is_blank[:reach].cumprod().sum())
    blanks_before = int(is_blank[::-1][:reach].cumprod().sum())
    return np.arange(line - blanks_before, line + blanks_after + 1) % ring.cols


def cut_at_border(pieces: Tensor, placement: np.ndarray, distance: int = 0) -> tuple[np.ndarray, float]:
    """The cyclic shift of `placement` that has the picture's border outside, and the chance that it is the true one."""
    if (placement < 0).sum() > 1:  # The holes of a board that is too large for its pieces already show where it ends.
        return placement, 1.0
    chance = 1.0
    for axis, ring in enumerate(rings(pieces, placement)):
        if ring.cols == 1:
            continue
        of_lines = chances(score("border", cues(ring, distance)), may_all_be_wrong=False)
        best = int(of_lines.argmax())
        placement = np.roll(placement, -best, axis)
        chance *= min(float(of_lines[_lines_as_good_as(best, ring)].sum()), 1.0)
    return placement, chance
