"""Sudokus in batches: reading, solving, counting solutions and generating."""

from pgm_torch.io.sudoku.reader import read
from pgm_torch.sudoku.api import count_solutions, solve
from pgm_torch.sudoku.generator import generate
from pgm_torch.sudoku.result import Result, Status

__all__ = ["Result", "Status", "count_solutions", "generate", "read", "solve"]
