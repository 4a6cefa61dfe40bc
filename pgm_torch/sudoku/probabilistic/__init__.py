"""The methods that pass soft messages and never backtrack."""

from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, choose_settings
from pgm_torch.sudoku.probabilistic.run import chunk_size, solve_probabilistically

__all__ = ["DEFAULTS", "choose_settings", "chunk_size", "solve_probabilistically"]
