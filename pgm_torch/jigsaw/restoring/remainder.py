"""Where a restored picture continues beyond its board: in strips too thin for a piece, or in further pieces."""

from dataclasses import replace
from math import ceil

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import Axis, Board, Candidate, Frame, Grid, log_jump
from pgm_torch.jigsaw.restoring.loose import as_bytes
from pgm_torch.jigsaw.restoring.pasting import pasted_in_frame

# In mean log jump. A strip continues the picture if the line between them jumps at most this much more than the lines
# beside it, and if sliding the strip along that line makes it worse by the second amount. A plain border fails that.
_MOST_EXCESS = 0.3
_LEAST_CONTINUITY = 0.1
# In pixels from that line: where the sliding is tried.
_DEPTH = 3
# A board keeps at least so many rows, and so many columns, when a strip is taken from it.
_FEWEST_ALONG_AN_AXIS = 2
# In pixels: how far a further piece may reach out of the picture, where the pitch is an estimate and no whole number.
_OVERHANG = 2


def _lines_kept(axis: Axis, size: int, start: int, stop: int, length: int) -> tuple[np.ndarray, int]:
    """The picture's lines of pixels that are in a piece or in a strip, and how many are in the first strip."""
    in_pieces = (axis.starts(length)[:, None] + np.arange(size)).ravel()
    before = np.arange(start, in_pieces[0])
    after = np.arange(round(axis.end), stop)
    before = before if len(before) < axis.pitch else before[:0]
    after = after if len(after) < axis.pitch else after[:0]
    return np.concatenate([before, in_pieces, after]), len(before)


def _continues(pixels: np.ndarray, line: int, enlargement: float = 1.0) -> bool:
    """Whether uint8 pixels [3, H, W] run on across the vertical line before column `line`."""
    if not 0 < line < pixels.shape[2]:
        return False

    def column(offset: int) -> np.ndarray:
        return pixels[:, :, np.clip(line + offset, 0, pixels.shape[2] - 1)].astype(np.int16)

    def continuity(left: np.ndarray, right: np.ndarray) -> float:
        slid = np.roll(right, right.shape[1] // 3, 1)
        return float(log_jump(left, slid).mean() - log_jump(left, right).mean())

    pixel = ceil(enlargement)
    before, at_line, after = (log_jump(column(offset - pixel), column(offset)).mean() for offset in (-pixel, 0, pixel))
    is_smooth = at_line - max(before, after) < _MOST_EXCESS
    # A grid that is a pixel off leaves a line of the board outside, so what lies deeper must continue too.
    return bool(is_smooth and continuity(column(-_DEPTH), column(_DEPTH - 1)) > _LEAST_CONTINUITY)


def with_remainder(picture: Tensor, image: Tensor, grid: Grid, within: Frame) -> Tensor:
    """The restored `picture` [C, h, w], with each strip of `image` [C, H, W] round the grid that continues it."""
    if grid.rows.gap or grid.cols.gap:
        return picture
    rows, top = _lines_kept(grid.rows, grid.piece_size[0], within.top, within.bottom, image.shape[1])
    cols, left = _lines_kept(grid.cols, grid.piece_size[1], within.left, within.right, image.shape[2])
    if (len(rows), len(cols)) == picture.shape[1:]:
        return picture
    whole = image[:, torch.from_numpy(rows).to(image.device)][:, :, torch.from_numpy(cols).to(image.device)]
    bottom, right = top + picture.shape[1], left + picture.shape[2]
    whole[:, top:bottom, left:right] = picture
    pixels = to_numpy(as_bytes(whole))
    across = pixels[:, top:bottom]
    down = pixels[:, :, left:right].swapaxes(1, 2)
    kept_rows = slice(0 if _continues(down, top) else top, None if _continues(down, bottom) else bottom)
    kept_cols = slice(0 if _continues(across, left) else left, None if _continues(across, right) else right)
    return whole[:, kept_rows, kept_cols]


def without_unmoved_strips(candidate: Candidate, board: Board) -> Candidate:
    """A clipped last row or column in which no piece has moved is a strip that was never scrambled."""
    grid = candidate.grid
    if grid.rows.gap or grid.cols.gap or board.pieces.shape != grid.shape:
        return candidate
    is_unmoved = to_numpy(board.pieces) == np.arange(board.pieces.numel()).reshape(grid.shape)
    axes = [grid.rows, grid.cols]
    clipped = list(candidate.clipped)
    for index, axis in enumerate(axes):
        if clipped[index] and axis.count > _FEWEST_ALONG_AN_AXIS and is_unmoved.take(-1, index).all():
            axes[index] = replace(axis, count=axis.count - 1)
            clipped[index] = 0
    if any(clipped):  # Then the screen did cut the board short, and the unmoved pieces are only in their places.
        return candidate
    return candidate._replace(grid=Grid(*axes), clipped=(0, 0))


def _extend_axis(axis: Axis, pixels: np.ndarray, enlargement: float) -> Axis:
    """With all the further pieces that fit, at each end at which uint8 pixels [3, H, W] run on."""
    overhang = 0 if axis.is_whole else _OVERHANG
    before = max(int((axis.origin + overhang) // axis.pitch), 0)
    after = max(int((pixels.shape[2] + overhang - axis.end) // axis.pitch), 0)
    if not _continues(pixels, round(axis.origin), enlargement):
        before = 0
    if not _continues(pixels, round(axis.end), enlargement):
        after = 0
    return replace(axis, origin=axis.origin - before * axis.pitch, count=before + axis.count + after)


def extended_grid(image: Tensor, candidate: Candidate, board: Board) -> Grid:
    """The grid of the larger picture that `board` is a part of, in a uint8 image [3, H, W]. Mostly it is the same."""
    grid = candidate.grid
    if grid.rows.gap or grid.cols.gap or board.pieces.shape != grid.shape:
        return grid
    pixels = to_numpy(pasted_in_frame(image, grid, board, None))
    rows = slice(max(round(grid.rows.origin), 0), round(grid.rows.end))
    cols = slice(max(round(grid.cols.origin), 0), round(grid.cols.end))
    down = pixels[:, :, cols].swapaxes(1, 2)
    across = pixels[:, rows]
    return Grid(
        _extend_axis(grid.rows, down, candidate.enlargement), _extend_axis(grid.cols, across, candidate.enlargement)
    )
