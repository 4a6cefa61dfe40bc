"""What commands and reports need beside the public names. None of it is promised to users."""

from pgm_torch.jigsaw.api import with_confidence
from pgm_torch.jigsaw.puzzle import Boards, check_count, cut, find_piece_size, in_order, read_key, resized, to_board
from pgm_torch.jigsaw.scores import as_grids, belongs, buddy_verdicts, overlay, true_sides, upright
from pgm_torch.jigsaw.seams import FORMULAS, check_table_fits
from pgm_torch.jigsaw.solvers import STRATEGIES, chosen_form

__all__ = [
    "FORMULAS",
    "STRATEGIES",
    "Boards",
    "as_grids",
    "belongs",
    "buddy_verdicts",
    "check_count",
    "check_table_fits",
    "chosen_form",
    "cut",
    "find_piece_size",
    "in_order",
    "overlay",
    "read_key",
    "resized",
    "to_board",
    "true_sides",
    "upright",
    "with_confidence",
]
