"""Solving one cut of a picture, and judging what came of it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.jigsaw.api import solve, with_confidence
from pgm_torch.jigsaw.puzzle import Result, Shape, beside, to_board, to_grid
from pgm_torch.jigsaw.restoring.rolling import unrolled
from pgm_torch.jigsaw.restoring.smoothness import Smoothness, Totals

_MOST_IN_A_SLIDER = 150
# In levels of 255: the most that an empty tile varies, and the least that it differs from other flat pieces.
_FLAT, _DISTINCT = 2.5, 8
# In mean log jump: a flat piece whose seams are this much worse than true ones is no part of the picture.
_MISFIT = 0.5


@dataclass(frozen=True)
class Request:
    """The arguments for `solve`, beside the pieces."""

    method: str = "auto"
    shape: Shape | None = None
    rotations: bool = False
    puzzles: int | str = 1
    options: dict[str, Any] = field(default_factory=dict)


class Attempt(NamedTuple):
    result: Result
    before: Totals
    """The seams as the pieces came."""
    after: Totals
    seam_confidence: float
    """Without the doubt about where the board's border lies."""

    @property
    def gain(self) -> float:
        """In mean log jump. Seams that are smoother than the pieces themselves are no truer for that."""
        return self.before.excess - max(self.after.excess, 0)

    @property
    def confidence(self) -> float:
        return self.result.confidence or 0


def _empty_tile(pieces: Tensor) -> int | None:
    """The one piece that is flat, in a colour of its own. Its rim may hold a shadow, or a neighbour's blur."""
    (height, width), count = pieces.shape[2:], len(pieces)
    if not 4 <= count <= _MOST_IN_A_SLIDER or max(height, width) > 3 * min(height, width) or min(height, width) < 8:
        return None
    middles = pieces[:, :, height // 6 : -height // 6, width // 6 : -width // 6].flatten(2).float()
    colours, spreads = middles.mean(2).cpu(), middles.std(2).amax(1).cpu()
    flat = (spreads < _FLAT).nonzero()[:, 0]
    has_twin = (torch.cdist(colours[flat], colours[flat]) < _DISTINCT).sum(1) > 1
    alone = flat[~has_twin]
    return int(alone[spreads[alone].argmin()]) if len(alone) else None


def _solve(pieces: Tensor, request: Request) -> Result:
    result = solve(pieces, request.shape, request.method, request.rotations, request.puzzles, **request.options)
    return with_confidence(result, pieces)


def _solve_round_a_hole(pieces: Tensor, empty: int, request: Request, smoothness: Smoothness) -> Result | None:
    """The board without the piece `empty`, unless that piece fits the hole."""
    others = torch.tensor([index for index in range(len(pieces)) if index != empty], device=pieces.device)
    result = _solve(pieces[others], request)
    board = replace(result.boards[0], pieces=others[result.boards[0].pieces].where(result.boards[0].pieces >= 0, -1))
    grid = to_grid(board, len(pieces))
    seams = [smoothness.seams(side, np.where(grid < 0, empty, -1), beside(grid, side)) for side in range(4)]
    excess = np.concatenate([(jump - inside)[np.isfinite(jump)] for jump, inside in seams])
    return replace(result, boards=(board,)) if excess.mean() > _MISFIT else None


def _unroll(result: Result, pieces: Tensor, smoothness: Smoothness) -> Result:
    (board,) = result.boards
    grid, chance = unrolled(to_grid(board, len(pieces)), smoothness)
    if not np.array_equal(grid, to_grid(board, len(pieces))):
        rolled = to_board(grid, len(pieces), pieces.device)
        result = with_confidence(replace(result, boards=(rolled,), confidence=None), pieces)
    return replace(result, confidence=(result.confidence or 0) * chance)


def attempt(pieces: Tensor, distance: int, came_as: Shape | None, request: Request) -> Attempt:
    """For uint8 pieces [P, 3, H, W] that lay in a grid of shape `came_as`, `distance` pixels apart."""
    smoothness, count, result = Smoothness(pieces, request.rotations, distance), len(pieces), None
    is_free = request.method == "auto" and request.puzzles == 1 and request.options.get("thumbnail") is None
    empty = _empty_tile(pieces) if is_free and came_as and came_as == request.shape else None
    if empty is not None:
        result = _solve_round_a_hole(pieces, empty, request, smoothness)
    as_it_came = np.arange(count).reshape(came_as or (1, -1))
    if result is None:
        result = _solve(pieces, request)
    else:
        as_it_came[as_it_came == empty] = -1
    seam_confidence = result.confidence or 0
    if is_free and count > 1:
        result = _unroll(result, pieces, smoothness)
    after = smoothness.totals([to_grid(board, count) for board in result.boards])
    return Attempt(result, smoothness.totals([as_it_came]), after, seam_confidence)
