"""What Tybon's local searches share: a cost for whole boards, and a batch of chains that lower it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, Problem, Result, beside
from pgm_torch.jigsaw.seams import DEFAULT_MEASURE
from pgm_torch.jigsaw.solvers.search.budget import Budget
from pgm_torch.jigsaw.solvers.search.constraints import DEFAULT_SLACK, edge_fit
from pgm_torch.kernels.cpu.threads import thread_map

CHAINS = 8
# A forbidden seam costs about 1, so costs that differ by less than this count the same number of them.
HALF_A_SEAM = 0.5
# A forbidden seam costs the first, plus up to the second as its merit falls to minus the third.
_NEAR_MISS = 0.8
_EXTRA_FOR_A_FAR_MISS = 0.2
_FAR_MISS = 20


class Landscape:
    """The cost that the local searches lower: about 1 for each seam that is not allowed, so 0 when solved.

    Blanks fill the bag up to one piece for each of the n places. A *tile* is turn * n + piece.
    """

    def __init__(self, problem: Problem, measure: str, slack: float) -> None:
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


def run_chains(
    landscape: Landscape,
    bursts: Iterator[int],
    advance: Callable[[int, np.ndarray, np.ndarray, int, int], float],
) -> Result:
    """Advance a batch of chains until one is solved. `advance` takes (chain, board, best, steps, seed)."""
    boards = landscape.random_boards(CHAINS)
    best = boards.copy()
    winner = 0
    for steps in bursts:
        seeds = landscape.problem.rng.integers(2**31, size=CHAINS).tolist()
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
    measure: str = DEFAULT_MEASURE,
    slack: float = DEFAULT_SLACK,
    seconds: float | None = None,
    steps: int | None = None,
    **options: Any,
) -> Result:
    """Run a local `search`, which takes a landscape, a budget and any `options` of its own."""
    return search(Landscape(problem, measure, slack), Budget(seconds, steps), **options)
