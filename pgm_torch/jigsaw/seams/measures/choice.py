"""The measure `auto`: the adaptive one where the pieces are clean, and the learned one where they are not."""

import numpy as np
from torch import Tensor

from pgm_torch.common.limits import MAX_DENSE_VARIANTS
from pgm_torch.jigsaw.seams.loops import closed_loops
from pgm_torch.jigsaw.seams.measures import adaptive, learned
from pgm_torch.jigsaw.seams.prices import Seams
from pgm_torch.jigsaw.seams.tables import price_bands

# Shares of closed loops. A large photograph closes few even when it is clean, since much of it is sky or blur.
_CLEAN, _CLEAN_IF_LARGE = 0.45, 0.1
# With fewer pieces, loops say little, and the network costs little.
_FEWEST_FOR_LOOPS, _CLEAN_IF_FEW = 200, 0.7


def _look_clean(seams: Seams) -> bool:
    if seams.count < _FEWEST_FOR_LOOPS:
        return closed_loops(seams) > _CLEAN_IF_FEW
    # Compression blends pieces with those beside them in the scrambled picture, and those seams close loops too.
    pieces = np.arange(seams.variants) % seams.count
    are_as_given = (abs(pieces[seams.candidates[..., 0]] - pieces) == 1).any(0)
    return closed_loops(seams, ~are_as_given) > (_CLEAN_IF_LARGE if seams.variants > MAX_DENSE_VARIANTS else _CLEAN)


def price(pieces: Tensor, rotations: bool, tabled: bool) -> Seams:
    if not adaptive.has_bled(pieces):
        seams = price_bands(adaptive.describe(pieces, rotations, adaptive.CLEAN), tabled)
        if _look_clean(seams):
            return seams
    return learned.price(pieces, rotations, tabled)
