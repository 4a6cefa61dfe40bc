"""The host's side of kernel growth: frames, rules, seeds, and finding a board's shape."""

from math import inf, isqrt

import numpy as np

from pgm_torch.jigsaw.puzzle import Shape, turn_grid
from pgm_torch.jigsaw.seams import Links, Seams
from pgm_torch.kernels.cpu.jigsaw.growth import Frame, Rules, grow_boards
from pgm_torch.kernels.cpu.jigsaw.seams import Lists

# A frame with no hole is worth trying if it can hold this share of the pieces as they grew.
_SHARE_IN_A_NEAR_FRAME = 0.7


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


def seed_grid(variant: int) -> np.ndarray:
    return np.full((1, 1), variant)


def used_by(grids: list[np.ndarray], seams: Seams) -> np.ndarray:
    """bool [V]: the variants whose piece is on one of the grids."""
    used = np.zeros(seams.count, bool)
    for grid in grids:
        used[grid[grid >= 0] % seams.count] = True
    return np.tile(used, seams.variants // seams.count)


def grow(
    seams: Seams,
    rules: Rules,
    starts: list[np.ndarray],
    shape: Shape | None,
    seed: int = 0,
    used: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Grow each of the grids `starts`, within `shape` if given, from all pieces that are not `used`."""
    # Without a shape, the frame still bounds memory; it allows a picture sixteen times as wide as high.
    rows, cols = shape or (min(seams.count, max(100, 4 * isqrt(seams.count))),) * 2
    frame = Frame(int(rows), int(cols), seams.rotations)
    placed = np.concatenate(
        [
            np.c_[np.full((grid >= 0).sum(), board), np.argwhere(grid >= 0), grid[grid >= 0]]
            for board, grid in enumerate(starts)
        ]
    )
    used = np.zeros(seams.variants, bool) if used is None else used
    lists = Lists(seams.candidates, seams.candidate_costs)
    placed = grow_boards(seams.costs, rules, lists, frame, placed, used, seams.count, seed)
    grids = []
    for board in range(len(starts)):
        _, row, col, variant = placed[placed[:, 0] == board].T
        grid = np.full((np.ptp(row) + 1, np.ptp(col) + 1), -1)
        grid[row - row.min(), col - col.min()] = variant
        grids.append(grid)
    return grids


def _window_sums(weights: np.ndarray, shape: Shape) -> np.ndarray:
    """The sums of `weights` under a window of `shape`, cut down to their size, at every offset."""
    rows, cols = np.minimum(shape, weights.shape)
    totals = np.pad(weights.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    return totals[rows:, cols:] - totals[:-rows, cols:] - totals[rows:, :-cols] + totals[:-rows, :-cols]


def crop(grid: np.ndarray, shape: Shape, seams: Seams) -> np.ndarray:
    """The fullest part of `grid` that fits `shape`, turned if that helps and is allowed."""
    options = [grid, turn_grid(grid, 1, seams.count)] if seams.rotations else [grid]
    with_sums = [(option, _window_sums(option >= 0, shape)) for option in options]
    grid, sums = max(with_sums, key=lambda pair: pair[1].max())
    row, col = np.unravel_index(sums.argmax(), sums.shape)
    return grid[row : row + shape[0], col : col + shape[1]]


def likely_shapes(grid: np.ndarray) -> list[Shape]:
    """Frames for a grid that grew freely: its best with no hole, if near, and the extent of its dense part."""
    filled = grid >= 0
    count = int(filled.sum())
    rows, cols = (int((2 * line >= np.median(np.repeat(line, line))).sum()) for line in (filled.sum(1), filled.sum(0)))
    while rows * cols < count:
        rows, cols = max((rows + 1, cols), (rows, cols + 1), key=lambda shape: _window_sums(filled, shape).max())
    exact = [(height, count // height) for height in range(1, count + 1) if count % height == 0]
    best = max(exact, key=lambda shape: _window_sums(filled, shape).max())
    if best != (rows, cols) and _window_sums(filled, best).max() >= _SHARE_IN_A_NEAR_FRAME * count:
        return [best, (rows, cols)]
    return [(rows, cols)]
