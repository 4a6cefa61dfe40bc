"""The host's side of kernel growth: frames, rules, seeds, and finding a board's shape."""

from math import inf, isqrt

import numpy as np

from pgm_torch.jigsaw.puzzle import Shape, turn_placement
from pgm_torch.jigsaw.seams import Links, Seams
from pgm_torch.kernels.cpu.jigsaw.growth import Frame, Rules, grow_boards
from pgm_torch.kernels.cpu.jigsaw.seams import Lists

# A frame with no hole is worth trying if it can hold this share of the pieces as they grew.
_SHARE_IN_A_NEAR_FRAME = 0.7
# Without a shape, a frame still bounds memory. It is square, and allows a picture sixteen times as wide as high.
_FREE_FRAME_OVER_SQUARE = 4
_SMALLEST_FREE_FRAME = 100


def make_rules(
    standards: np.ndarray,
    links: Links,
    noise: float = 0,
    threshold: float = -inf,
    quota: int = 0,
) -> Rules:
    tables = np.stack([table for table, _ in links], 2, dtype=np.int32)
    bonuses = np.stack([np.broadcast_to(bonus, standards.shape) for _, bonus in links], 2, dtype=np.float32)
    return Rules(standards, tables, bonuses, float(noise), float(threshold), int(quota))


def seed_placement(variant: int) -> np.ndarray:
    return np.full((1, 1), variant)


def used_by(placements: list[np.ndarray], seams: Seams) -> np.ndarray:
    """bool [V]: the variants whose piece is on one of the placements."""
    used = np.zeros(seams.count, bool)
    for placement in placements:
        used[placement[placement >= 0] % seams.count] = True
    return np.tile(used, seams.variants // seams.count)


def _as_moves(placement: np.ndarray, board: int) -> np.ndarray:
    """[N, 4]: the board, row, column and variant of each placed piece."""
    is_placed = placement >= 0
    return np.c_[np.full(is_placed.sum(), board), np.argwhere(is_placed), placement[is_placed]]


def grow(
    seams: Seams,
    rules: Rules,
    starts: list[np.ndarray],
    shape: Shape | None,
    seed: int = 0,
    used: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Grow each of the placements `starts`, within `shape` if given, from all pieces that are not `used`."""
    free_side = min(seams.count, max(_SMALLEST_FREE_FRAME, _FREE_FRAME_OVER_SQUARE * isqrt(seams.count)))
    rows, cols = shape or (free_side, free_side)
    frame = Frame(int(rows), int(cols), seams.rotations)
    placed = np.concatenate([_as_moves(placement, board) for board, placement in enumerate(starts)])
    used = np.zeros(seams.variants, bool) if used is None else used
    lists = Lists(seams.candidates, seams.candidate_costs)
    placed = grow_boards(seams.costs, rules, lists, frame, placed, used, seams.count, seed)
    placements = []
    for board in range(len(starts)):
        _, row, col, variant = placed[placed[:, 0] == board].T
        placement = np.full((np.ptp(row) + 1, np.ptp(col) + 1), -1)
        placement[row - row.min(), col - col.min()] = variant
        placements.append(placement)
    return placements


def _window_sums(weights: np.ndarray, shape: Shape) -> np.ndarray:
    """The sums of `weights` under a window of `shape`, cut down to their size, at every offset."""
    rows, cols = np.minimum(shape, weights.shape)
    totals = np.pad(weights.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    return totals[rows:, cols:] - totals[:-rows, cols:] - totals[rows:, :-cols] + totals[:-rows, :-cols]


def crop(placement: np.ndarray, shape: Shape, seams: Seams) -> np.ndarray:
    """The fullest part of `placement` that fits `shape`, turned if that helps and is allowed."""
    options = [placement, turn_placement(placement, 1, seams.count)] if seams.rotations else [placement]
    with_sums = [(option, _window_sums(option >= 0, shape)) for option in options]
    placement, sums = max(with_sums, key=lambda pair: pair[1].max())
    row, col = np.unravel_index(sums.argmax(), sums.shape)
    return placement[row : row + shape[0], col : col + shape[1]]


def _dense_lines(counts: np.ndarray) -> int:
    """How many lines hold at least half as many pieces as the line of a typical piece does."""
    typical = np.median(np.repeat(counts, counts))
    return int((2 * counts >= typical).sum())


def likely_shapes(placement: np.ndarray) -> list[Shape]:
    """Frames for a placement that grew freely: its best with no hole, if near, and the extent of its dense part."""
    filled = placement >= 0
    count = int(filled.sum())
    rows = _dense_lines(filled.sum(1))
    cols = _dense_lines(filled.sum(0))
    while rows * cols < count:
        rows, cols = max((rows + 1, cols), (rows, cols + 1), key=lambda shape: _window_sums(filled, shape).max())
    exact = [(height, count // height) for height in range(1, count + 1) if count % height == 0]
    best = max(exact, key=lambda shape: _window_sums(filled, shape).max())
    if best != (rows, cols) and _window_sums(filled, best).max() >= _SHARE_IN_A_NEAR_FRAME * count:
        return [best, (rows, cols)]
    return [(rows, cols)]
