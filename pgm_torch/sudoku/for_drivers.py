"""What commands and reports need beside the public names. None of it is promised to users."""

from pgm_torch.sudoku.api import backend_in_use
from pgm_torch.sudoku.boxes import rank_boxes
from pgm_torch.sudoku.geometry import Box, choose_box, completes
from pgm_torch.sudoku.probabilistic import DEFAULTS

__all__ = ["DEFAULTS", "Box", "backend_in_use", "choose_box", "completes", "rank_boxes"]
