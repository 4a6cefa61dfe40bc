"""Finding rectangular pieces that lie apart on a plain background, upright or tilted."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy

# A piece is upright unless a tilted rectangle round it is smaller by this share.
_GAIN_OF_TILTING = 0.03
# In pixels: what is left out round a tilted piece, since straightening it mixes the background in.
_TILTED_RIM = 1
# In levels of 255: how far a pixel may be from the background's colour. JPEG needs more, and dark pieces on black less.
_TOLERANCES = (3, 12, 30)
_LEAST_PLAIN_RIM = 0.7
_LEAST_BACKGROUND = 0.25
_FEWEST_PIECES = 3
_MOST_PIECES = 2000
_SMALLEST_SIDE = 8
# A piece has at least this share of the usual piece's area, and at most so many times that area.
_SMALLEST_SHARE = 0.15
_MOST_TIMES = 4
# On average the pieces fill this share of their rectangles, and they hold this share of all that is not background.
_LEAST_FILLED = 0.85
_LEAST_IN_PIECES = 0.9
# Pieces are on a grid if this share of them line up with another on both axes, to within so many pixels.
_LINED_UP_SHARE = 0.75
_LINED_UP = 1.5
# In pixels: how far each side is sought from where the mask puts it.
_REACH = 4
# The pieces have one size if this share of them is within so many pixels of the median.
_USUAL_SHARE = 0.5
_SAME_SIZE = 2
# A side is the piece's own if this share of it differs from the background.
_SOLID_SIDE = 0.95


class _Outline(NamedTuple):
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


def _smallest_rectangle(points: np.ndarray) -> _Outline:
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
    return _Outline(float(angles[best]), float(top), float(left), int(height), int(width))


def _without_thin_parts(mask: np.ndarray) -> np.ndarray:
    """What squares of 3x3 pixels cover within a mask [H, W]. SciPy's opening takes ten times as long."""
    for combine in (np.logical_and, np.logical_or):
        padded = np.pad(mask, 1, mode="edge")
        columns = combine(combine(padded[:-2], padded[1:-1]), padded[2:])
        mask = combine(combine(columns[:, :-2], columns[:, 1:-1]), columns[:, 2:])
    return mask


def _outlines(is_foreground: np.ndarray) -> tuple[list[_Outline], float]:
    """Of the regions that are about as large as the usual one, and how well they fill them: 0 for no pieces."""
    from scipy import ndimage

    labels = ndimage.label(_without_thin_parts(is_foreground))[0]
    areas = np.bincount(labels.ravel())[1:]
    boxes = ndimage.find_objects(labels)
    if len(areas) < _FEWEST_PIECES:
        return [], 0
    by_size = np.sort(areas)
    usual = by_size[np.searchsorted(by_size.cumsum(), areas.sum() / 2)]
    kept = np.flatnonzero((areas > max(_SMALLEST_SHARE * usual, _SMALLEST_SIDE**2)) & (areas < _MOST_TIMES * usual))
    if not _FEWEST_PIECES <= len(kept) <= _MOST_PIECES or areas[kept].sum() < _LEAST_IN_PIECES * areas.sum():
        return [], 0
    outlines, filled = [], []
    for index in kept:
        region = ndimage.binary_fill_holes(labels[boxes[index]] == index + 1)
        rim = np.argwhere(region & ~ndimage.binary_erosion(region))
        outlines.append(_smallest_rectangle(rim + [side.start for side in boxes[index]]))
        filled.append(region.sum() / (outlines[-1].height * outlines[-1].width))
    if min(min(outline.height, outline.width) for outline in outlines) < _SMALLEST_SIDE:
        return [], 0
    return outlines, float(np.mean(filled))


def _lie_on_a_grid(outlines: list[_Outline]) -> bool:
    centres = np.array([outline.centre for outline in outlines])
    others_in_line = (abs(centres[:, None] - centres) <= _LINED_UP).sum(1) - 1
    in_one_line = (others_in_line == len(centres) - 1).any(1)
    return bool(((others_in_line > 0).all(1) | in_one_line).mean() >= _LINED_UP_SHARE)


