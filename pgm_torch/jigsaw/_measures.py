"""The literature's measures of how badly two edges fit.

Each compares strips `a` [A, 3, K, depth] with facing strips `b` [B, 3, K, depth], and gives [A, B]. Those
that expand into a matmul use float64, in which rounding cannot blur a near match and no TF32 applies.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

# Pomeranz, Shemesh and Ben-Shahar's exponents.
P, Q = 3 / 10, 1 / 16
# Added to the covariance of an edge's gradients, so that a flat edge has an inverse.
MGC_REGULARIZER = 0.1
TYBON_BLOCK = 4


def _expanded(own_term: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """own_term [A] + left @ right.T, where a result within rounding of zero is exactly zero."""
    total = torch.addmm(own_term[:, None], left, right.T)
    return total.masked_fill_(total <= 1e-12 * own_term[:, None], 0).float()


def squared(a: Tensor, b: Tensor) -> Tensor:
    """Cho, Avidan and Freeman: the sum of squared differences along the seam."""
    x, y = a[..., 0].flatten(1).double(), b[..., 0].flatten(1).double()
    left = torch.cat([-2 * x, torch.ones_like(x[:, :1])], 1)
    return _expanded(x.square().sum(1), left, torch.cat([y, y.square().sum(1, keepdim=True)], 1))


def euclidean(a: Tensor, b: Tensor) -> Tensor:
    """Sholomon, David and Netanyahu."""
    return squared(a, b).sqrt_()


def _predicted(strips: Tensor) -> Tensor:
    return (2 * strips[..., 0] - strips[..., 1]).flatten(1)


def _sum_of_powers(x: Tensor, y: Tensor) -> Tensor:
    # Torch's own p-distance takes powers one at a time, which is many times slower.
    rows = x.split(max(1, (1 << 22) // y.numel()))
    return torch.cat([(part[:, None] - y).abs_().pow_(P).sum(2) for part in rows])


def lpq(a: Tensor, b: Tensor) -> Tensor:
    """Pomeranz et al.: the Lp norm to the power q."""
    return _sum_of_powers(a[..., 0].flatten(1), b[..., 0].flatten(1)).pow_(Q / P)


def predictive(a: Tensor, b: Tensor) -> Tensor:
    """Pomeranz et al.: as `lpq`, of the errors when each edge predicts the other."""
    forward = _sum_of_powers(_predicted(a), b[..., 0].flatten(1))
    return forward.add_(_sum_of_powers(a[..., 0].flatten(1), _predicted(b))).pow_(Q / P)


def asymmetric_l1(a: Tensor, b: Tensor) -> Tensor:
    """Paikin and Tal: the error when `a` predicts `b`."""
    return torch.cdist(_predicted(a), b[..., 0].flatten(1), p=1)


def _mahalanobis(a: Tensor, b: Tensor) -> Tensor:
    """How unlikely the steps from `a` to `b` are, given the mean and covariance of a's own last step."""
    edge, facing = a[..., 0].double(), b[..., 0].double()
    steps = edge - a[..., 1]
    mean = steps.mean(2, keepdim=True)
    covariance = (steps - mean) @ (steps - mean).mT / steps.shape[2]
    precision = torch.linalg.inv_ex(covariance + MGC_REGULARIZER * torch.eye(3, device=a.device)).inverse
    weighted = precision @ (edge + mean)
    left = torch.cat([precision.flatten(1), -2 * weighted.flatten(1)], 1)
    right = torch.cat([(facing @ facing.mT).flatten(1), facing.flatten(1)], 1)
    return _expanded((weighted * (edge + mean)).sum((1, 2)), left, right)


def mgc(a: Tensor, b: Tensor) -> Tensor:
    """Gallagher's Mahalanobis gradient compatibility, summed both ways."""
    return _mahalanobis(a, b).add_(_mahalanobis(b, a).T)


def block_rgb(a: Tensor, b: Tensor) -> Tensor:
    """Tybon's edge-fitting function: RGB levels are averaged in short blocks, whose differences add up."""
    blocks = -(-a.shape[2] // TYBON_BLOCK)
    x, y = (255 * adaptive_avg_pool1d(strips[..., 0], blocks).flatten(1) for strips in (a, b))
    return torch.cdist(x, y, p=1)


class Measure(NamedTuple):
    compare: Callable[[Tensor, Tensor], Tensor]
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
