"""What a search backend returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.sudoku.geometry import known_digits


class Findings(NamedTuple):
    grids: Tensor
    """uint8 [B, N, N]: the first solution, if there is one."""
    counts: Tensor
    guesses: Tensor
    abandoned: Tensor
    all_solved: bool = False
    """The host already knows that each puzzle has a solution, and that none was abandoned."""


def nothing_found(puzzles: Tensor) -> Findings:
    zeros = torch.zeros(len(puzzles), dtype=torch.long, device=puzzles.device)
    return Findings(known_digits(puzzles).clone(), zeros, zeros.clone(), zeros.bool())
