"""Improving a whole board: by annealing, since growth errs early in faint regions, and by linear assignment.

Places of one colour on a chessboard share no seam, so the best way to swap and turn their pieces, with all
others fixed, is an assignment problem that can be solved exactly.
"""

from functools import partial
from math import ceil

import numpy as np
import torch

from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import beside
from pgm_torch.jigsaw.seams import SEAM_WORTH, WORST_SCORE, Seams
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
# Places in one assignment problem, whose every pair needs its costs: from a table, or on demand.
_MOST_TABLED = 250
_MOST_ON_DEMAND = 48
# In nats. Anything less may be rounding.
_LEAST_GAIN = 1e-2
# In nats. A place is in doubt if one of its seams scores less than this.
_CLEARLY_BEST = 1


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
    gains = to_numpy(seams.score_table() + SEAM_WORTH).clip(WORST_SCORE)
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


def _reassign(placement: np.ndarray, places: np.ndarray, seams: Seams) -> bool:
    """Rearrange the pieces at `places` (flat indices) in `placement`, and say whether that gained anything."""
    from scipy.optimize import linear_sum_assignment

    held = placement.flat[places]
    occupied = np.flatnonzero(held >= 0)
    variants = (held[occupied] + np.arange(0, seams.variants, seams.count)[:, None]) % seams.variants
    gains = np.zeros((len(places), variants.size))
    for direction in range(4):
        others = beside(placement, direction ^ 2).flat[places]
        gains += seams.scores(direction, others, np.broadcast_to(variants.ravel(), gains.shape))
        gains += SEAM_WORTH * (others >= 0)[:, None]
    gains = gains.reshape(len(places), *variants.shape)
    best, turn = gains.max(1), gains.argmax(1)
    place, piece = linear_sum_assignment(best, maximize=True)
    present_gain = gains[occupied, 0, np.arange(len(occupied))].sum()
    if best[place, piece].sum() < present_gain + _LEAST_GAIN:
        return False
    placement.flat[places] = -1
    placement.flat[places[place]] = variants[turn[place, piece], piece]
    return True


def polish(placement: np.ndarray, seams: Seams, passes: int = 4) -> np.ndarray:
    """`placement` after its empty places, and those with a seam that is not clearly best, have been reassigned."""
    placement = placement.copy()
    most = _MOST_ON_DEMAND if seams.table is None else _MOST_TABLED
    colours = np.indices(placement.shape).sum(0) % 2
    for _ in track_progress(range(passes), "polishing"):
        right, down = np.nan_to_num(seams.seam_scores(placement), nan=np.inf)
        weakest = np.minimum.reduce([right, down, np.roll(right, 1, 1), np.roll(down, 1, 0)])
        doubtful = (weakest < _CLEARLY_BEST) | (placement < 0)
        gained = False
        for colour in (0, 1):
            places = np.flatnonzero(doubtful & (colours == colour))
            if not len(places):
                continue
            for part in np.array_split(places, ceil(len(places) / most)):
                gained |= _reassign(placement, part, seams)
        if not gained:
            break
    return placement
