"""What commands and reports need beside the public names. None of it is promised to users."""

from pgm_torch.sudoku.boxes import rank_boxes
from pgm_torch.sudoku.exact import choose_backend
from pgm_torch.sudoku.geometry import Box, choose_box, completes
from pgm_torch.sudoku.probabilistic import DEFAULTS

__all__ = ["DEFAULTS", "Box", "choose_backend", "choose_box", "completes", "rank_boxes"]
