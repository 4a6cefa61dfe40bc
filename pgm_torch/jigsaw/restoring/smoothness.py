"""How smooth a board's seams are, in plain pixels.

The solvers' costs only rank the matches within one bag. These compare one cut of a picture with another.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, beside, edge_strips, log_jump, some_of

_MOST_PIXELS = 256


class Totals(NamedTuple):
    """Means over the seams' pixels."""

    jump: float
    inside: float
    """The jump over the same distance within the pieces: what a true seam would have."""
    slid: float
    """The jump if one edge is slid along the other."""
    pixels: float

    @property
    def continuity(self) -> float:
        """How well details run across the seams. It is 0 between blank edges, however smoothly they meet."""
        return self.slid - self.jump

    @property
    def excess(self) -> float:
        return self.jump - self.inside


class Smoothness:
    """For uint8 pieces [P, 3, H, W] between whose edges `distance` pixels are missing."""

    def __init__(self, pieces: Tensor, rotations: bool, distance: int) -> None:
        self._lengths, self._edges, self._inside, self._spread = pieces.shape[2:], [], [], []
        for side in range(4):
            strips = edge_strips(pieces, side, distance + 2, rotations)
            kept = torch.from_numpy(some_of(strips.shape[2], _MOST_PIXELS)).to(pieces.device)
            colours = to_numpy((255 * strips[:, :, kept]).round().short().transpose(0, 1))
            edge = colours[..., 0]
            self._edges.append(edge)
            self._inside.append(log_jump(edge, colours[..., -1]).mean(1))
            self._spread.append(edge.std(2).max(0))

    def seams(self, direction: int, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean log jump from variants `first` to `second`, and that within them; NaN where one is -1."""
        jump = log_jump(self._edges[direction][:, first], self._edges[direction ^ 2][:, second]).mean(-1)
        inside = (self._inside[direction][first] + self._inside[direction ^ 2][second]) / 2
        absent = np.where((first < 0) | (second < 0), np.nan, 0)
        return jump + absent, inside + absent

    def is_blank(self, side: int, variants: np.ndarray) -> np.ndarray:
        return self._spread[side][variants] < 2

    def _slid(self, direction: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        edges, facing = self._edges[direction][:, first], self._edges[direction ^ 2][:, second]
        return log_jump(edges, np.roll(facing, facing.shape[2] // 3, 2)).mean(1)

    def totals(self, grids: list[np.ndarray]) -> Totals:
        sums, pixels = np.zeros(3), 0
        for grid, direction in product(grids, (RIGHT, DOWN)):
            is_seam = (grid >= 0) & (beside(grid, direction) >= 0)
            pairs = direction, grid[is_seam], beside(grid, direction)[is_seam]
            sums += self._lengths[direction] * np.sum([*self.seams(*pairs), self._slid(*pairs)], 1)
            pixels += self._lengths[direction] * int(is_seam.sum())
        jump, inside, slid = (sums / max(pixels, 1)).tolist()
        return Totals(jump, inside, slid, pixels)
