"""Sudokus in batches: reading, solving, generating and rating them, judging answers, and a layer for networks."""

from pgm_torch.sudoku.api import count_solutions, solve
from pgm_torch.sudoku.checking import Verdict, check
from pgm_torch.sudoku.files import read
from pgm_torch.sudoku.generator import generate
from pgm_torch.sudoku.layer import log_marginals
from pgm_torch.sudoku.rating import Difficulty, Rating, rate
from pgm_torch.sudoku.result import Result, Status
from pgm_torch.sudoku.symmetries import augment

__all__ = [
    "Difficulty",
    "Rating",
    "Result",
    "Status",
    "Verdict",
    "augment",
    "check",
    "count_solutions",
    "generate",
    "log_marginals",
    "rate",
    "read",
    "solve",
]
