"""What a search backend returns."""

from typing import NamedTuple

from torch import Tensor


class Findings(NamedTuple):
    grids: Tensor
    """uint8 [B, N, N]: the first solution, if there is one."""
    counts: Tensor
    guesses: Tensor
    abandoned: Tensor
    all_solved: bool = False
    """The host already knows that each puzzle has a solution, and that none was abandoned."""
