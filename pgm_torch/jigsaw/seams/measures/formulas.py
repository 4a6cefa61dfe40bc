"""The literature's measures of how badly two edges fit.

Each takes strips `a` [..., A, 3, K, depth] and facing strips `b` [..., B, 3, K, depth], prepares them once, and
returns a function that gives some rows of the table [..., A, B]. Those that expand into a matmul use float64,
in which rounding cannot blur a near match and no TF32 applies.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, by_puzzle, edge_strips, to_lab
from pgm_torch.jigsaw.seams.costs import Seams
from pgm_torch.jigsaw.seams.tables import Rows, check_table_fits, forbid_self, from_tables, whole_table

# Pomeranz, Shemesh and Ben-Shahar's exponents.
P = 3 / 10
Q = 1 / 16
# Added to the covariance of an edge's gradients, so that a flat edge has an inverse.
MGC_REGULARIZER = 0.1
TYBON_BLOCK = 4
# Doubling the differences across a seam costs about this many nats, times log 2, under the adaptive
# measure. The others are put on the same scale.
_NATS = 16
# Taking this share off a square before the terms cancel leaves an exact match just below zero, not above.
_ROUNDING = 1e-12
_DIFFERENCES_PER_CHUNK = 1 << 22
# Distances are kept below the first, and get the second added, so that their logs are finite.
_LARGEST_DISTANCE = 1e30
_LEAST_DISTANCE = 0.5


def _edge(strips: Tensor) -> Tensor:
    return strips[..., 0].flatten(-2)


def _predict_next_line(strips: Tensor) -> Tensor:
    return (2 * strips[..., 0] - strips[..., 1]).flatten(-2)


def _product(left: list[Tensor], right: list[Tensor]) -> Rows:
    """A sum of squares, expanded into the terms [A, .] and [B, .] of one matmul."""
    first = torch.cat(left, -1)
    second = torch.cat(right, -1).mT
    return lambda rows: (first[..., rows, :] @ second).float().clamp_(min=0)


def squared_differences(a: Tensor, b: Tensor) -> Rows:
    """Cho, Avidan and Freeman: the sum of squared differences along the seam."""
    x, y = _edge(a).double(), _edge(b).double()
    xx = (1 - _ROUNDING) * x.square().sum(-1, keepdim=True)
    yy = (1 - _ROUNDING) * y.square().sum(-1, keepdim=True)
    return _product([xx, -2 * x, torch.ones_like(xx)], [torch.ones_like(yy), y, yy])


def euclidean(a: Tensor, b: Tensor) -> Rows:
    """Sholomon, David and Netanyahu."""
    squares = squared_differences(a, b)
    return lambda rows: squares(rows).sqrt_()


def _sum_of_powers(x: Tensor, y: Tensor) -> Tensor:
    # Torch's own p-distance takes powers one at a time, which is many times slower.
    parts = x.split(max(1, _DIFFERENCES_PER_CHUNK // y.numel()), -2)
    return torch.cat([(part[..., None, :] - y[..., None, :, :]).abs_().pow_(P).sum(-1) for part in parts], -2)


def lpq(a: Tensor, b: Tensor) -> Rows:
    """Pomeranz et al.: the Lp norm to the power q."""
    x, y = _edge(a), _edge(b)
    return lambda rows: _sum_of_powers(x[..., rows, :], y).pow_(Q / P)


def predictive(a: Tensor, b: Tensor) -> Rows:
    """Pomeranz et al.: as `lpq`, of the errors when each edge predicts the other."""
    x = torch.cat([_predict_next_line(a), _edge(a)], -1)
    y = torch.cat([_edge(b), _predict_next_line(b)], -1)
    return lambda rows: _sum_of_powers(x[..., rows, :], y).pow_(Q / P)


def asymmetric_l1(a: Tensor, b: Tensor) -> Rows:
    """Paikin and Tal: the error when `a` predicts `b`."""
    x, y = _predict_next_line(a), _edge(b)
    return lambda rows: torch.cdist(x[..., rows, :], y, p=1)


def _mahalanobis_terms(strips: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """An edge's terms as a judge of steps across the seam, by the mean and covariance of its own last step.

    Also its terms as the edge that is judged.
    """
    edge = strips[..., 0].double()
    steps = edge - strips[..., 1]
    mean = steps.mean(-1, keepdim=True)
    covariance = (steps - mean) @ (steps - mean).mT / steps.shape[-1]
    precision = torch.linalg.inv_ex(covariance + MGC_REGULARIZER * torch.eye(3, device=strips.device)).inverse
    weighted = precision @ (edge + mean)
    own = (1 - _ROUNDING) * (weighted * (edge + mean)).sum((-2, -1))[..., None]
    as_judge = [own, -2 * weighted.flatten(-2), precision.flatten(-2)]
    return as_judge, [torch.ones_like(own), edge.flatten(-2), (edge @ edge.mT).flatten(-2)]


def mgc(a: Tensor, b: Tensor) -> Rows:
    """Gallagher's Mahalanobis gradient compatibility, summed both ways."""
    a_judges, a_judged = _mahalanobis_terms(a)
    b_judges, b_judged = _mahalanobis_terms(b)
    return _product(a_judges + a_judged, b_judged + b_judges)


def block_rgb(a: Tensor, b: Tensor) -> Rows:
    """Tybon's edge-fitting function: RGB levels are averaged in short blocks, whose differences add up."""
    blocks = -(-a.shape[-2] // TYBON_BLOCK)
    x = 255 * adaptive_avg_pool2d(a[..., 0], (3, blocks)).flatten(-2)
    y = 255 * adaptive_avg_pool2d(b[..., 0], (3, blocks)).flatten(-2)
    return lambda rows: torch.cdist(x[..., rows, :], y, p=1)


@dataclass(frozen=True)
class Formula:
    compare: Callable[[Tensor, Tensor], Rows]
    power: float
    """Doubling all differences multiplies it by 2 to this power, which lets solvers treat all alike."""
    in_lab: bool = True
    symmetric: bool = True

    def table(self, pieces: Tensor, direction: int, rotations: bool) -> Tensor:
        """How badly variant j fits on that side of variant i: [V, V], or [B, V, V] for a batch of puzzles."""
        shape = pieces.shape[:-3]
        check_table_fits(shape[-1], rotations, pieces.device, "this measure")
        a, b = (edge_strips(pieces.flatten(0, -4), side, 2, rotations) for side in (direction, direction ^ 2))
        if self.in_lab:
            a, b = to_lab(a), to_lab(b)
        rows = self.compare(by_puzzle(a, shape), by_puzzle(b, shape))
        return forbid_self(rows(slice(None)) if len(shape) > 1 else whole_table(rows, a), shape[-1])

    def costs(self, pieces: Tensor, rotations: bool) -> list[Tensor]:
        """As `from_tables` takes them. They are logs, so that ratios to the second best are differences."""
        tables = []
        for direction in [RIGHT] if rotations else [RIGHT, DOWN]:
            table = self.table(pieces, direction, rotations)
            if not self.symmetric:
                table += self.table(pieces, direction ^ 2, rotations).mT
            distances = table.pow_(1 / self.power).clamp_(max=_LARGEST_DISTANCE).add_(_LEAST_DISTANCE)
            tables.append(distances.log_().mul_(_NATS))
        return tables

    def __call__(self, pieces: Tensor, rotations: bool, tabled: bool) -> Seams:
        """A table is always kept."""
        return from_tables(self.costs(pieces, rotations), len(pieces))
