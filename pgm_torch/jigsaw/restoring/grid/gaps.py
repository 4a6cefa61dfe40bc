"""What lies between neighbouring pieces: nothing, a blur, a gutter, or the wide gaps that a plotting library leaves."""

from math import ceil
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.restoring.grid.frames import Frame
from pgm_torch.jigsaw.restoring.grid.profiles import Lines, Profile
from pgm_torch.jigsaw.restoring.grid.rulings import PRICE_OF_A_LINE, Ruling, round_ruling
from pgm_torch.jigsaw.seams import runs

# A separator reaches at most this share of the pitch, and so many pixels, from its line.
_LONGEST_SHARE = 0.3
_LONGEST = 48
_SHORTEST_REACH = 3
# A gutter's columns vary by less than this share of what the pieces' do, less some levels of 255 for noise.
_PLAIN_SHARE = 0.45
_PLAIN_MARGIN = 0.3
# The blur lasts while the jumps stand out by this share of the seam's, and by this log jump. It may pause for a line.
_BLURRED_SHARE = 0.3
_LEAST_BLURRED = 0.12
_LONGEST_PAUSE = 1
_MOST_BLUR = 6
# A gutter that is not plain has at least this width. Its fainter edge has this share of the other, and this log jump.
_NARROWEST_OPEN_GUTTER = 3
_FAINTER_EDGE_SHARE = 0.6
_FAINTEST_EDGE = 0.5
# In pixels: the narrowest tile, the narrowest gutter (other rulings find narrower ones), and how much either may vary.
_NARROWEST_TILE = 16
_NARROWEST_GUTTER = 8
_UNEVENNESS = 2
# A tile is nearly as wide as the widest, which JPEG's ripples may have widened.
_LEAST_SHARE_OF_WIDEST = 0.9


class Separator(NamedTuple):
    shift: float
    """From the line that was found to the start of the piece after it."""
    gap: int
    blur: int
    """Pixels at each end of a piece that the seam has spoilt."""


def plainness_limit(variety_of_pieces: float) -> float:
    """The most that a gutter's columns vary, beside pieces whose columns vary so much."""
    return _PLAIN_SHARE * variety_of_pieces - _PLAIN_MARGIN


def _plain_gutter(variety: np.ndarray, slack: int) -> tuple[int, int] | None:
    """The start and stop of the run of plain columns at the middle of `variety`, if it has pieces on both sides."""
    middle = len(variety) // 2
    sides = np.quantile(variety[:middle], 0.75), np.quantile(variety[middle:], 0.75)
    is_plain = variety < plainness_limit(min(sides))
    near = [(start, stop) for start, stop in runs(is_plain).tolist() if start - slack <= middle <= stop + slack]
    if not near or near[0][0] == 0 or near[-1][1] == len(variety):
        return None
    return near[0][0], near[-1][1]


def _open_gutter(excess: np.ndarray, edge: int) -> tuple[int, int] | None:
    """The start and stop of a gutter through which a background shows. It has a second edge, with calm between."""
    is_apart = abs(np.arange(len(excess)) - edge) >= _NARROWEST_OPEN_GUTTER
    other = int(np.where(is_apart, excess, -np.inf).argmax())
    if excess[other] < max(_FAINTER_EDGE_SHARE * excess[edge], _FAINTEST_EDGE):
        return None
    start, stop = sorted((edge, other))
    is_calm_between = np.median(excess[start + 1 : stop]) < _BLURRED_SHARE * excess[other]
    return (start, stop) if is_calm_between else None


def _blurred_lines(excess: np.ndarray, level: float) -> int:
    """How far the jumps stay above `level`, going outward from an edge at the start of `excess`."""
    depth = 0
    for distance in range(1, min(len(excess), _MOST_BLUR + 1)):
        if excess[distance] > level and distance - depth <= 1 + _LONGEST_PAUSE:
            depth = distance
    return depth


def measure_separator(lines: Lines, frame: Frame, seams: np.ndarray, pitch: float, slack: int) -> Separator:
    """From what the `seams` [K] have in common. Each is within `slack` pixels of one edge of its separator."""
    reach = int(min(_LONGEST_SHARE * pitch, _LONGEST))
    if reach < _SHORTEST_REACH:
        return Separator(0, 0, 0)
    around = seams.round().astype(int)[:, None] + np.arange(-reach, reach + 1)
    jumps = lines.jumps(1, frame.top, frame.bottom).take(around, mode="clip").mean(0)
    excess = jumps - np.median(jumps)
    # The board's own sides may be among the seams, and are plain on the outside. So the least plain seam counts.
    gutter = _plain_gutter(lines.variety(frame, around[:, :-1]).max(0), slack)
    nearest = max(reach - slack, 0)
    strongest = nearest + int(excess[nearest : reach + slack + 1].argmax())
    gutter = gutter or _open_gutter(excess, strongest)
    start, stop = gutter or (strongest, strongest)
    level = max(_BLURRED_SHARE * excess[max(start - 1, 0) : stop + 2].max(), _LEAST_BLURRED)
    before = _blurred_lines(excess[start::-1], level)
    after = _blurred_lines(excess[stop:], level)
    if gutter:
        return Separator(stop - reach, stop - start, max(before, after))
    middle = stop + (after - before) / 2
    return Separator(middle - reach if before + after else 0, 0, ceil((before + after) / 2))


def _blur_within(lines: Lines, frame: Frame, starts: np.ndarray, stops: np.ndarray) -> int:
    """The pixels at either side of some columns of tiles that belong to an outline, or that the edge has spoilt."""
    jumps = lines.jumps(1, frame.top, frame.bottom)
    depths = np.arange(2 * _MOST_BLUR)
    inward = np.concatenate([starts[:, None] + depths, stops[:, None] - depths])
    by_depth = jumps[inward].mean(0)
    excess = by_depth - by_depth[_MOST_BLUR:].mean()
    return _blurred_lines(excess, max(_BLURRED_SHARE * excess.max(), _LEAST_BLURRED))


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
    outline = _blur_within(lines, frame, starts, stops)
    count = int(numbers[-1]) + 1
    gain = count * (1 - PRICE_OF_A_LINE)
    profile = Profile(lines, frame, gap=gap + 2 * outline)
    return [round_ruling(Ruling(float(origin) + outline, float(pitch), count, gain, profile, profile.gap))]
