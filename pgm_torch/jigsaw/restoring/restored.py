"""What restoring a picture gives, and the features by which the fitted weights say how far to trust it."""

from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, Result, beside
from pgm_torch.jigsaw.restoring.attempts import Attempt
from pgm_torch.jigsaw.restoring.grid.candidates import Candidate
from pgm_torch.jigsaw.restoring.grid.geometry import Grid
from pgm_torch.jigsaw.weights import Features, chances, score

# In mean log jump: a board that came with less excess than this is as good as smooth.
_LEAST_EXCESS = 0.1
# Chances are kept this far from 0 and 1 before their logs are taken.
_LEAST_CHANCE = 0.01
# A piece is sure if its seams have this mean confidence.
_SURE_PIECE = 0.7
# Lines that score more than this leave no more doubt about the result.
_CLEAR_LINES = 8.0
LEAST_CONFIDENCE = 0.9
"""A result with less confidence than this is doubtful. A higher bar would warn of many more that are right."""


def _log_odds(chance: float) -> float:
    return float(np.log((chance + _LEAST_CHANCE) / (1 - chance + _LEAST_CHANCE)))


def roughness_left(tried: Attempt) -> float:
    """The share of the seams' excess jump that solving did not remove."""
    return float(np.clip(tried.after.excess / max(tried.before.excess, _LEAST_EXCESS), 0, 1))


def _kept_together(tried: Attempt, cols: int) -> float:
    """The share of neighbours that came as neighbours, on the axis that has more. A grid that is too fine has many."""
    pieces = tried.result.boards[0].pieces
    are_kept = [pieces.diff(dim=0) == cols, pieces.diff(dim=1) == 1]
    return max((float(kept.float().mean()) for kept in are_kept if kept.numel()), default=1.0)


def _share_of_unsure_pieces(tried: Attempt) -> float:
    """A mean over the seams hides a few pieces of sky that could as well change places."""
    means = []
    for board in tried.result.boards:
        assert board.confidence is not None
        pieces = to_numpy(board.pieces)
        is_placed = pieces >= 0
        totals, counts = np.zeros((2, *is_placed.shape))
        for seams, direction, axis in zip(to_numpy(board.confidence), (RIGHT, DOWN), (1, 0)):
            is_seam = is_placed & (beside(pieces, direction) >= 0)
            totals += seams + np.roll(seams, 1, axis)
            counts += is_seam.astype(int) + np.roll(is_seam, 1, axis)
        means.append((totals / counts.clip(1))[is_placed])
    return float((np.concatenate(means) < _SURE_PIECE).mean())


def _of_seams(tried: Attempt) -> dict[str, float]:
    """What both stages ask."""
    return {
        "constant": 1,
        "log odds of a seam": _log_odds(tried.result.confidence or 0),
        "share of rough seams": tried.after.rough_share,
    }


def describe_solved(candidate: Candidate, tried: Attempt) -> Features:
    """For the stage `solved`: is this the grid on which the picture was scrambled?"""
    before, after = tried.before, tried.after
    return _of_seams(tried) | {
        "score of the lines": candidate.score,
        "roughness left": roughness_left(tried),
        "continuity gained": float(np.sqrt(max(after.continuity - max(before.continuity, 0), 0))),
        "likeness gained": float(np.sqrt(max(after.likeness - before.likeness, 0))),
        "nothing moved": not tried.has_moved,
        "neighbours kept together": _kept_together(tried, candidate.grid.cols.count),
        "few pieces": 1 / prod(candidate.grid.shape),
        "turned pieces": tried.is_turned,
        "extra rim": candidate.extra_rim,
    }


def describe_result(tried: Attempt, grid_chance: float, candidate: Candidate | None) -> Features:
    """For the stage `right`: is this the picture? Loose pieces have no candidate, and no doubt about their grid."""
    boards = tried.result.boards
    return _of_seams(tried) | {
        "log odds of the grid": _log_odds(grid_chance),
        "score of the lines": min(candidate.score, _CLEAR_LINES) if candidate else _CLEAR_LINES,
        "log odds of the border": _log_odds(tried.border_chance),
        "roughest seam": tried.after.worst_excess,
        "share of unsure pieces": _share_of_unsure_pieces(tried),
        "few pieces": 1 / sum(board.pieces.numel() for board in boards),
        "strips": min(boards[0].pieces.shape) == 1,
        "loose pieces": candidate is None,
    }


def chance_of_being_right(tried: Attempt, grid_chance: float = 1.0, candidate: Candidate | None = None) -> float:
    if tried.result.satisfied is False:
        return 0.0
    if sum(board.pieces.numel() for board in tried.result.boards) == 1:
        return grid_chance
    log_odds = score("right", describe_result(tried, grid_chance, candidate))
    chance = float(chances([log_odds], may_all_be_wrong=True)[0])
    # A result is no surer than its grid.
    return min(chance, grid_chance)


class LeftOut(NamedTuple):
    """Something unusable, at `row` and `col` in the picture `source`, and `size` pixels wide."""

    source: int
    row: float
    col: float
    size: float
    cause: str


@dataclass(frozen=True)
class Tabletop:
    """How pieces with tabs lay in their pictures.

    Attributes:
        sources: long `[P]`. The number of the picture that shows each piece.
        angles: `[P]`. By how many degrees it lies turned clockwise from its entry in `Restored.pieces`.
        sizes: `[P]`. The root of its area, in pixels.
        sure: bool `[P]`. Whether seams that fit well, and have no rival, join it to the bulk of its board.
        left_out: What touches something else or the picture's edge, or has no four corners. Each has a `source`,
            a `row`, a `col`, a `size` and a `cause`. A whole picture in which no piece was found has the size 0.
    """

    sources: Tensor
    angles: Tensor
    sizes: Tensor
    sure: Tensor
    left_out: tuple[LeftOut, ...]


@dataclass(frozen=True)
class Restored:
    """What `unscramble` made of a picture.

    Attributes:
        pictures: The restored pictures `[C, H, W]`, one for each board.
        grid: Where the input was cut. It is None for loose or scattered pieces.
        result: The boards. Pieces are numbered row by row in the grid, and a slider's empty tile is on no board.
        pieces: `[P, C, h, w]`. The pieces that were cut out.
        scrambled: False if the result is no better than the order in which the pieces came.
        doubtful: Whether the result may well be wrong, at least in places.
        confidence: The estimated chance that at least nine in ten pieces are in their true places.
        notes: Sentences on anything that was done which the caller may not expect.
        scrambled_elsewhere: Whether the picture is also scrambled outside the board that was restored.
        centres: `[P, 2]`. The row and the column of each piece's centre in its own picture, in pixels.
        tabletop: For pieces with tabs, how they lay.
    """

    pictures: tuple[Tensor, ...]
    grid: Grid | None
    result: Result
    pieces: Tensor
    scrambled: bool
    doubtful: bool
    confidence: float | None = None
    notes: tuple[str, ...] = ()
    scrambled_elsewhere: bool = False
    centres: Tensor | None = None
    tabletop: Tabletop | None = None

    @property
    def picture(self) -> Tensor:
        """The first restored picture, `[C, H, W]`."""
        return self.pictures[0]


def final_result(tried: Attempt) -> Result:
    """With the doubt about the border in its confidence."""
    return replace(tried.result, confidence=(tried.result.confidence or 0) * tried.border_chance)
