"""The public entry points: solving and counting."""

from typing import Any

import torch
from torch import Tensor

from pgm_torch._chunks import in_chunks
from pgm_torch._errors import check_choice, check_integer, check_seed
from pgm_torch._tensors import Device
from pgm_torch.sudoku._exact import CHUNK, find_solutions, solve_exactly
from pgm_torch.sudoku._input import as_puzzles
from pgm_torch.sudoku._result import Result, concatenate


def solve(
    puzzles: Any,
    method: str = "exact",
    device: Device = None,
    backend: str = "auto",
    seed: int = 0,
    *,
    box: tuple[int, int] | None = None,
    max_guesses: int | None = None,
    check_unique: bool = False,
) -> Result:
    """Solve puzzles [B, N, N], where 0 is a blank."""
    check_choice("method", method, ["exact"])
    check_seed(seed)
    if max_guesses is not None:
        check_integer("max_guesses", max_guesses, 0, 2**62)
    clues, shape = as_puzzles(puzzles, box, device)

    def work(part: slice) -> Result:
        return solve_exactly(clues[part], shape, backend, max_guesses, check_unique)

    return concatenate(list(in_chunks(work, len(clues), CHUNK)))


def count_solutions(
    puzzles: Any,
    limit: int = 2,
    *,
    device: Device = None,
    backend: str = "auto",
    box: tuple[int, int] | None = None,
) -> Tensor:
    """How many solutions each of puzzles [B, N, N] has, counting no further than `limit`: long [B]."""
    check_integer("limit", limit, 1, 2**62)
    clues, shape = as_puzzles(puzzles, box, device)

    def work(part: slice) -> Tensor:
        return find_solutions(clues[part], shape, backend, limit, None).counts

    return torch.cat(list(in_chunks(work, len(clues), CHUNK)))
