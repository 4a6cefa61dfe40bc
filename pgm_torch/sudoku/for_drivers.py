"""What commands and reports need beside the public names. None of it is promised to users."""

from pgm_torch.sudoku.api import backend_in_use, prepare_gpu
from pgm_torch.sudoku.boxes import rank_boxes
from pgm_torch.sudoku.geometry import Box, choose_box
from pgm_torch.sudoku.probabilistic import DEFAULTS, PUZZLES_PER_TRITON_CHUNK
from pgm_torch.sudoku.variants import diagonals

__all__ = [
    "DEFAULTS",
    "PUZZLES_PER_TRITON_CHUNK",
    "Box",
    "backend_in_use",
    "choose_box",
    "diagonals",
    "prepare_gpu",
    "rank_boxes",
]
