"""Finding the pieces in one picture: as blobs in a small copy, each of which is then outlined in a close view."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.jigsaw.restoring.tabs.background import Background
from pgm_torch.jigsaw.restoring.tabs.outlines import Piece, View, pieces_in, view_of

# A *size* is the root of an area. In pixels: the first copy's size, a piece's size in the last, and in a close view.
_FIRST_COPY = 160
_SIZE_AS_A_BLOB = 28
_LEAST_SIZE_AS_A_BLOB = 18
_CLOSE_SIZE = 128
_SMALLEST_PIECE = 20
_MOST_COPIES = 3
_LARGEST_VIEW = 2500
# As shares of the usual piece's size: what is a part of one, and the margin of a close view.
_SMALLEST_BLOB = 0.35
_MARGIN = 0.2
# Outlines are tried at contrasts from the larger of so many noises and the first share of the pieces' own, to the last.
_NOISES = 2.5
_FAINTEST = 0.1
_STRONGEST = 0.65
_LEVELS = 6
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


class Blob(NamedTuple):
    """Something that stands out from the background, and the pieces that it holds."""

    centre: complex
    size: float
    is_at_edge: bool
    is_surround: bool
    """It is the table round a cloth, or a scanner's frame."""
    pieces: list[Piece]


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
        pieces = pieces_in(view, self._background, self._levels, self.usual * scale)
        own = [piece for piece in pieces if self._is_own(piece, index)]
        return Blob(places[abs(places - places.mean()).argmin()], size, is_at_edge, is_at_edge and is_surround, own)

    def blobs(self) -> Iterator[Blob]:
        """Those nearest to the usual size come first. Dust and writing are too small to count."""
        for index in self._order:
            if index not in self._seen:
                self._seen[index] = self._blob(index)
            yield self._seen[index]
