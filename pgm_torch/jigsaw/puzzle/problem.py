"""What a solver is given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from pgm_torch.jigsaw.puzzle.board import Board, to_board, turn_placement

Shape = tuple[int, int]


@dataclass(frozen=True)
class Problem:
    pieces: Tensor
    """[P, 3, H, W]; or, for the methods that take them, edge labels [P, 4]."""
    shape: Shape | None
    rotations: bool
    puzzles: int | None
    """None if it is to be estimated."""
    thumbnail: Tensor | None
    rng: np.random.Generator
    progress: Callable[[Board], None] | None

    @property
    def count(self) -> int:
        return len(self.pieces)

    def board(self, placement: np.ndarray, confidence: np.ndarray | None = None) -> Board:
        return to_board(placement, self.count, self.pieces.device, confidence)

    def show(self, placement: np.ndarray) -> None:
        if self.progress:
            self.progress(self.board(placement))

    def fit_to_board(self, placement: np.ndarray) -> np.ndarray:
        """`placement` turned and padded to the board's shape, if that is known."""
        if self.shape is None:
            return placement
        if any(have > wanted for have, wanted in zip(placement.shape, self.shape)):
            placement = turn_placement(placement, 1, self.count)
        margins = [(0, wanted - have) for have, wanted in zip(placement.shape, self.shape)]
        return np.pad(placement, margins, constant_values=-1)
