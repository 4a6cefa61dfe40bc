"""Simulated annealing of a board by *shifts*: a piece moves beside a likely neighbour, and takes its own along.

A board is flat, with a rim of one place around it. The last variant of `gains` [2, V + 1, V + 1], for right and
down, stands for the rim and for holes, and gains nothing.
"""

from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.runtime import as_index, kernel, step

# In temperatures: a shift is not tried against a seam that is this much better than the one that it would make.
_HOPELESS = 1.5
# In nats: a piece follows its neighbour if their seam beats the one that the neighbour would else have by this much.
_ATTACHMENT = 4.0
# In nats, times the root of the pieces moved, as a region's rim grows: a shift that is this far down is given up.
_DEEPEST_VALLEY = 30.0
_ROUNDING = 0.01


class Chain(NamedTuple):
    board: np.ndarray
    trial: np.ndarray
    """The board with the shift so far."""
    places: np.ndarray
    """[P + 1]: where each piece is in the trial."""
    is_inside: np.ndarray
    offsets: np.ndarray
    """[4]: from a place to the next, clockwise from the right."""
    queue: np.ndarray
    """The places on the board of the pieces that join the shift."""
    swapped: np.ndarray
    """Where each of those stood in the trial when its turn came."""
    seen: np.ndarray
    """For each place, the last shift that it was in."""
    best: np.ndarray
    gained: np.ndarray
    """[2]: by the board, and by the best one so far."""


@step
def _gain(gains: np.ndarray, direction: int, a: int, b: int) -> float:
    return gains[direction, a, b] if direction < 2 else gains[direction - 2, b, a]


@step
def _put(gains: np.ndarray, chain: Chain, piece_of: np.ndarray, place: int, variant: int) -> float:
    """Change one place of the trial, and return what that gains."""
    trial = chain.trial
    width = chain.offsets[1]
    old = chain.trial[place]
    right = trial[place + 1]
    below = trial[place + width]
    left = trial[place - 1]
    above = trial[place - width]
    trial[place] = variant
    chain.places[piece_of[variant]] = place
    after = gains[0, variant, right] + gains[1, variant, below] + gains[0, left, variant] + gains[1, above, variant]
    return after - (gains[0, old, right] + gains[1, old, below] + gains[0, left, old] + gains[1, above, old])


@step
def _enlist_followers(gains: np.ndarray, chain: Chain, home: int, by: int, queued: int, mark: int) -> int:
    """Queue the neighbours that the piece from `home` would miss. Returns the queue's new length."""
    board = chain.board
    void = gains.shape[1] - 1
    for direction in range(4):
        beside = home + chain.offsets[direction]
        if board[beside] != void and chain.seen[beside] != mark and chain.is_inside[beside + by]:
            with_own = _gain(gains, direction, board[home], board[beside])
            if with_own > _gain(gains, direction, board[home], board[beside + by]) + _ATTACHMENT:
                chain.seen[beside] = mark
                chain.queue[queued] = beside
                queued += 1
    return queued


@step
def _settle(chain: Chain, piece_of: np.ndarray, by: int, moved: int, kept: int) -> None:
    """Take back all but the first `kept` swaps of the trial, and make those on the board."""
    board, trial, queue = chain.board, chain.trial, chain.queue
    for index in range(moved - 1, kept - 1, -1):
        here = queue[index] + by
        there = chain.swapped[index]
        trial[here], trial[there] = trial[there], board[queue[index]]
        chain.places[piece_of[trial[here]]] = here
        chain.places[piece_of[trial[there]]] = there
    for index in range(kept):
        here = queue[index] + by
        there = chain.swapped[index]
        board[here], board[there] = trial[here], trial[there]


@step
def _shift(
    gains: np.ndarray, chain: Chain, piece_of: np.ndarray, variant: int, target: int, least: float, mark: int
) -> float:
    """Swap `variant` to `target`, and then its followers. Keep the best start of that, if it gains `least`."""
    leader = chain.places[piece_of[variant]]
    chain.queue[0] = leader
    chain.seen[leader] = mark
    by = target - leader
    queued = 1
    moved = 0
    kept = 0
    total = 0.0
    best = least
    while moved < queued:
        home = chain.queue[moved]
        mover = chain.board[home] if moved else variant
        chain.swapped[moved] = source = chain.places[piece_of[mover]]
        total += _put(gains, chain, piece_of, source, chain.trial[home + by])
        total += _put(gains, chain, piece_of, home + by, mover)
        moved += 1
        if total > best:
            best, kept = total, moved
        is_turned = mover != chain.board[home]
        if is_turned or total < best - _DEEPEST_VALLEY * (1 + np.sqrt(moved)):
            break
        queued = _enlist_followers(gains, chain, home, by, queued, mark)
    _settle(chain, piece_of, by, moved, kept)
    return best if kept else 0.0


@step
def _sweep(
    gains: np.ndarray, candidates: np.ndarray, piece_of: np.ndarray, chain: Chain, temperature: float, draws: np.ndarray
) -> float:
    """Try a shift for each side of each piece."""
    board = chain.board
    total = 0.0
    mark = 0
    for place in range(len(board)):
        chain.seen[place] = 0
    for place in range(len(board)):
        for direction in range(4):
            anchor = board[place]
            target = place + chain.offsets[direction]
            if anchor == len(piece_of) - 1 or not chain.is_inside[target]:
                continue
            # The cube favours the first candidates.
            rank = int(draws[place, direction, 0] ** 3 * candidates.shape[2])
            luck = draws[place, direction, 1]
            variant = as_index(candidates[direction, anchor, rank])
            lead = _gain(gains, direction, anchor, board[target]) - _gain(gains, direction, anchor, variant)
            if variant != board[target] and lead <= _HOPELESS * temperature:
                mark += 1
                total += _shift(gains, chain, piece_of, variant, target, temperature * np.log(1 - luck), mark)
    return total


@kernel
def anneal(
    gains: np.ndarray, candidates: np.ndarray, piece_of: np.ndarray, chain: Chain, temperatures: np.ndarray,
    draws: np.ndarray,
) -> None:  # fmt: skip
    """A sweep at each of temperatures [T], with uniform draws [T, places, 4, 2]."""
    for index, temperature in enumerate(temperatures):
        chain.gained[0] += _sweep(gains, candidates, piece_of, chain, temperature, draws[index])
        if chain.gained[0] > chain.gained[1] + _ROUNDING:
            chain.gained[1] = chain.gained[0]
            for place in range(len(chain.board)):
                chain.best[place] = chain.board[place]
