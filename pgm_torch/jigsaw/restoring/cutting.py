"""Cutting a picture on a candidate's grid."""

import torch
from torch import Tensor

from pgm_torch.jigsaw.puzzle import Candidate

# A narrow gap may be a line that hides pixels; a wide one is a gutter, which hides none.
_MOST_HIDDEN = 2
_MOST_TRIMMED_SHARE = 1 / 4


def with_whole_pieces(image: Tensor, candidate: Candidate) -> Tensor:
    """An image [C, H, W] in which a clipped last row or column goes on with the last pixels that it shows."""
    frame = candidate.frame
    for axis, shown, lacking in zip((1, 2), (frame.bottom, frame.right), candidate.clipped):
        if lacking:
            last_clear = min(shown, image.shape[axis]) - 1 - candidate.blur
            lines = torch.arange(max(shown + lacking, image.shape[axis]), device=image.device)
            image = image.index_select(axis, lines.clamp(max=last_clear))
    return image


def _without_repeats(pieces: Tensor, enlargement: float) -> Tensor:
    """Pieces [P, C, h, w] with only the middle of each enlarged pixel."""
    for axis in (2, 3):
        length = pieces.shape[axis]
        count = max(round(length / enlargement), 1)
        middles = (torch.arange(count, device=pieces.device) + 0.5) * length / count
        pieces = pieces.index_select(axis, middles.long())
    return pieces


def pieces_to_match(image: Tensor, candidate: Candidate) -> tuple[Tensor, int]:
    """Pieces [P, C, h, w] without what their seams spoilt, and the pixels that may be missing between neighbours."""
    grid = candidate.grid
    pieces = grid.cut(with_whole_pieces(image, candidate))
    blur = candidate.blur + candidate.extra_rim
    if candidate.enlargement > 1:
        pieces = _without_repeats(pieces, candidate.enlargement)
        blur = int(blur / candidate.enlargement)
    height, width = pieces.shape[2:]
    blur = min(blur, int(_MOST_TRIMMED_SHARE * min(height, width)))
    hidden = round(min(max(grid.rows.gap, grid.cols.gap), _MOST_HIDDEN))
    return pieces[:, :, blur : height - blur, blur : width - blur], 2 * blur + hidden
