"""Cutting a picture on a grid, solving one set of pieces, and measuring what came of it."""

from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.jigsaw.api import check_request, mostly_upright, solve, with_confidence
from pgm_torch.jigsaw.puzzle import Result, Shape, to_board, to_placement
from pgm_torch.jigsaw.restoring.grid.candidates import Candidate
from pgm_torch.jigsaw.seams import Smoothness, Totals, cut_at_border

# A narrow gap may be a line that hides pixels; a wide one is a gutter, which hides none.
_MOST_HIDDEN = 2
_MOST_TRIMMED_SHARE = 1 / 4
# What a slider may be like: its pieces, their shortest side in pixels, and how many times longer the other may be.
_FEWEST_IN_A_SLIDER = 4
_MOST_IN_A_SLIDER = 150
_SMALLEST_TILE = 8
_MOST_ELONGATION = 3
# In levels of 255: the most that an empty tile varies, and the least that it differs from other flat pieces.
_FLAT = 2.5
_DISTINCT = 8
_MOST_LINES_SAMPLED = 64
# In mean log jump: a flat piece whose seams are this much worse than true ones is no part of the picture.
_MISFIT = 0.5


def with_whole_pieces(image: Tensor, candidate: Candidate) -> Tensor:
    """An image [C, H, W] in which a clipped last row or column goes on with the last pixels that it shows."""
    frame = candidate.frame
    for axis, shown, lacking in zip((1, 2), (frame.bottom, frame.right), candidate.clipped):
        if lacking:
            last_clear = min(shown, image.shape[axis]) - 1 - candidate.blur
            lines = torch.arange(max(shown + lacking, image.shape[axis]), device=image.device)
            image = image.index_select(axis, lines.clamp(max=last_clear))
    return image


def _without_repeats(pieces: Tensor, enlargement: float) -> Tensor:
    """Pieces [P, C, h, w] with only the middle of each enlarged pixel."""
    for axis in (2, 3):
        length = pieces.shape[axis]
        count = max(round(length / enlargement), 1)
        middles = (torch.arange(count, device=pieces.device) + 0.5) * length / count
        pieces = pieces.index_select(axis, middles.long())
    return pieces


def pieces_to_match(image: Tensor, candidate: Candidate) -> tuple[Tensor, int]:
    """Pieces [P, C, h, w] without what their seams spoilt, and the pixels that may be missing between neighbours."""
    grid = candidate.grid
    pieces = grid.cut(with_whole_pieces(image, candidate))
    blur = candidate.blur + candidate.extra_rim
    if candidate.enlargement > 1:
        pieces = _without_repeats(pieces, candidate.enlargement)
        blur = int(blur / candidate.enlargement)
    height, width = pieces.shape[2:]
    blur = min(blur, int(_MOST_TRIMMED_SHARE * min(height, width)))
    hidden = round(min(max(grid.rows.gap, grid.cols.gap), _MOST_HIDDEN))
    return pieces[:, :, blur : height - blur, blur : width - blur], 2 * blur + hidden


@dataclass(frozen=True)
class Request:
    """The arguments for `solve`, beside the pieces."""

    method: str = "auto"
    shape: Shape | None = None
    rotations: bool | str = "auto"
    puzzles: int | str = 1
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def by_auto(self) -> "Request":
        """Other methods do not know how well they have done, and may take a minute to fail. So `auto` goes first."""
        if self.method == "auto":
            return self
        return replace(self, method="auto", options={"seed": self.options["seed"]})

    def check(self, pieces: Tensor) -> None:
        """Before `auto` spends any time on pieces [P, 3, H, W]."""
        check_request(pieces, self.shape, self.method, self.rotations is True, self.puzzles, self.options)

    @property
    def has_seams_alone(self) -> bool:
        """Whether it is for one board, with no evidence about where any piece belongs."""
        return self.puzzles == 1 and self.options.get("thumbnail") is None and not self.options.get("anchors")


class Attempt(NamedTuple):
    result: Result
    """Its confidence is that of the seams alone."""
    before: Totals
    """The seams as the pieces came."""
    after: Totals
    border_chance: float
    """That the board is not rolled."""
    has_moved: bool
    """Whether any piece has left the place in which it came."""

    @property
    def is_turned(self) -> bool:
        return _has_turns(self.result)


