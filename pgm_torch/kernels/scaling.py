"""What Sinkhorn scaling asks of its kernels, which have the same signatures as its torch form."""

from collections.abc import Callable
from math import log, sqrt
from typing import NamedTuple

import torch
from torch import Tensor

ROUNDS_PER_POLL = 10
MOST_LINES_ON_A_GPU = 16
"""The rows, and the columns, that a Triton kernel takes."""


class Bounds(NamedTuple):
    least_log: float
    """Of an entry. Raising smaller ones to it spares the CPU its slow path for underflow."""
    most_log: float
    cap: float
    """On a scale, so that the entries which were raised stay negligible."""


def bounds_for(dtype: torch.dtype) -> Bounds:
    limits = torch.finfo(dtype)
    return Bounds(log(limits.tiny) / 2, -0.9 * log(limits.tiny), sqrt(limits.eps / 10 / sqrt(limits.tiny)))


class Problem(NamedTuple):
    """The batch is the last axis. It has a length of 1 in whatever all examples share."""

    weights: Tensor
    """[n, m, B], in logs."""
    rows: Tensor
    """[n, 1, B]: their target sums."""
    columns: Tensor
    """[1, m, B]."""
    opening: Tensor
    """[1, m, B]: 1 for the columns that count in the first round, and 0 for those that are empty."""
    temperature: Tensor
    """[1, 1, B]."""

    @property
    def batch(self) -> int:
        return next((each.shape[2] for each in self if each.shape[2] != 1), 1)

    def take(self, positions: Tensor | slice) -> "Problem":
        return Problem(*(each if each.shape[2] == 1 else take_matrices(each, positions) for each in self))

    def packed(self) -> tuple[Tensor, Tensor]:
        """The weights [B or 1, n, m], and all the rest in their order: [B or 1, n + 2 m + 1]. Both are contiguous."""
        lines = [each.detach().flatten(0, 1).T for each in self[1:]]
        count = max(map(len, lines))
        return self.weights.detach().permute(2, 0, 1).contiguous(), torch.cat([x.expand(count, -1) for x in lines], 1)


def take_matrices(matrices: Tensor, positions: Tensor | slice) -> Tensor:
    """Of [n, m, B], where each matrix lies together in memory."""
    return matrices.permute(2, 0, 1)[positions].permute(1, 2, 0)


class Scaled(NamedTuple):
    log_plan: Tensor
    """[n, m, B], with each matrix together in memory."""
    error: Tensor
    rounds: Tensor


class ScalingKernels(NamedTuple):
    scale: Callable[[Problem, float, int], Scaled]
    """Takes the tolerance and the most rounds."""
    gradients: Callable[[Problem, int, Tensor], tuple[Tensor, Tensor, Tensor]]
    """Of so many rounds. From that by the log plan, those by the cooled weights and by the logs of both targets."""
