"""A close view of a blob in, its pieces out: their outlines, sides and colours. A *size* is the root of an area."""

from collections.abc import Callable, Sequence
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

# As shares of the usual size.
_SIZES_OF_A_PIECE = (0.62, 1.35)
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

_Reaches = Sequence[tuple[float, float]]
_Vote = Callable[[np.ndarray, np.ndarray], np.ndarray]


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
    by_pixel = np.ascontiguousarray(picture[:, top:bottom, left:right].permute(1, 2, 0).numpy())
    part = torch.from_numpy(by_pixel)[None].permute(0, 3, 1, 2)  # This order is resized fastest.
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


def _moved(outline: np.ndarray, plane: np.ndarray, reaches: _Reaches, vote: _Vote) -> np.ndarray:
    """Along its normals. `vote` weighs the moves [M] of all points, from the plane's values there [N, M]."""
    for inward, outward in reaches:
        moves = np.arange(-inward, outward + _STEP / 2, _STEP)
        out = normals(_smoothed(outline, _POINTS_SMOOTHED))
        votes = vote(_at(plane, outline[:, None] + moves * out[:, None]), moves) ** 4
        outline = evened(_smoothed(outline + out * (votes @ moves / votes.sum(1)), _POINTS_SMOOTHED / 2))
    return outline


def _snapped(outline: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Moved onto the nearest edge. A threshold alone puts a bright piece's outline further out than a dark one's."""

    def by_strength(strengths: np.ndarray, _: np.ndarray) -> np.ndarray:
        return _smoothed((strengths / strengths.max(1, keepdims=True)) ** 2, _POINTS_SMOOTHED)

    return _moved(outline, edges, _REACHES, by_strength)


def _first_rises(is_piece: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Votes for where the colour first stops being a shade of the background. A hard shadow has an edge too."""
    so_far = np.maximum.accumulate(is_piece[:, ::-1], 1)
    rises = np.gradient(so_far, axis=1)[:, ::-1] + _PULL_TO_STAY * np.exp(-(moves**2) / 2)
    return _smoothed(rises, _POINTS_OF_A_SHADOW)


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
    to_edge = np.minimum.reduce([outline.real, outline.imag, size[1] - 1 - outline.real, size[0] - 1 - outline.imag])
    contact = abs(np.diff(outline))[to_edge[1:] < pixel].sum()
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


def pieces_in(view: View, background: Background, levels: np.ndarray, usual: float) -> list[Piece]:
    """Outlines are tried at these `levels` of contrast. `usual` is a piece's size in the view."""
    outlines = _outlines(view, background.contrast(*view), levels, usual)
    pieces = [_describe(view, outline, background, _COLOUR_DEPTH) for outline in outlines]
    if outlines and len(view.pixels) == 3 and background.shows_shadows:
        low, high = _UNLIKE_A_SHADOW
        is_piece = ((_blurred(background.unlike_shadow(*view)) - low) / (high - low)).clip(0, 1)
        outlines = [_moved(outline, is_piece, _REACHES_PAST_A_SHADOW, _first_rises) for outline in outlines]
        trimmed = [_describe(view, outline, background, _COLOUR_DEPTH_IF_TRIMMED) for outline in outlines]
        pieces = [piece and piece._replace(trimmed=other) for piece, other in zip(pieces, trimmed)]
    return [piece for piece in pieces if piece]
