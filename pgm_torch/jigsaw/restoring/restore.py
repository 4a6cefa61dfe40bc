"""The entry point that goes from a scrambled picture, or its loose pieces, to the restored one."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError, check_integer, check_switch
from pgm_torch.common.precision import at_full_precision
from pgm_torch.common.progress import task
from pgm_torch.io.images import read_image
from pgm_torch.jigsaw.puzzle import Candidate, Frame, Grid, Result, Shape, as_pair, as_pixels, likely_grids, to_rgb
from pgm_torch.jigsaw.restoring.attempts import Attempt, Request
from pgm_torch.jigsaw.restoring.choice import best_board, best_grid, is_smooth
from pgm_torch.jigsaw.restoring.pasting import evened, pasted, pasted_in_frame

# Below this mean confidence, a tenth of the seams or more tend to be wrong.
_DOUBTFUL = 0.8


class NotScrambled(InputError):
    """No grid was found on which solving does any good."""


@dataclass(frozen=True)
class Restored:
    pictures: tuple[Tensor, ...]
    """[C, H, W], one for each board."""
    grid: Grid | None
    """Where the picture was cut; None for loose pieces."""
    result: Result
    """Its pieces are numbered row by row in the grid. A slider's empty tile is on no board."""
    pieces: Tensor
    """[P, C, h, w]."""
    scrambled: bool
    """False if the result is no better than the order in which the pieces came."""
    doubtful: bool
    """It is probably wrong in places."""

    @property
    def picture(self) -> Tensor:
        return self.pictures[0]


def _as_bytes(pixels: Tensor) -> Tensor:
    """RGB [..., 3, H, W] as uint8."""
    rgb = to_rgb(pixels)
    return (255 * rgb).round().clamp(0, 255).to(torch.uint8) if rgb.is_floating_point() else rgb


def _as_frame(region: Any, image: Tensor) -> Frame:
    if not isinstance(region, Sequence) or len(region) != 4:
        raise InputError(f"region must be (top, left, height, width); got {region!r}")
    for name, value, low in zip(("top", "left", "height", "width"), region, (0, 0, 1, 1)):
        check_integer(f"the region's {name}", value, low)
    top, left, height, width = map(int, region)
    if top + height > image.shape[1] or left + width > image.shape[2]:
        raise InputError(
            f"a region of {height}x{width} px at top {top}, left {left} "
            f"does not fit in an image of {image.shape[1]}x{image.shape[2]}"
        )
    return Frame(top, top + height, left, left + width)


def _candidates(image: Tensor, piece_size: Shape | None, shape: Shape | None, region: Frame | None) -> list[Candidate]:
    """`shape` cuts the picture, unless the size or its seams say otherwise: then it is only the board to fill."""
    found = likely_grids(image, piece_size, None, region)
    if shape is None:
        return found
    fitting = [each for each in found if prod(each.grid.shape) <= prod(shape)]
    if piece_size:
        return fitting or found
    as_told = likely_grids(image, None, shape, region)
    return sorted(
        as_told + [each for each in found[:1] if each in fitting and each.grid.shape != shape],
        key=lambda each: -each.score,
    )


def _is_doubtful(tried: Attempt) -> bool:
    return tried.result.satisfied is False or tried.confidence < _DOUBTFUL


def _restore_pieces(given: Mapping[str, Any], request: Request, may_turn: bool, device: Device) -> Restored:
    originals = [as_pixels(piece, name, "C, H, W") for name, piece in given.items()]
    if not originals:
        raise InputError("there must be at least one piece")
    if len({(len(piece), piece.dtype) for piece in originals}) > 1:
        originals = list(map(_as_bytes, originals))
    pieces = evened(originals, list(given))
    tried = best_board(_as_bytes(pieces).to(resolve_device(device or pieces.device)), request, may_turn)
    pictures = tuple(pasted(originals, board, None) for board in tried.result.boards)
    return Restored(pictures, None, tried.result, pieces, True, _is_doubtful(tried))


