"""Where a picture is cut."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from itertools import product
from math import floor

import numpy as np
import torch
from torch import Tensor

from pgm_torch.jigsaw.puzzle import check_count

# In pixels: the error of a fitted pitch, and the most by which the sides of a resized square piece differ.
_ROUNDING = 0.05
_NEARLY_SQUARE = 0.9


@dataclass(frozen=True)
class Axis:
    """Piece k starts at `origin + k * pitch`, to the nearest pixel, and ends `gap` before the next."""

    origin: float
    pitch: float
    count: int
    gap: float = 0.0

    @property
    def size(self) -> int:
        """The whole pixels that every piece has."""
        return floor(self.pitch - self.gap + _ROUNDING)

    @property
    def end(self) -> float:
        """Where the last piece ends."""
        return self.origin + self.count * self.pitch - self.gap

    @property
    def is_whole(self) -> bool:
        return self.origin % 1 == self.pitch % 1 == 0

    @property
    def overhang(self) -> int:
        """The pixels of the first piece that lie before the picture's start, as they do in a cropped screenshot."""
        return max(-floor(self.origin + 0.5), 0)

    def starts(self, length: int) -> np.ndarray:
        """In a picture of that length."""
        return np.floor(self.origin + self.pitch * np.arange(self.count) + 0.5).astype(int).clip(0, length - self.size)

    def is_like(self, other: "Axis", pixels: float) -> bool:
        shift = self.origin - other.origin
        drift = shift + self.count * (self.pitch - other.pitch)
        return self.count == other.count and max(abs(shift), abs(drift), abs(self.gap - other.gap)) <= pixels


@dataclass(frozen=True)
class Grid:
    """Where a picture is cut into pieces.

    Attributes:
        rows: How it is cut from top to bottom, in pixels. Row k starts at `origin + k * pitch` and ends `gap` before
            the next, and there are `count` rows.
        cols: The same from left to right.
    """

    rows: Axis
    cols: Axis

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return self.rows.count, self.cols.count

    @property
    def piece_size(self) -> tuple[int, int]:
        """A piece's height and width. A resized board's pieces stay square, so that they can be turned."""
        height, width = self.rows.size, self.cols.size
        is_nearly_square = abs(self.rows.pitch - self.rows.gap - self.cols.pitch + self.cols.gap) < _NEARLY_SQUARE
        return (min(height, width),) * 2 if is_nearly_square else (height, width)

    def is_like(self, other: "Grid", pixels: float) -> bool:
        """Whether both grids have the same lines, to within so many pixels."""
        return self.rows.is_like(other.rows, pixels) and self.cols.is_like(other.cols, pixels)

    def moved(self, down: int, right: int) -> "Grid":
        """The same grid, shifted by so many pixels."""
        rows, cols = self.rows, self.cols
        return Grid(replace(rows, origin=rows.origin + down), replace(cols, origin=cols.origin + right))

    def _of_both_axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        origin, pitch, _, gap = np.array([astuple(self.rows), astuple(self.cols)]).T
        return origin, pitch, gap

    def pixels_at(self, cells: np.ndarray, within: np.ndarray | float) -> np.ndarray:
        """[N, 2]: where a point lies, given as a share of the piece in each of cells [N, 2]."""
        origin, pitch, gap = self._of_both_axes()
        return origin + cells * pitch + within * (pitch - gap)

    def cells_at(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `pixels_at`. The cells may lie beyond the grid."""
        origin, pitch, gap = self._of_both_axes()
        cells, rest = np.divmod(pixels - origin, pitch)
        return cells.astype(int), rest / (pitch - gap)

    def windows(self, image: Tensor) -> list[Tensor]:
        """Views of the pieces in image [C, H, W], row by row."""
        check_count(self.rows.count * self.cols.count)
        height, width = self.piece_size
        tops = self.rows.starts(image.shape[1])
        lefts = self.cols.starts(image.shape[2])
        return [image[:, top : top + height, left : left + width] for top, left in product(tops, lefts)]

    def _with_overhang(self, image: Tensor) -> tuple["Grid", Tensor]:
        """An image [C, H, W] whose first lines are repeated as far as the grid starts before them, and its grid."""
        for dimension, axis in ((1, self.rows), (2, self.cols)):
            if axis.overhang:
                lines = torch.arange(-axis.overhang, image.shape[dimension], device=image.device)
                image = image.index_select(dimension, lines.clamp(min=0))
        return self.moved(self.rows.overhang, self.cols.overhang), image

    def cut(self, image: Tensor) -> Tensor:
        """The pieces `[P, C, h, w]` of an image `[C, H, W]`, row by row."""
        grid, completed = self._with_overhang(image)
        return torch.stack(grid.windows(completed))

    def paste(self, image: Tensor, pieces: Sequence[Tensor | None]) -> Tensor:
        """A copy of an image `[C, H, W]` that has pieces `[C, h, w]` on the grid, row by row. None leaves black."""
        grid, completed = self._with_overhang(image)
        picture = completed.clone()
        for window, piece in zip(grid.windows(picture), pieces):
            window[:] = 0 if piece is None else piece
        return picture[:, self.rows.overhang :, self.cols.overhang :]
