"""Finding the pieces in one picture: first as blobs in a small copy, and then each one's outline in a close view."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.jigsaw.restoring.tabs.background import Background
from pgm_torch.jigsaw.restoring.tabs.sides import (
    SIDE_POINTS,
    area,
    centroid,
    cut_sides,
    evened,
    find_corners,
    normals,
)

# A *size* is the root of an area. In pixels: the first copy's size, a piece's size in the last, and in a close view.
_FIRST_COPY = 160
_SIZE_AS_A_BLOB = 28
_LEAST_SIZE_AS_A_BLOB = 18
_CLOSE_SIZE = 128
_SMALLEST_PIECE = 20
_MOST_COPIES = 3
_LARGEST_VIEW = 2500
# As shares of the usual piece's size: what may be a piece, what is a part of one, and the margin of a close view.
_SIZES_OF_A_PIECE = (0.62, 1.35)
_SMALLEST_BLOB = 0.35
_MARGIN = 0.2
# Outlines are tried at contrasts from the larger of so many noises and the first share of the pieces' own, to the last.
_NOISES = 2.5
_FAINTEST = 0.1
_STRONGEST = 0.65
_LEVELS = 6
# Outlines whose areas differ by less than this share are the same one.
_SAME_AREA = 0.015
# In pixels of a close view: how far an outline may move in and out to reach an edge, in each of two passes.
_REACHES = ((3.0, 2.0), (1.5, 1.5))
_REACHES_PAST_A_SHADOW = ((8.0, 2.0), (3.0, 2.0))
_POINTS_OF_A_SHADOW = 3.0
_PULL_TO_STAY = 0.03
# In levels of 255: a pixel this far from every shade of the background may be a piece's, or surely is.
_UNLIKE_A_SHADOW = (10, 50)
_STEP = 0.5
_BLUR = 0.7
_POINTS_SMOOTHED = 2.0
# What an outline pays for each pixel of roughness, and gains when its edge is e times as sharp.
_ROUGH_WEIGHT = 6.0
_SHARP_WEIGHT = 1.0
# As shares of a piece's size: how deep its colours are read, and how much of it may lie along the picture's edge.
_COLOUR_DEPTH = 0.03
_COLOUR_DEPTH_IF_TRIMMED = 0.015
_MOST_CONTACT = 0.45
# In the picture's own pixels: blur and JPEG carry the background's colour this far into a piece.
_LEAST_DEPTH = 2.5
_LOOK = 8
# Blobs are of one kind if their sizes are within this factor. A kind counts by its area, times at most so many blobs.
_ALIKE = 1.3
_MOST_COUNTED = 6
_MOST_BLOBS_COMPARED = 4000
# A blob's area over the root of its covariance's determinant is 12 for a rectangle, and less for anything ragged.
_RAGGED = 11.7
_FULLNESS_OF_A_PIECE = (9.2, 11.9)
# A blob at the picture's edge is the surround if it is so many times a piece's size, or so many times as long as wide.
_SIZE_OF_A_SURROUND = 4
_ELONGATION_OF_A_SURROUND = 6
# An outline is a blob's own if this share of the points half way to its centre lie in that.
_OWN_SHARE = 0.3


class Piece(NamedTuple):
    outline: np.ndarray
    """[N], in the picture's pixels."""
    sides: np.ndarray
    """[4, K]."""
    colours: np.ndarray
    """[3, 4, K], in RGB, just within the sides."""
    look: np.ndarray
    """[3, h, w]: a tiny picture of what lies between its corners."""
    cost: float
    is_cut_off: bool
    trimmed: "Piece | None" = None
    """The same without what may be its shadow, or else its own grey rim."""

    @property
    def size(self) -> float:
        return float(np.sqrt(area(self.outline)))


class Blob(NamedTuple):
    """Something that stands out from the background, and the pieces that it holds."""

    centre: complex
    size: float
    is_at_edge: bool
    is_surround: bool
    """It is the table round a cloth, or a scanner's frame."""
    pieces: list[Piece]


class View(NamedTuple):
    """A part of a picture, at another scale."""

    pixels: np.ndarray
    """float [C, h, w]."""
    rows: np.ndarray
    cols: np.ndarray

    def in_picture(self, points: np.ndarray) -> np.ndarray:
        across = np.interp(points.real, np.arange(len(self.cols)), self.cols)
        return across + 1j * np.interp(points.imag, np.arange(len(self.rows)), self.rows)


