"""The strips beside a board that were never scrambled, because they were too thin for a piece."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import Axis, Frame, Grid, log_jump
from pgm_torch.jigsaw.restoring.loose import as_bytes

# In mean log jump. A strip continues the picture if the line between them jumps at most this much more than the lines
# beside it, and if sliding the strip along that line makes it worse by the second amount. A plain border fails that.
_MOST_EXCESS, _LEAST_CONTINUITY = 0.3, 0.1


def _lines_kept(axis: Axis, size: int, start: int, stop: int, length: int) -> tuple[np.ndarray, int]:
    """The picture's lines of pixels that are in a piece or in a strip, and how many are in the first strip."""
    in_pieces = (axis.starts(length)[:, None] + np.arange(size)).ravel()
    before, after = np.arange(start, in_pieces[0]), np.arange(round(axis.end), stop)
    before, after = (strip if len(strip) < axis.pitch else strip[:0] for strip in (before, after))
    return np.concatenate([before, in_pieces, after]), len(before)


def _continues(pixels: np.ndarray, line: int) -> bool:
    """Whether int16 pixels [3, H, W] run on across the vertical line before column `line`."""
    if not 0 < line < pixels.shape[2]:
        return False
    far_left, left, right, far_right = pixels.take(np.arange(line - 2, line + 2), 2, mode="clip").transpose(2, 0, 1)
    jump = log_jump(left, right).mean()
    beside = max(log_jump(far_left, left).mean(), log_jump(right, far_right).mean())
    slid = log_jump(left, np.roll(right, right.shape[1] // 3, 1)).mean()
    return bool(jump - beside < _MOST_EXCESS and slid - jump > _LEAST_CONTINUITY)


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
    pixels = to_numpy(as_bytes(whole)).astype(np.int16)
    across, down = pixels[:, top:bottom], pixels[:, :, left:right].swapaxes(1, 2)
    kept_rows = slice(0 if _continues(down, top) else top, None if _continues(down, bottom) else bottom)
    kept_cols = slice(0 if _continues(across, left) else left, None if _continues(across, right) else right)
    return whole[:, kept_rows, kept_cols]
