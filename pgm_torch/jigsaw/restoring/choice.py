"""Choosing among grids, shapes and rotation, by what solving makes of each."""

from dataclasses import replace
from math import prod

from torch import Tensor

from pgm_torch.common.progress import tracked
from pgm_torch.jigsaw.api import MOST_PIECES_TO_TRY_TURNED
from pgm_torch.jigsaw.puzzle import Axis, Candidate, Grid, Shape
from pgm_torch.jigsaw.restoring.attempts import Attempt, Request, attempt

_MOST_GRIDS, _MOST_PIECES_IN_ALL = 6, 3000
# In mean log jump. Any solver gains a little by chance, so each pixel of seam must pay this.
_BY_CHANCE = 0.12
_MORE_DETAIL = 0.04
_STRIP = 4


def is_scrambled(tried: Attempt) -> bool:
    """Whether the result is smoother than the input, and joins up more detail. Few seams must show more of both."""
    luck = 1 + 2 / tried.result.boards[0].pieces.numel()
    is_smoother = tried.gain > luck * max(_BY_CHANCE, 0.25 * tried.before.excess)
    return is_smoother and tried.after.continuity - max(tried.before.continuity, 0) > luck**2 * _MORE_DETAIL


def is_smooth(tried: Attempt) -> bool:
    """Whether the seams are nearly as good as the insides of the pieces."""
    return tried.after.excess < 0.35 * tried.before.excess


def _is_convincing(tried: Attempt) -> bool:
    """Pieces that stay together are a sign of a grid that is too fine."""
    pieces = tried.result.boards[0].pieces
    rows_kept, cols_kept = (pieces.diff(dim=0) == pieces.shape[1]).sum(), (pieces.diff(dim=1) == 1).sum()
    # A flat picture leaves any solver unsure, and no other grid would help.
    is_good = (is_smooth(tried) and tried.confidence > 0.8) or abs(tried.after.excess) < 0.04 * tried.before.excess
    return is_good and bool(max(rows_kept, cols_kept) < 0.35 * pieces.numel())


def _extends(grid: Grid, part: Grid) -> bool:
    """Whether `grid` has the lines of `part`, and more pieces."""

    def continues(axis: Axis, inner: Axis) -> bool:
        skipped = round((inner.origin - axis.origin) / axis.pitch)
        within = replace(axis, origin=axis.origin + skipped * axis.pitch, count=inner.count)
        return axis.count == inner.count == 1 or (
            0 <= skipped <= axis.count - inner.count and within.is_like(inner, 1.5)
        )

    return grid.shape != part.shape and continues(grid.rows, part.rows) and continues(grid.cols, part.cols)


def _merit(tried: Attempt) -> float:
    """A grid that is too coarse leaves seams in its pieces; one that is too fine pays for lines that were none."""
    return (tried.gain - _BY_CHANCE - max(tried.after.excess, 0)) * tried.before.pixels


