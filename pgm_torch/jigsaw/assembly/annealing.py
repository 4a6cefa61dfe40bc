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
_HOTTEST = 8.0
_COLDEST = 0.7
_PIECES_SWEPT = 200_000
_FEWEST_SWEEPS = 300
_MOST_SWEEPS = 2000
_CHAINS = 2
_STAGES = 10
_MOST_SWEEPS_PER_PIECE = 30
# In nats. It stands for an impossible seam, and keeps sums finite.
_WORST_GAIN = -1e4


def _chain(placement: np.ndarray, piece_of: np.ndarray) -> Chain:
    void = len(piece_of) - 1
    width = placement.shape[1] + 2
    board = np.pad(np.where(placement < 0, void, placement), 1, constant_values=void).ravel().astype(np.int64)
    places = np.zeros(piece_of[void] + 1, np.int64)
    places[piece_of[board]] = np.arange(len(board))
    is_inside = np.pad(np.ones(placement.shape, bool), 1).ravel()
    offsets = np.array([1, width, -1, -width])
    queue, swapped, seen = np.zeros((3, len(board)), np.int64)
    return Chain(board, board.copy(), places, is_inside, offsets, queue, swapped, seen, board.copy(), np.zeros(2))


def anneal_board(placement: np.ndarray, seams: Seams, rng: np.random.Generator) -> np.ndarray:
    """The best of `placement` and of a few chains that start from it.

    The placement comes back unchanged unless the seams have a table and every piece is placed.
    """
    are_all_placed = (placement >= 0).sum() == seams.count
    if seams.table is None or not are_all_placed or seams.count <= 2:
        return placement
    gains = to_numpy(seams.score_table() + SEAM_WORTH).clip(_WORST_GAIN)
    gains = np.pad(gains, ((0, 0), (0, 1), (0, 1)))  # The last variant is an empty place.
    piece_of = np.append(np.arange(seams.variants) % seams.count, seams.count)
    most_sweeps = min(_MOST_SWEEPS, _MOST_SWEEPS_PER_PIECE * seams.count)
    sweeps = np.clip(ceil(_PIECES_SWEPT / seams.count), _FEWEST_SWEEPS, most_sweeps)
    schedule = np.geomspace(_HOTTEST, _COLDEST, sweeps)
    chains = [_chain(placement, piece_of) for _ in range(_CHAINS)]
    rngs = rng.spawn(_CHAINS)

    def cool(temperatures: np.ndarray, index: int) -> None:
        draws = rngs[index].random((len(temperatures), len(chains[index].board), 4, 2), np.float32)
        anneal(gains, seams.candidates, piece_of, chains[index], temperatures, draws)

    for temperatures in track_progress(np.array_split(schedule, _STAGES), "annealing"):
        thread_map(partial(cool, temperatures), range(_CHAINS), torch.get_num_threads())
    winner = max(chains, key=lambda chain: chain.gained[1])
    with_margin = winner.best.reshape(-1, placement.shape[1] + 2)
    best = with_margin[1:-1, 1:-1]
    return np.where(best == seams.variants, -1, best)
