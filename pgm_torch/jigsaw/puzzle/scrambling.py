"""Making a puzzle from pictures, and what happens to it on its way to the solver."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from pgm_torch.common.errors import InputError, check_integer, check_number, check_switch
from pgm_torch.common.limits import MAX_PIECES, MAX_PIXELS
from pgm_torch.common.tensors import random_source
from pgm_torch.jigsaw.puzzle.board import Board, to_board
from pgm_torch.jigsaw.puzzle.pieces import (
    as_pair,
    as_pieces,
    as_pixels,
    cut,
    in_order,
    render,
    to_rgb,
    turn_pieces,
    unit_range,
)


def compress_lossily(image: Image.Image, quality: int, codec: str = "JPEG") -> Image.Image:
    file = io.BytesIO()
    image.save(file, codec, quality=quality)
    return Image.open(file)


@dataclass(frozen=True)
class Damage:
    """In the order in which it is done. All but erosion happen to the whole sheet, so false neighbours blend."""

    enlarge: float = 1
    noise: float = 0
    """The standard deviation, in levels of 255."""
    quality: int | None = None
    erode: int = 0
    """Pixels lost on each side of a piece."""
    codec: str = "JPEG"
    resampling: Image.Resampling = Image.Resampling.BICUBIC

    def done_to(self, pieces: Tensor, cols: int, rng: np.random.Generator) -> Tensor:
        """uint8 pieces [P, 3, H, W], after lying `cols` to a row."""
        height, width = (max(1, round(side * self.enlarge)) for side in pieces.shape[2:])
        if 2 * self.erode >= min(height, width):
            raise InputError(f"eroding {self.erode} px on each side leaves nothing of pieces of {height}x{width} px")
        if self.enlarge != 1 or self.noise or self.quality:
            from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image  # It takes seconds to import.

            board = in_order(len(pieces), cols, pieces.device)
            size = cols * width, len(board.pieces) * height
            check_integer("the pixels of the enlarged picture", size[0] * size[1], 1, MAX_PIXELS)
            sheet = to_pil_image(render(pieces, board).cpu()).resize(size, self.resampling)
            if self.noise:
                noisy = np.asarray(sheet) + self.noise * rng.standard_normal((*size[::-1], 3), np.float32)
                sheet = Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8))
            if self.quality:
                sheet = compress_lossily(sheet, self.quality, self.codec)
            pieces = cut(pil_to_tensor(sheet), (height, width))[0][: len(pieces)]
        return pieces[:, :, self.erode : height - self.erode, self.erode : width - self.erode]


def scramble(
    images: Any,
    piece_size: int | tuple[int, int],
    *,
    rotations: bool = False,
    missing: float = 0,
    seed: int = 0,
) -> tuple[Tensor, tuple[Board, ...]]:
    """Cut pictures into pieces, and shuffle those together.

    Args:
        images: A picture `[C, H, W]`, or a list of them. One that does not divide evenly is cropped at the right and
            the bottom.
        piece_size: A piece's side in pixels, or its (height, width).
        rotations: Give the pieces random quarter turns.
        missing: How many pieces to take away from each picture or, if it is below 1, their share.
        seed: The seed of the shuffle.

    Returns:
        The pieces `[P, C, h, w]`, and the true board of each picture, which `score` takes.

    Example:
        >>> from matplotlib.cbook import get_sample_data
        >>> from pgm_torch import jigsaw
        >>> image = jigsaw.read_image(get_sample_data("grace_hopper.jpg", asfileobj=False))
        >>> pieces, truth = jigsaw.scramble(image, 100)
        >>> tuple(pieces.shape), tuple(jigsaw.render(pieces, truth).shape)
        ((30, 3, 100, 100), (3, 600, 500))
    """
    size = as_pair(piece_size if isinstance(piece_size, Sequence) else (piece_size, piece_size), "piece_size")
    check_switch("rotations", rotations)
    check_number("missing", missing, 0, MAX_PIECES)
    several = isinstance(images, list | tuple) and all(np.ndim(image[0]) == 2 for image in images if len(image))
    pictures = [as_pixels(image, "an image", "C, H, W") for image in (images if several and images else [images])]
    if len({len(picture) for picture in pictures}) > 1:
        pictures = [to_rgb(picture) for picture in pictures]
    if len({picture.dtype for picture in pictures}) > 1:
        pictures = [unit_range(picture) for picture in pictures]
    rng = random_source(seed, "scramble")
    placements = []
    bags: list[Tensor] = []
    for picture in pictures:
        tiles, shape = cut(picture, size)
        lost = round(missing * len(tiles) if missing < 1 else missing)
        if lost >= len(tiles):
            raise InputError(f"missing must leave a piece; got {lost} of {len(tiles)}")
        kept = np.sort(rng.permutation(len(tiles))[lost:])
        placement = np.full(len(tiles), -1)
        placement[kept] = sum(map(len, bags)) + np.arange(len(kept))
        bags.append(tiles[torch.from_numpy(kept)])
        placements.append(placement.reshape(shape))

    pieces = as_pieces(torch.cat(bags), rotations)
    order = rng.permutation(len(pieces))
    turns = rng.integers(4 if rotations else 1, size=len(pieces))
    shuffled = turn_pieces(pieces[torch.from_numpy(order)], torch.from_numpy(turns).to(pieces.device))
    variants = (-turns % 4 * len(pieces) + np.arange(len(pieces)))[order.argsort()]
    truth = []
    for of_one in placements:
        of_shuffled = np.where(of_one < 0, -1, variants[of_one])
        truth.append(to_board(of_shuffled, len(pieces), pieces.device))
    return shuffled, tuple(truth)
