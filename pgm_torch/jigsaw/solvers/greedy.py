"""Paikin and Tal's placer. It is deterministic."""

import numpy as np

from pgm_torch.jigsaw.assembly import crop, grow, likely_shapes, make_rules, seed_placement, used_by
from pgm_torch.jigsaw.puzzle import Problem, Result, Shape, beside
from pgm_torch.jigsaw.seams import DEFAULT_MEASURE, Measure, Seams, measure_seams

# A best buddy's bonus puts it ahead of every other offer, which makes the kernel's queue their pool.
_POOL = 1000.0
# When the pool is dry, this share of the remaining pieces is placed before compatibility is recomputed.
_SHARE_BETWEEN_UPDATES = 0.1


def buddies_among(seams: Seams, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each side's second-best cost and its unique best buddy or -1, [4, V] each, among sides that are `free`."""
    facing = np.arange(4)[:, None] ^ 2
    available = free[facing[..., None], seams.candidates]
    rank = available.cumsum(2) * available
    first = (rank == 1).argmax(2)[..., None]
    second = (rank == 2).argmax(2)[..., None]
    second = np.where(second > first, second, rank.shape[2] - 1)
    best_cost = np.take_along_axis(seams.candidate_costs, first, 2)[..., 0]
    standards = np.take_along_axis(seams.candidate_costs, second, 2)[..., 0]
    clear = free & available.any(2) & (best_cost < standards)
    favourite = np.where(clear, np.take_along_axis(seams.candidates, first, 2)[..., 0], -1)
    mutual = (favourite >= 0) & (favourite[facing, favourite] == np.arange(seams.variants))
    return np.ascontiguousarray(standards), np.where(mutual, favourite, -1)


def _distinctive_seed(seams: Seams) -> int:
    """A piece with four best buddies, which each have four; among those, the most compatible with them."""
    buddies = buddies_among(seams, np.ones((4, seams.variants), bool))[1]
    own = (buddies >= 0).sum(0)
    region = np.where(buddies >= 0, own[buddies], 0).sum(0)
    strength = sum(seams.scores(side, np.arange(seams.variants), buddies[side, :, None])[:, 0] for side in range(4))
    return int(np.lexsort((np.asarray(strength), region, own))[-1])


def _free_sides(placement: np.ndarray, seams: Seams) -> np.ndarray:
    """bool [4, V]: the sides of unplaced pieces, and those on the frontier."""
    free = np.tile(~used_by([placement], seams), (4, 1))
    for side in range(4):
        free[side, placement[(placement >= 0) & (beside(placement, side) < 0)]] = True
    return free


def _place_all(seams: Seams, placement: np.ndarray, shape: Shape | None) -> np.ndarray:
    while remaining := seams.count - int((placement >= 0).sum()):
        standards, buddies = buddies_among(seams, _free_sides(placement, seams))
        quota = max(1, int(_SHARE_BETWEEN_UPDATES * remaining))
        rules = make_rules(standards, [(buddies, _POOL)], threshold=_POOL / 4, quota=quota)
        (placement,) = grow(seams, rules, [placement], shape)
    return placement


def place(seams: Seams, shape: Shape | None) -> np.ndarray:
    """The placer works without a frame. What it puts outside the frame is then placed again."""
    free = _place_all(seams, seed_placement(_distinctive_seed(seams)), None)
    frames = [shape] if shape else likely_shapes(free)
    return max((_place_all(seams, crop(free, frame, seams), frame) for frame in frames), key=seams.fitness)


def solve(problem: Problem, *, measure: Measure = DEFAULT_MEASURE) -> Result:
    placement = place(measure_seams(problem.pieces, problem.rotations, measure), problem.shape)
    return Result((problem.board(problem.fit_to_board(placement)),))
