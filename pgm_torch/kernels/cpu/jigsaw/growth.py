"""Kernel growth: boards grow piece by piece, always by the best offer anywhere on their frontier.

The greedy, genetic and automatic solvers differ only in the rules that they pass.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.jigsaw.seams import Costs, Lists, refill, seam_cost
from pgm_torch.kernels.cpu.runtime import kernel, step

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
def _score(costs: Costs, rules: Rules, lists: Lists, around: np.ndarray, variant: int, to_beat: float) -> float:
    """The seams of `variant`, which lies in direction d from around[d]; or anything not above `to_beat`."""
    total, unknown = 0.0, 0
    for direction in range(4):
        other = around[direction]
        if other < 0:
            continue
        total += (rules.standards[direction, other] + rules.standards[direction ^ 2, variant]) / 2
        for link in range(rules.links.shape[2]):
            if rules.links[direction, other, link] == variant:
                total += rules.bonuses[direction, other, link]
        if len(costs.table):
            total -= seam_cost(costs, direction, other, variant)
            continue
        # Costs on demand are dear. A listed one is known, and any other is no less than the list's last.
        k, last = 0, lists.variants.shape[2] - 1
        while k < last and lists.variants[direction, other, k] != variant:
            k += 1
        total -= lists.costs[direction, other, k]
        unknown |= (lists.variants[direction, other, k] != variant) << direction
    for direction in range(4):
        if unknown >> direction & 1 and total > to_beat:
            other = around[direction]
            total += lists.costs[direction, other, -1] - seam_cost(costs, direction, other, variant)
    return total


@step
def _offer(costs: Costs, rules: Rules, lists: Lists, used: np.ndarray, around: np.ndarray) -> tuple[float, int]:
    """The best unused variant for a place, and its score. More seams are surer, but not in proportion."""
    best_score, best, seams = -np.inf, -1, 0
    for direction in range(4):
        other = around[direction]
        if other < 0:
            continue
        seams += 1
        tried, linked = 0, rules.links.shape[2]
        while not tried:
            for k in range(linked + lists.variants.shape[2]):
                variant = (
                    rules.links[direction, other, k] if k < linked else lists.variants[direction, other, k - linked]
                )
                if variant < 0 or used[variant]:
                    continue
                score = best_score if variant == best else _score(costs, rules, lists, around, variant, best_score)
                if score > best_score:
                    best_score, best = score, variant
                tried += 1
                if tried == _TRIES:
                    break
            if not tried:
                refill(costs, lists, direction, other, used)
    return best_score / np.sqrt(seams), best


@kernel
def grow_boards(
    costs: Costs, rules: Rules, candidates: Lists, frame: np.ndarray, start: np.ndarray, used: np.ndarray,
    pieces: int, seed: int,
) -> np.ndarray:  # fmt: skip
    """Grow from placements `start` [N, 4], each (board, row, col, variant); return them and the new ones.

    Variants that are `used` [V] stay out of it.
    """
    np.random.seed(seed)
    lists, used = Lists(candidates.variants.copy(), candidates.costs.copy()), used.copy()
    boards, placed, count = start[:, 0].max() + 1, np.empty((pieces, 4), np.int64), 0
    unused = pieces - used[:pieces].sum()
    # The canvas wraps around, so that a board may grow any way from its first piece.
    height, width = max(frame[0], frame[1] * frame[2]) + 2, max(frame[1], frame[0] * frame[2]) + 2
    canvas = np.full((boards, height, width), -1, np.int32)
    latest = np.zeros((boards, height, width), np.int64)
    extents = np.empty((boards, 4), np.int64)
    extents[:, ::2], extents[:, 1::2] = 1 << 30, -(1 << 30)
    around = np.empty(4, np.int64)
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
            score, variant = _offer(costs, rules, lists, used, around)
            score += rules.noise * (np.random.random() - 0.5)
            latest[board, row % height, col % width] += 1
            heapq.heappush(offers, (-score, board, row, col, variant, int(latest[board, row % height, col % width])))

    for index in range(len(start)):
        place(start[index, 0], start[index, 1], start[index, 2], start[index, 3])
        count += 1
    surveyed = 0
    while count < unused:
        while surveyed < count:
            for d in range(4):
                bid(placed[surveyed, 0], placed[surveyed, 1] + _DOWN_BY[d], placed[surveyed, 2] + _RIGHT_BY[d])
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
