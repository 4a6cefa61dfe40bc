"""Simulated annealing: swaps and turns, geometric cooling, and reheating. A step is one move in each chain."""

import numpy as np

from pgm_torch.jigsaw._board import Result
from pgm_torch.jigsaw._budget import Budget
from pgm_torch.jigsaw._constraints import DEFAULT_SLACK
from pgm_torch.jigsaw._landscape import CHAINS, Landscape, run_chains
from pgm_torch.jigsaw._problem import Problem
from pgm_torch.kernels.jigsaw_moves import anneal

# In units of one bad seam. Boards melt at the first temperature, and are frozen by the second.
_HOT, _COLD = 0.45, 0.2
_MOVES_PER_PAIR = 100
_BURST = 50_000


def solve(
    problem: Problem,
    *,
    measure: str = "adaptive",
    slack: float = DEFAULT_SLACK,
    seconds: float | None = None,
    steps: int | None = None,
) -> Result:
    landscape = Landscape(problem, measure, slack)
    cycle = _MOVES_PER_PAIR * (landscape.turns * landscape.places) ** 2 // 4
    cycle = min(cycle, steps) if isinstance(steps, int) and steps > 0 else cycle
    done = np.zeros(CHAINS, int)

    def advance(chain: int, board: np.ndarray, best: np.ndarray, moves: int, seed: int) -> float:
        phase = (done[chain] + np.arange(moves)) % cycle / cycle
        done[chain] += moves
        return anneal(
            landscape.costs,
            board,
            best,
            landscape.shape[1],
            _HOT * np.exp(phase * np.log(_COLD / _HOT)),
            seed,
        )

    return run_chains(landscape, Budget(seconds, steps).bursts(_BURST), advance)