def _trimmed(pieces: Tensor, candidate: Candidate) -> tuple[Tensor, int]:
    """Pieces without what their seams spoilt, and the pixels that may now be missing between true neighbours."""
    (height, width), grid = pieces.shape[2:], candidate.grid
    blur = min(candidate.blur, min(height, width) // 4)
    # A narrow gap may be a line that hides pixels; a wide one is a gutter, which hides none.
    hidden = round(min(max(grid.rows.gap, grid.cols.gap), 2))
    return pieces[:, :, blur : height - blur, blur : width - blur], 2 * blur + hidden


def _perhaps_turned(
    upright: Attempt, pieces: Tensor, distance: int, came_as: Shape | None, request: Request
) -> Attempt:
    may_turn = pieces.shape[2] == pieces.shape[3] and 1 < len(pieces) <= MOST_PIECES_TO_TRY_TURNED
    if not may_turn or (is_smooth(upright) and upright.confidence > 0.6):
        return upright
    turned = attempt(pieces, distance, came_as, replace(request, rotations=True))
    # With four times the choice, a solver always finds somewhat smoother seams.
    is_smoother = turned.after.excess < upright.after.excess - _BY_CHANCE
    gain = turned.seam_confidence - upright.seam_confidence
    is_surer = gain >= 0.1 and turned.after.excess < upright.after.excess
    return turned if is_surer or (is_smoother and gain > 0) else upright


def _by_auto(request: Request) -> Request:
    """Other methods do not know how well they have done, and may take a minute to fail. So `auto` decides."""
    return (
        request
        if request.method == "auto"
        else replace(request, method="auto", options={"seed": request.options["seed"]})
    )


def _finish(
    tried: Attempt, pieces: Tensor, distance: int, came_as: Shape | None, request: Request, may_turn: bool
) -> Attempt:
    best = _perhaps_turned(tried, pieces, distance, came_as, _by_auto(request)) if may_turn else tried
    if request.method == "auto":
        return best
    return attempt(pieces, distance, came_as, replace(request, rotations=request.rotations or best is not tried))


def best_grid(
    image: Tensor, candidates: list[Candidate], request: Request, keeps_shape: bool, may_turn: bool
) -> tuple[Candidate, Attempt, bool]:
    """The grid, its result, and whether the picture was scrambled on it.

    `keeps_shape`: the board has the grid's own shape. `may_turn`: rotation is tried if need be.
    """

    def on(candidate: Candidate) -> tuple[Tensor, int, Shape, Request]:
        shape = candidate.grid.shape
        return (
            *_trimmed(candidate.grid.cut(image), candidate),
            shape,
            replace(request, shape=shape) if keeps_shape else request,
        )

    tried: list[tuple[Candidate, Attempt]] = []
    pieces_so_far = 0
    waiting = candidates.copy()
    for _ in tracked(range(min(len(waiting), _MOST_GRIDS)), "trying grids"):
        if not waiting:
            break
        candidate = waiting.pop(0)
        pieces_so_far += prod(candidate.grid.shape)
        if tried and pieces_so_far > _MOST_PIECES_IN_ALL and any(is_scrambled(each) for _, each in tried):
            break
        pieces, distance, shape, asked = on(candidate)
        tried.append((candidate, latest := attempt(pieces, distance, shape, _by_auto(asked))))
        if len(tried) == 1 and is_scrambled(latest) and _is_convincing(latest):
            # A part of a board solves well too, so only the grids that go on beyond it are still worth a try.
            waiting = [other for other in waiting if _extends(other.grid, candidate.grid)][:1]
    # The lines' own evidence settles what is close.
    sound = [each for each in tried if is_scrambled(each[1])]
    candidate, best = max(sound, key=lambda each: _merit(each[1]) * (1.15 if each is tried[0] else 1), default=tried[0])
    for larger, other in sound:  # Pieces that fill the gaps of a board belong to it.
        if (
            _extends(larger.grid, candidate.grid)
            and other.after.excess <= best.after.excess
            and other.confidence > best.confidence
        ):
            candidate, best = larger, other
    final = _finish(best, *on(candidate), may_turn)
    return candidate, final, bool(sound) or is_scrambled(final)


def best_board(pieces: Tensor, request: Request, may_turn: bool) -> Attempt:
    """For loose pieces [P, 3, H, W]. Long thin ones are tried side by side first."""
    (height, width), count = pieces.shape[2:], len(pieces)
    requests = [request]
    if request.shape is None and request.puzzles == 1 and max(height, width) >= _STRIP * min(height, width):
        requests.insert(0, replace(request, shape=(1, count) if height > width else (count, 1)))
    tried = [(attempt(pieces, 0, None, _by_auto(each)), each) for each in requests]
    best, request = min(tried, key=lambda each: each[0].after.excess + _BY_CHANCE * (each is not tried[0]))
    return _finish(best, pieces, 0, None, request, may_turn)
