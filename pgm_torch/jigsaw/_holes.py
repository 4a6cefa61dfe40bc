"""Empty Slot Prediction: where a board's holes are, told from how many pieces line up beside each piece."""

import numpy as np

from pgm_torch.jigsaw._board import STEPS
from pgm_torch.jigsaw._problem import Shape


def _sure_links(allowed: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """[4, V]: each side's neighbour where the two are each other's clear favourite, else -1."""
    ranked = np.where(allowed, merit, -np.inf)
    sides = np.concatenate([ranked, ranked.swapaxes(1, 2)])
    best = sides.max(2, keepdims=True)
    favourite = np.where(((sides == best) & (best > -np.inf)).sum(2) == 1, sides.argmax(2), -1)
    mutual = favourite[np.arange(4)[:, None] ^ 2, favourite] == np.arange(sides.shape[1])
    return np.where(mutual, favourite, -1)


def neighbourhood_counts(links: np.ndarray, longest: int) -> np.ndarray:
    """[4, V]: how many pieces line up from each side, counting to `longest`."""
    counts, reached = np.zeros(links.shape, int), links
    for _ in range(longest):
        counts += reached >= 0
        reached = np.where(reached >= 0, np.take_along_axis(links, reached, 1), -1)
    return counts


def _spread(links: np.ndarray, anchor: int, place: Shape, shape: Shape, pieces: int) -> np.ndarray:
    """bool [rows, cols]: the places that links reach from `anchor`, using each piece once."""
    claimed, used = np.zeros(shape, bool), np.zeros(pieces, bool)
    frontier, places = np.array([anchor]), np.array([place])
    while len(frontier):
        claimed[tuple(places.T)], used[frontier % pieces] = True, True
        frontier, places = links[:, frontier].ravel(), (places + np.array(STEPS)[:, None]).reshape(-1, 2)
        inside = (frontier >= 0) & ((places >= 0) & (places < shape)).all(1)
        frontier, places = frontier[inside], places[inside]
        fresh = np.flatnonzero(~claimed[tuple(places.T)] & ~used[frontier % pieces])
        fresh = fresh[np.unique(frontier[fresh] % pieces, return_index=True)[1]]
        frontier, places = frontier[fresh], places[fresh]
    return claimed


def predict_holes(allowed: np.ndarray, merit: np.ndarray, shape: Shape, pieces: int) -> np.ndarray | None:
    """bool [rows, cols]: a few places that should include every hole; None if there is no telling.

    A piece whose lines span the board both ways knows its place. Its neighbours then know theirs, and
    the places that stay unclaimed are the prediction.
    """
    links = _sure_links(allowed, merit)
    right, down, left, up = neighbourhood_counts(links, max(shape))
    anchors = np.flatnonzero((left + right + 1 == shape[1]) & (up + down + 1 == shape[0]))
    tried = anchors[:: max(1, len(anchors) // 6)]
    claims = [_spread(links, anchor, (up[anchor], left[anchor]), shape, pieces) for anchor in tried]
    return ~max(claims, key=np.sum) if claims else None
