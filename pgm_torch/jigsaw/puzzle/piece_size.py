"""Finding the piece size of a scrambled picture from its seams."""

import numpy as np
from torch import Tensor

from pgm_torch.common.tensors import to_numpy

_SMALLEST_PIECE = 4
# At a seam, brightness must jump by this much more than beside it, as a share of the jump beside it.
_LEAST_CONTRAST = 0.6


def _period(luma: Tensor) -> int | None:
    """The spacing of the vertical seams in luma [H, W], or None if there are no clear ones."""
    width = luma.shape[1]
    if width < 2 * _SMALLEST_PIECE:
        return None
    jumps = to_numpy(luma.diff(dim=1).abs().mean(0))  # jumps[x - 1] is between columns x - 1 and x.
    padded = np.pad(jumps, 1, mode="reflect")
    beside = (padded[:-2] + padded[2:]) / 2
    excess = jumps - beside
    lines = {size: slice(size - 1, width - size, size) for size in range(_SMALLEST_PIECE, width // 2 + 1)}
    # Every line gains by how far it beats a third of a true seam, so that a divisor of the size pays for
    # its false lines, a multiple misses true ones, and JPEG's faint blocks count against their own grid.
    typical = max((excess[line] for line in lines.values()), key=lambda each: each.sum() / np.sqrt(len(each))).mean()
    size = max(lines, key=lambda each: (excess[lines[each]] - typical / 3).sum())
    seams, background = excess[lines[size]], beside[lines[size]] + 0.5
    clear = np.median(seams / background) > _LEAST_CONTRAST and (seams > typical / 8).mean() > 0.85
    return size if clear and (width % size == 0 or len(seams) >= 4) else None


def find_piece_size(image: Tensor) -> tuple[int, int] | None:
    """The pieces' (height, width) in a scrambled uint8 image [3, H, W], or None if that is not clear."""
    luma = sum(share * channel for share, channel in zip((0.299, 0.587, 0.114), image))
    assert isinstance(luma, Tensor)
    height, width = _period(luma.T), _period(luma)
    return (height, width) if height and width else None
