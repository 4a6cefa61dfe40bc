"""The cost of a seam between two variants, from a table or on demand, and how likely seams are to close 2x2 loops.

Directions are 0 to 3, clockwise from the right. A variant is turn * P + piece. Steps take both a `table`
[2, V, V], for right and down, and `bands`, of which one is None; Numba compiles only the branch for the other.
"""

from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.runtime import as_index, kernel, numeric_step, step

_NEGLIGIBLE = 1e-3
# Without a table, a list is refilled from this many unused variants of the most similar brightness.
_WINDOW = 192


@kernel
def _support(
    candidates: np.ndarray, chances: np.ndarray, direction: int, support: np.ndarray, corner: np.ndarray,
    kept: np.ndarray, likely: np.ndarray, weight: np.ndarray,
) -> None:  # fmt: skip
    variants, width = candidates.shape[1:]
    # Most chances are negligible, so each side lists the others first.
    for side in range(4):
        for a in range(variants):
            for k in range(width):
                if chances[side, a, k] > _NEGLIGIBLE:
                    place = kept[side, a]
                    likely[side, a, place] = candidates[side, a, k]
                    weight[side, a, place] = chances[side, a, k]
                    kept[side, a] += 1

    for hand in range(2):
        aside = (direction + 1 + 2 * hand) % 4
        for a in range(variants):
            for i in range(kept[aside, a]):  # Who is diagonal to a, going aside and then ahead?
                c = likely[aside, a, i]
                for j in range(kept[direction, c]):
                    corner[likely[direction, c, j]] += weight[aside, a, i] * weight[direction, c, j]
            for k in range(width):  # The same piece must lie aside of b.
                b = candidates[direction, a, k]
                for j in range(kept[aside, b]):
                    support[hand, a, k] += weight[aside, b, j] * corner[likely[aside, b, j]]
            for i in range(kept[aside, a]):
                c = likely[aside, a, i]
                for j in range(kept[direction, c]):
                    corner[likely[direction, c, j]] = 0


def loop_support(candidates: np.ndarray, chances: np.ndarray, direction: int) -> np.ndarray:
    """How likely each candidate seam in `direction` is to close the 2x2 loop on either hand: [2, V, K].

    candidates [4, V, K] lists each side's likely neighbours, and chances [4, V, K] their probabilities.
    """
    _, variants, width = candidates.shape
    support = np.zeros((2, variants, width), np.float32)
    corner = np.zeros(variants, np.float32)
    kept = np.zeros((4, variants), np.int64)
    _support(candidates, chances, direction, support, corner, kept, np.empty_like(candidates), np.empty_like(chances))
    return support


class PackedBands(NamedTuple):
    """A measure in bands, in the form from which single seams are priced."""

    edges: np.ndarray
    """[4, V, 2, F]: the values and precisions of all bands, end to end."""
    ends: np.ndarray
    weights: np.ndarray
    floors: np.ndarray
    offsets: np.ndarray
    """[4, V]."""
    by_brightness: np.ndarray
    """[4, V]: the variants in the order of that side's brightness."""
    like_brightness: np.ndarray
    """[4, V]: where each side would stand in the order of the sides that face it."""


class Costs(NamedTuple):
    table: np.ndarray | None
    bands: PackedBands | None


class Lists(NamedTuple):
    """Each side's cheapest neighbours, best first: [4, V, K] each."""

    variants: np.ndarray
    costs: np.ndarray


@numeric_step
def _from_bands(bands: PackedBands, direction: int, a: int, b: int) -> float:
    edges = bands.edges
    facing = direction ^ 2
    total = np.float32(0)
    start = np.uint64(0)
    for band in range(len(bands.ends)):
        by_a = by_b = np.float32(0)
        stop = np.uint64(bands.ends[band])
        for k in range(start, stop):  # Unsigned, so that no test for negative indices blocks vectorising.
            error = (edges[direction, a, 0, k] - edges[facing, b, 0, k]) ** 2
            by_a += error * edges[direction, a, 1, k]
            by_b += error * edges[facing, b, 1, k]
        floor = bands.floors[band]
        start = stop
        total += bands.weights[band] * np.log((by_a + floor) * (by_b + floor))
    return float(total + bands.offsets[direction, a] + bands.offsets[facing, b])


@step
def seam_cost(table: np.ndarray | None, bands: PackedBands | None, direction: int, a: int, b: int) -> float:
    """Of variant `b` lying in `direction` from variant `a`."""
    cost = 0.0
    if bands is not None:
        cost = _from_bands(bands, direction, a, b)
    if table is not None:
        cost = table[direction, a, b] if direction < 2 else table[direction - 2, b, a]
    return cost


@step
def refill(
    table: np.ndarray | None, bands: PackedBands | None, lists: Lists, direction: int, variant: int, used: np.ndarray
) -> None:
    """Overwrite one side's list with its cheapest unused neighbours."""
    best = lists.variants[direction, variant]
    prices = lists.costs[direction, variant]
    seen = 0
    for attempt in range(len(used) if bands is None else 2 * len(used) + 1):
        other = attempt
        if bands is not None:  # Go outward from this side's own brightness, both ways in turn.
            offset = attempt // 2 if attempt % 2 == 0 else -(attempt + 1) // 2
            place = bands.like_brightness[direction, variant] + offset
            if seen == _WINDOW:
                break
            if not 0 <= place < len(used):
                continue
            other = bands.by_brightness[direction ^ 2, place]
        if used[other]:
            continue
        cost = seam_cost(table, bands, direction, variant, other)
        k = min(seen, len(best) - 1)
        if seen < len(best) or cost < prices[k]:
            while k and prices[k - 1] > cost:
                best[k], prices[k] = best[k - 1], prices[k - 1]
                k -= 1
            best[k], prices[k] = other, cost
        seen += 1
    for k in range(seen, len(best)):
        best[k], prices[k] = best[k - 1], prices[k - 1]


@kernel
def _price_pairs(bands: PackedBands, direction: int, first: np.ndarray, second: np.ndarray, result: np.ndarray) -> None:
    for row, column in np.ndindex(second.shape):
        if first[row] >= 0 and second[row, column] >= 0:
            result[row, column] = _from_bands(bands, direction, as_index(first[row]), as_index(second[row, column]))


def pair_costs(costs: Costs, direction: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[N, K]: of each of first [N] with each of its second [N, K]. A variant of -1 costs 0."""
    if costs.table is not None:
        table = costs.table[direction] if direction < 2 else costs.table[direction - 2].T
        return np.where((first[:, None] >= 0) & (second >= 0), table[first[:, None], second], 0)
    result = np.zeros(second.shape, np.float32)
    _price_pairs(costs.bands, direction, first, second, result)
    return result