def _has_turns(result: Result) -> bool:
    return any(board.turns.any() for board in result.boards)


def _empty_tile(pieces: Tensor) -> int | None:
    """The one piece that is flat, in a colour of its own. Its rim may hold a shadow, or a neighbour's blur."""
    height, width = pieces.shape[2:]
    shorter, longer = sorted((height, width))
    if not _FEWEST_IN_A_SLIDER <= len(pieces) <= _MOST_IN_A_SLIDER:
        return None
    if shorter < _SMALLEST_TILE or longer > _MOST_ELONGATION * shorter:
        return None
    step = ceil(shorter / _MOST_LINES_SAMPLED)
    middles = pieces[:, :, height // 6 : -height // 6 : step, width // 6 : -width // 6 : step].flatten(2).float()
    colours = middles.mean(2).cpu()
    spreads = middles.std(2).amax(1).cpu()
    flat = (spreads < _FLAT).nonzero()[:, 0]
    has_twin = (torch.cdist(colours[flat], colours[flat]) < _DISTINCT).sum(1) > 1
    alone = flat[~has_twin]
    return int(alone[spreads[alone].argmin()]) if len(alone) else None


def _solve(pieces: Tensor, request: Request) -> Result:
    result = solve(pieces, request.shape, request.method, request.rotations, request.puzzles, **request.options)
    return with_confidence(result, pieces)


def _solve_round_a_hole(pieces: Tensor, empty: int, request: Request, distance: int) -> Result | None:
    """The board without the piece `empty`, unless that piece fits the hole."""
    others = torch.tensor([index for index in range(len(pieces)) if index != empty], device=pieces.device)
    result = _solve(pieces[others], request)
    (board,) = result.boards
    board = replace(board, pieces=others[board.pieces].where(board.pieces >= 0, -1))
    placement = to_placement(board, len(pieces))
    smoothness = Smoothness(pieces, _has_turns(result), distance)
    if smoothness.excess_round(empty, placement < 0, placement) <= _MISFIT:
        return None
    return replace(result, boards=(board,))


def _with_border_outside(result: Result, pieces: Tensor, distance: int) -> tuple[Result, float]:
    as_solved = to_placement(result.boards[0], len(pieces))
    placement, chance = cut_at_border(pieces, mostly_upright(as_solved, len(pieces)), distance)
    if np.array_equal(placement, as_solved):
        return result, chance
    board = to_board(placement, len(pieces), pieces.device)
    return with_confidence(replace(result, boards=(board,), confidence=None), pieces), chance


def attempt(
    pieces: Tensor, distance: int, came_as: Shape | None, request: Request, cuts_border: bool = True
) -> Attempt:
    """For uint8 pieces [P, 3, H, W] that lay in a grid of shape `came_as`, `distance` pixels apart."""
    count = len(pieces)
    as_it_came = np.arange(count).reshape(came_as or (1, -1))
    result, border_chance = None, 1.0
    may_be_slider = request.method == "auto" and request.has_seams_alone and came_as and came_as == request.shape
    empty = _empty_tile(pieces) if may_be_slider else None
    if empty is not None:
        result = _solve_round_a_hole(pieces, empty, request, distance)
        if result:
            as_it_came[as_it_came == empty] = -1
    result = result or _solve(pieces, request)
    if cuts_border and request.method in ("auto", "bp") and request.has_seams_alone:
        result, border_chance = _with_border_outside(result, pieces, distance)
    smoothness = Smoothness(pieces, _has_turns(result), distance)
    placements = [to_placement(board, count) for board in result.boards]
    has_moved = not np.array_equal(placements[0], as_it_came)
    return Attempt(result, smoothness.totals([as_it_came]), smoothness.totals(placements), border_chance, has_moved)


def attempt_by_method(
    by_auto: Attempt, pieces: Tensor, distance: int, came_as: Shape | None, request: Request
) -> Attempt:
    """By the method that was asked for, once `auto` has shown whether the pieces are turned."""
    if request.method == "auto":
        return by_auto
    rotations = by_auto.is_turned if request.rotations == "auto" else request.rotations
    return attempt(pieces, distance, came_as, replace(request, rotations=rotations))
