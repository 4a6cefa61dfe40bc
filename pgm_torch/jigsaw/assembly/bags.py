"""Sorting a bag of pieces into the puzzles that they came from."""

from math import ceil

import numpy as np

from pgm_torch.jigsaw.assembly.growth import grow, make_rules, seed_placement, used_by
from pgm_torch.jigsaw.puzzle import Shape, components
from pgm_torch.jigsaw.seams import LoopEvidence, Seams

# A core grows only by offers above this, in nats: seams that loop consistency vouches for.
_SURE_OFFER = 9.0
# A core this small, beside the largest, is taken for a part of some puzzle and not for a puzzle.
_SMALLEST_SHARE = 0.3
_MOST_CORES = 64
# A seam counts toward a closed loop if it has this chance of being true.
_FIRM_SEAM = 0.3
_SMALLEST_PUZZLE = 4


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
