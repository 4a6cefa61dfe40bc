"""How much each line across a board looks like a seam. Line x lies between pixels x - 1 and x."""

from functools import cached_property

import numpy as np
from torch import Tensor

from pgm_torch.common.tensors import to_numpy

# The distances over which a jump is taken: for sharp seams, for blurred ones, and for enlarged or thinly drawn ones.
SPANS = (1, 3, 7)
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_SAMPLED_LINES = 320
# The share of a picture, at either end, in which a line is more likely its border than a seam.
_BORDER_SHARE = 0.05
# Levels of 255, summed over the channels, that are too few to mean anything.
_NOISE = 8
_LOGS = np.log(np.arange(3 * 255 + 1, dtype=np.float32) + _NOISE)


def some_of(count: int, most: int) -> np.ndarray:
    """Indices spread evenly over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def log_jump(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between int16 colours [3, ...]. In logs, a line counts by how much of it jumps, more than by how far."""
    return _LOGS[abs(first - second).sum(0, dtype=np.int16)]


class Profile:
    """Of the vertical lines of uint8 pixels [H, W, 3]."""

    def __init__(self, pixels: np.ndarray) -> None:
        self.length = pixels.shape[1]
        self._colours = pixels[some_of(len(pixels), _SAMPLED_LINES)].transpose(2, 0, 1).astype(np.int16, order="C")
        self._halves = {span: self._jumps(span) for span in SPANS if span == 1 or self.length > 4 * span}
        self.jumps = {span: halves.mean(0) for span, halves in self._halves.items()}
        """For each span, the mean log jump at lines 0 to W."""

    def _jumps(self, span: int) -> np.ndarray:
        """[2, W + 1]: in the upper and in the lower half."""
        if self.length == 1:
            return np.zeros((2, 2))
        jumps, half = log_jump(self._colours[..., span:], self._colours[..., :-span]), (self._colours.shape[1] + 1) // 2
        inner = np.stack([jumps[:half].mean(0), jumps[-half:].mean(0)])
        return np.pad(inner, ((0, 0), ((span + 1) // 2,) * 2), constant_values=np.median(inner))

    @cached_property
    def _by_chance(self) -> float:
        """The mean log jump between pixels of a row that lie far apart, as at a false seam."""
        colours = self._colours[..., some_of(self.length, 96)]
        shifts = colours.shape[2] * np.array([2, 3, 5]) // 11
        return float(np.mean([log_jump(colours, np.roll(colours, shift, 2)).mean() for shift in shifts]))

    def strength(self, span: int) -> np.ndarray:
        """[W + 1]: about 1 where strangers meet, and 0 within a piece. JPEG's own blocks stay far below 1."""
        jumps = self.jumps[span]
        padded = np.pad(jumps, span, mode="edge")
        excess = jumps - np.maximum(padded[: -2 * span], padded[2 * span :])
        # A seam shows in both halves. What shows in one is the picture's own, as with the strokes of text.
        disagreement = np.diff(self._halves[span], axis=0)[0]
        noise = float(np.median(abs(disagreement[span:] - disagreement[:-span])))
        return excess / max(self._by_chance - float(np.quantile(jumps, 0.3)), 3 * noise, 0.15)

    @cached_property
    def gutters(self) -> np.ndarray:
        """[N, 2]: the start and stop of each run of plain columns that has pieces hard against both sides."""
        from scipy.ndimage import grey_closing, maximum_filter1d

        luma = np.tensordot(LUMA, self._colours, 1)
        spread = abs(luma - np.median(luma, 0)).mean(0)
        round_about = grey_closing(spread, max(15, self.length // 16))
        runs = np.flatnonzero(np.diff(np.pad(spread < 0.45 * round_about - 0.3, 1))).reshape(-1, 2)
        runs = runs[(runs[:, 0] >= 4) & (runs[:, 1] <= self.length - 4)]
        starts, stops = runs.T
        is_abrupt = np.minimum(spread[starts - 3], spread[stops + 2]) > 0.6 * round_about[starts]
        edges = maximum_filter1d(self.jumps[1], 3) - np.median(self.jumps[1])
        return runs[is_abrupt & (np.minimum(edges[starts], edges[stops]) > 0.2)]


def straight_line_strength(image: Tensor) -> float:
    """The strength of the second strongest line across a uint8 image [3, H, W]. A horizon alone does not count."""
    pixels, peaks = to_numpy(image).transpose(1, 2, 0), []
    for oriented in (pixels, pixels.swapaxes(0, 1)):
        profile = Profile(oriented)
        margin = int(_BORDER_SHARE * profile.length)
        strengths = np.max([profile.strength(span) for span in profile.jumps], 0)[margin : profile.length - margin]
        strongest = strengths.argmax()
        is_apart = abs(np.arange(len(strengths)) - strongest) > max(SPANS)
        peaks += [strengths[strongest], strengths[is_apart].max(initial=0)]
    return float(sorted(peaks)[-2])
