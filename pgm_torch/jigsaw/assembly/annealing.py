"""Annealing a whole board. Where pieces are damaged, growth errs early in faint regions, and cannot go back."""

from functools import partial
from math import ceil

import numpy as np
import torch

from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.seams import SEAM_WORTH, Seams
from pgm_torch.kernels.cpu.jigsaw.shifts import Chain, anneal
from pgm_torch.kernels.cpu.threads import thread_map

# In nats. These and the kernel's constants were chosen on damaged training pictures.
_HOTTEST, _COLDEST = 8.0, 0.7
_PIECES_SWEPT, _FEWEST_SWEEPS, _MOST_SWEEPS = 200_000, 300, 2000
_CHAINS, _STAGES = 2, 10


def _chain(grid: np.ndarray, piece_of: np.ndarray) -> Chain:
    void, width = len(piece_of) - 1, grid.shape[1] + 2
    board = np.pad(np.where(grid < 0, void, grid), 1, constant_values=void).ravel().astype(np.int64)
    places = np.zeros(piece_of[void] + 1, np.int64)
    places[piece_of[board]] = np.arange(len(board))
    is_inside, offsets = np.pad(np.ones(grid.shape, bool), 1).ravel(), np.array([1, width, -1, -width])
    queue, swapped, seen = np.zeros((3, len(board)), np.int64)
    return Chain(board, board.copy(), places, is_inside, offsets, queue, swapped, seen, board.copy(), np.zeros(2))


def anneal_board(grid: np.ndarray, seams: Seams, rng: np.random.Generator) -> np.ndarray:
    """The best of `grid` and of a few chains that start from it. It needs a table, and every piece on the grid."""
    if seams.table is None or not 2 < seams.count == (grid >= 0).sum():
        return grid
    gains = np.pad(to_numpy(seams.score_table() + SEAM_WORTH).clip(-1e4), ((0, 0), (0, 1), (0, 1)))
    piece_of = np.append(np.arange(seams.variants) % seams.count, seams.count)
    sweeps = np.clip(ceil(_PIECES_SWEPT / seams.count), _FEWEST_SWEEPS, min(_MOST_SWEEPS, 30 * seams.count))
    chains, rngs = [_chain(grid, piece_of) for _ in range(_CHAINS)], rng.spawn(_CHAINS)

    def cool(temperatures: np.ndarray, index: int) -> None:
        draws = rngs[index].random((len(temperatures), len(chains[index].board), 4, 2), np.float32)
        anneal(gains, seams.candidates, piece_of, chains[index], temperatures, draws)

    for temperatures in track_progress(np.array_split(np.geomspace(_HOTTEST, _COLDEST, sweeps), _STAGES), "annealing"):
        thread_map(partial(cool, temperatures), range(_CHAINS), torch.get_num_threads())
    best = max(chains, key=lambda chain: chain.gained[1]).best.reshape(-1, grid.shape[1] + 2)[1:-1, 1:-1]
    return np.where(best == seams.variants, -1, best)
