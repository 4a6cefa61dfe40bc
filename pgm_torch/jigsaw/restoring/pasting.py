"""Putting pieces together again from the image's very pixels, with any strips in which the picture continues."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import Board, to_rgb
from pgm_torch.jigsaw.restoring.attempts import with_whole_pieces
from pgm_torch.jigsaw.restoring.grid.candidates import Candidate
from pgm_torch.jigsaw.restoring.grid.frames import Frame
from pgm_torch.jigsaw.restoring.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.seams import log_jump

MOST_UNEVENNESS = 3
"""In pixels: pieces whose sizes differ by no more count as having one size."""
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


def are_even(pieces: Sequence[Tensor]) -> bool:
    return bool(np.ptp([piece.shape[1:] for piece in pieces], axis=0).max() <= MOST_UNEVENNESS)


def trim_to_one_size(pieces: Sequence[Tensor], names: Sequence[str]) -> Tensor:
    """[P, C, h, w] from pieces that differ by a few pixels. Each loses lines from its middle, and keeps its edges."""
    sizes = np.array([piece.shape[1:] for piece in pieces])
    if not are_even(pieces):
        usual = np.median(sizes, 0).astype(int)
        odd = int(abs(sizes - usual).max(1).argmax())
        raise InputError(
            f"{names[odd]}: all pieces must have one size, "
            f"to within {MOST_UNEVENNESS} px; this is {sizes[odd, 0]}x{sizes[odd, 1]} px, "
            f"and most are {usual[0]}x{usual[1]}"
        )
    height, width = sizes.min(0).tolist()

    def shorten_piece(piece: Tensor, axis: int, length: int) -> Tensor:
        spare = piece.shape[axis] - length
        first, _, last = piece.split([length // 2, spare, length - length // 2], axis)
        return torch.cat([first, last], axis) if spare else piece

    return torch.stack([shorten_piece(shorten_piece(piece, 1, height), 2, width) for piece in pieces])


def _pieces_by_place(pieces: Sequence[Tensor], board: Board, filler: Tensor | None) -> list[list[Tensor | None]]:

    def upright(piece: int, turn: int) -> Tensor | None:
        if piece < 0:
            return filler
        return pieces[piece].rot90(turn, (1, 2)) if turn else pieces[piece]

    rows = zip(board.pieces.tolist(), board.turns.tolist())
    return [list(map(upright, numbers, turns)) for numbers, turns in rows]


def fit_together(pieces: Sequence[Tensor], board: Board) -> bool:
    """Whether the pieces of each row have one height, and those of each column one width."""
    rows = _pieces_by_place(pieces, board, None)
    heights = [[piece.shape[1] for piece in row if piece is not None] for row in rows]
    widths = [[piece.shape[2] for piece in column if piece is not None] for column in zip(*rows)]
    return all(np.ptp(sizes) <= MOST_UNEVENNESS for sizes in heights + widths if sizes)


def paste_board(pieces: Sequence[Tensor], board: Board, filler: Tensor | None) -> Tensor:
    """The board alone. Each row and column is as large as its smallest piece. Holes show `filler`, or are black."""
    rows = _pieces_by_place(pieces, board, filler)

    def extent(line: Sequence[Tensor | None], axis: int) -> int:
        return min((piece.shape[axis] for piece in line if piece is not None), default=pieces[0].shape[axis])

    tops = np.cumsum([0, *(extent(row, 1) for row in rows)]).tolist()
    lefts = np.cumsum([0, *(extent(column, 2) for column in zip(*rows))]).tolist()
    picture = pieces[0].new_zeros(len(pieces[0]), tops[-1], lefts[-1])
    for row, top, bottom in zip(rows, tops, tops[1:]):
        for piece, left, right in zip(row, lefts, lefts[1:]):
            if piece is not None:
                picture[:, top:bottom, left:right] = piece[:, : bottom - top, : right - left]
    return picture


def _pasted_in_frame(image: Tensor, grid: Grid, board: Board, filler: Tensor | None) -> Tensor:
    """The whole of `image` [C, H, W], with its pieces moved."""
    rows = _pieces_by_place(grid.cut(image).unbind(), board, filler)
    return grid.paste(image, [piece for row in rows for piece in row])


def as_bytes(pixels: Tensor) -> Tensor:
    """RGB [..., 3, H, W] as uint8."""
    rgb = to_rgb(pixels)
    return (255 * rgb).round().clamp(0, 255).to(torch.uint8) if rgb.is_floating_point() else rgb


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


def _with_remainder(picture: Tensor, image: Tensor, grid: Grid, within: Frame) -> Tensor:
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
    pixels = to_numpy(_pasted_in_frame(image, grid, board, None))
    rows = slice(max(round(grid.rows.origin), 0), round(grid.rows.end))
    cols = slice(max(round(grid.cols.origin), 0), round(grid.cols.end))
    down = pixels[:, :, cols].swapaxes(1, 2)
    across = pixels[:, rows]
    return Grid(
        _extend_axis(grid.rows, down, candidate.enlargement), _extend_axis(grid.cols, across, candidate.enlargement)
    )


def _clipped_again(picture: Tensor, image: Tensor, candidate: Candidate) -> Tensor:
    """The `picture` with whole pieces, at the size of `image` [C, H, W] and with what lay beyond its clipped ones."""
    picture = picture[:, : image.shape[1], : image.shape[2]]
    bottom = candidate.frame.bottom - candidate.blur
    right = candidate.frame.right - candidate.blur
    if candidate.clipped[0]:
        picture[:, bottom:] = image[:, bottom:]
    if candidate.clipped[1]:
        picture[:, :, right:] = image[:, :, right:]
    return picture


def pasted_on_grid(
    image: Tensor, candidate: Candidate, boards: Sequence[Board], keep_frame: bool, region: Frame | None
) -> tuple[tuple[Tensor, ...], Grid, Tensor]:
    """For an image [C, H, W]: a picture for each board, the grid on which it was cut, and the pieces [P, C, h, w]."""
    grid = candidate.clear_grid
    completed = with_whole_pieces(image, candidate)
    if any((board.turns % 2).any() for board in boards) and len(set(grid.piece_size)) > 1:
        grid = candidate.grid  # Turned pieces must stay square.
    pieces = grid.cut(completed)
    on_boards = {index for board in boards for index in board.pieces.flatten().tolist()}
    empty_tile = next((piece for index, piece in enumerate(pieces) if index not in on_boards), None)
    fills_grid = len(boards) == 1 and boards[0].pieces.shape == grid.shape
    if keep_frame:
        if not fills_grid:
            raise InputError("to keep the frame, the board must have the grid's own shape, {}x{}".format(*grid.shape))
        picture = _pasted_in_frame(completed, grid, boards[0], empty_tile)
        return (_clipped_again(picture, image, candidate),), grid, pieces
    pictures = tuple(paste_board(pieces.unbind(), board, empty_tile) for board in boards)
    if fills_grid and not any(candidate.clipped):
        within = region or Frame(0, image.shape[1], 0, image.shape[2])
        pictures = (_with_remainder(pictures[0], image, grid, within),)
    return pictures, grid, pieces
