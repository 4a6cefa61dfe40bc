"""Tiles that lie far apart on a plain background, as a plotting library draws them, perhaps with titles and axes."""

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.frames import Frame
from pgm_torch.jigsaw.puzzle.grid.profiles import Lines, Profile
from pgm_torch.jigsaw.puzzle.grid.rulings import PRICE_OF_A_LINE, Ruling, round_ruling
from pgm_torch.jigsaw.puzzle.grid.sampling import runs
from pgm_torch.jigsaw.puzzle.grid.separators import blur_within

# In pixels: the narrowest tile, the narrowest gutter (other rulings find narrower ones), and how much either may vary.
_NARROWEST_TILE = 16
_NARROWEST_GUTTER = 8
_UNEVENNESS = 2
# A tile is nearly as wide as the widest, which JPEG's ripples may have widened.
_LEAST_SHARE_OF_WIDEST = 0.9


def _tile_runs(is_filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and stops of the runs of one width. The others are labels, or tiles that match the background."""
    starts, stops = runs(is_filled).T
    widths = stops - starts
    is_tile = widths >= max(_LEAST_SHARE_OF_WIDEST * widths.max(initial=0), _NARROWEST_TILE)
    if is_tile.any():
        is_tile &= abs(widths - np.median(widths[is_tile])) <= _UNEVENNESS
    return starts[is_tile], stops[is_tile]


def spaced_tiles(lines: Lines, frame: Frame) -> list[Ruling]:
    """The ruling of a frame's columns of tiles, if there are several and they are evenly spaced."""
    starts, stops = (frame.left + ends for ends in _tile_runs(lines.filled_columns(frame)))
    if len(starts) < 2:
        return []
    numbers = ((starts - starts[0]) / np.diff(starts).min()).round()
    pitch, origin = np.polyfit(numbers, starts, 1)
    gap = round(pitch - (stops - starts).mean())
    if gap < _NARROWEST_GUTTER or abs(origin + numbers * pitch - starts).max() > _UNEVENNESS:
        return []
    outline = blur_within(lines, frame, starts, stops)
    count = int(numbers[-1]) + 1
    gain = count * (1 - PRICE_OF_A_LINE)
    profile = Profile(lines, frame, gap=gap + 2 * outline)
    return [round_ruling(Ruling(float(origin) + outline, float(pitch), count, gain, profile, profile.gap))]
