"""Stochastic assignment, the baseline: draw boards at random. A step is one board."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch._tensors import to_numpy
from pgm_torch.jigsaw._board import Result
from pgm_torch.jigsaw._budget import Budget
from pgm_torch.jigsaw._constraints import DEFAULT_SLACK
from pgm_torch.jigsaw._landscape import Landscape
from pgm_torch.jigsaw._problem import Problem

_TILES_PER_BATCH = 1 << 16


def _turn_to_fit(landscape: Landscape, costs: Tensor, boards: Tensor) -> Tensor:
    """Give each piece of boards [N, n] its best turn. Places of one chessboard colour share no seam."""
    places, colours = landscape.places, landscape.tensor(np.indices(landscape.shape).sum(0) % 2)
    grids = boards.unflatten(1, landscape.shape)
    for colour in (0, 1):
        options = grids % places + places * torch.arange(landscape.turns, device=boards.device).view(-1, 1, 1, 1)
        local = torch.zeros_like(options, dtype=costs.dtype)
        local[..., :-1] += costs[0, options[..., :-1], grids[..., 1:]]
        local[..., 1:] += costs[0, grids[..., :-1], options[..., 1:]]
        local[..., :-1, :] += costs[1, options[..., :-1, :], grids[..., 1:, :]]
        local[..., 1:, :] += costs[1, grids[..., :-1, :], options[..., 1:, :]]
        # A piece keeps its turn unless another is better.
        turn = local.sub_((options == grids) * 1e-3).min(0).indices
        grids = torch.where(colours == colour, grids % places + places * turn, grids)
    return grids.flatten(1)


def _sample(landscape: Landscape, budget: Budget, structured: bool) -> Result:
    costs, lowest, best = landscape.tensor(landscape.costs), np.inf, np.arange(landscape.places)
    for count in budget.bursts(_TILES_PER_BATCH // landscape.places):
        boards = landscape.tensor(landscape.random_boards(count))
        boards = _turn_to_fit(landscape, costs, boards) if structured else boards
        cost, index = landscape.board_costs(costs, boards).min(0)
        if cost < lowest:
            lowest, best = float(cost), to_numpy(boards[index])
        if lowest == 0:
            break
    return landscape.result(best)


def solve(
    problem: Problem,
    *,
    measure: str = "adaptive",
    slack: float = DEFAULT_SLACK,
    seconds: float | None = None,
    steps: int | None = None,
) -> Result:
    return _sample(Landscape(problem, measure, slack), Budget(seconds, steps), structured=False)


def solve_structured(
    problem: Problem,
    *,
    measure: str = "adaptive",
    slack: float = DEFAULT_SLACK,
    seconds: float | None = None,
    steps: int | None = None,
) -> Result:
    return _sample(Landscape(problem, measure, slack), Budget(seconds, steps), structured=True)
