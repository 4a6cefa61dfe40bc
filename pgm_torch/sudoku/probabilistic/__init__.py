"""The methods that pass soft messages and never backtrack."""

from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, choose_settings
from pgm_torch.sudoku.probabilistic.run import Request, chunk_size, probabilistic_backend, solve_probabilistically

__all__ = ["DEFAULTS", "Request", "choose_settings", "chunk_size", "probabilistic_backend", "solve_probabilistically"]
