"""The methods that pass soft messages and never backtrack."""

from pgm_torch.sudoku.probabilistic.in_kernels import GUARD as MESSAGE_GUARD
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, choose_settings
from pgm_torch.sudoku.probabilistic.run import (
    PUZZLES_PER_TRITON_CHUNK,
    Request,
    chunk_size,
    eliminate_candidates,
    probabilistic_backend,
    runs_in_kernels,
    solve_probabilistically,
)

__all__ = [
    "DEFAULTS",
    "MESSAGE_GUARD",
    "PUZZLES_PER_TRITON_CHUNK",
    "Request",
    "choose_settings",
    "chunk_size",
    "eliminate_candidates",
    "probabilistic_backend",
    "runs_in_kernels",
    "solve_probabilistically",
]
