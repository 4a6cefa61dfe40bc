"""How much each vertical line of a picture looks like a seam. Line x lies between pixels x - 1 and x.

For horizontal lines, the picture is transposed.
"""

from math import ceil

import numpy as np
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.restoring.grid.frames import Frame
from pgm_torch.jigsaw.seams import LUMA, log_jump, some_of
from pgm_torch.kernels.cpu.jigsaw.lines import Jumps

_ROWS_FOR_ENLARGEMENT = 64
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
SPANS = (1, 3, 7)
"""The distances over which a jump is taken: for sharp seams, blurred ones, and enlarged or thinly drawn ones."""
_SAMPLED_ROWS = 400
_SAMPLES_FOR_CHANCE = 64
_SAMPLES_ALONG_A_LINE = 96
# Pixels of a row that lie these shares of its length apart are strangers, as at a false seam.
_FAR_APART = np.array([2, 3, 5]) / 11
# The jump within pieces is this quantile of all lines' jumps.
_QUIET_LINES = 0.3
# A strength of 1 is at least so many times the noise, and at least this log jump.
_TIMES_NOISE = 3
_LEAST_UNIT = 0.15
_SPAN_OF_AN_EDGE = 3
# The share of a picture, at either end, in which a line is more likely its border than a seam.
_BORDER_SHARE = 0.05
# A column crosses a tile, and not just some text, if it differs from the background along this share of its frame
# without a break. The difference is in levels of 255, summed over the channels.
_SOLID_SHARE = 0.04
_LEAST_CONTRAST = 20


def _are_repeats(differs: np.ndarray) -> np.ndarray:
    """bool [N]: the lines across which nearly nothing changes, given where something does: bool [rows, N]."""
    return differs.mean(0) <= _MOST_CHANGED_ROWS


def _factor_across(pixels: np.ndarray) -> float:
    rows = pixels[some_of(len(pixels), _ROWS_FOR_ENLARGEMENT)]
    differs = (rows[:, 1:] != rows[:, :-1]).any(2)
    widths = np.diff(np.flatnonzero(~_are_repeats(differs)))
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


def _with_repeats_filled(jumps: np.ndarray, is_repeat: np.ndarray, factor: float) -> np.ndarray:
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


