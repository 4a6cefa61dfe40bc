"""The measure for pieces with tabs: how well two sides agree in shape, in length and in colour.

Side d of piece p has the number d * P + p. Each kind of misfit is judged against what is usual for the puzzle's own
clearest matches, so a sharp scan is held to more than a blurred photograph.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import to_lab
from pgm_torch.jigsaw.restoring.tabs.outlines import Piece
from pgm_torch.jigsaw.restoring.tabs.sides import are_flat
from pgm_torch.jigsaw.seams import GivenScores

# The kinds of misfit. Lengths are shares of a side. The gap is what is left between two sides after the best motion,
# change of scale, and offset along their normals. Colours differ in their means, and in their patterns round those.
_GAP, _SCALE, _OFFSET, _MEAN_COLOUR, _PATTERN = range(5)
# For each kind: its weight in nats, what is assumed to be usual at first, and the least and the most that ever is.
_WEIGHTS = (11.0, 1.2, 1.2, 3.0, 10.0)
_USUAL_AT_FIRST = (0.004, 0.1, 0.01, 6.0, 6.0)
_LEAST_USUAL = (0.001, 0.004, 0.002, 1.5, 1.5)
_MOST_USUAL = (0.006, 0.02, 0.01, 20.0, 20.0)
# A seam is as likely false as true if all its misfits are so many times the usual ones.
_TIMES_THE_USUAL = 2.6
# In nats, for each time beyond that in the scale. Sides of one shape may differ in their length alone.
_LENGTH_WEIGHT = 2.0
# In nats above such a seam: the cost of any that was not shortlisted.
_UNLISTED = 25.0
_SHORTLIST = 32
_SIDES_PER_CHUNK = 256
_ROUNDS = 3
# Corners are often blunt or bent, so a side's last points count for less. Their sliding has its own weight.
_END_POINTS = 3
_SLIDE_WEIGHT = 2.0
# Light changes lightness more than hue.
_LIGHTNESS_WEIGHT = 0.5
# In LAB units: the colours' noise, and the spread along a side from which a true match differs by more than that.
_COLOUR_NOISE = 3.0
_BUSY = 12.0
# How much shape and colour may count, in the order of preference. The backs of pieces show only the light, and where
# all tabs are alike, their shapes show only noise.
_SHARES = ((1.0, 1.0), (1.0, 0.3), (1.0, 0.0), (0.2, 1.0))
# Pictures of one piece each have one scale, unless their clearest matches differ in it by more than this.
_SAME_SCALE = 0.015
_RIDGE = 1e-4


class Matches(NamedTuple):
    scores: GivenScores
    scales: np.ndarray
    """[P]: how much each piece is magnified in its picture, beside the others."""
    agreement: int


def _centred(sides: Tensor) -> Tensor:
    return sides - sides.mean(-1, keepdim=True)


def _along(vectors: Tensor, directions: Tensor) -> Tensor:
    return (vectors * directions.conj()).real


def _tangents(sides: Tensor) -> Tensor:
    return torch.cat([sides[..., 1:], sides[..., -1:]], -1).sub(torch.cat([sides[..., :1], sides[..., :-1]], -1)).sgn()


def _closely(own: Tensor, others: Tensor) -> Tensor:
    """The gap, scale and offset [N, M, 3] between sides [N, 1, K] and reversed sides [N, M, K], all of size 1.

    Points are paired by their distance along the side, which a blunt corner shifts. So only the distance across the
    side is measured. With the mean of both normals, that is exact for two points on one circle.
    """
    others = others * (own * others.conj()).sum(-1, keepdim=True).sgn()
    tangents = (_tangents(own) + _tangents(others)).sgn()
    ends = [0, -1]
    directions = torch.cat([-1j * tangents, _SLIDE_WEIGHT * tangents[..., ends]], -1)
    points, apart = (torch.cat([each, each[..., ends]], -1) for each in ((own + others) / 2, own - others))
    steps = torch.arange(own.shape[-1], device=own.device)
    weights = (torch.minimum(steps, steps.flip(0)) / _END_POINTS).clamp(max=1)
    offsets = torch.cat([weights, weights.new_zeros(2)])
    directions = directions * torch.cat([weights, weights.new_ones(2)])
    lever = points * directions.conj()
    terms = torch.stack([directions.real, directions.imag, lever.imag, lever.real, offsets.expand_as(lever.real)], -2)
    distances = _along(apart, directions)[..., None]
    ridge = _RIDGE * torch.eye(terms.shape[-2], device=own.device)
    motion = torch.linalg.solve(terms @ terms.mT + ridge, terms @ distances)
    gaps = (distances - terms.mT @ motion).abs().mean(-2)
    return torch.cat([gaps, motion[..., 3:, 0]], -1)


def _misfits(sides: Tensor, colours: Tensor, is_flat: Tensor) -> tuple[Tensor, Tensor]:
    """For sides [S, K] with LAB colours [S, 3, K]: each one's likeliest partners [S, M], and misfits [S, M, 5]."""
    count, points = sides.shape
    spreads = _centred(sides).abs().square().mean(1).sqrt()
    shapes = _centred(sides) / spreads[:, None]
    share_of_side = float((spreads / (sides[:, -1] - sides[:, 0]).abs()).median())
    means, patterns = colours.mean(2), _centred(colours) / points**0.5
    reversed_shapes, reversed_patterns = shapes.flip(1), patterns.flip(2).flatten(1)
    busy = patterns.flatten(1).norm(dim=1)
    pieces = torch.arange(count, device=sides.device) % (count // 4)
    width = min(_SHORTLIST, count // 2)
    partners, misfits = [], []
    for rows in torch.arange(count, device=sides.device).split(_SIDES_PER_CHUNK):
        agreement = (shapes[rows] @ reversed_shapes.conj().T).abs() / points
        gaps = (2 - 2 * agreement).clamp(min=0).sqrt() * share_of_side
        by_mean, by_pattern = torch.cdist(means[rows], means), torch.cdist(patterns[rows].flatten(1), reversed_patterns)
        leeway = (1 + (busy[rows, None] * busy) / _BUSY**2).sqrt()
        by_mean, by_pattern = by_mean / leeway, by_pattern / leeway
        scales = (spreads[rows, None] / spreads).log()
        is_barred = is_flat[rows, None] | is_flat | (pieces[rows, None] == pieces)
        by_shape = (gaps + _USUAL_AT_FIRST[_GAP]).log().masked_fill(is_barred, torch.inf)
        first = by_shape.topk(width, largest=False).indices
        by_all = by_shape + (by_mean + by_pattern + _COLOUR_NOISE).log() + scales.abs()
        chosen = torch.cat([first, by_all.scatter(1, first, torch.inf).topk(width, largest=False).indices], 1)
        gap, scale, offset = _closely(shapes[rows, None], reversed_shapes[chosen]).unbind(2)
        gap = (gap * share_of_side).masked_fill(is_barred.gather(1, chosen), torch.inf)
        others = [each.gather(1, chosen) for each in (by_mean, by_pattern)]
        misfits.append(torch.stack([gap, scale + scales.gather(1, chosen), offset * share_of_side, *others], 2))
        partners.append(chosen)
    return torch.cat(partners), torch.cat(misfits)


def _cost(times_the_usual: np.ndarray, shares: tuple[float, float]) -> np.ndarray:
    weights = np.array(_WEIGHTS, np.float32)
    weights[:_MEAN_COLOUR] *= shares[0]
    weights[_MEAN_COLOUR:] *= shares[1]
    other_length = _LENGTH_WEIGHT * (abs(times_the_usual[..., _SCALE]) - _TIMES_THE_USUAL).clip(0)
    return np.log1p(np.square(times_the_usual)) @ weights.clip(np.finfo(np.float32).tiny) / 2 + other_length


def _best(partners: np.ndarray, costs: np.ndarray) -> np.ndarray:
    return partners[np.arange(len(costs)), costs.argmin(1)]


def _agreement(best: np.ndarray, is_flat: np.ndarray) -> int:
    """How many sides' best matches choose them too, and how many lead round a corner of four pieces and back."""
    start = reached = np.arange(len(best))
    best = np.where(is_flat, start, best)
    for _ in range(4):
        reached = (best[reached] + len(best) // 4) % len(best)
    return int(((best[best] == start) & ~is_flat).sum() + ((reached == start) & ~is_flat).sum())


def _log_scales(first: np.ndarray, second: np.ndarray, ratios: np.ndarray, count: int) -> np.ndarray:
    """For `count` pictures, from the log ratios of matches between them. Some matches are false."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spsolve

    every = eye_array(count, format="csr")
    links = every[first] - every[second]
    weights = np.ones(len(ratios))
    for _ in range(_ROUNDS * _ROUNDS):
        scales = spsolve((links.T * weights @ links + _RIDGE * every).tocsr(), links.T @ (weights * ratios))
        weights = 1 / (1 + ((ratios - links @ scales) / _SAME_SCALE) ** 2)
    return scales


def match(pieces: Sequence[Piece], sources: np.ndarray, device: torch.device) -> Matches:
    """`sources` [P] numbers the picture that each piece lies in."""
    count = len(pieces)
    sides = np.stack([piece.sides for piece in pieces], 1).reshape(4 * count, -1)
    is_flat = are_flat(sides)
    rgb = torch.from_numpy(np.stack([piece.colours.swapaxes(0, 1) for piece in pieces], 1)).to(device)
    colours = to_lab(rgb.flatten(0, 1)[..., None] / 255)[..., 0]
    colours[:, 0] *= _LIGHTNESS_WEIGHT
    on_device = torch.from_numpy(sides.astype(np.complex64)).to(device)
    partners, measured = map(to_numpy, _misfits(on_device, colours, torch.from_numpy(is_flat).to(device)))

    pictures = np.tile(sources, 4)
    misfits, usual, scales = measured.copy(), np.array(_USUAL_AT_FIRST, np.float32), np.zeros(sources.max() + 1)
    for _ in range(_ROUNDS + 1):
        by_share = {share: _cost(misfits / usual, share) for share in _SHARES}
        share = max(by_share, key=lambda share: _agreement(_best(partners, by_share[share]), is_flat))
        costs, ceiling = by_share[share], float(_cost(np.full(len(usual), _TIMES_THE_USUAL), share))
        best = _best(partners, costs)
        clear = np.flatnonzero((best[best] == np.arange(len(best))) & (costs.min(1) < np.inf))
        if not len(clear):
            break
        seen = measured[clear, costs[clear].argmin(1)]
        if len(scales) > 1 and (len(scales) < count / 2 or np.median(abs(seen[:, _SCALE])) > _SAME_SCALE):
            scales = _log_scales(pictures[clear], pictures[best[clear]], seen[:, _SCALE], len(scales))
        misfits[..., _SCALE] = measured[..., _SCALE] - scales[pictures, None] + scales[pictures[partners]]
        misfits[..., _OFFSET] = measured[..., _OFFSET] - np.median(seen[:, _OFFSET])
        usual = np.median(abs(misfits[clear, costs[clear].argmin(1)]), 0)
        usual = usual.clip(_LEAST_USUAL, _MOST_USUAL).astype(np.float32)

    listed = torch.from_numpy((costs - ceiling).clip(max=_UNLISTED)).to(device)
    table = listed.new_full((4 * count, 4 * count), _UNLISTED)
    table.scatter_reduce_(1, torch.from_numpy(partners).to(device), listed, "amin")
    table = torch.minimum(table, table.T).view(4, count, 4, count).transpose(1, 2)
    return Matches(
        GivenScores(table, has_turns=True, are_log_odds=True), np.exp(scales[sources]), _agreement(best, is_flat)
    )
