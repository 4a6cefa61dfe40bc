"""Stochastic assignment, the baseline: draw boards at random. A step is one board."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import Result
from pgm_torch.jigsaw.seams import board_costs
from pgm_torch.jigsaw.solvers.search.budget import Budget
from pgm_torch.jigsaw.solvers.search.landscape import Landscape

_TILES_PER_BATCH = 1 << 16
_BONUS_FOR_STAYING = 1e-3


def _turn_to_fit(landscape: Landscape, costs: Tensor, boards: Tensor) -> Tensor:
    """Give each piece of boards [N, n] its best turn. Places of one chessboard colour share no seam."""
    places = landscape.places
    colours = landscape.tensor(np.indices(landscape.shape).sum(0) % 2)
    placements = boards.unflatten(1, landscape.shape)
    for colour in (0, 1):
        options = placements % places + places * torch.arange(landscape.turns, device=boards.device).view(-1, 1, 1, 1)
        local = torch.zeros_like(options, dtype=costs.dtype)
        local[..., :-1] += costs[0, options[..., :-1], placements[..., 1:]]
        local[..., 1:] += costs[0, placements[..., :-1], options[..., 1:]]
        local[..., :-1, :] += costs[1, options[..., :-1, :], placements[..., 1:, :]]
        local[..., 1:, :] += costs[1, placements[..., :-1, :], options[..., 1:, :]]
        # A piece keeps its turn unless another is better.
        turn = local.sub_((options == placements) * _BONUS_FOR_STAYING).min(0).indices
        placements = torch.where(colours == colour, placements % places + places * turn, placements)
    return placements.flatten(1)


def search(structured: bool, landscape: Landscape, budget: Budget) -> Result:
    """A `structured` search also gives each piece its best turn."""
    costs = landscape.tensor(landscape.costs)
    lowest = np.inf
    best = np.arange(landscape.places)
    for count in budget.bursts(_TILES_PER_BATCH // landscape.places):
        boards = landscape.tensor(landscape.random_boards(count))
        if structured:
            boards = _turn_to_fit(landscape, costs, boards)
        cost, index = board_costs(costs, boards.unflatten(-1, landscape.shape)).min(0)
        if cost < lowest:
            lowest = float(cost)
            best = to_numpy(boards[index])
        if lowest == 0:
            break
    return landscape.result(best)
