"""The host's side of kernel growth: frames, rules, seeds, a board's shape, and sorting a bag into its puzzles."""

from math import ceil, inf, isqrt

import numpy as np

from pgm_torch.jigsaw.puzzle import Shape, components, turn_placement
from pgm_torch.jigsaw.seams import Links, LoopEvidence, Seams
from pgm_torch.kernels.cpu.jigsaw.growth import Frame, Rules, grow_boards
from pgm_torch.kernels.cpu.jigsaw.seams import Lists

# A frame with no hole is worth trying if it can hold this share of the pieces as they grew.
_SHARE_IN_A_NEAR_FRAME = 0.7
# Without a shape, a frame still bounds memory. It is square, and allows a picture sixteen times as wide as high.
_FREE_FRAME_OVER_SQUARE = 4
_SMALLEST_FREE_FRAME = 100
# A core grows only by offers above this, in nats: seams that loop consistency vouches for.
_SURE_OFFER = 9.0
# A core this small, beside the largest, is taken for a part of some puzzle and not for a puzzle.
_SMALLEST_SHARE = 0.3
_MOST_CORES = 64
# A seam counts toward a closed loop if it has this chance of being true.
_FIRM_SEAM = 0.3
_SMALLEST_PUZZLE = 4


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


def _firm_part(placement: np.ndarray, evidence: LoopEvidence) -> np.ndarray:
    """The largest region that closed loops hold together. One lucky seam can join two pictures' borders."""
    right, down = evidence.seam_chances(placement) > _FIRM_SEAM
    blocks = np.pad(right[:-1, :-1] & right[1:, :-1] & down[:-1, :-1] & down[:-1, 1:], ((0, 1), (0, 1)))
    labels = components(placement, np.stack([blocks | np.roll(blocks, 1, 0), blocks | np.roll(blocks, 1, 1)]))
    return np.where(labels == np.bincount(labels[labels >= 0]).argmax(), placement, -1)


def _cores(seams: Seams, evidence: LoopEvidence, shape: Shape | None) -> list[np.ndarray]:
    """Regions that sure seams hold together, largest first."""
    rules = make_rules(seams.standards, evidence.links, threshold=_SURE_OFFER)
    cores: list[np.ndarray] = []
    used = used_by([], seams)
    while len(cores) < _MOST_CORES and not used.all():
        seed = int(np.where(used, -1, evidence.sureness).argmax())
        (grown,) = grow(seams, rules, [seed_placement(seed)], shape, used=used)
        cores.append(_firm_part(grown, evidence))
        used |= used_by(cores[-1:], seams)
    return sorted(cores, key=lambda core: -(core >= 0).sum())


def sort_bag(seams: Seams, puzzles: int | None, shape: Shape | None) -> list[np.ndarray]:
    """The pieces of each puzzle. If `puzzles` is None, it is the number of large cores."""
    evidence = LoopEvidence(seams)
    cores = _cores(seams, evidence, shape)
    sizes = np.array([(core >= 0).sum() for core in cores])
    if puzzles is None:
        fewest = ceil(seams.count / (shape[0] * shape[1])) if shape else 1
        is_large = sizes >= max(_SMALLEST_SHARE * sizes[0], _SMALLEST_PUZZLE)
        puzzles = max(fewest, int(is_large.sum()))
    if len(cores) < puzzles:
        surest_first = np.argsort(-evidence.sureness[: seams.count], kind="stable")
        cores = [seed_placement(piece) for piece in surest_first[:puzzles]]
    placements = grow(seams, make_rules(seams.standards, evidence.links), cores[:puzzles], shape)
    return [np.sort(placement[placement >= 0] % seams.count) for placement in placements]
