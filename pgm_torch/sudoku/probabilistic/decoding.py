"""From log beliefs [N, N * N, B] to digits [N * N, B]."""

from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.sudoku.geometry import Shape, count_broken_units, unit_lists


@lru_cache(16)
def shared_units(shape: Shape) -> np.ndarray:
    """How many units each two different cells share: [N * N, N * N]."""
    same_cell = np.eye(shape.size**2, dtype=np.float32)
    members = same_cell[unit_lists(shape)].sum(1)
    return members.T @ members * (1 - same_cell)


def _peers(shape: Shape, like: Tensor) -> Tensor:
    return torch.from_numpy(shared_units(shape).clip(max=1)).to(like)


class Decoded(NamedTuple):
    digits: Tensor
    """uint8 [N * N, B]."""
    broken: Tensor
    """uint8 [B]: the units that lack a digit, counted up to 255."""


def check_digits(digits: Tensor, shape: Shape) -> Decoded:
    broken = count_broken_units(digits.T.reshape(-1, shape.size, shape.size), shape)
    return Decoded(digits, broken.clamp(max=torch.iinfo(torch.uint8).max).to(torch.uint8))


@lru_cache(16)
def peer_lists(shape: Shape) -> np.ndarray:
    """[N * N, P]: the cells that share a unit with each. A cell with fewer than P pads its list with itself."""
    peers = [np.flatnonzero(row).tolist() for row in shared_units(shape)]
    most = max(map(len, peers))
    return np.array([some + [cell] * (most - len(some)) for cell, some in enumerate(peers)], np.uint16)


def most_likely(log_beliefs: Tensor) -> Tensor:
    """Each cell's best digit, or 0 if it has none."""
    size = len(log_beliefs)
    digits = torch.arange(1, size + 1, dtype=log_beliefs.dtype, device=log_beliefs.device)[:, None, None]
    # This is argmax, which torch does not vectorise across the batch.
    is_best = (log_beliefs - log_beliefs.amax(0)).nan_to_num_(-1).sign_().add_(1)
    return is_best.mul_(digits).amax(0).to(torch.uint8)


def by_relative_probability(log_beliefs: Tensor, shape: Shape) -> Tensor:
    """Wu's solution check. The surest open cell takes the digit that is likeliest relative to its peers.

    That digit then leaves the peers, and so on. A cell that runs out of digits stays 0.
    """
    beliefs = SUM_PRODUCT.probabilities(log_beliefs, 0).permute(2, 1, 0)
    tiny = torch.finfo(beliefs.dtype).tiny
    beliefs = torch.where(log_beliefs.permute(2, 1, 0) > -inf, beliefs.clamp(min=tiny**0.5), 0).contiguous()
    count, area, _ = beliefs.shape
    peers = _peers(shape, beliefs)
    everyone = torch.arange(count, device=beliefs.device)
    digits = torch.zeros(count, area, dtype=torch.long, device=beliefs.device)
    for _ in range(area):
        beliefs /= beliefs.sum(2, keepdim=True).clamp_(min=tiny)
        certainty, cell = beliefs.amax(2).max(1)
        own = beliefs[everyone, cell]
        of_peers = (peers[cell][:, None] @ beliefs)[:, 0]
        digit = (own / (own + of_peers).clamp_(min=tiny)).argmax(1)
        digits[everyone, cell] += torch.where(certainty > 0, digit + 1, 0)
        beliefs[everyone, :, digit] *= 1 - peers[cell]
        beliefs[everyone, cell] *= 0
    return digits.T.to(torch.uint8)
