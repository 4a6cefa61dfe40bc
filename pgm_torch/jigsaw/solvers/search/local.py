"""Tybon's local searches, as a batch of chains: random boards, simulated annealing, and tabu search."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, Problem, Result, Shape, beside
from pgm_torch.jigsaw.seams import DEFAULT_MEASURE, Measure, board_costs
from pgm_torch.jigsaw.solvers.search.constraints import DEFAULT_SLACK, Budget, edge_fit
from pgm_torch.kernels.cpu.jigsaw.moves import anneal, tabu_search
from pgm_torch.kernels.cpu.threads import thread_map

_CHAINS = 8
# A forbidden seam costs about 1, so costs that differ by less than this count the same number of them.
HALF_A_SEAM = 0.5
# A forbidden seam costs the first, plus up to the second as its merit falls to minus the third.
_NEAR_MISS = 0.8
_EXTRA_FOR_A_FAR_MISS = 0.2
_FAR_MISS = 20
_TILES_PER_BATCH = 1 << 16
_BONUS_FOR_STAYING = 1e-3
# In units of one bad seam. Boards melt at the first temperature, and are frozen by the second.
_HOT = 0.45
_COLD = 0.2
_MOVES_PER_PAIR = 100
_BURST = 50_000
# The chance that a tabu move is tried all the same, and that a worse board is kept.
_ASPIRATION = 0.2
_PAIRS_PER_BURST = 40_000
_FARTHEST_SWAP = 31


class Landscape:
    """The cost that the local searches lower: about 1 for each seam that is not allowed, so 0 when solved.

    Blanks fill the bag up to one piece for each of the n places. A *tile* is turn * n + piece.
    """

    def __init__(self, problem: Problem, measure: Measure, slack: float) -> None:
        fit = edge_fit(problem, measure)
        assert problem.shape is not None
        self.problem = problem
        self.shape = problem.shape
        self.places = problem.shape[0] * problem.shape[1]
        self.turns = 4 if problem.rotations else 1
        turn, piece = np.divmod(np.arange(self.turns * self.places), self.places)
        self._variants = np.where(piece < problem.count, turn * problem.count + piece, -1)
        # Near misses cost a little less, so that the best board is a good one even if none is perfect.
        miss_costs = _NEAR_MISS + _EXTRA_FOR_A_FAR_MISS * np.clip(-fit.merit / _FAR_MISS, 0, 1)
        costs = np.where(fit.allowed(slack), 0, miss_costs).astype(np.float32)
        padded = np.pad(costs, ((0, 0), (0, 1), (0, 1)))
        self.costs = np.ascontiguousarray(padded[:, self._variants][:, :, self._variants])
        """[2, tiles, tiles], for right and down."""

    def random_boards(self, *batch: int) -> np.ndarray:
        """Tiles [*batch, n]."""
        rng = self.problem.rng
        pieces = rng.permuted(np.broadcast_to(np.arange(self.places), (*batch, self.places)), axis=-1)
        return np.ascontiguousarray(pieces + self.places * rng.integers(self.turns, size=pieces.shape))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.problem.pieces.device)

    def result(self, tiles: np.ndarray) -> Result:
        placement = tiles.reshape(self.shape)
        solved = True
        for side in (RIGHT, DOWN):
            neighbours = beside(placement, side)
            if self.costs[side, placement, neighbours][neighbours >= 0].any():
                solved = False
        return Result((self.problem.board(self._variants[placement]),), satisfied=solved, exhausted=not solved)


def _run_chains(
    landscape: Landscape,
    bursts: Iterator[int],
    advance: Callable[[int, np.ndarray, np.ndarray, int, int], float],
) -> Result:
    """Advance a batch of chains until one is solved. `advance` takes (chain, board, best, steps, seed)."""
    boards = landscape.random_boards(_CHAINS)
    best = boards.copy()
    winner = 0
    for steps in bursts:
        seeds = landscape.problem.rng.integers(2**31, size=_CHAINS).tolist()
        calls = [(chain, boards[chain], best[chain], steps, seed) for chain, seed in enumerate(seeds)]
        costs = thread_map(lambda call: advance(*call), calls, torch.get_num_threads())
        winner = int(np.argmin(costs))
        if costs[winner] < HALF_A_SEAM:
            break
    return landscape.result(best[winner])


def solve_by(
    search: Callable[..., Result],
    problem: Problem,
    *,
    measure: Measure = DEFAULT_MEASURE,
    slack: float = DEFAULT_SLACK,
    seconds: float | None = None,
    steps: int | None = None,
    **options: Any,
) -> Result:
    """Run a local `search`, which takes a landscape, a budget and any `options` of its own."""
    return search(Landscape(problem, measure, slack), Budget(seconds, steps), **options)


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


def draw_at_random(structured: bool, landscape: Landscape, budget: Budget) -> Result:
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


def search_by_annealing(landscape: Landscape, budget: Budget) -> Result:
    cycle = _MOVES_PER_PAIR * (landscape.turns * landscape.places) ** 2 // 4
    cycle = int(min(cycle, budget.steps_left))
    done = np.zeros(_CHAINS, int)

    def advance(chain: int, board: np.ndarray, best: np.ndarray, moves: int, seed: int) -> float:
        phase = (done[chain] + np.arange(moves)) % cycle / cycle
        done[chain] += moves
        temperatures = _HOT * np.exp(phase * np.log(_COLD / _HOT))
        return anneal(landscape.costs, board, best, landscape.shape[1], temperatures, seed)

    return _run_chains(landscape, budget.bursts(_BURST), advance)


def _line_swaps(shape: Shape) -> np.ndarray:
    """[M, n]: the permutation of places that each swap makes. A long board takes only nearby lines."""
    places = np.arange(shape[0] * shape[1]).reshape(shape)
    moves = []
    for axis, length in enumerate(shape):
        for pair in combinations(range(length), 2):
            if pair[1] - pair[0] <= _FARTHEST_SWAP:
                order = np.arange(length)
                order[list(pair)] = pair[::-1]
                moves.append(places.take(order, axis).ravel())
    return np.stack(moves).astype(np.int32)


def search_by_tabu(landscape: Landscape, budget: Budget) -> Result:
    moves = _line_swaps(landscape.shape)
    memories = np.full((_CHAINS, 2 + len(moves) // 2), -1)
    memories[:, 0] = 0

    def advance(chain: int, board: np.ndarray, best: np.ndarray, count: int, seed: int) -> float:
        return tabu_search(
            landscape.costs, board, best, landscape.shape[1], moves, memories[chain], _ASPIRATION, count, seed
        )

    return _run_chains(landscape, budget.bursts(1 + _PAIRS_PER_BURST // landscape.places**2), advance)