class Lines:
    """The jumps across the vertical lines of uint8 pixels [H, W, 3], for any band of rows."""

    def __init__(self, pixels: np.ndarray, enlargement: float = 1.0) -> None:
        self.height, self.width = pixels.shape[:2]
        self._enlargement = enlargement
        self._rows = some_of(self.height, _SAMPLED_ROWS)
        self._colours = pixels[self._rows].transpose(2, 0, 1).astype(np.int16, order="C")
        self.spans = [span for span in SPANS if span < self.width]
        self._totals = {span: self._running_totals(span) for span in self.spans}
        self._luma = np.tensordot(LUMA, self._colours, 1)
        self._between_strangers: dict[Frame, float] = {}
        self._at_distance: dict[tuple[Frame, int], float] = {}
        self._levels: dict[tuple[Frame, int], tuple[np.ndarray, float]] = {}

    def _running_totals(self, span: int) -> np.ndarray:
        """[rows + 1, W + 1]. Lines too near a side for this span repeat the nearest."""
        after = self._colours[..., span:]
        before = self._colours[..., :-span]
        jumps = log_jump(after, before)
        if span < self._enlargement:
            jumps = _with_repeats_filled(jumps, _are_repeats((after != before).any(0)), self._enlargement)
        totals = np.zeros((len(jumps) + 1, jumps.shape[1]), np.float32)
        for row, values in enumerate(jumps):  # Far quicker than `cumsum` along this axis.
            np.add(totals[row], values, out=totals[row + 1])
        return np.pad(totals, ((0, 0), ((span + 1) // 2,) * 2), mode="edge")

    def _sampled_rows(self, top: int, bottom: int) -> tuple[int, int]:
        """The range of the sampled rows in a band, which is never empty."""
        first = min(int(self._rows.searchsorted(top)), len(self._rows) - 1)
        return first, max(int(self._rows.searchsorted(bottom)), first + 1)

    def jumps(self, span: int, top: int, bottom: int) -> np.ndarray:
        """[W + 1]: the mean log jump across each line, within a band."""
        first, stop = self._sampled_rows(top, bottom)
        return (self._totals[span][stop] - self._totals[span][first]) / np.float64(stop - first)

    def running_jumps(self, span: int) -> Jumps:
        return Jumps(self._totals[span], self._rows, self.height)

    def jumps_and_unit(self, frame: Frame, span: int) -> tuple[np.ndarray, float]:
        """The mean log jump across each line of a frame [width + 1], and how much more a line of strength 1 jumps."""
        if (frame, span) not in self._levels:
            self._levels[frame, span] = self._measure_levels(frame, span)
        return self._levels[frame, span]

    def _measure_levels(self, frame: Frame, span: int) -> tuple[np.ndarray, float]:
        middle = (frame.top + frame.bottom) // 2
        within = slice(frame.left, frame.right + 1)
        upper = self.jumps(span, frame.top, middle)[within]
        lower = self.jumps(span, middle, frame.bottom)[within]
        jumps = (upper + lower) / 2
        # A seam shows in both halves. What shows in one is the picture's own, as with the strokes of text.
        disagreement = upper - lower
        noise = float(np.median(abs(disagreement[span:] - disagreement[:-span])))
        quiet = float(np.sort(jumps)[int(_QUIET_LINES * len(jumps))])
        return jumps, max(self.jump_between_strangers(frame) - quiet, _TIMES_NOISE * noise, _LEAST_UNIT)

    def edges(self) -> np.ndarray:
        """bool [W + 1]: the picture's sides, and the lines that jump clearly more than those on either side."""
        is_edge = np.ones(self.width + 1, bool)
        if _SPAN_OF_AN_EDGE in self.spans:
            jumps = self.jumps(_SPAN_OF_AN_EDGE, 0, self.height)
            beside = np.maximum(np.roll(jumps, 2 * _SPAN_OF_AN_EDGE), np.roll(jumps, -2 * _SPAN_OF_AN_EDGE))
            is_edge[1:-1] = (jumps - beside > _LEAST_UNIT)[1:-1]
        return is_edge

    def _some_rows(self, frame: Frame, most: int) -> np.ndarray:
        first, stop = self._sampled_rows(frame.top, frame.bottom)
        return first + some_of(stop - first, most)

    def jump_between_strangers(self, frame: Frame) -> float:
        if frame not in self._between_strangers:
            self._between_strangers[frame] = self._measure_strangers(frame)
        return self._between_strangers[frame]

    def _measure_strangers(self, frame: Frame) -> float:
        columns = frame.left + some_of(frame.right - frame.left, _SAMPLES_FOR_CHANCE)
        colours = self._colours[:, self._some_rows(frame, _SAMPLES_FOR_CHANCE)].take(columns, 2)
        shifts = (len(columns) * _FAR_APART).astype(int)
        return float(np.mean([log_jump(colours, np.roll(colours, shift, 2)).mean() for shift in shifts]))

    def jump_at_distance(self, frame: Frame, distance: int) -> float:
        """The mean log jump between pixels of a frame that are so far apart in a row."""
        if (frame, distance) not in self._at_distance:
            columns = frame.left + some_of(max(frame.right - frame.left - distance, 1), _SAMPLES_FOR_CHANCE)
            colours = self._colours[:, self._some_rows(frame, _SAMPLES_FOR_CHANCE)]
            jumps = log_jump(colours.take(columns, 2), colours.take(columns + distance, 2, mode="clip"))
            self._at_distance[frame, distance] = float(jumps.mean())
        return self._at_distance[frame, distance]

    def filled_columns(self, frame: Frame) -> np.ndarray:
        """bool [width]: those with a long stretch that is unlike the background, which is the plainest column."""
        first, stop = self._sampled_rows(frame.top, frame.bottom)
        colours = self._colours[:, first:stop, frame.left : frame.right]
        plainest = self.variety(frame, np.arange(frame.left, frame.right)).argmin()
        background = np.median(colours[:, :, plainest], 1).astype(np.int16)
        differs = abs(colours - background[:, None, None]).sum(0, dtype=np.int16) > _LEAST_CONTRAST
        stretch = ceil(_SOLID_SHARE * len(differs))
        stretches = differs[: len(differs) // stretch * stretch].reshape(-1, stretch, differs.shape[1])
        return stretches.all(1).any(0)

    def variety(self, frame: Frame, columns: np.ndarray) -> np.ndarray:
        """How much the brightness varies down each of `columns`, within the frame's rows. A gutter has none."""
        luma = self._luma[self._some_rows(frame, _SAMPLES_ALONG_A_LINE)].take(columns, 1, mode="clip")
        return abs(luma - np.roll(luma, int(len(luma) * _FAR_APART[0]), 0)).mean(0)


class Profile:
    """The strength of each line across a frame, at one span. Each line may end a gutter of `gap` blurred pixels."""

    def __init__(self, lines: Lines, frame: Frame, span: int = 1, gap: int = 0, blur: int = 0) -> None:
        jumps, unit = lines.jumps_and_unit(frame, span)
        self.frame = frame
        self.span = span
        self.gap = gap
        self.blur = blur
        self.unit = unit
        """The log jump, beyond that of the lines beside it, that gives a line a strength of 1."""
        positions = np.arange(len(jumps))
        clear = span + blur
        before, start, after = (jumps.take(positions + step, mode="clip") for step in (-gap - clear, -gap, clear))
        self.strengths = ((start + jumps) / 2 - np.maximum(before, after)) / self.unit
        """[width + 1]: about 1 where strangers meet, and 0 within a piece. JPEG's own blocks stay far below 1."""


def profiles(lines: Lines, frame: Frame) -> list[Profile]:
    """For each span that leaves room for two pieces."""
    spans = [span for span in lines.spans if 4 * span <= frame.right - frame.left]
    return [Profile(lines, frame, span) for span in spans]


def straight_line_strength(image: Tensor) -> float:
    """The strength of the second strongest line across a uint8 image [3, H, W]. A horizon alone does not count."""
    pixels = to_numpy(image).transpose(1, 2, 0)
    peaks = [0.0, 0.0]
    for oriented in (pixels, pixels.swapaxes(0, 1)):
        height, width = oriented.shape[:2]
        if found := profiles(Lines(oriented), Frame(0, height, 0, width)):
            margin = int(_BORDER_SHARE * width)
            strengths = np.max([profile.strengths for profile in found], 0)[margin : width - margin]
            strongest = strengths.argmax()
            is_apart = abs(np.arange(len(strengths)) - strongest) > max(SPANS)
            peaks += [strengths[strongest], strengths[is_apart].max(initial=0)]
    return float(sorted(peaks)[-2])
