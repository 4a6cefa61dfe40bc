"""What commands and reports need beside the public names. None of it is promised to users."""

from pgm_torch.jigsaw.puzzle import (
    Boards,
    Damage,
    as_json,
    from_pillow,
    in_order,
    read_key,
    resized,
    to_board,
    to_pillow,
)
from pgm_torch.jigsaw.restoring import NotScrambled, looks_scrambled
from pgm_torch.jigsaw.scores import as_grids, belongs, buddy_verdicts, overlay, true_sides, upright
from pgm_torch.jigsaw.seams import FORMULAS, check_table_fits
from pgm_torch.jigsaw.solvers import STRATEGIES, chosen_form
from pgm_torch.jigsaw.training import Training, fit_stages

__all__ = [
    "FORMULAS",
    "STRATEGIES",
    "Boards",
    "Damage",
    "NotScrambled",
    "Training",
    "as_grids",
    "as_json",
    "belongs",
    "buddy_verdicts",
    "check_table_fits",
    "chosen_form",
    "fit_stages",
    "from_pillow",
    "in_order",
    "looks_scrambled",
    "overlay",
    "read_key",
    "resized",
    "to_board",
    "to_pillow",
    "true_sides",
    "upright",
]
