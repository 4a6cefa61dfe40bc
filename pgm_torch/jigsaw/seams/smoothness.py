"""How smooth a board's seams are, in plain pixels.

The solvers' costs only rank the matches within one bag. These compare one cut of a picture with another. A *jump* is
the mean log difference in colour between two lines of pixels.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, beside, edge_strips, log_jump, some_of

_MOST_PIXELS = 256
# A seam is rough if its jump is this far above that within its pieces, and blank if sliding adds less than the second.
_ROUGH, _BLANK = 0.5, 0.05


class Totals(NamedTuple):
    """Means over a board's seams, in which each counts by its length."""

    excess: float
    """How far the jump exceeds that over the same distance within the pieces, which a true seam would have."""
    continuity: float
    """How much the jump grows if one edge is slid along the other. It is 0 between blank edges, however they meet."""
    rough_share: float
    blank_share: float
    worst_excess: float
    """Of any one seam."""


class Smoothness:
    """For pieces [P, 3, H, W] between whose edges `distance` pixels are missing."""

    def __init__(self, pieces: Tensor, rotations: bool, distance: int) -> None:
        self._count, self._lengths, self._edges, self._inside = len(pieces), pieces.shape[2:], [], []
        for side in range(4):
            strips = edge_strips(pieces, side, distance + 2, rotations)
            kept = torch.from_numpy(some_of(strips.shape[2], _MOST_PIXELS)).to(pieces.device)
            colours = to_numpy((255 * strips[:, :, kept]).round().clamp(0, 255).short().transpose(0, 1))
            self._edges.append(colours[..., 0])
            self._inside.append(log_jump(colours[..., 0], colours[..., -1]).mean(1))

    def _measure(self, direction: int, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The excess and the continuity of the seams from variants `first` [N] to `second` [N]."""
        edges, facing = self._edges[direction][:, first], self._edges[direction ^ 2][:, second]
        jump = log_jump(edges, facing).mean(1)
        inside = (self._inside[direction][first] + self._inside[direction ^ 2][second]) / 2
        slid = log_jump(edges, np.roll(facing, facing.shape[2] // 3, 2)).mean(1)
        return jump - inside, slid - jump

    def excess_round(self, piece: int, hole: np.ndarray, grid: np.ndarray) -> float:
        """The mean excess of the seams that `piece` would have in the places `hole` of `grid`."""
        excesses = []
        for direction in range(4):
            others = beside(grid, direction)[hole]
            others = others[others >= 0]
            excesses.append(self._measure(direction, np.full_like(others, piece), others)[0])
        return float(np.concatenate(excesses).mean())

    def excess_between_strangers(self) -> float:
        """What a board in random order would have."""
        pieces = np.arange(self._count)
        others = np.roll(pieces, self._count // 2)
        return float(np.mean([self._measure(direction, pieces, others)[0] for direction in (RIGHT, DOWN)]))

    def totals(self, grids: list[np.ndarray]) -> Totals:
        measured = []
        for grid, direction in product(grids, (RIGHT, DOWN)):
            others = beside(grid, direction)
            is_seam = (grid >= 0) & (others >= 0)
            excess, continuity = self._measure(direction, grid[is_seam], others[is_seam])
            measured.append([excess, continuity, np.full(len(excess), self._lengths[direction])])
        excess, continuity, lengths = np.concatenate(measured, 1)
        if not len(lengths):
            return Totals(0, 0, 0, 0, 0)
        means = np.average([excess, continuity, excess > _ROUGH, continuity < _BLANK], 1, lengths).tolist()
        return Totals._make([*means, float(excess.max())])
