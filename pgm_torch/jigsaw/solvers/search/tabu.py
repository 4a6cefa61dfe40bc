"""Tabu search over swaps of whole rows and columns. A step is one such swap in each chain."""

from itertools import combinations

import numpy as np

from pgm_torch.jigsaw.puzzle import Result, Shape
from pgm_torch.jigsaw.solvers.search.budget import Budget
from pgm_torch.jigsaw.solvers.search.landscape import CHAINS, Landscape, run_chains
from pgm_torch.kernels.cpu.jigsaw.moves import tabu_search

# The chance that a tabu move is tried all the same, and that a worse board is kept.
_ASPIRATION = 0.2
_PAIRS_PER_BURST = 40_000
_FARTHEST_SWAP = 31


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


def search(landscape: Landscape, budget: Budget) -> Result:
    moves = _line_swaps(landscape.shape)
    memories = np.full((CHAINS, 2 + len(moves) // 2), -1)
    memories[:, 0] = 0

    def advance(chain: int, board: np.ndarray, best: np.ndarray, count: int, seed: int) -> float:
        return tabu_search(
            landscape.costs, board, best, landscape.shape[1], moves, memories[chain], _ASPIRATION, count, seed
        )

    return run_chains(landscape, budget.bursts(1 + _PAIRS_PER_BURST // landscape.places**2), advance)
