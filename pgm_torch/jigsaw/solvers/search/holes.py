"""Empty Slot Prediction: where a board's holes are, told from how many pieces line up beside each piece."""

import heapq
from itertools import islice

import numpy as np

from pgm_torch.jigsaw.puzzle import STEPS, Shape
from pgm_torch.jigsaw.seams import round_the_block

_GUESSES = 24


def _sure_links(allowed: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """[4, V]: each side's neighbour where the two are each other's clear favourite and close a loop, else -1."""
    direction, first, second = np.unravel_index(np.flatnonzero(allowed), allowed.shape)
    values = np.tile(merit[direction, first, second], 2)
    sides = np.r_[direction, direction + 2], np.r_[first, second]
    best = np.full((4, merit.shape[1]), -np.inf)
    ties = np.zeros((4, merit.shape[1]), int)
    np.maximum.at(best, sides, values)
    leads = values == best[sides]
    np.add.at(ties, sides, leads)
    favourite = np.full_like(ties, -1)
    favourite[sides[0][leads], sides[1][leads]] = np.r_[second, first][leads]
    favourite[ties > 1] = -1
    mutual = favourite[np.arange(4)[:, None] ^ 2, favourite] == np.arange(merit.shape[1])
    links = np.where(mutual, favourite, -1)
    # Sides that face a hole or the border often favour each other, but seldom close a loop.
    return np.where([(round_the_block(links, side) == links[side]).any(0) for side in range(4)], links, -1)


def neighbourhood_counts(links: np.ndarray, longest: int) -> np.ndarray:
    """[4, V]: how many pieces line up from each side, counting to `longest`."""
    counts = np.zeros(links.shape, int)
    reached = links
    for _ in range(longest):
        counts += reached >= 0
        reached = np.where(reached >= 0, np.take_along_axis(links, reached, 1), -1)
    return counts


def _spread(links: list[list[tuple[float, int]]], anchor: int, place: Shape, shape: Shape, pieces: int) -> np.ndarray:
    """Lay pieces out from `anchor`, best link first and each once. `links` [V][4] hold (merit, variant)."""
    claims: dict[Shape, int] = {}
    used = set()
    queue = [(0.0, place, anchor)]
    while queue:
        _, (row, col), variant = heapq.heappop(queue)
        if (row, col) in claims or variant % pieces in used:
            continue
        claims[row, col] = variant
        used.add(variant % pieces)
        for (down, right), (merit, other) in zip(STEPS, links[variant]):
            if other >= 0 and 0 <= row + down < shape[0] and 0 <= col + right < shape[1]:
                heapq.heappush(queue, (-merit, (row + down, col + right), other))
    placement = np.full(shape, -1)
    placement[tuple(np.array(list(claims)).T)] = list(claims.values())
    return placement


def predict_slots(allowed: np.ndarray, merit: np.ndarray, shape: Shape, pieces: int) -> list[np.ndarray]:
    """A few likely placements, each with -1 in some places that should include every hole.

    A piece whose lines span the board both ways knows its place, and one whose lines fall short has a few
    to choose from. Its neighbours then know theirs, and the places that stay unclaimed may be empty.
    """
    links = _sure_links(allowed, merit)
    right, down, left, up = neighbourhood_counts(links, max(shape))
    spare_rows = shape[0] - up - down
    spare_cols = shape[1] - left - right
    anchors = np.flatnonzero((spare_rows > 0) & (spare_cols > 0) & (links >= 0).any(0))
    guesses = (
        (anchor, (int(up[anchor]) + row, int(left[anchor]) + col))
        for anchor in anchors[(spare_rows * spare_cols)[anchors].argsort(kind="stable")].tolist()
        for row, col in np.ndindex(spare_rows[anchor], spare_cols[anchor])
    )
    own = np.arange(links.shape[1])
    merits = np.stack([merit[d, own, links[d]] if d < 2 else merit[d - 2, links[d], own] for d in range(4)])
    by_variant = [list(zip(*pair)) for pair in zip(merits.T.tolist(), links.T.tolist())]
    placements = {}
    for anchor, place in islice(guesses, _GUESSES):
        placement = _spread(by_variant, anchor, place, shape, pieces)
        if (placement >= 0).sum() == pieces:
            return [placement]
        placements[placement.tobytes()] = placement
    most = max(((placement >= 0).sum() for placement in placements.values()), default=0)
    return [placement for placement in placements.values() if (placement >= 0).sum() == most]