def _with_sharp_sides(outline: _Outline, contrast: np.ndarray) -> _Outline:
    """Each side moved to where the `contrast` [H, W] with the background rises most. JPEG's ripples widen a mask."""
    from scipy.ndimage import map_coordinates

    seen = map_coordinates(contrast, outline.points(_REACH), np.float32, 1)
    moves = []
    for from_outside in (seen, seen[::-1], seen.T, seen.T[::-1]):
        profile = from_outside[: 2 * _REACH + 1].mean(1)
        moves.append(int((profile > profile.max() / 2).argmax()) - _REACH)
    # A side never moves outward, nor for a piece's own dark or pale edge further than ripples reach.
    top, bottom, left, right = np.clip(moves, 0, min(_REACH, min(outline.height, outline.width) // 4)).tolist()
    height = outline.height - top - bottom
    width = outline.width - left - right
    return _Outline(outline.angle, outline.top + top, outline.left + left, height, width)


def _grown_to(outline: _Outline, size: np.ndarray, contrast: np.ndarray) -> _Outline:
    """A piece that has the background's colour in places seems too small. It grows on its fainter sides."""
    from scipy.ndimage import map_coordinates

    seen = map_coordinates(contrast, outline.points(-1), np.float32, 1)
    starts = [outline.top, outline.left]
    lengths = [outline.height, outline.width]
    for axis, (near, far) in enumerate(((seen[0], seen[-1]), (seen[:, 0], seen[:, -1]))):
        lacking = int(size[axis]) - lengths[axis]
        are_solid = min((side > _TOLERANCES[1]).mean() for side in (near, far)) > _SOLID_SIDE
        if lacking < _SAME_SIZE or (are_solid and lacking > 2 * _REACH):
            continue
        lengths[axis] += lacking
        if near.mean() < far.mean():
            starts[axis] -= lacking
    grown = _Outline(outline.angle, starts[0], starts[1], lengths[0], lengths[1])
    points = grown.points(0).reshape(2, -1).T
    return grown if ((points >= 0) & (points < contrast.shape)).all() else outline


def _at_the_usual_size(outlines: list[_Outline], contrast: np.ndarray) -> list[_Outline]:
    """If there is one. The parts of a piece that the background's colour has split become one piece again."""
    sizes = np.array([(outline.height, outline.width) for outline in outlines])
    usual = np.median(sizes, 0).round()
    if (abs(sizes - usual).max(1) <= _SAME_SIZE).mean() < _USUAL_SHARE:
        return outlines
    kept: dict[int, _Outline] = {}
    for index in np.argsort(-sizes.prod(1), kind="stable").tolist():
        is_small = (sizes[index] <= usual - _SAME_SIZE).any()
        if not is_small:
            kept[index] = outlines[index]
        elif not any(other.holds(outlines[index].centre) for other in kept.values()):
            kept[index] = _grown_to(outlines[index], usual, contrast)
    return [kept[index] for index in sorted(kept)]


def scattered_outlines(image: Tensor) -> list[_Outline]:
    """The pieces in a uint8 image [3, H, W], from the top down. There are none unless they lie scattered."""
    pixels = to_numpy(image)
    rim = np.concatenate([pixels[:, 0], pixels[:, -1], pixels[:, :, 0], pixels[:, :, -1]], 1)
    background = np.median(rim, 1).astype(np.int16)
    if (abs(rim - background[:, None]).max(0) <= _TOLERANCES[1]).mean() < _LEAST_PLAIN_RIM:
        return []
    contrast = abs(pixels - background[:, None, None]).max(0)
    if (contrast <= _TOLERANCES[1]).mean() < _LEAST_BACKGROUND:
        return []
    found = [_outlines(contrast > tolerance) for tolerance in _TOLERANCES]
    outlines, filled = max(found, key=lambda candidate: candidate[1])
    if filled < _LEAST_FILLED or _lie_on_a_grid(outlines):
        return []
    if filled < 1:
        outlines = [_with_sharp_sides(outline, contrast) for outline in outlines]
    return _at_the_usual_size(outlines, contrast)
