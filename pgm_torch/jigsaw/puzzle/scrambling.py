"""Making a puzzle from pictures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_number, check_switch
from pgm_torch.common.limits import MAX_PIECES
from pgm_torch.common.tensors import random_source
from pgm_torch.jigsaw.puzzle.board import Board, to_board
from pgm_torch.jigsaw.puzzle.pieces import as_pair, as_pieces, as_pixels, cut, to_rgb, turn_pieces, unit_range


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
    for in_order in placements:
        of_shuffled = np.where(in_order < 0, -1, variants[in_order])
        truth.append(to_board(of_shuffled, len(pieces), pieces.device))
    return shuffled, tuple(truth)
