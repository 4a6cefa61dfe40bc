"""The rectangle, upright or tilted, that a scattered piece covers in a picture."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy

# A piece is upright unless a tilted rectangle round it is smaller by this share.
_GAIN_OF_TILTING = 0.03
# In pixels: what is left out round a tilted piece, since straightening it mixes the background in.
_TILTED_RIM = 1


class Outline(NamedTuple):
    """A rectangle in the picture's coordinates after these are turned by `angle`, in radians."""

    angle: float
    top: float
    left: float
    height: int
    width: int

    @property
    def rim(self) -> int:
        return _TILTED_RIM if self.angle else 0

    @property
    def centre(self) -> np.ndarray:
        return np.array([self.top + self.height / 2, self.left + self.width / 2]) @ _turning(self.angle).T

    def holds(self, point: np.ndarray) -> bool:
        row, col = point @ _turning(self.angle)
        return bool(0 <= row - self.top < self.height and 0 <= col - self.left < self.width)

    def points(self, margin: int) -> np.ndarray:
        """[2, h, w]: the row and column, in the picture, of each pixel of the rectangle and a margin round it."""
        rows = self.top + np.arange(-margin, self.height + margin)
        cols = self.left + np.arange(-margin, self.width + margin)
        return np.tensordot(_turning(self.angle), np.array(np.meshgrid(rows, cols, indexing="ij")), 1)

    def cut(self, image: Tensor) -> Tensor:
        """The upright piece [C, h, w] from an image [C, H, W]."""
        if not self.angle:
            top, left = int(self.top), int(self.left)
            return image[:, top : top + self.height, left : left + self.width]
        from scipy.ndimage import map_coordinates

        points = self.points(-self.rim)
        channels = [map_coordinates(channel, points, np.float32, 1, "nearest") for channel in _as_array(image)]
        piece = torch.from_numpy(np.array(channels))
        return (piece if image.is_floating_point() else piece.round()).to(image)


def _as_array(image: Tensor) -> np.ndarray:
    return to_numpy(image.float() if image.is_floating_point() else image)


def _turning(angle: float) -> np.ndarray:
    """From turned coordinates to the picture's."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def smallest_rectangle(points: np.ndarray) -> Outline:
    """Round the pixels at points [N, 2]. One of its sides lies along an edge of their convex hull."""
    from scipy.spatial import ConvexHull

    hull = points[ConvexHull(points, qhull_options="QJ").vertices]
    steps = hull - np.roll(hull, 1, 0)
    angles = np.r_[0, (np.arctan2(steps[:, 1], steps[:, 0]) + np.pi / 4) % (np.pi / 2) - np.pi / 4]
    turned = np.array([hull @ _turning(angle) for angle in angles])
    sizes = np.ptp(turned, axis=1) + 1
    areas = sizes.prod(1)
    best = areas.argmin() if areas.min() < (1 - _GAIN_OF_TILTING) * areas[0] else 0
    top, left = turned[best].min(0)
    height, width = sizes[best].round()
    return Outline(float(angles[best]), float(top), float(left), int(height), int(width))
