"""Pieces: checking them, cutting them from an image, and putting them together again."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.limits import MAX_PIECES
from pgm_torch.common.tensors import as_tensor
from pgm_torch.jigsaw.puzzle.board import LEFT, RIGHT, UP, Board, Boards, Shape, as_boards, to_board

# JPEG's own colour space, so that its damage to chroma stays out of luma.
YCBCR = ((0.299, 0.587, 0.114), (-0.1687, -0.3313, 0.5), (0.5, -0.4187, -0.0813))
# How far beyond 0 and 1 a float pixel may be.
_ROUNDING = 1e-3


def as_pixels(data: Any, name: str, layout: str, device: Device = None) -> Tensor:
    """Pixels of shape `layout`, such as "C, H, W": uint8, or floats in [0, 1].

    The channels are grey or RGB, perhaps with alpha after them. Grey may also come with no such axis.
    """
    pixels = as_tensor(data, name, device).detach()
    axes = layout.count(",") + 1
    received = list(pixels.shape)
    # An axis of three in the wrong place is far more likely colour than a side of three pixels.
    if pixels.ndim == axes - 1 and 3 not in (received[0], received[-1]):
        pixels = pixels.unsqueeze(-3)
    is_laid_out = pixels.ndim == axes and (pixels.shape[-3] == 3 or (pixels.shape[-3] <= 4 and received[-1] != 3))
    if not is_laid_out or not pixels.numel():
        raise InputError(
            f"{name} must have shape [{layout}], with C = 3 (RGB), 1 (grey), or 4 or 2 (with alpha), "
            f"and nothing empty; got {received}"
        )
    if pixels.dtype == torch.uint8:
        return pixels
    whole = not pixels.is_floating_point()
    low, high = pixels.min().item(), pixels.max().item()
    # Resizing can leave floats a rounding error outside their range.
    if not (low >= -_ROUNDING and high <= (255 if whole else 1 + _ROUNDING)):
        raise InputError(f"{name} must be uint8, or floats from 0 to 1; got {pixels.dtype} from {low:g} to {high:g}")
    return pixels.to(torch.uint8) if whole else pixels.float()


def to_rgb(pixels: Tensor) -> Tensor:
    """Pixels [..., C, H, W] as RGB of the same type, on white where they are transparent."""
    if pixels.shape[-3] in (2, 4):
        colour, alpha = unit_range(pixels).split([pixels.shape[-3] - 1, 1], -3)
        shown = colour * alpha + (1 - alpha)
        pixels = shown if pixels.is_floating_point() else (255 * shown).round().to(torch.uint8)
    return pixels.expand(*pixels.shape[:-3], 3, -1, -1)


def check_count(count: int) -> None:
    if count > MAX_PIECES:
        raise InputError(f"a puzzle may have at most {MAX_PIECES:,} pieces; got {count:,}")


def _check_pieces(pieces: Tensor, rotations: bool) -> None:
    count, _, height, width = pieces.shape[-4:]
    check_count(count)
    if rotations and height != width:
        raise InputError(f"only square pieces can be rotated; got {height}x{width}")


def as_pieces(data: Any, rotations: bool, device: Device = None) -> Tensor:
    pieces = as_pixels(data, "pieces", "P, C, H, W", device)
    _check_pieces(pieces, rotations)
    return pieces


def as_batch_of_pieces(data: Any, rotations: bool, device: Device = None) -> Tensor:
    """[B, P, C, H, W]."""
    pieces = as_pixels(data, "pieces", "B, P, C, H, W", device)
    _check_pieces(pieces, rotations)
    return pieces


def as_pair(value: Any, name: str, low: int = 1) -> tuple[int, int]:
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if not isinstance(value, Sequence) or len(value) != 2:
        raise InputError(f"{name} must be two whole numbers; got {value!r}")
    for number in value:
        check_integer(f"each of {name} {tuple(value)}", number, low)
    return int(value[0]), int(value[1])


def as_board_shape(shape: Any, pieces: int, boards: int | None) -> Shape:
    """The (rows, cols) of each of so many boards, which must hold the pieces."""
    rows, cols = as_pair(shape, "shape")
    if rows * cols > 2 * MAX_PIECES:
        raise InputError(f"a board may have at most {2 * MAX_PIECES:,} places; got {rows}x{cols}")
    if boards is not None and rows * cols * boards < pieces:
        raise InputError(f"{pieces} pieces do not fit on {boards} board(s) of {rows}x{cols} = {rows * cols} places")
    return rows, cols


def as_anchors(anchors: Any, count: int, shape: Shape) -> np.ndarray:
    """[rows, cols]: the piece that each place must have, or -1. From a mapping of pieces to their (row, col)."""
    if not isinstance(anchors, Mapping):
        raise InputError(f"anchors must map pieces to their (row, col); got {type(anchors).__name__}")
    pinned = np.full(shape, -1)
    for piece, position in anchors.items():
        check_integer("an anchored piece", piece, 0, count - 1)
        row, col = as_pair(position, "an anchor's place", low=0)
        if row >= shape[0] or col >= shape[1] or pinned[row, col] >= 0:
            raise InputError(f"anchors need different places on a board of {shape[0]}x{shape[1]}; got ({row}, {col})")
        pinned[row, col] = piece
    return pinned


def unit_range(pixels: Tensor) -> Tensor:
    return pixels.float().div_(255) if pixels.dtype == torch.uint8 else pixels


def to_lab(rgb: Tensor) -> Tensor:
    """CIELAB [..., 3, H, W], of sRGB floats in [0, 1]."""
    from kornia.color import rgb_to_lab

    return rgb_to_lab(rgb.double()).float()  # On a GPU, kornia's convolution would use TF32 for floats.


def resize_image(image: Tensor, size: Shape) -> Tensor:
    """An image [3, H, W] as floats [3, *size]: by area where it shrinks, and bilinear where it grows."""
    shrunk = adaptive_avg_pool2d(unit_range(image), (min(size[0], image.shape[1]), min(size[1], image.shape[2])))
    return interpolate(shrunk[None], size, mode="bilinear")[0]


def cut(image: Tensor, piece_size: tuple[int, int]) -> tuple[Tensor, tuple[int, int]]:
    """Pieces [P, C, h, w] of image [C, H, W] row by row, and their (rows, cols). What is left over is cropped."""
    height, width = piece_size
    rows, cols = image.shape[1] // height, image.shape[2] // width
    if not rows or not cols:
        raise InputError(f"pieces of {height}x{width} px do not fit in an image of {image.shape[1]}x{image.shape[2]}")
    check_count(rows * cols)
    tiles = image[:, : rows * height, : cols * width].reshape(-1, rows, height, cols, width)
    return tiles.permute(1, 3, 0, 2, 4).reshape(rows * cols, -1, height, width), (rows, cols)


def turn_pieces(pieces: Tensor, turns: Tensor) -> Tensor:
    result = pieces.clone()
    for k in turns.unique().tolist():
        if k % 4:
            result[turns == k] = pieces[turns == k].rot90(k, (2, 3))
    return result


def render(pieces: Any, board: Boards) -> Tensor:
    """The picture [C, H, W] that a board makes from the very pixels of pieces [P, C, h, w]. Holes are black.

    A `Result`, or the truth from `scramble`, will do for the board if it holds just one.
    """
    board, *others = as_boards(board)
    if others:
        raise InputError(f"render draws one board, and got {1 + len(others)}; choose one, as in result.boards[0]")
    pieces = as_pieces(pieces, bool((board.turns % 2).any()))
    if board.pieces.max() >= len(pieces):
        raise InputError(f"the board holds piece {int(board.pieces.max())}, but there are {len(pieces)} pieces")
    places = board.pieces.flatten().to(pieces.device)
    turns = board.turns.flatten().to(pieces.device)
    tiles = turn_pieces(pieces[places], turns)
    tiles[places < 0] = 0
    rows, cols = board.pieces.shape
    height, width = pieces.shape[2:]
    return tiles.view(rows, cols, -1, height, width).permute(2, 0, 3, 1, 4).reshape(-1, rows * height, cols * width)


def in_order(count: int, cols: int, device: torch.device) -> Board:
    """Pieces laid out as they come, `cols` to a row."""
    placement = np.arange(-(-count // cols) * cols).reshape(-1, cols)
    return to_board(np.where(placement < count, placement, -1), count, device)


def edge_strips(pieces: Tensor, side: int, depth: int, rotations: bool, axes: tuple[int, ...] = (0, 1, 2, 3)) -> Tensor:
    """One side of every variant: floats [V, 3, length, depth], from the edge inward.

    Facing sides run the same way. A piece that is thinner than `depth` repeats its far edge. `axes` permutes the result
    while its pixels are still small.
    """
    strips = []
    for turns in range(4 if rotations else 1):
        # Turning brings a later side here. The right and top are read clockwise, the others against it.
        source = (side + turns) % 4
        across = pieces if source in (RIGHT, LEFT) else pieces.transpose(2, 3)
        strip = across[..., :depth] if source in (LEFT, UP) else across[..., -depth:].flip(3)
        if strip.shape[3] < depth:
            strip = strip.index_select(3, torch.arange(depth, device=pieces.device).clamp(max=strip.shape[3] - 1))
        strips.append(strip if (source in (RIGHT, UP)) == (side in (RIGHT, UP)) else strip.flip(2))
    return unit_range(torch.cat([strip.permute(axes) for strip in strips], axes.index(0)).contiguous())


def by_puzzle(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Values for the variants of all pieces of a batch of `shape` (..., P), as [..., V, *rest] for each puzzle's."""
    axis = len(shape) - 1
    return values.unflatten(0, (-1, *shape)).movedim(0, axis).flatten(axis, axis + 1)
