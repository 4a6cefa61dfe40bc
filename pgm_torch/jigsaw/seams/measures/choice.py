"""The measure `auto`: the adaptive one where the pieces are clean, and the learned one where they are not."""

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


def price(pieces: Tensor, rotations: bool, tabled: bool) -> Seams:
    if adaptive.has_bled(pieces):
        return learned.price(pieces, rotations, tabled)
    clean, are_few = (
        price_bands(adaptive.describe(pieces, rotations, adaptive.CLEAN), tabled),
        len(pieces) < _FEWEST_FOR_LOOPS,
    )
    enough = _CLEAN_IF_FEW if are_few else _CLEAN_IF_LARGE if clean.variants > MAX_DENSE_VARIANTS else _CLEAN
    if closed_loops(clean) > enough:
        return clean
    by_network = learned.price(pieces, rotations, tabled)
    return by_network if are_few else max(by_network, clean, key=closed_loops)
