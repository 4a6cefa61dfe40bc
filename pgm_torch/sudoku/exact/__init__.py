"""The exact solver: a search on one of several backends, with clause learning behind it."""

from pgm_torch.sudoku.exact.backends import (
    complete_seeds,
    exact_backend,
    exact_chunk_size,
    find_solutions,
    only_if_unique,
    random_grids,
    solve_exactly,
)
from pgm_torch.sudoku.exact.in_kernels import GUARD as SEARCH_GUARD
from pgm_torch.sudoku.exact.in_torch import to_masks
from pgm_torch.sudoku.exact.likeliest import overruled_clues, solve_likeliest

__all__ = [
    "SEARCH_GUARD",
    "complete_seeds",
    "exact_backend",
    "exact_chunk_size",
    "find_solutions",
    "only_if_unique",
    "overruled_clues",
    "random_grids",
    "solve_exactly",
    "solve_likeliest",
    "to_masks",
]
