"""A scrambled picture with the truth about it, and how well a result restores it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2.functional import to_pil_image

from pgm_torch.jigsaw.puzzle import Axis, Board, Grid
from pgm_torch.jigsaw.restoring import Restored

RESTORED = 0.9
"""A picture counts as restored if this share of its tiles are in place."""
# The points of a tile that are followed, and how far each may end from its place, as shares of the tile.
_POINTS = np.array([[0.3, 0.3], [0.3, 0.7], [0.7, 0.3], [0.7, 0.7]])
_MOST_OFFSET = 0.19
# In mean levels of 255: tiles that differ by less look the same, and small copies that differ by less are of one tile.
_SAME_LOOK = 1
_SAME_SMALL_COPY = 6
_SMALL_COPY = 4
# How far a seam may lie from the true one, in pixels: if it is sharp, and if it is not.
_SLACK_IF_SHARP = 0.4
_LEAST_SLACK = 1.6
# How far a piece's size may be off, as a share.
_SLACK_SHARE = 0.03


def _seam_offset(axis: Axis, true: Axis) -> float:
    """In pixels. A line that is drawn over a seam is found as a gutter, so the middles of the seams are compared."""
    outer_seams = np.array([1, true.count - 1])
    ours = axis.origin + outer_seams * axis.pitch - axis.gap / 2
    theirs = true.origin + outer_seams * true.pitch - true.gap / 2
    return float(abs(ours - theirs).max())


@dataclass(frozen=True)
class Case:
    image: Image.Image
    grid: Grid | None
    """None if the tiles are scattered."""
    tiles: np.ndarray
    """uint8 [rows, cols, h, w, 3]: the true picture."""
    order: np.ndarray
    """[P]: the tile that lies in each place of the grid; -1 for a slider's empty one."""
    are_turned: bool = False
    rim: float = 0.0
    """The pixels at each side of a tile that were drawn over or blurred, and so may be taken for gutter."""

    def is_cut_by(self, axis: Axis, along: int) -> bool:
        """Whether `axis` has nearly the true lines of the rows (0) or of the columns (1)."""
        assert self.grid
        true = (self.grid.rows, self.grid.cols)[along]
        if axis.count != true.count:
            return False
        slack = max(_LEAST_SLACK, _SLACK_SHARE * true.size)
        if true.count == 1:
            return max(abs(axis.origin - true.origin), abs(axis.end - true.end)) <= slack
        is_placed = _seam_offset(axis, true) <= _LEAST_SLACK
        return bool(is_placed and abs(axis.pitch - true.pitch) <= slack and axis.gap >= true.gap - _LEAST_SLACK)

    def is_cut_exactly_by(self, axis: Axis, along: int) -> bool:
        """Whether it also takes no part of the picture for a gutter, and has sharp seams to the pixel."""
        assert self.grid
        true = (self.grid.rows, self.grid.cols)[along]
        if not self.is_cut_by(axis, along):
            return False
        if self.rim:
            return axis.gap <= true.gap + 2 * self.rim + _LEAST_SLACK
        return axis.is_like(true, _SLACK_IF_SHARP)

    def share_in_place(self, restored: Restored) -> float:
        return self.share_restored(restored.grid, restored.result.boards[0], restored.picture)

    def share_restored(self, cut: Grid | None, board: Board, picture: Tensor) -> float:
        """Of the tiles, by a `board` whose pieces make the picture [3, H, W]."""
        if self.grid and cut and not self.are_turned:
            return self.share_followed_home(cut, board)
        pictures = (picture.rot90(turns, (1, 2)) for turns in range(4 if self.are_turned else 1))
        return max(self._share_alike(to_pil_image(picture.cpu())) for picture in pictures)

    def _share_alike(self, picture: Image.Image) -> float:
        """By small copies of the tiles, and of their places in the picture."""
        rows, cols, height, width, _ = self.tiles.shape
        truth = Image.fromarray(self.tiles.swapaxes(1, 2).reshape(rows * height, cols * width, 3))
        size = cols * _SMALL_COPY, rows * _SMALL_COPY
        ours = np.asarray(picture.resize(size, Image.Resampling.BOX), int)
        true = np.asarray(truth.resize(size, Image.Resampling.BOX), int)
        differences = abs(ours - true).reshape(rows, _SMALL_COPY, cols, -1).mean((1, 3))
        return float((differences < _SAME_SMALL_COPY).mean())

    def share_followed_home(self, cut: Grid, board: Board) -> float:
        """Four points of each tile are followed into the board. Tiles that look the same may change places."""
        assert self.grid
        places = np.flatnonzero(self.order >= 0)
        shape = np.array(self.grid.shape)
        pieces = board.pieces.cpu().numpy()
        destinations = np.full((np.prod(cut.shape) + 1, 2), np.nan)
        upright = np.argwhere((pieces >= 0) & (board.turns.cpu().numpy() == 0))
        destinations[pieces[tuple(upright.T)]] = upright

        is_right = np.ones(len(places), bool)
        for within in _POINTS:
            pixels = self.grid.pixels_at(np.stack(np.divmod(places, shape[1]), 1), within)
            cells, inside = cut.cells_at(pixels)
            is_cut_out = ((cells >= 0) & (cells < cut.shape)).all(1)
            moved = destinations[np.where(is_cut_out, cells @ [cut.cols.count, 1], -1)]
            # In true tiles, on a result that is stretched to the true board's size.
            ends = np.nan_to_num((moved + inside) / pieces.shape * shape - within, nan=-0.5)
            homes = ends.round().astype(int).clip(0, shape - 1) @ [shape[1], 1]
            is_right &= abs(ends - ends.round()).max(1) < _MOST_OFFSET
            is_right &= self._look_the_same(homes, self.order[places])
        return float(is_right.mean())

    @cached_property
    def _mean_levels(self) -> np.ndarray:
        return self.tiles.mean((2, 3, 4)).ravel()

    def _look_the_same(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """bool [N], for two lists of tiles [N]. Their mean levels settle most pairs, and far sooner."""
        are_same = first == second
        may_be_same = ~are_same & (abs(self._mean_levels[first] - self._mean_levels[second]) < _SAME_LOOK)
        tiles = self.tiles.reshape(len(self._mean_levels), -1)
        differences = tiles[first[may_be_same]].astype(np.int16) - tiles[second[may_be_same]]
        are_same[may_be_same] = abs(differences).mean(1) < _SAME_LOOK
        return are_same
