"""The literature's measures of how badly two edges fit.

Each takes strips `a` [A, 3, K, depth] and facing strips `b` [B, 3, K, depth], prepares them once, and
returns a function that gives some rows of the table [A, B]. Those that expand into a matmul use float64,
in which rounding cannot blur a near match and no TF32 applies.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

Rows = Callable[[slice], Tensor]

# Pomeranz, Shemesh and Ben-Shahar's exponents.
P, Q = 3 / 10, 1 / 16
# Added to the covariance of an edge's gradients, so that a flat edge has an inverse.
MGC_REGULARIZER = 0.1
TYBON_BLOCK = 4
# Taking this share off a square before the terms cancel leaves an exact match just below zero, not above.
_ROUNDING = 1e-12


def _edge(strips: Tensor) -> Tensor:
    return strips[..., 0].flatten(1)


def _predicted(strips: Tensor) -> Tensor:
    return (2 * strips[..., 0] - strips[..., 1]).flatten(1)


def _product(left: list[Tensor], right: list[Tensor]) -> Rows:
    """A sum of squares, expanded into the terms [A, .] and [B, .] of one matmul."""
    first, second = torch.cat(left, 1), torch.cat(right, 1).T
    return lambda rows: (first[rows] @ second).float().clamp_(min=0)


def squared(a: Tensor, b: Tensor) -> Rows:
    """Cho, Avidan and Freeman: the sum of squared differences along the seam."""
    x, y = _edge(a).double(), _edge(b).double()
    xx, yy = ((1 - _ROUNDING) * each.square().sum(1, keepdim=True) for each in (x, y))
    return _product([xx, -2 * x, torch.ones_like(xx)], [torch.ones_like(yy), y, yy])


def euclidean(a: Tensor, b: Tensor) -> Rows:
    """Sholomon, David and Netanyahu."""
    squares = squared(a, b)
    return lambda rows: squares(rows).sqrt_()


def _sum_of_powers(x: Tensor, y: Tensor) -> Tensor:
    # Torch's own p-distance takes powers one at a time, which is many times slower.
    parts = x.split(max(1, (1 << 22) // y.numel()))
    return torch.cat([(part[:, None] - y).abs_().pow_(P).sum(2) for part in parts])


def lpq(a: Tensor, b: Tensor) -> Rows:
    """Pomeranz et al.: the Lp norm to the power q."""
    x, y = _edge(a), _edge(b)
    return lambda rows: _sum_of_powers(x[rows], y).pow_(Q / P)


def predictive(a: Tensor, b: Tensor) -> Rows:
    """Pomeranz et al.: as `lpq`, of the errors when each edge predicts the other."""
    x, y = torch.cat([_predicted(a), _edge(a)], 1), torch.cat([_edge(b), _predicted(b)], 1)
    return lambda rows: _sum_of_powers(x[rows], y).pow_(Q / P)


def asymmetric_l1(a: Tensor, b: Tensor) -> Rows:
    """Paikin and Tal: the error when `a` predicts `b`."""
    x, y = _predicted(a), _edge(b)
    return lambda rows: torch.cdist(x[rows], y, p=1)


def _mahalanobis_terms(strips: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """An edge's terms as a judge of steps across the seam, by the mean and covariance of its own last step.

    Also its terms as the edge that is judged.
    """
    edge = strips[..., 0].double()
    steps = edge - strips[..., 1]
    mean = steps.mean(2, keepdim=True)
    covariance = (steps - mean) @ (steps - mean).mT / steps.shape[2]
    precision = torch.linalg.inv_ex(covariance + MGC_REGULARIZER * torch.eye(3, device=strips.device)).inverse
    weighted = precision @ (edge + mean)
    own = (1 - _ROUNDING) * (weighted * (edge + mean)).sum((1, 2))[:, None]
    as_judge = [own, -2 * weighted.flatten(1), precision.flatten(1)]
    return as_judge, [torch.ones_like(own), edge.flatten(1), (edge @ edge.mT).flatten(1)]


def mgc(a: Tensor, b: Tensor) -> Rows:
    """Gallagher's Mahalanobis gradient compatibility, summed both ways."""
    (a_judges, a_judged), (b_judges, b_judged) = _mahalanobis_terms(a), _mahalanobis_terms(b)
    return _product(a_judges + a_judged, b_judged + b_judges)


def block_rgb(a: Tensor, b: Tensor) -> Rows:
    """Tybon's edge-fitting function: RGB levels are averaged in short blocks, whose differences add up."""
    blocks = -(-a.shape[2] // TYBON_BLOCK)
    x, y = (255 * adaptive_avg_pool1d(strips[..., 0], blocks).flatten(1) for strips in (a, b))
    return lambda rows: torch.cdist(x[rows], y, p=1)


class Measure(NamedTuple):
    compare: Callable[[Tensor, Tensor], Rows]
    power: float
    """Doubling all differences multiplies it by 2 to this power, which lets solvers treat all alike."""
    in_lab: bool = True
    symmetric: bool = True


MEASURES = {
    "squared": Measure(squared, 2),
    "euclidean": Measure(euclidean, 1),
    "lpq": Measure(lpq, Q),
    "predictive": Measure(predictive, Q),
    "l1": Measure(asymmetric_l1, 1, symmetric=False),
    "mgc": Measure(mgc, 2),
    "tybon": Measure(block_rgb, 1, in_lab=False),
}
