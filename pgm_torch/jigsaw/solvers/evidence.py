"""What a thumbnail or anchored pieces say about which piece belongs in which place."""

from collections.abc import Mapping
from math import inf, isqrt

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from pgm_torch.common.errors import InputError, check_choice, check_integer
from pgm_torch.jigsaw.puzzle import Shape, as_pair, cut, resize_image, to_lab, unit_range

FORMS = ("auto", "mean", "pixel")
# Pixel by pixel, pieces are compared at no more than this many samples a side.
_MOST_SAMPLES = 8
_FEWEST_PIXELS_TO_A_PIECE = 4
_PIECES_AT_ONCE = 1024


def chosen_form(form: str, thumbnail: Tensor, shape: Shape) -> str:
    """Pixel by pixel only pays where the thumbnail has several pixels to a piece."""
    check_choice("evidence", form, FORMS)
    if form != "auto":
        return form
    pixels_to_a_piece = thumbnail[0].numel() / (shape[0] * shape[1])
    return "pixel" if pixels_to_a_piece >= _FEWEST_PIXELS_TO_A_PIECE else "mean"


def colour_samples(pieces: Tensor, thumbnail: Tensor, shape: Shape, form: str) -> tuple[Tensor, Tensor]:
    """The LAB colours [., 3, s, s] of the pieces, and those that the thumbnail gives each place."""
    side = 1
    if chosen_form(form, thumbnail, shape) == "pixel":
        side_in_thumbnail = isqrt(thumbnail[0].numel() // (shape[0] * shape[1]))
        side = min(max(2, side_in_thumbnail), _MOST_SAMPLES, *pieces.shape[2:])
    places = cut(resize_image(thumbnail, (shape[0] * side, shape[1] * side)), (side, side))[0]
    samples = torch.cat([adaptive_avg_pool2d(unit_range(part), side) for part in pieces.split(_PIECES_AT_ONCE)])
    return to_lab(samples), to_lab(places)


def colour_distances(samples: Tensor, places: Tensor) -> Tensor:
    """[P, places]: the root mean square difference in LAB."""
    return torch.cdist(samples.flatten(1).double(), places.flatten(1).double()).float() / samples.shape[-1]


def anchor_evidence(anchors: Mapping[int, tuple[int, int]], shape: Shape, like: Tensor) -> Tensor:
    """Log weights [P, places] that tie each anchored piece to its (row, col)."""
    if not isinstance(anchors, Mapping):
        raise InputError(f"anchors must map pieces to their (row, col); got {type(anchors).__name__}")
    count = shape[0] * shape[1]
    weights = np.zeros((count, count), np.float32)
    taken = set()
    for piece, position in anchors.items():
        check_integer("an anchored piece", piece, 0, count - 1)
        row, col = as_pair(position, "an anchor's place", low=0)
        if row >= shape[0] or col >= shape[1] or (row, col) in taken:
            raise InputError(f"anchors need different places on a board of {shape[0]}x{shape[1]}; got ({row}, {col})")
        taken.add((row, col))
        place = row * shape[1] + col
        weights[piece] = -inf
        weights[:, place] = -inf
        weights[piece, place] = 0
    return torch.from_numpy(weights).to(like.device)
