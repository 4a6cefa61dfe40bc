"""The exact solver: a search on one of several backends, with clause learning behind it."""

from pgm_torch.sudoku.exact.backends import (
    complete_seeds,
    exact_backend,
    exact_chunk_size,
    find_solutions,
    solve_exactly,
)
from pgm_torch.sudoku.exact.on_gpu import GUARD as SEARCH_GUARD

__all__ = ["SEARCH_GUARD", "complete_seeds", "exact_backend", "exact_chunk_size", "find_solutions", "solve_exactly"]
