"""A solved board whose ends are joined, so that its outer edges are a line like any other."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import some_of, turn_pieces

_POINTS_ON_A_LINE = 512
_FEWEST_POINTS_ON_A_PIECE = 8
# What looks at whole pieces uses one in so many of those points.
_SPARSE = 3
# In levels of 255: the most that a flat piece varies within its rim, which is this share of its width.
_FLAT = 2.5
_RIM_SHARE = 1 / 6


def _mean_depth(pixels: np.ndarray) -> np.ndarray:
    """Over the last axis. For a short axis, this is far quicker than `mean`."""
    return np.einsum("...k->...", pixels) / pixels.shape[-1]


class Ring:
    """A board whose last column meets its first. Line k lies before column k."""

    def __init__(self, pieces: Tensor, is_hole: np.ndarray) -> None:
        """From the pieces [rows, cols, 3, h, w] in their places."""
        points = some_of(pieces.shape[3], max(_POINTS_ON_A_LINE // len(pieces), _FEWEST_POINTS_ON_A_PIECE))
        sampled = pieces[:, :, :, torch.from_numpy(points).to(pieces.device)]
        levels = sampled if sampled.dtype == torch.uint8 else 255 * sampled
        self._pixels = to_numpy(levels.permute(2, 0, 3, 1, 4)).astype(np.float32, order="C")
        """[3, rows, points, cols, w]."""
        self._bands: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        self.points = len(points)
        self.points_per_pixel = len(points) / pieces.shape[3]
        self.cols = pieces.shape[1]
        self.width = pieces.shape[4]
        self.is_hole = is_hole
        self._is_seam = ~is_hole & ~np.roll(is_hole, 1, 1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """[cols]: along each line, of values [rows, cols], without the hole."""
        return (values * self._is_seam).sum(0) / self._is_seam.sum(0).clip(1)

    def bands(self, start: int, thickness: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The mean colours [3, rows, points, cols] before and after each line, from the depth `start` on."""
        if (start, thickness) not in self._bands:
            depths = slice(min(start, self.width - 1), start + thickness)
            from_far_side = _mean_depth(self._pixels[..., ::-1][..., depths])
            after = _mean_depth(self._pixels[..., depths])
            self._bands[start, thickness] = np.roll(from_far_side, 1, 3), after
        return self._bands[start, thickness]

    def changes_down(self) -> np.ndarray:
        """[cols * w]: how much the colour changes down each column of pixels."""
        points = np.arange(0, self.points, _SPARSE)
        return abs(self._pixels[:, :, points] - self._pixels[:, :, points - 1]).mean((0, 1, 2)).ravel()

    def changes_across(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """[cols]: how much the colour changes from pixel to pixel, within `depth` before and after each line."""
        sparse = self._pixels[:, :, ::_SPARSE]
        changes = []
        for pixels in (sparse[..., -depth - 1 :], sparse[..., : depth + 1]):
            changes.append(abs(np.diff(pixels)).mean((0, 1, 2)).sum(1) / depth)
        return np.roll(changes[0], 1), changes[1]

    @cached_property
    def is_flat(self) -> np.ndarray:
        """bool [rows, cols]: the pieces that have one colour."""
        rim = int(_RIM_SHARE * self.width)
        middles = self._pixels[:, :, ::_SPARSE, :, rim : self.width - rim]
        return (middles.std((2, 4)).max(0) < _FLAT) & ~self.is_hole


def rings(pieces: Tensor, placement: np.ndarray) -> tuple[Ring, Ring]:
    """Of the rows and of the columns of a `placement` of variants of the pieces [P, 3, H, W]."""
    variants = torch.from_numpy(placement.clip(0).ravel()).long().to(pieces.device)
    placed = turn_pieces(pieces[variants % len(pieces)], variants // len(pieces)).unflatten(0, placement.shape)
    return Ring(placed.permute(1, 0, 2, 4, 3), placement.T < 0), Ring(placed, placement < 0)
