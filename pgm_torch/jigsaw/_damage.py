"""Noticing that a picture was compressed after it was scrambled, and choosing the measure to suit."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch._limits import MAX_DENSE_VARIANTS
from pgm_torch.jigsaw._bands import CLEAN, DAMAGED, luma_and_chroma
from pgm_torch.jigsaw._board import DOWN, LEFT, RIGHT, UP
from pgm_torch.jigsaw._seams import Seams, by_bands, by_measure

_SAMPLE = 256
_BLEEDING = 1.25
_CLEARLY_CLEAN = 0.6


def colour_bleed(pieces: Tensor) -> float:
    """How much faster chroma changes at the pieces' edges than just inside: about 1 if nothing has bled."""
    sample = pieces[:: -(-len(pieces) // _SAMPLE)]
    chroma = torch.cat([luma_and_chroma(sample, side, False)[:, :, 1:].mean(3) for side in range(4)], 1)
    steps = chroma.diff(dim=0).norm(dim=2) + 0.1
    return float((steps[0] / steps[2]).median())


def closed_loops(seams: Seams) -> float:
    """The share of pieces from which best matches lead round a 2x2 block and back."""
    start = reached = np.arange(seams.variants)
    for direction in (RIGHT, DOWN, LEFT, UP):
        reached = seams.candidates[direction, reached, 0]
    return float((reached == start).mean())


def measure_seams(pieces: Tensor, rotations: bool, measure: str, tabled: bool = False) -> Seams:
    """The seams of two or more pieces. The "adaptive" measure takes the bands that suit them."""
    if measure != "adaptive":
        return by_measure(pieces, rotations, measure)
    if min(pieces.shape[2:]) >= 8 and colour_bleed(pieces) > _BLEEDING:
        return by_bands(pieces, rotations, DAMAGED, tabled)
    clean = by_bands(pieces, rotations, CLEAN, tabled)
    if closed_loops(clean) > _CLEARLY_CLEAN or clean.variants > MAX_DENSE_VARIANTS:
        return clean
    # Noise without bleeding, as in a grey JPEG, shows only in how well each measure does.
    return max(clean, by_bands(pieces, rotations, DAMAGED, tabled), key=closed_loops)
