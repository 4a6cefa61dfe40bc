"""The adaptive measure: a heavy-tailed model of how each part of the signal crosses a seam.

An edge is split into *bands*: luma or chroma, by level or by slope along the edge. Each pixel predicts
the band's value at the seam, with a variance that grows with the texture around it. A band costs the log
of its weighted squared error, as under a Student's t of unknown scale, so costs add up in nats and no one
band can veto a match. Every error is a matmul for all pairs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.jigsaw._board import RIGHT, UP
from pgm_torch.jigsaw._pieces import edge_strips

# JPEG's own colour space, so that its damage to chroma stays out of luma.
_YCBCR = ((0.299, 0.587, 0.114), (-0.1687, -0.3313, 0.5), (0.5, -0.4187, -0.0813))
_DEPTH = 4


class Band(NamedTuple):
    chroma: bool
    slope: bool
    reach: tuple[float, ...]
    """How much of each outward step, from the edge inward, is added to the edge's value."""
    smoothing: int
    """Passes of a three-pixel mean along the edge."""
    variance: tuple[float, float, float]
    """A constant, and the factors on the squared steps across and along the edge."""
    weight: float
    floor: float = 0.1


CLEAN = (
    Band(False, False, (0.3,), 1, (0.1, 1.0, 0.9), 1.0),
    Band(False, True, (0.35,), 0, (0.5, 2.4, 0.4), 1.0),
    Band(True, False, (0.6, -0.2), 1, (2.5, 0.6, 0.2), 1.9),
    Band(True, True, (0.5, -0.1), 0, (0.03, 3.0, 1.9), 1.5, 0.04),
)
# After JPEG, colour has bled across the false seams, so chroma is read further in; and fine detail is noise.
DAMAGED = (
    Band(False, False, (-0.5,), 1, (1.0, 0.7, 2.2), 1.2, 0.03),
    Band(False, True, (0.25, -0.15), 0, (200, 0.2, 0.8), 2.5, 0.25),
    Band(False, False, (0.5,), 3, (60, 0.15, 2.0), 1.7, 0.2),
    Band(True, False, (-1.1, -0.55), 1, (26, 5.0, 3.9), 1.5, 0.4),
)


class Edges(NamedTuple):
    """One band of one side of V variants."""

    values: Tensor
    """[V, channels, K]."""
    precisions: Tensor
    """[V, 1, K], divided by K."""


def luma_and_chroma(pieces: Tensor, side: int, rotations: bool) -> Tensor:
    """Strips [depth, V, 3, K] in levels of 255, centred so that expanded squares stay small."""
    strips = 255 * edge_strips(pieces, side, _DEPTH, rotations) - 128
    with full_precision(strips):
        return torch.einsum("dc,vckz->zvdk", strips.new_tensor(_YCBCR), strips).contiguous()


def _padded(values: Tensor) -> Tensor:
    return torch.cat([values[..., :1], values, values[..., -1:]], -1)


def _smooth(values: Tensor) -> Tensor:
    padded = _padded(values)
    return (padded[..., 2:] + padded[..., :-2] + values) / 3


def _describe(strips: Tensor, band: Band) -> Edges:
    signal = strips[:, :, 1:] if band.chroma else strips[:, :, :1]
    if band.slope:
        signal = signal.diff(dim=3) if signal.shape[3] > 1 else torch.zeros_like(signal)
    steps = signal[:-1] - signal[1:]
    values = signal[0] + sum(share * step for share, step in zip(band.reach, steps))
    for _ in range(band.smoothing):
        values = _smooth(values)
    # A band that is read further in also takes its texture from there.
    across = steps[2 if band.reach[0] < -1 else 0].square().sum(1, keepdim=True)
    along = _padded(values).diff(dim=2).square().sum(1, keepdim=True)
    constant, by_across, by_along = band.variance
    variance = constant + _smooth(by_across * across + by_along * (along[..., 1:] + along[..., :-1]) / 2)
    return Edges(values, 1 / (variance * values.shape[2]))


def describe_sides(pieces: Tensor, rotations: bool, bands: tuple[Band, ...]) -> list[list[Edges]]:
    """Every band of each of the four sides of every variant."""
    if not rotations:
        strips = (luma_and_chroma(pieces, side, False) for side in range(4))
        return [[_describe(strip, band) for band in bands] for strip in strips]

    def as_side(edges: Edges, band: Band, side: int) -> Edges:
        """Any side is the right side of another variant, though the bottom and left run the other way."""
        values, precisions = (each.roll(-side * len(pieces), 0) for each in edges)
        if side in (RIGHT, UP):
            return Edges(values, precisions)
        return Edges(values.flip(2) * (-1 if band.slope else 1), precisions.flip(2))

    strip = luma_and_chroma(pieces, RIGHT, True)
    right = [_describe(strip, band) for band in bands]
    return [[as_side(edges, band, side) for edges, band in zip(right, bands)] for side in range(4)]


@contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """TF32 keeps ten bits, too few for squares that nearly cancel."""
    reduced = like.is_cuda and torch.backends.cuda.matmul.allow_tf32
    if reduced:
        torch.backends.cuda.matmul.allow_tf32 = False
    try:
        yield
    finally:
        if reduced:
            torch.backends.cuda.matmul.allow_tf32 = True


def as_judge(edges: Edges, floor: float = 0.0) -> Tensor:
    """With `as_judged`, factors whose product is the squared error under these edges' precisions."""
    weighted = edges.precisions * edges.values
    own = (weighted * edges.values).sum((1, 2))[:, None] + floor
    return torch.cat([edges.precisions[:, 0], -2 * weighted.flatten(1), own], 1)


def as_judged(edges: Edges) -> Tensor:
    values = edges.values
    return torch.cat([values.square().sum(1), values.flatten(1), torch.ones_like(values[:, 0, :1])], 1)


class AllPairs:
    """The cost of every pair of facing edges, in nats, some rows at a time."""

    def __init__(self, first: list[Edges], second: list[Edges], bands: tuple[Band, ...]) -> None:
        self._terms = [
            (band, as_judge(a, band.floor), as_judged(b).T, as_judged(a), as_judge(b, band.floor).T)
            for band, a, b in zip(bands, first, second)
        ]

    def __call__(self, rows: slice) -> Tensor:
        total = None
        for band, a_judges, b_judged, a_judged, b_judges in self._terms:
            with full_precision(a_judges):
                both = (a_judges[rows] @ b_judged).mul_(a_judged[rows] @ b_judges)
            cost = both.clamp_(min=band.floor**2).log_()
            total = cost.mul_(band.weight) if total is None else total.add_(cost, alpha=band.weight)
        assert total is not None
        return total
