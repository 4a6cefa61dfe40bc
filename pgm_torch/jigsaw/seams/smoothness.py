"""How smooth a board's seams are, in plain pixels.

The solvers' costs only rank the matches within one bag. These compare one cut of a picture with another. A *jump* is
the mean log difference in colour between two lines of pixels.
"""

from itertools import product
from math import ceil
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, beside, edge_strips, likeness, log_jump, some_of

_MOST_PIXELS = 256
# A seam is rough if its jump is this far above that within its pieces, and blank if sliding adds less than the second.
_ROUGH = 0.5
_BLANK = 0.05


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
    likeness: float
    """The correlation between the fine details on the two sides."""


class _Seams(NamedTuple):
    """[N], as for `Totals`."""

    excess: np.ndarray
    continuity: np.ndarray
    likeness: np.ndarray


class Smoothness:
    """For pieces [P, 3, H, W] between whose edges `distance` pixels are missing."""

    def __init__(self, pieces: Tensor, rotations: bool, distance: int) -> None:
        self._count = len(pieces)
        self._lengths = pieces.shape[2:]
        self._edges = []
        self._steps = []
        self._jump_inside = []
        for side in range(4):
            strips = edge_strips(pieces, side, distance + 2, rotations)
            kept = torch.from_numpy(some_of(strips.shape[2], _MOST_PIXELS)).to(pieces.device)
            colours = to_numpy((255 * strips[:, :, kept]).round().clamp(0, 255).short().transpose(0, 1))
            edge = colours[..., 0]
            inner = colours[..., -1]
            # Only details that are as large as the distance can be expected to bridge it.
            step = ceil((distance + 1) * len(kept) / strips.shape[2])
            self._edges.append(edge)
            self._steps.append(step)
            self._jump_inside.append(log_jump(edge, inner).mean(1))

    def _measure(self, direction: int, first: np.ndarray, second: np.ndarray) -> _Seams:
        """The seams from variants `first` [N] to `second` [N]."""
        opposite = direction ^ 2
        edges = self._edges[direction][:, first]
        facing = self._edges[opposite][:, second]
        jump = log_jump(edges, facing).mean(1)
        jump_inside = (self._jump_inside[direction][first] + self._jump_inside[opposite][second]) / 2
        slid = log_jump(edges, np.roll(facing, facing.shape[2] // 3, 2)).mean(1)
        across = likeness(edges, facing, 2, self._steps[direction])
        return _Seams(jump - jump_inside, slid - jump, across)

    def excess_round(self, piece: int, hole: np.ndarray, placement: np.ndarray) -> float:
        """The mean excess of the seams that `piece` would have in the places `hole` of `placement`."""
        excesses = []
        for direction in range(4):
            others = beside(placement, direction)[hole]
            others = others[others >= 0]
            excesses.append(self._measure(direction, np.full_like(others, piece), others).excess)
        return float(np.concatenate(excesses).mean())

    def excess_between_strangers(self) -> float:
        """What a board in random order would have."""
        pieces = np.arange(self._count)
        others = np.roll(pieces, self._count // 2)
        return float(np.mean([self._measure(direction, pieces, others).excess for direction in (RIGHT, DOWN)]))

    def totals(self, placements: list[np.ndarray]) -> Totals:
        measured, lengths = [], []
        for placement, direction in product(placements, (RIGHT, DOWN)):
            others = beside(placement, direction)
            is_seam = (placement >= 0) & (others >= 0)
            measured.append(self._measure(direction, placement[is_seam], others[is_seam]))
            lengths += [self._lengths[direction]] * int(is_seam.sum())
        if not lengths:
            return Totals(0, 0, 0, 0, 0, 0)
        seams = _Seams(*map(np.concatenate, zip(*measured)))

        def mean(values: np.ndarray) -> float:
            return float(np.average(values, weights=lengths))

        return Totals(
            excess=mean(seams.excess),
            continuity=mean(seams.continuity),
            rough_share=mean(seams.excess > _ROUGH),
            blank_share=mean(seams.continuity < _BLANK),
            worst_excess=float(seams.excess.max()),
            likeness=mean(seams.likeness),
        )