def _by_name(image: Any) -> Mapping[str, Any] | None:
    """The loose pieces that `image` is, if it is no picture."""
    is_list = isinstance(image, list | tuple) and (not image or getattr(image[0], "ndim", 0) == 3)
    if is_list or getattr(image, "ndim", 0) == 4:
        return {f"piece {index}": piece for index, piece in enumerate(image)}
    return image if isinstance(image, Mapping) else None


@at_full_precision
def unscramble(
    image: Any,
    *,
    piece_size: int | tuple[int, int] | None = None,
    shape: tuple[int, int] | None = None,
    region: tuple[int, int, int, int] | None = None,
    keep_frame: bool = False,
    unknown_size: bool = False,
    method: str = "auto",
    rotations: bool | str = "auto",
    puzzles: int | str = 1,
    device: Device = None,
    seed: int = 0,
    **options: Any,
) -> Restored:
    """Find the grid of a scrambled image [C, H, W] or file, and restore it.

    Loose pieces [C, h, w] will do too, listed or by name. They may differ in size by a few pixels.

    piece_size, shape: the pieces' pixels, and the board's (rows, cols). Either is enough to cut the picture.
    region: the board's (top, left, height, width) in pixels.
    keep_frame: give the whole image with its pieces moved, and not the board alone.
    unknown_size: the board's shape need not be the grid's.
    The rest are as for `solve`. If no grid makes the picture better, and none was described, this raises `InputError`.
    """
    check_switch("keep_frame", keep_frame)
    check_switch("unknown_size", unknown_size)
    check_switch("rotations", rotations, (None, "auto"))
    size = (
        as_pair(piece_size if np.ndim(piece_size) else (piece_size,) * 2, "piece_size")
        if piece_size is not None
        else None
    )
    shape = None if shape is None else as_pair(shape, "shape")
    may_turn = isinstance(rotations, str) and rotations == "auto"
    request = Request(method, shape, not may_turn and bool(rotations), puzzles, {"seed": seed, **options})
    image = read_image(image) if isinstance(image, str | os.PathLike) else image
    if (loose := _by_name(image)) is not None:
        if region or keep_frame:
            raise InputError("loose pieces have no region and no frame")
        return _restore_pieces(loose, request, may_turn, device)

    image = as_pixels(image, "image", "C, H, W")
    if keep_frame and (unknown_size or puzzles != 1):
        raise InputError("to keep the frame, there must be one board, of the grid's own shape")
    rgb = _as_bytes(image)
    with task("finding the grid"):
        candidates = _candidates(rgb, size, shape, None if region is None else _as_frame(region, image))
    refusal = NotScrambled("the picture does not look scrambled on any grid that was found")
    if not candidates:
        raise refusal
    keeps_shape = shape is None and not unknown_size and puzzles == 1
    candidate, tried, scrambled = best_grid(
        rgb.to(resolve_device(device or image.device)), candidates, request, keeps_shape, may_turn
    )
    grid, result = candidate.clear_grid, tried.result
    if not scrambled and not (size or shape):
        raise refusal

    if any((board.turns % 2).any() for board in result.boards) and len(set(grid.piece_size)) > 1:
        grid = candidate.grid  # Turned pieces must stay square.
    pieces, on_boards = grid.cut(image), {index for board in result.boards for index in board.pieces.flatten().tolist()}
    filler = next((piece for index, piece in enumerate(pieces) if index not in on_boards), None)
    if not keep_frame:
        pictures = tuple(pasted(pieces.unbind(), board, filler) for board in result.boards)
    elif result.boards[0].pieces.shape == grid.shape:
        pictures = (pasted_in_frame(image, grid, result.boards[0], filler),)
    else:
        raise InputError("to keep the frame, the board must have the grid's own shape, {}x{}".format(*grid.shape))
    result = result if scrambled else replace(result, confidence=0.0)
    return Restored(
        pictures, grid, result, pieces, scrambled, not scrambled or _is_doubtful(tried) or not is_smooth(tried)
    )
