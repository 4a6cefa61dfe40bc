"""The exact solver: a search on one of several backends, with clause learning behind it."""

from pgm_torch.sudoku.exact.backends import CHUNK, complete_seeds, exact_backend, find_solutions, solve_exactly

__all__ = ["CHUNK", "complete_seeds", "exact_backend", "find_solutions", "solve_exactly"]
