"""What commands and reports need beside the public names. None of it is promised to users."""

from pgm_torch.sudoku.api import backend_in_use
from pgm_torch.sudoku.boxes import rank_boxes
from pgm_torch.sudoku.geometry import Box, choose_box
from pgm_torch.sudoku.probabilistic import DEFAULTS
from pgm_torch.sudoku.variants import are_solutions, diagonals

__all__ = ["DEFAULTS", "Box", "are_solutions", "backend_in_use", "choose_box", "diagonals", "rank_boxes"]
