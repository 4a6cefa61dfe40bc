"""Simulated annealing: swaps and turns, geometric cooling, and reheating. A step is one move in each chain."""

import numpy as np

from pgm_torch.jigsaw.puzzle import Result
from pgm_torch.jigsaw.solvers.search.budget import Budget
from pgm_torch.jigsaw.solvers.search.landscape import CHAINS, Landscape, run_chains
from pgm_torch.kernels.cpu.jigsaw.moves import anneal

# In units of one bad seam. Boards melt at the first temperature, and are frozen by the second.
_HOT = 0.45
_COLD = 0.2
_MOVES_PER_PAIR = 100
_BURST = 50_000


def search(landscape: Landscape, budget: Budget) -> Result:
    cycle = _MOVES_PER_PAIR * (landscape.turns * landscape.places) ** 2 // 4
    cycle = int(min(cycle, budget.steps_left))
    done = np.zeros(CHAINS, int)

    def advance(chain: int, board: np.ndarray, best: np.ndarray, moves: int, seed: int) -> float:
        phase = (done[chain] + np.arange(moves)) % cycle / cycle
        done[chain] += moves
        temperatures = _HOT * np.exp(phase * np.log(_COLD / _HOT))
        return anneal(landscape.costs, board, best, landscape.shape[1], temperatures, seed)

    return run_chains(landscape, budget.bursts(_BURST), advance)