def view_of(picture: Tensor, box: np.ndarray, scale: float) -> View:
    """Of the rows and the columns from box[:, 0] to box[:, 1]."""
    (top, bottom), (left, right) = box = box.round().astype(int).clip(0, np.array(picture.shape[1:])[:, None])
    size = [max(round((stop - start) * scale), 2) for start, stop in box]
    part = picture[:, top:bottom, left:right].permute(1, 2, 0)
    part = torch.from_numpy(np.ascontiguousarray(part.numpy()))[None].permute(
        0, 3, 1, 2
    )  # This order is resized fastest.
    pixels = torch.nn.functional.interpolate(part, size, mode="bilinear", antialias=True)[0].float().numpy()
    rows, cols = (start + (np.arange(n) + 0.5) * (stop - start) / n - 0.5 for (start, stop), n in zip(box, size))
    return View(np.ascontiguousarray(pixels), rows, cols)


def _at(plane: np.ndarray, points: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    return map_coordinates(plane, [points.imag, points.real], order=1, mode="nearest")


def _smoothed(values: np.ndarray, points: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, points, 0, mode="wrap")


def _blurred(planes: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(planes, _BLUR, axes=(-2, -1))


def _snapped(outline: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Moved onto the nearest edge. A threshold alone puts a bright piece's outline further out than a dark one's."""
    for inward, outward in _REACHES:
        moves = np.arange(-inward, outward + _STEP / 2, _STEP)
        out = normals(_smoothed(outline, _POINTS_SMOOTHED))
        strengths = _at(edges, outline[:, None] + moves * out[:, None])
        votes = _smoothed((strengths / strengths.max(1, keepdims=True)) ** 2, _POINTS_SMOOTHED) ** 4
        outline = evened(_smoothed(outline + out * (votes @ moves / votes.sum(1)), _POINTS_SMOOTHED / 2))
    return outline


def _without_shadow(outline: np.ndarray, unlike_shadow: np.ndarray) -> np.ndarray:
    """Moved in to where the colour first stops being a shade of the background. A hard shadow has an edge too."""
    low, high = _UNLIKE_A_SHADOW
    is_piece = ((_blurred(unlike_shadow) - low) / (high - low)).clip(0, 1)
    for inward, outward in _REACHES_PAST_A_SHADOW:
        moves = np.arange(-inward, outward + _STEP / 2, _STEP)
        out = normals(_smoothed(outline, _POINTS_SMOOTHED))
        so_far = np.maximum.accumulate(_at(is_piece, outline[:, None] + moves[::-1] * out[:, None]), 1)
        rises = np.gradient(so_far, axis=1)[:, ::-1] + _PULL_TO_STAY * np.exp(-(moves**2) / 2)
        votes = _smoothed(rises, _POINTS_OF_A_SHADOW) ** 4
        outline = evened(_smoothed(outline + out * (votes @ moves / votes.sum(1)), _POINTS_SMOOTHED / 2))
    return outline


def _describe(view: View, outline: np.ndarray, background: Background, depth: float) -> Piece | None:
    cost, corners = find_corners(outline)
    if cost == np.inf:
        return None
    sides = cut_sides(outline, corners)
    ring = sides.ravel()
    step = view.rows[1] - view.rows[0]
    inside = ring - max(depth * np.sqrt(area(outline)), _LEAST_DEPTH / step) * normals(ring)
    colours = np.array(
        [_smoothed(_at(plane, inside), _POINTS_SMOOTHED).reshape(4, SIDE_POINTS) for plane in view.pixels[:3]]
    )
    colours /= background.shade(view.in_picture(ring.mean()))
    top_right, bottom_right, bottom_left, top_left = sides[:, 0]
    lattice = np.linspace(np.linspace(top_left, top_right, _LOOK), np.linspace(bottom_left, bottom_right, _LOOK), _LOOK)
    middle = (lattice + lattice.mean()) / 2
    look = np.array([_at(plane, middle) for plane in view.pixels[:3]])
    outline = view.in_picture(outline)
    pixel, size = max(step, 1), background.size
    is_at_edge = np.minimum.reduce([outline.real, outline.imag, size[1] - 1 - outline.real, size[0] - 1 - outline.imag])
    contact = abs(np.diff(outline))[is_at_edge[1:] < pixel].sum()
    return Piece(outline, view.in_picture(sides), colours, look, cost, contact > _MOST_CONTACT * area(outline) ** 0.5)


def _outlines(view: View, contrast: np.ndarray, levels: np.ndarray, usual: float) -> list[np.ndarray]:
    """Of the contours at all levels that have a piece's size, the most like pieces that do not overlap."""
    from contourpy import contour_generator

    blurred = _blurred(view.pixels if len(view.pixels) == 3 else view.pixels[3:])
    edges = np.sqrt(sum(np.square(slope).sum(0) for slope in np.gradient(blurred, axis=(1, 2)))) + 1
    contours = contour_generator(z=np.pad(_blurred(contrast), 1), line_type="Separate")
    found: list[tuple[float, complex, float, np.ndarray]] = []
    for line in (line for level in levels[::-1] for line in contours.lines(level) if len(line) > usual):
        outline = (np.asarray(line) - 1) @ [1, 1j]
        covered = float(area(outline))
        if not (_SIZES_OF_A_PIECE[0] * usual) ** 2 < covered < (_SIZES_OF_A_PIECE[1] * usual) ** 2:
            continue
        centre = centroid(outline)
        if any(abs(covered / other - 1) < _SAME_AREA and abs(centre - at) < usual / 2 for _, at, other, _ in found):
            continue
        outline = evened(outline)
        bends = outline - _smoothed(outline, _POINTS_SMOOTHED)
        roughness = abs(bends - _smoothed(bends, _POINTS_SMOOTHED)).mean()
        outline = _snapped(outline, edges)
        cost = (
            find_corners(outline).cost + _ROUGH_WEIGHT * roughness - _SHARP_WEIGHT * np.log(_at(edges, outline)).mean()
        )
        found.append((cost, centre, covered, outline))
    kept: dict[complex, np.ndarray] = {}
    for _, centre, _, outline in sorted(found, key=lambda each: each[0]):
        if all(abs(centre - other) > usual / 2 for other in kept):
            kept[centre] = outline
    return list(kept.values())


def _usual_size(sizes: np.ndarray) -> float:
    """Specks are many but small, and a block of assembled pieces is large but alone."""
    sizes = np.sort(sizes)[-_MOST_BLOBS_COMPARED:]
    starts, stops = np.searchsorted(sizes, sizes / _ALIKE), np.searchsorted(sizes, sizes * _ALIKE)
    areas = np.r_[0, np.square(sizes).cumsum()]
    best = ((areas[stops] - areas[starts]) * (stops - starts).clip(max=_MOST_COUNTED)).argmax()
    return float(np.median(sizes[starts[best] : stops[best]]))


class Survey:
    """The blobs of a uint8 picture [C, H, W].

    Attributes:
        usual: A piece's size in pixels, or 0 if nothing could be one.
        count: How many blobs are more than dust.
        share_of_one: How much of the picture one piece covers.
        irregular: How many of the few blobs that are nearest to that size are no rectangles.
        likely: How many of those few have a piece's size and fullness, and lie clear of the picture's edge.
    """

    def __init__(self, picture: Tensor, background: Background) -> None:
        from scipy.ndimage import find_objects

        self._picture, self._background = picture, background
        whole = np.sqrt(picture[0].numel())
        scale = min(_FIRST_COPY / whole, 1)
        for _ in range(_MOST_COPIES):
            self._label(scale)
            if not self.usual or self.usual * scale >= _LEAST_SIZE_AS_A_BLOB or scale == 1:
                break
            scale = min(_SIZE_AS_A_BLOB / self.usual, _LARGEST_VIEW / whole, 1)
        self._seen: dict[int, Blob] = {}
        self._order: list[int] = []
        if self.usual >= _SMALLEST_PIECE:
            self._boxes = find_objects(self._labels)
            by_size = np.argsort(abs(np.log(self._sizes / self.usual)), kind="stable")
            self._order = by_size[self._sizes[by_size] > _SMALLEST_BLOB * self.usual].tolist()
        self.count, self.share_of_one = len(self._order), (self.usual / whole) ** 2
        nearest = np.array(self._order[:_MOST_COUNTED], int)
        fullness = np.array(list(map(self._fullness, nearest)))
        self.irregular = int((fullness < _RAGGED).sum())
        is_apart = ~self._are_at_edge[nearest] & (abs(np.log(self._sizes[nearest] / self.usual)) < np.log(_ALIKE))
        self.likely = int(
            (is_apart & (fullness > _FULLNESS_OF_A_PIECE[0]) & (fullness < _FULLNESS_OF_A_PIECE[1])).sum()
        )

    def _label(self, scale: float) -> None:
        from scipy import ndimage

        step = max(int(1 / scale / 2), 1)  # Every pixel need not be read for so small a copy.
        small = view_of(self._picture[:, ::step, ::step], np.array([[0, self._picture.numel()]] * 2), scale * step)
        self._small = View(small.pixels, small.rows * step, small.cols * step)
        contrast = self._background.contrast(*self._small)
        floor = _NOISES * self._background.noise
        strong = contrast[contrast > floor]
        typical = float(np.average(strong, weights=strong)) if len(strong) else 0
        self._levels = np.geomspace(max(floor, _FAINTEST * typical), max(floor, _STRONGEST * typical), _LEVELS)
        self._labels = ndimage.label(ndimage.binary_opening(contrast > self._levels[2], np.ones((2, 2))))[0]
        self._sizes = np.sqrt(np.bincount(self._labels.ravel())[1:]) / scale
        rim = np.concatenate([self._labels[0], self._labels[-1], self._labels[:, 0], self._labels[:, -1]])
        self._are_at_edge = np.isin(np.arange(1, len(self._sizes) + 1), rim)
        self.usual = _usual_size(self._sizes) if len(self._sizes) else 0.0

    def _points(self, index: int) -> np.ndarray:
        """[N, 2], in the small copy."""
        rows, cols = self._boxes[index]
        return np.argwhere(self._labels[rows, cols] == index + 1) + np.array([rows.start, cols.start])

    def _fullness(self, index: int) -> float:
        points = self._points(index)
        return float(len(points) / np.sqrt(np.linalg.det(np.cov(points.T, bias=True) + np.eye(2) / 12)))

    def _is_own(self, piece: Piece, index: int) -> bool:
        inner = (piece.outline + piece.outline.mean()) / 2
        rows, cols = (
            np.searchsorted(self._small.rows[:-1], inner.imag),
            np.searchsorted(self._small.cols[:-1], inner.real),
        )
        return bool((self._labels[rows, cols] == index + 1).mean() > _OWN_SHARE)

    def _blob(self, index: int) -> Blob:
        places = self._small.in_picture(self._points(index) @ [1j, 1])
        ends = np.array([[part.min(), part.max()] for part in (places.imag, places.real)])
        size, is_at_edge = float(self._sizes[index]), bool(self._are_at_edge[index])
        is_surround = (
            size > _SIZE_OF_A_SURROUND * self.usual or np.diff(ends).max() ** 2 > _ELONGATION_OF_A_SURROUND * size**2
        )
        ends += _MARGIN * self.usual * np.array([-1, 1])
        scale = min(_CLOSE_SIZE / self.usual, _LARGEST_VIEW / np.sqrt(np.diff(ends).prod()))
        view = view_of(self._picture, ends, scale)
        outlines = _outlines(view, self._background.contrast(*view), self._levels, self.usual * scale)
        pieces = [_describe(view, outline, self._background, _COLOUR_DEPTH) for outline in outlines]
        if outlines and len(view.pixels) == 3 and self._background.shows_shadows:
            unlike_shadow = self._background.unlike_shadow(*view)
            outlines = [_without_shadow(outline, unlike_shadow) for outline in outlines]
            trimmed = [_describe(view, outline, self._background, _COLOUR_DEPTH_IF_TRIMMED) for outline in outlines]
            pieces = [piece and piece._replace(trimmed=other) for piece, other in zip(pieces, trimmed)]
        own = [piece for piece in pieces if piece and self._is_own(piece, index)]
        return Blob(places[abs(places - places.mean()).argmin()], size, is_at_edge, is_at_edge and is_surround, own)

    def blobs(self) -> Iterator[Blob]:
        """Those nearest to the usual size come first. Dust and writing are too small to count."""
        for index in self._order:
            if index not in self._seen:
                self._seen[index] = self._blob(index)
            yield self._seen[index]
