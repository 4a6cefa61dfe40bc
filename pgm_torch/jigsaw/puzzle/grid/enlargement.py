"""Noticing that a picture was enlarged by repeating its pixels, as plotting libraries and pixel art do."""

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.sampling import some_of

_SAMPLED_ROWS = 64
# A column repeats the one before it if at most this share of the rows differ. A few may cross an axis or a label.
_MOST_CHANGED_ROWS = 0.05
# An enlarged pixel is at most this wide. Longer runs of equal columns are margins or gutters.
_WIDEST_PIXEL = 12
# So many runs are needed, of which this share have one of two widths.
_FEWEST_RUNS = 30
_REGULAR_SHARE = 0.9
_LEAST_FACTOR = 1.25
# The factors of the two axes may differ by this share.
_SAME_FACTOR = 0.1


def are_repeats(differs: np.ndarray) -> np.ndarray:
    """bool [N]: the lines across which nearly nothing changes, given where something does: bool [rows, N]."""
    return differs.mean(0) <= _MOST_CHANGED_ROWS


def _factor_across(pixels: np.ndarray) -> float:
    rows = pixels[some_of(len(pixels), _SAMPLED_ROWS)]
    differs = (rows[:, 1:] != rows[:, :-1]).any(2)
    widths = np.diff(np.flatnonzero(~are_repeats(differs)))
    widths = widths[widths <= _WIDEST_PIXEL]
    if len(widths) < _FEWEST_RUNS:
        return 1.0
    counts = np.bincount(widths)
    narrower = int((counts[:-1] + counts[1:]).argmax())
    usual = widths[(widths == narrower) | (widths == narrower + 1)]
    if len(usual) < _REGULAR_SHARE * len(widths):
        return 1.0
    return float(usual.mean())


def enlargement(pixels: np.ndarray) -> float:
    """How wide each original pixel now is in uint8 pixels [H, W, 3]. For most pictures that is 1."""
    across = _factor_across(pixels)
    if across < _LEAST_FACTOR:
        return 1.0
    down = _factor_across(pixels.swapaxes(0, 1))
    if abs(across - down) > _SAME_FACTOR * across:
        return 1.0
    return (across + down) / 2


def with_repeats_filled(jumps: np.ndarray, is_repeat: np.ndarray, factor: float) -> np.ndarray:
    """Jumps [rows, N] in which each line within an enlarged pixel has the lesser jump of that pixel's two sides.

    Otherwise every pixel's side would stand out from the lines beside it, as a seam does.
    """
    changes = np.flatnonzero(~is_repeat)
    if not len(changes):
        return jumps
    repeats = np.flatnonzero(is_repeat)
    following = np.searchsorted(changes, repeats)
    before = changes.take(following - 1, mode="clip")
    after = changes.take(following, mode="clip")
    is_in_a_pixel = (before < after) & (after - before <= np.ceil(factor))
    filled = jumps.copy()
    filled[:, repeats[is_in_a_pixel]] = np.minimum(jumps[:, before[is_in_a_pixel]], jumps[:, after[is_in_a_pixel]])
    return filled
