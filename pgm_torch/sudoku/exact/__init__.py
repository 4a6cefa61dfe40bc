"""The exact solver: a search on one of several backends, with clause learning behind it."""

from pgm_torch.sudoku.exact.backends import (
    complete_seeds,
    exact_backend,
    exact_chunk_size,
    find_solutions,
    solve_exactly,
)

__all__ = ["complete_seeds", "exact_backend", "exact_chunk_size", "find_solutions", "solve_exactly"]
