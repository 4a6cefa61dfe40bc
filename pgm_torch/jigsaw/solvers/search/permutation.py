"""Tybon's genetic algorithm, whose genes are places. Several populations run as a batch; a step is a generation."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import check_integer
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import Result
from pgm_torch.jigsaw.seams import board_costs
from pgm_torch.jigsaw.solvers.search.constraints import Budget
from pgm_torch.jigsaw.solvers.search.local import HALF_A_SEAM, Landscape

_ISLANDS = 16
# The chances of a crossover and of a mutation in each child.
_CROSSOVER = 0.75
_MUTATION = 0.5
# An island restarts after so many generations with no gain, and with the next chance from random boards.
_STAGNATION = 20
_FRESH_START = 0.03


def crossover(fathers: Tensor, mothers: Tensor, inherited: Tensor) -> Tensor:
    """Children [..., n] with the father's genes where `inherited`, and else the mother's, repaired.

    Where that would repeat a piece, the mother's displaced genes fill in, in their order.
    """
    places = fathers.shape[-1]
    repeated = torch.zeros_like(inherited).scatter_(-1, fathers % places, inherited).gather(-1, mothers % places)
    gaps, displaced = repeated & ~inherited, inherited & ~repeated
    spares = mothers.new_zeros(*mothers.shape[:-1], places + 1).scatter_(-1, displaced.cumsum(-1) * displaced, mothers)
    return torch.where(gaps, spares.gather(-1, gaps.cumsum(-1)), torch.where(inherited, fathers, mothers))


def _next_generation(landscape: Landscape, boards: Tensor, costs: Tensor) -> Tensor:
    """From boards [islands, N, n] and their costs [islands, N]."""
    islands, size, places = boards.shape
    rng = landscape.problem.rng
    tiles = places * landscape.turns

    def draw(high: int, chance: float = 1) -> Tensor:
        """[islands, N, 1]: below `high`, but 0 unless `chance` strikes."""
        numbers = rng.integers(high, size=(islands, size, 1))
        strikes = rng.random((islands, size, 1)) < chance
        return landscape.tensor(np.where(strikes, numbers, 0))

    def pick(index: Tensor) -> Tensor:
        return boards.flatten(0, 1)[index + size * torch.arange(islands, device=boards.device)[:, None]]

    # The newest of equals ranks first, so that a population drifts along plateaus.
    newness = HALF_A_SEAM / size * torch.arange(size, device=costs.device)
    ranking = (costs - newness).topk(2, largest=False).indices
    one = draw(size)[..., 0]
    rival = draw(size)[..., 0]
    fathers = pick(torch.where(costs.gather(1, one) <= costs.gather(1, rival), one, rival))
    mothers = pick(ranking.gather(1, draw(2)[..., 0]))
    position = torch.arange(places, device=boards.device)
    is_before_the_cut = position < draw(places, _CROSSOVER)
    is_flipped = draw(2, _CROSSOVER) == 1
    children = crossover(fathers, mothers, is_before_the_cut ^ is_flipped)
    # A mutation swaps two pieces, and turns one of them.

    first = draw(places)
    second = (first + draw(places, _MUTATION)) % places
    moved = (children.gather(2, first) + places * draw(landscape.turns, _MUTATION)) % tiles
    children.scatter_(2, first, children.gather(2, second))
    children.scatter_(2, second, moved)
    children[:, :2] = pick(ranking)
    return children


def _restart(landscape: Landscape, boards: Tensor) -> Tensor:
    """A new population for a stagnant one [N, n], whose leader comes first.

    A leader is most often stuck with sound regions in the wrong place, so most restarts only shift it.
    """
    rng = landscape.problem.rng
    if rng.random() < _FRESH_START:
        return landscape.tensor(landscape.random_boards(len(boards)))
    axis = int(rng.integers(2))
    step = int(rng.choice([-1, 1]))
    shifted = boards[0].view(landscape.shape).roll(step, axis)
    return shifted.flatten().expand_as(boards)


def search(landscape: Landscape, budget: Budget, *, population: int = 200) -> Result:
    check_integer("population", population, 3, 100_000)
    # Bad seams all count alike here, which leaves plateaus for the populations to drift along.
    table = landscape.tensor(landscape.costs).ceil()
    boards = landscape.tensor(landscape.random_boards(_ISLANDS, population))
    lowest = np.inf
    best = np.arange(landscape.places)
    records = np.full(_ISLANDS, np.inf)
    idle = np.zeros(_ISLANDS, int)
    for _ in budget.bursts(1):
        costs = board_costs(table, boards.unflatten(-1, landscape.shape))
        leaders = to_numpy(costs.amin(1))
        if leaders.min() < lowest:
            lowest = leaders.min()
            best = to_numpy(boards.flatten(0, 1)[costs.argmin()])
        if lowest == 0:
            break
        has_improved = leaders < records - HALF_A_SEAM
        idle = np.where(has_improved, 0, idle + 1)
        records = np.minimum(records, leaders)
        boards = _next_generation(landscape, boards, costs)
        for island in np.flatnonzero(idle >= _STAGNATION):
            boards[island] = _restart(landscape, boards[island])
            records[island] = np.inf
    return landscape.result(best)
