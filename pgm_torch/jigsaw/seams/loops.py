"""Loop consistency: inference on which side meets which, before any piece is placed.

Each side has one partner or none, and four true seams close every 2x2 block. Sinkhorn scaling imposes the
first rule, and the chance of closing loops is fed back as evidence for the second.
"""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.puzzle import DOWN, LEFT, RIGHT, UP, beside, has_seams, mean_over_seams
from pgm_torch.jigsaw.seams.costs import Seams
from pgm_torch.kernels.cpu.jigsaw.seams import loop_support
from pgm_torch.kernels.cpu.threads import thread_map

# The bonus, in nats, of a seam that loop consistency is sure of.
TRUST = 10.0
# More rounds count the same loops again, and do worse.
_ROUNDS = 3
_SCALINGS = 4
# A seam that closes no loop keeps this much weight, since pieces may be missing or at the border.
_OPEN_LOOP = 0.02
# The weight of having no partner, where a side's second-best match has 1.
_ALONE = 1.0
# Scores in nats are multiplied by the first and kept within plus or minus the second, to give log weights.
_SHARPNESS = 0.7
_LARGEST_LOG_WEIGHT = 30
# These were fitted on damaged training pictures, so that the mean confidence is the neighbour accuracy. A faint seam's
# chance is raised to the first power. Where a board is doubtful or small, its best matches may be mere luck, so a
# second power lowers that again. Its log grows with the board's mean doubt, and with 1 over its side.
_POWER_IF_FAINT = 0.3
_LOG_POWER = -2.86
_LOG_POWER_BY_DOUBT = 7.8
_LOG_POWER_BY_FEWNESS = 5.6
_MOST_POWER = 10


# Tables of favoured neighbours [4, V], each with its bonus.
Links = list[tuple[np.ndarray, np.ndarray | float]]
_MOST_PIECES_ON_ONE_THREAD = 1000


def round_the_block(links: np.ndarray, direction: int) -> np.ndarray:
    """Where the other three seams of a 2x2 block lead, on either hand: [2, V], from links [4, V] or -1."""
    padded = np.pad(links, ((0, 0), (0, 1)), constant_values=-1)
    hands = (direction + 1) % 4, (direction + 3) % 4
    return np.stack([padded[aside ^ 2, padded[direction, links[aside]]] for aside in hands])


def closed_loops(seams: Seams, counted: np.ndarray | bool = True) -> float:
    """The share of pieces from which best matches lead round a 2x2 block and back. Only the `counted` [V] can."""
    start = reached = np.arange(seams.variants)
    for direction in (RIGHT, DOWN, LEFT, UP):
        reached = seams.candidates[direction, reached, 0]
    return float(((reached == start) & counted).mean())


def _scale(weights: Tensor, partners: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Chances [4, V, K] that sum to at most 1 for each side, and the sides' scales [4, V]."""
    for _ in range(_SCALINGS):
        # Both ends of a seam are scaled at once, so each takes half the step.
        scales = (scales / ((weights * scales.take(partners)).sum(2) + _ALONE)).sqrt_()
    chances = weights * scales.take(partners)
    return chances / (chances.sum(2, keepdim=True) + _ALONE), scales


def _closing(seams: Seams, chances: np.ndarray) -> Tensor:
    """[4, V, K]: the weight that the loops on both hands give each candidate."""

    def one_side(side: int) -> Tensor:
        return (torch.from_numpy(loop_support(seams.candidates, chances, side)) / _OPEN_LOOP + 1).prod(0)

    if seams.rotations:  # Any side is the right side of another variant.
        right = one_side(RIGHT)
        return torch.stack([right.roll(-side * seams.count, 0) for side in range(4)])
    threads = torch.get_num_threads() if seams.count > _MOST_PIECES_ON_ONE_THREAD else 1
    return torch.stack(thread_map(one_side, range(4), threads))


def match_chances(seams: Seams) -> np.ndarray:
    """The probability of each of `seams.candidates`: [4, V, K]."""
    facing = (np.arange(4)[:, None, None] ^ 2) * seams.variants + seams.candidates
    scores = (seams.standards[..., None] + seams.standards.take(facing)) / 2 - seams.candidate_costs
    weights = torch.from_numpy(scores * _SHARPNESS).clamp_(-_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT).exp_()
    partners = torch.from_numpy(facing)
    chances, scales = _scale(weights, partners, torch.ones_like(weights[..., 0]))
    for _ in track_progress(range(_ROUNDS), "closing loops"):
        chances, scales = _scale(weights * _closing(seams, chances.numpy()), partners, scales)
    return chances.numpy()


class LoopEvidence:
    """What loop consistency says, in the forms that solvers use."""

    def __init__(self, seams: Seams) -> None:
        self._candidates = seams.candidates
        self.chances = match_chances(seams)
        """[4, V, K], as `match_chances` gives them."""
        self._are_faint = seams.are_faint
        best = torch.from_numpy(self.chances).topk(min(2, self.chances.shape[2]))
        chances = best.values.numpy()
        likeliest = np.take_along_axis(seams.candidates, best.indices.numpy(), 2)
        self.links: Links = [(likeliest[..., k], TRUST * chances[..., k]) for k in range(chances.shape[2])]
        """Each side's two likeliest neighbours, with bonuses for growth."""
        self.sureness: np.ndarray = chances[..., 0].sum(0)
        """[V]: how many of a variant's sides have a clear partner."""

    def _chance(self, direction: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (self.chances[direction, a] * (self._candidates[direction, a] == b[..., None])).sum(-1)

    def chance(self, direction: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """That variants `b` lie in `direction` from variants `a`; 0 where either is -1."""
        from_both_ends = (self._chance(direction, a, b) + self._chance(direction ^ 2, b, a)) / 2
        return np.where((a >= 0) & (b >= 0), from_both_ends, 0)

    def seam_chances(self, placement: np.ndarray) -> np.ndarray:
        """[2, rows, cols]: the chance of each seam to the right and below."""
        return np.stack(
            [self.chance(direction, placement, beside(placement, direction)) for direction in (RIGHT, DOWN)]
        )

    def confidence(self, placement: np.ndarray) -> np.ndarray:
        """As `seam_chances`, for users: how often such a seam is true, once a whole board bears it out."""
        chances = self.seam_chances(placement)
        if not self._are_faint:
            return chances
        borne_out = chances**_POWER_IF_FAINT
        doubt = 1 - mean_over_seams(borne_out, placement)
        side = np.sqrt((placement >= 0).sum((-2, -1)).clip(1))
        power = np.exp(_LOG_POWER + _LOG_POWER_BY_DOUBT * doubt + _LOG_POWER_BY_FEWNESS / side).clip(1, _MOST_POWER)
        return borne_out ** np.asarray(power, np.float32)[..., None, None]

    def mean_confidence(self, placements: list[np.ndarray]) -> float:
        """Over all seams of the placements. It estimates the share that are true."""
        seams = sum(has_seams(placement).sum() for placement in placements)
        return float(sum(self.confidence(placement).sum() for placement in placements) / max(seams, 1))
