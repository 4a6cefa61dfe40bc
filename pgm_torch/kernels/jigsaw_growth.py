"""Kernel growth: boards grow piece by piece, always by the best offer anywhere on their frontier.

The greedy, genetic and automatic solvers differ only in the rules that they pass.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.jigsaw_seams import Costs, seam_cost
from pgm_torch.kernels.runtime import kernel, step

_DOWN_BY, _RIGHT_BY = (0, 1, 0, -1), (1, 0, -1, 0)
# A place considers this many unused candidates of each neighbour.
_TRIES = 6


class Rules(NamedTuple):
    """A seam scores the mean of its sides' `standards` less its cost, plus the bonus of any link it makes."""

    standards: np.ndarray
    """[4, V]."""
    links: np.ndarray
    """[4, V, L]: favoured neighbours, or -1."""
    bonuses: np.ndarray
    """[4, V, L]."""
    noise: float
    """The spread of a random term in each offer."""
    threshold: float
    """Growth stops at an offer below this, once it has placed `quota` pieces."""
    quota: int


@step
def _fits(frame: np.ndarray, extent: np.ndarray, row: int, col: int) -> bool:
    """Whether a board still fits its frame (rows, cols, may be turned) with a piece at this place."""
    rows = max(extent[1], row) - min(extent[0], row) + 1
    cols = max(extent[3], col) - min(extent[2], col) + 1
    return (rows <= frame[0] and cols <= frame[1]) or (frame[2] and rows <= frame[1] and cols <= frame[0])


@step
def _score(costs: Costs, rules: Rules, around: np.ndarray, variant: int) -> float:
    """The seams of `variant` with `around`, where it lies in direction d from around[d]."""
    total = 0.0
    for direction in range(4):
        other = around[direction]
        if other >= 0:
            standard = (rules.standards[direction, other] + rules.standards[direction ^ 2, variant]) / 2
            total += standard - seam_cost(costs, direction, other, variant)
            for link in range(rules.links.shape[2]):
                if rules.links[direction, other, link] == variant:
                    total += rules.bonuses[direction, other, link]
    return total


@step
def _refill(
    costs: Costs, direction: int, variant: int, used: np.ndarray, best: np.ndarray, scratch: np.ndarray
) -> None:
    """Overwrite the list `best` with the cheapest unused neighbours, by insertion."""
    for k in range(len(best)):
        scratch[k] = np.inf
    for other in range(len(used)):
        cost = np.inf if used[other] else seam_cost(costs, direction, variant, other)
        if cost < scratch[-1]:
            k = len(best) - 1
            while k and scratch[k - 1] > cost:
                best[k], scratch[k] = best[k - 1], scratch[k - 1]
                k -= 1
            best[k], scratch[k] = other, cost


@step
def _offer(
    costs: Costs,
    rules: Rules,
    candidates: np.ndarray,
    used: np.ndarray,
    around: np.ndarray,
    scratch: np.ndarray,
) -> tuple[float, int]:
    """The best unused variant for a place, and its score. More seams are surer, but not in proportion."""
    best_score, best, seams = -np.inf, -1, 0
    for direction in range(4):
        other = around[direction]
        if other < 0:
            continue
        seams += 1
        tried, linked = 0, rules.links.shape[2]
        while not tried:
            for k in range(linked + candidates.shape[2]):
                variant = (
                    rules.links[direction, other, k]
                    if k < linked
                    else candidates[direction, other, k - linked]
                )
                if variant < 0 or used[variant]:
                    continue
                score = best_score if variant == best else _score(costs, rules, around, variant)
                if score > best_score:
                    best_score, best = score, variant
                tried += 1
                if tried == _TRIES:
                    break
            if not tried:
                _refill(costs, direction, other, used, candidates[direction, other], scratch)
    return best_score / np.sqrt(seams), best


@kernel
def grow(
    costs: Costs, rules: Rules, candidates: np.ndarray, frame: np.ndarray, start: np.ndarray, used: np.ndarray,
    pieces: int, seed: int,
) -> np.ndarray:  # fmt: skip
    """Grow from placements `start` [N, 4], each (board, row, col, variant); return them and the new ones.

    candidates [4, V, K] lists each side's best matches. Variants that are `used` [V] stay out of it.
    """
    np.random.seed(seed)
    candidates, used = candidates.copy(), used.copy()
    boards, placed, count = start[:, 0].max() + 1, np.empty((pieces, 4), np.int64), 0
    unused = pieces - used[:pieces].sum()
    # The canvas wraps around, so that a board may grow any way from its first piece.
    height, width = max(frame[0], frame[1] * frame[2]) + 2, max(frame[1], frame[0] * frame[2]) + 2
    canvas = np.full((boards, height, width), -1, np.int32)
    latest = np.zeros((boards, height, width), np.int32)
    extents = np.empty((boards, 4), np.int64)
    extents[:, ::2], extents[:, 1::2] = 1 << 30, -(1 << 30)
    around, scratch = np.empty(4, np.int64), np.empty(candidates.shape[2])
    offers = [(0.0, 0, 0, 0, 0, 0) for _ in range(0)]

    def place(board: int, row: int, col: int, variant: int) -> None:
        canvas[board, row % height, col % width] = variant
        placed[count, 0], placed[count, 1], placed[count, 2], placed[count, 3] = board, row, col, variant
        for turn in range(variant % pieces, len(used), pieces):
            used[turn] = True
        extents[board, 0], extents[board, 1] = min(extents[board, 0], row), max(extents[board, 1], row)
        extents[board, 2], extents[board, 3] = min(extents[board, 2], col), max(extents[board, 3], col)

    def bid(board: int, row: int, col: int) -> None:
        if canvas[board, row % height, col % width] < 0 and _fits(frame, extents[board], row, col):
            for d in range(4):
                around[d] = canvas[board, (row - _DOWN_BY[d]) % height, (col - _RIGHT_BY[d]) % width]
            score, variant = _offer(costs, rules, candidates, used, around, scratch)
            score += rules.noise * (np.random.random() - 0.5)
            latest[board, row % height, col % width] += 1
            heapq.heappush(
                offers, (-score, board, row, col, variant, np.int64(latest[board, row % height, col % width]))
            )

    for index in range(len(start)):
        place(start[index, 0], start[index, 1], start[index, 2], start[index, 3])
        count += 1
    surveyed = 0
    while count < unused:
        while surveyed < count:
            for d in range(4):
                bid(
                    placed[surveyed, 0], placed[surveyed, 1] + _DOWN_BY[d], placed[surveyed, 2] + _RIGHT_BY[d]
                )
            surveyed += 1
        if not offers:
            break
        minus_score, board, row, col, variant, version = heapq.heappop(offers)
        if version != latest[board, row % height, col % width] or not _fits(frame, extents[board], row, col):
            continue
        if used[variant]:
            bid(board, row, col)
        elif -minus_score < rules.threshold and count - len(start) >= rules.quota:
            break
        else:
            place(board, row, col, variant)
            count += 1
    return placed[:count]
