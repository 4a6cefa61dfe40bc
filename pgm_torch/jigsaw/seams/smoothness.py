"""How smooth a board's seams are, and the plain measures of pixels that tell it.

The solvers' costs only rank the matches within one bag. These compare one cut of a picture with another. A *jump* is
the mean log difference in colour between two lines of pixels.
"""

from functools import lru_cache
from itertools import product
from math import ceil
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, beside, edge_strips

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Levels of 255, summed over the channels, that are too few to mean anything.
_NOISE = 8
# Details are scaled to between -1 and 1. Lines whose details are fainter than this are unlike any other.
_FAINTEST_DETAIL = 0.1
_LOGS = np.log(np.arange(3 * 255 + 1, dtype=np.float32) + _NOISE)
_MOST_PIXELS = 256
# A seam is rough if its jump is this far above that within its pieces, and blank if sliding adds less than the second.
_ROUGH = 0.5
_BLANK = 0.05


@lru_cache(maxsize=256)
def some_of(count: int, most: int) -> np.ndarray:
    """Indices spread evenly over `count`. Callers share the array, and must not change it."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def runs(mask: np.ndarray) -> np.ndarray:
    """[N, 2]: where each run of True in a mask [L] starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def log_jump(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between int16 colours [3, ...]. In logs, a line counts by how much of it jumps, more than by how far."""
    return _LOGS.take(abs(first - second).sum(0, dtype=np.int16))


def likeness(first: np.ndarray, second: np.ndarray, axis: int, step: int) -> np.ndarray:
    """The correlation between the details of two lines of colours [3, ...], which run along `axis`.

    A detail is the change between points `step` apart, less the line's mean change. So strangers have a likeness near
    0, however alike their colours and gradients.
    """
    details = []
    for line in (first, second):
        points = np.moveaxis(line, axis, -1).astype(np.float32)
        change = points[..., step:] - points[..., :-step]
        detail = change / (abs(change) + _NOISE)  # One strong edge must not outweigh the rest of a line.
        count = max(detail.shape[-1], 1)
        details.append(detail - detail.sum(-1, keepdims=True) / count)
    floor = _FAINTEST_DETAIL**2 * count * len(first)
    energies = [(detail**2).sum((0, -1)) + floor for detail in details]
    return (details[0] * details[1]).sum((0, -1)) / np.sqrt(energies[0] * energies[1])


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
