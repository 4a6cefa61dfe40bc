"""The cost of a seam between two variants: from a table, or on demand when no table would fit.

Directions are 0 to 3, clockwise from the right. A variant is turn * P + piece.
"""

from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel, numeric_step, step

# Without a table, a list is refilled from this many unused variants of the most similar brightness.
_WINDOW = 192


class Costs(NamedTuple):
    table: np.ndarray
    """[2, V, V], for right and down; or empty, and then the other fields define a measure in bands."""
    edges: np.ndarray
    """[4, V, 2, F]: the values and precisions of all bands, end to end."""
    band_ends: np.ndarray
    band_weights: np.ndarray
    band_floors: np.ndarray
    by_brightness: np.ndarray
    """[4, V]: the variants in the order of that side's brightness."""
    like_brightness: np.ndarray
    """[4, V]: where each side would stand in the order of the sides that face it."""


def tabled_costs(table: np.ndarray) -> Costs:
    """The other fields are empty, but of their usual types, so that one compiled kernel serves both kinds."""
    edges, by_band, by_side = np.zeros((0,) * 4, np.float32), np.zeros(0, np.float32), np.zeros((0, 0), np.int64)
    return Costs(table, edges, np.zeros(0, np.int64), by_band, by_band, by_side, by_side)


class Lists(NamedTuple):
    """Each side's cheapest neighbours, best first: [4, V, K] each."""

    variants: np.ndarray
    costs: np.ndarray


@numeric_step
def _from_bands(costs: Costs, direction: int, a: int, b: int) -> float:
    edges, facing, total, start = costs.edges, direction ^ 2, np.float32(0), np.uint64(0)
    for band in range(len(costs.band_ends)):
        by_a = by_b = np.float32(0)
        stop = np.uint64(costs.band_ends[band])
        for k in range(start, stop):  # Unsigned, so that no test for negative indices blocks vectorising.
            error = (edges[direction, a, 0, k] - edges[facing, b, 0, k]) ** 2
            by_a += error * edges[direction, a, 1, k]
            by_b += error * edges[facing, b, 1, k]
        floor, start = costs.band_floors[band], stop
        total += costs.band_weights[band] * np.log((by_a + floor) * (by_b + floor))
    return float(total)


@step
def seam_cost(costs: Costs, direction: int, a: int, b: int) -> float:
    """Of variant `b` lying in `direction` from variant `a`."""
    if not len(costs.table):
        return _from_bands(costs, direction, a, b)
    return costs.table[direction, a, b] if direction < 2 else costs.table[direction - 2, b, a]


@step
def refill(costs: Costs, lists: Lists, direction: int, variant: int, used: np.ndarray) -> None:
    """Overwrite one side's list with its cheapest unused neighbours."""
    best, prices, tabled = (
        lists.variants[direction, variant],
        lists.costs[direction, variant],
        len(costs.table) > 0,
    )
    middle, seen = 0 if tabled else costs.like_brightness[direction, variant], 0
    for distance in range(len(used) if tabled else 2 * len(used) + 1):
        place = distance if tabled else middle + (distance // 2 if distance % 2 == 0 else -(distance + 1) // 2)
        if not 0 <= place < len(used):
            continue
        other = place if tabled else costs.by_brightness[direction ^ 2, place]
        if used[other]:
            continue
        cost, k = seam_cost(costs, direction, variant, other), min(seen, len(best) - 1)
        if seen < len(best) or cost < prices[k]:
            while k and prices[k - 1] > cost:
                best[k], prices[k] = best[k - 1], prices[k - 1]
                k -= 1
            best[k], prices[k] = other, cost
        seen += 1
        if seen == _WINDOW and not tabled:
            break
    for k in range(seen, len(best)):
        best[k], prices[k] = best[k - 1], prices[k - 1]


@kernel
def pair_costs(costs: Costs, direction: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[N, K]: of each of first [N] with each of its second [N, K]. A variant of -1 costs 0."""
    result = np.zeros(second.shape, np.float32)
    for row, a in enumerate(first):
        for column, b in enumerate(second[row]):
            if a >= 0 and b >= 0:
                result[row, column] = seam_cost(costs, direction, a, b)
    return result


@kernel
def loop_support(candidates: np.ndarray, chances: np.ndarray, direction: int) -> np.ndarray:
    """How likely each candidate seam in `direction` is to close the 2x2 loop on either hand: [2, V, K].

    candidates [4, V, K] lists each side's likely neighbours, and chances [4, V, K] their probabilities.
    """
    variants, width = candidates.shape[1:]
    support = np.zeros((2, variants, width), np.float32)
    corner = np.zeros(variants, np.float32)
    # Most chances are negligible, so each side lists the others first.
    kept = np.zeros((4, variants), np.int64)
    likely, weight = np.empty_like(candidates), np.empty_like(chances)
    for side in range(4):
        for a in range(variants):
            for k in range(width):
                if chances[side, a, k] > 1e-3:
                    place = kept[side, a]
                    likely[side, a, place], weight[side, a, place] = (
                        candidates[side, a, k],
                        chances[side, a, k],
                    )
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
    return support
