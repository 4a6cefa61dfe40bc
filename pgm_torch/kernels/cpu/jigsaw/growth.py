"""Kernel growth: boards grow piece by piece, always by the best offer anywhere on their frontier.

The greedy, genetic and automatic solvers differ only in the rules that they pass.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.jigsaw.seams import Costs, Lists, PackedBands, refill, seam_cost
from pgm_torch.kernels.cpu.runtime import as_index, kernel, step

_DOWN_BY = (0, 1, 0, -1)
_RIGHT_BY = (1, 0, -1, 0)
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


class Frame(NamedTuple):
    rows: int
    cols: int
    may_turn: bool


class _Site(NamedTuple):
    """Boards under construction. The canvas wraps around, so that a board may grow any way from its first piece."""

    canvas: np.ndarray
    """[boards, height, width]: the variant in each place, or -1."""
    bids: np.ndarray
    """[boards, height, width]: how often each place has bid. Only its latest bid counts."""
    extents: np.ndarray
    """[boards, 4]: the top, bottom, left and right of what is placed."""
    placed: np.ndarray
    """[pieces, 4]: (board, row, col, variant), in the order of placing."""
    used: np.ndarray
    """bool [V]."""
    around: np.ndarray
    """[4]: room for one place's neighbours."""


@step
def _fits(frame: Frame, extent: np.ndarray, row: int, col: int) -> bool:
    """Whether a board still fits its frame with a piece at this place."""
    rows = max(extent[1], row) - min(extent[0], row) + 1
    cols = max(extent[3], col) - min(extent[2], col) + 1
    return (rows <= frame.rows and cols <= frame.cols) or (frame.may_turn and rows <= frame.cols and cols <= frame.rows)


@step
def _score(
    table: np.ndarray | None, bands: PackedBands | None, rules: Rules, lists: Lists, around: np.ndarray,
    variant: int, to_beat: float,
) -> float:  # fmt: skip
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
        if bands is None:
            total -= seam_cost(table, bands, direction, other, variant)
        else:  # Costs on demand are dear. A listed one is known, and any other is no less than the list's last.
            k = 0
            last = lists.variants.shape[2] - 1
            while k < last and lists.variants[direction, other, k] != variant:
                k += 1
            total -= lists.costs[direction, other, k]
            unknown |= (lists.variants[direction, other, k] != variant) << direction
    if bands is not None:
        for direction in range(4):
            if unknown >> direction & 1 and total > to_beat:
                other = around[direction]
                total += lists.costs[direction, other, -1] - seam_cost(table, bands, direction, other, variant)
    return total


@step
def _offer(
    table: np.ndarray | None,
    bands: PackedBands | None,
    rules: Rules,
    lists: Lists,
    used: np.ndarray,
    around: np.ndarray,
) -> tuple[float, int]:
    """The best unused variant for a place, and its score. More seams are surer, but not in proportion."""
    best_score = -np.inf
    best = -1
    seams = 0
    for direction in range(4):
        other = around[direction]
        if other < 0:
            continue
        seams += 1
        tried = 0
        linked = rules.links.shape[2]
        while not tried:
            for k in range(linked + lists.variants.shape[2]):
                if k < linked:
                    variant = as_index(rules.links[direction, other, k])
                else:
                    variant = as_index(lists.variants[direction, other, k - linked])
                if variant < 0 or used[variant]:
                    continue
                if variant != best:
                    score = _score(table, bands, rules, lists, around, variant, best_score)
                    if score > best_score:
                        best_score, best = score, variant
                tried += 1
                if tried == _TRIES:
                    break
            if not tried:
                refill(table, bands, lists, direction, other, used)
    return best_score / np.sqrt(seams), best


@step
def _occupy(site: _Site, move: np.ndarray) -> None:
    board = move[0]
    row = move[1]
    col = move[2]
    variant = move[3]
    site.canvas[board, row % site.canvas.shape[1], col % site.canvas.shape[2]] = variant
    extent = site.extents[board]
    pieces = len(site.placed)
    for turn in range(variant % pieces, len(site.used), pieces):
        site.used[turn] = True
    extent[0], extent[1] = min(extent[0], row), max(extent[1], row)
    extent[2], extent[3] = min(extent[2], col), max(extent[3], col)


@kernel
def _grow(costs: Costs, rules: Rules, lists: Lists, frame: Frame, site: _Site, first: int, goal: int, seed: int) -> int:
    """Add to the `first` moves of the site, up to `goal` in all. Returns how many there are."""
    np.random.seed(seed)
    canvas = site.canvas
    bids = site.bids
    placed = site.placed
    around = site.around
    _, height, width = canvas.shape
    for index in range(first):
        _occupy(site, placed[index])
    offers = [(0.0, 0, 0, 0, 0, 0) for _ in range(0)]
    count = first
    sides_surveyed = 0
    while count < goal:
        if sides_surveyed < 4 * count:  # The places beside each new piece bid first.
            piece = placed[sides_surveyed // 4]
            side = sides_surveyed % 4
            board = piece[0]
            row = piece[1] + _DOWN_BY[side]
            col = piece[2] + _RIGHT_BY[side]
            sides_surveyed += 1
        elif not offers:
            break
        else:
            minus_score, board, row, col, variant, bid = heapq.heappop(offers)
            if bid != bids[board, row % height, col % width] or not _fits(frame, site.extents[board], row, col):
                continue
            if not site.used[variant]:
                if -minus_score < rules.threshold and count - first >= rules.quota:
                    break
                placed[count, 0] = board
                placed[count, 1] = row
                placed[count, 2] = col
                placed[count, 3] = variant
                _occupy(site, placed[count])
                count += 1
                continue
        # This place has a new neighbour, or has lost the piece that it bid for.
        if canvas[board, row % height, col % width] < 0 and _fits(frame, site.extents[board], row, col):
            for side in range(4):
                around[side] = canvas[board, (row - _DOWN_BY[side]) % height, (col - _RIGHT_BY[side]) % width]
            score, variant = _offer(costs.table, costs.bands, rules, lists, site.used, around)
            score += rules.noise * (np.random.random() - 0.5)
            bids[board, row % height, col % width] += 1
            heapq.heappush(offers, (-score, board, row, col, variant, bids[board, row % height, col % width]))
    return count


def grow_boards(
    costs: Costs, rules: Rules, candidates: Lists, frame: Frame, start: np.ndarray, used: np.ndarray,
    pieces: int, seed: int,
) -> np.ndarray:  # fmt: skip
    """Grow from the moves `start` [N, 4], each (board, row, col, variant); return them and the new ones.

    Variants that are `used` [V] stay out of it. Arrays are made here, since Numba is slow to compile that.
    """
    rows, cols = frame.rows, frame.cols
    if frame.may_turn:
        rows = cols = max(rows, cols)
    shape = start[:, 0].max() + 1, rows + 2, cols + 2
    site = _Site(
        canvas=np.full(shape, -1, np.int32),
        bids=np.zeros(shape, np.int64),
        extents=np.tile([1 << 30, -(1 << 30)], (shape[0], 2)),
        placed=np.empty((pieces, 4), np.int64),
        used=used.copy(),
        around=np.empty(4, np.int64),
    )
    site.placed[: len(start)] = start
    lists = Lists(candidates.variants.copy(), candidates.costs.copy())
    goal = pieces - used[:pieces].sum()
    return site.placed[: _grow(costs, rules, lists, frame, site, len(start), goal, seed)]
