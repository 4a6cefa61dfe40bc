"""The public entry points: solving a jigsaw, with the decision whether to try rotation, and listing solutions."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer, check_switch
from pgm_torch.common.modes import at_full_precision
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import as_tensor, random_source
from pgm_torch.jigsaw.assembly import sort_bag
from pgm_torch.jigsaw.puzzle import (
    Board,
    Problem,
    Result,
    Shape,
    as_anchors,
    as_board_shape,
    as_pieces,
    as_pixels,
    to_board,
    to_placement,
    to_rgb,
    turn_placement,
)
from pgm_torch.jigsaw.seams import (
    DEFAULT_MEASURE,
    GivenScores,
    LoopEvidence,
    Smoothness,
    is_given,
    measure_seams,
    read_scores,
)
from pgm_torch.jigsaw.solvers import DEFAULT_SLACK, METHODS, all_solutions, check_method

_MOST_PIECES = 12_000
# An upright result stands if it has this confidence, and at most this share of the excess jump of a random board.
_CONFIDENT = 0.6
_SMOOTH_SHARE = 0.35
# With four times the choice, a solver always does somewhat better. These gains, in confidence and in jump, are clear.
_CLEARLY_SURER = 0.1
_CLEARLY_SMOOTHER = 0.12
# If more than this share of the pieces have the same turn, the solver has only turned the picture as a whole.
_ONE_TURN_SHARE = 0.9


def may_be_turned(pieces: Tensor) -> bool:
    """For pieces [P, 3, H, W], or edge labels [P, 4]."""
    is_square = pieces.ndim == 4 and pieces.shape[2] == pieces.shape[3]
    return is_square and 1 < len(pieces) <= _MOST_PIECES


def _most_in_one_turn(result: Result) -> float:
    """The largest share of the pieces that have the same turn as others on their board."""
    turns = [board.turns[board.pieces >= 0].cpu() for board in result.boards]
    return sum(int(of_board.bincount(minlength=1).max()) for of_board in turns) / sum(map(len, turns))


def _upright_or_turned(pieces: Tensor, solve: Callable[[bool], Result]) -> tuple[bool, Result]:
    """Whether `solve(rotations)` does clearly better with rotations, and the result that is kept."""

    def excess(result: Result, smoothness: Smoothness) -> float:
        return smoothness.totals([to_placement(board, len(pieces)) for board in result.boards]).excess

    upright = solve(False)
    confidence = upright.confidence or 0
    when_upright = Smoothness(pieces, rotations=False, distance=0)
    upright_excess = excess(upright, when_upright)
    if confidence > _CONFIDENT and upright_excess < _SMOOTH_SHARE * when_upright.excess_between_strangers():
        return False, upright
    turned = solve(True)
    if _most_in_one_turn(turned) > _ONE_TURN_SHARE:
        return False, upright
    surer_by = (turned.confidence or 0) - confidence
    smoother_by = upright_excess - excess(turned, Smoothness(pieces, rotations=True, distance=0))
    is_clearly_surer = surer_by >= _CLEARLY_SURER and smoother_by > 0
    is_clearly_smoother = smoother_by > _CLEARLY_SMOOTHER and surer_by > 0
    if is_clearly_surer or is_clearly_smoother:
        return True, turned
    return False, upright


def mostly_upright(placement: np.ndarray, count: int) -> np.ndarray:
    """Placements [..., rows, cols] of `count` pieces, each turned in its own shape so that the most are upright."""
    choices = [turn_placement(placement, turns, count) for turns in range(4)]
    of_same_shape = np.stack([choice for choice in choices if choice.shape == placement.shape])
    best = (of_same_shape < count).sum((-2, -1), keepdims=True).argmax(0, keepdims=True)
    return np.take_along_axis(of_same_shape, best, 0)[0]


def _with_scores_read(options: dict[str, Any], pieces: Any, problem: Problem) -> dict[str, Any]:
    """A measure of the caller's own is asked once, about the pieces as they were given."""
    if not is_given(options.get("measure")):
        return options
    if problem.pieces.ndim == 2:
        raise InputError("edge labels take no measure")
    given = as_tensor(pieces, "pieces", problem.pieces.device)
    return options | {"measure": read_scores(options["measure"], given, (problem.count,))}


def _make_problem(
    pieces: Any, shape: Any, rotations: bool, puzzles: int | str, thumbnail: Any, device: Device, seed: int
) -> Problem:
    data = as_tensor(pieces, "pieces", device)
    are_edge_labels = data.ndim == 2 and data.shape[1] == 4 and len(data) > 0 and not data.is_floating_point()
    if not are_edge_labels:
        data = to_rgb(as_pieces(data, rotations))
    if puzzles != "auto":
        check_integer("puzzles (or 'auto')", puzzles, 1, len(data))
    count = None if puzzles == "auto" else int(puzzles)
    shape = None if shape is None else as_board_shape(shape, len(data), count)
    if thumbnail is not None:
        if count != 1:
            raise InputError(f"a thumbnail shows one puzzle; got puzzles={puzzles!r}")
        thumbnail = to_rgb(as_pixels(thumbnail, "thumbnail", "C, h, w", data.device))
    return Problem(data, shape, bool(rotations), count, thumbnail, random_source(seed, "assemble"), None)


def check_request(
    pieces: Tensor, shape: Shape | None, method: str, rotations: bool, puzzles: int | str, options: dict[str, Any]
) -> None:
    """Refuse at once what `solve` would refuse of the method: its options, its kinds of puzzle and its limits."""
    own = {name: value for name, value in options.items() if name not in ("thumbnail", "seed", "progress")}
    problem = _make_problem(pieces, shape, rotations, puzzles, options.get("thumbnail"), None, 0)
    check_method(method, problem, own | {"measure": DEFAULT_MEASURE} if is_given(own.get("measure")) else own)


def _solve_one(method: str, problem: Problem, options: dict[str, Any]) -> Result:
    if problem.count > 1 or (problem.pieces.ndim == 2 and method == "csp"):
        return METHODS[method].solve(problem, **options)
    placement = problem.fit_to_board(np.zeros((1, 1), int))
    if options.get("anchors") and problem.shape:
        placement = as_anchors(options["anchors"], 1, problem.shape)
    if method == "auto":
        return Result((problem.board(placement, np.zeros((2, *placement.shape))),), confidence=1.0)
    if METHODS[method].takes_labels:
        return Result((problem.board(placement),), satisfied=True, exhausted=False)
    return Result((problem.board(placement),))


def _solve_bag(method: str, problem: Problem, options: dict[str, Any]) -> Result:
    if options.get("anchors"):
        raise InputError("anchors are places on one board; got several puzzles")
    measure = options.get("measure", "auto" if method == "auto" else DEFAULT_MEASURE)
    seams = measure_seams(problem.pieces, problem.rotations, measure)
    boards = []
    confidence = 0.0
    for members in track_progress(sort_bag(seams, problem.puzzles, problem.shape), "puzzles"):
        chosen = torch.from_numpy(members).to(problem.pieces.device)
        own = options | {"measure": measure.of_pieces(chosen)} if isinstance(measure, GivenScores) else options
        result = _solve_one(method, replace(problem, pieces=problem.pieces[chosen], puzzles=1, progress=None), own)
        places = result.boards[0].pieces
        boards.append(replace(result.boards[0], pieces=torch.where(places < 0, -1, chosen[places])))
        confidence += (result.confidence or 0) * len(members) / problem.count
    return Result(tuple(boards), confidence=confidence if method == "auto" else None)


def _solve(method: str, problem: Problem, options: dict[str, Any]) -> Result:
    check_method(method, problem, options)
    if problem.puzzles == 1 or problem.count == 1:
        return _solve_one(method, problem, options)
    return _solve_bag(method, problem, options)


def _with_ruled_out_seams_noted(result: Result, scores: GivenScores) -> Result:
    """Every piece is placed, even if only a seam that cannot be is left for it."""
    if not any(scores.rules_out(to_placement(board, scores.table.shape[-1])) for board in result.boards):
        return result
    if result.satisfied is None:
        warnings.warn("no board was found without a seam whose score is infinite", stacklevel=4)
    return replace(result, satisfied=False)


def _upright_or_rotated(problem: Problem, options: dict[str, Any]) -> tuple[bool, Result]:
    def solve_by_auto(rotations: bool) -> Result:
        return _solve("auto", replace(problem, rotations=rotations, rng=deepcopy(problem.rng)), options)

    return _upright_or_turned(problem.pieces, solve_by_auto)


@at_full_precision
def solve(
    pieces: Any,
    shape: tuple[int, int] | None = None,
    method: str = "auto",
    rotations: bool | str = False,
    puzzles: int | str = 1,
    thumbnail: Tensor | None = None,
    device: Device = None,
    seed: int = 0,
    *,
    progress: Callable[[Board], None] | None = None,
    **options: Any,
) -> Result:
    """Assemble pieces into one board or several. Each piece is placed exactly once.

    Args:
        pieces: `[P, C, H, W]`, in RGB, grey or RGBA, as uint8 or as floats from 0 to 1. Tybon's methods also take edge
            labels `[P, 4]`, clockwise from the right, where equal labels may meet.
        shape: Each board's (rows, cols), or None if that is unknown. Spare places become holes.
        method: "auto", "bp", "greedy" or "genetic"; or one of Tybon's search methods, "csp", "annealing", "tabu",
            "permutation", "stochastic" and "structured".
        rotations: Whether pieces may have been given quarter turns. "auto" tries that if the upright result is poor.
        puzzles: How many pictures the pieces come from, or "auto" to estimate that.
        thumbnail: A small copy `[3, h, w]` of the picture, for "bp" and "auto".
        device: Where to compute. By default, that is where the input is.
        seed: The seed of all random choices.
        progress: A function that is called with the current board after each generation or decoded round.
        **options: The method's own options, such as `anchors`; the manual's page on jigsaws lists them. `measure` is a
            name, or your own scores: a table as `dissimilarity` gives it, or a function of the pieces that returns one.

    Example:
        >>> from matplotlib.cbook import get_sample_data
        >>> from pgm_torch import jigsaw
        >>> image = jigsaw.read_image(get_sample_data("grace_hopper.jpg", asfileobj=False))
        >>> pieces, truth = jigsaw.scramble(image, 100)
        >>> result = jigsaw.solve(pieces)
        >>> tuple(result.boards[0].pieces.shape), jigsaw.score(result, truth)[0].perfect
        ((6, 5), True)
    """
    check_switch("rotations", rotations, (None, "auto"))
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function that takes a board; got {progress!r}")
    undecided = isinstance(rotations, str) and rotations == "auto"
    problem = _make_problem(pieces, shape, not undecided and bool(rotations), puzzles, thumbnail, device, seed)
    problem = replace(problem, progress=progress)
    options = _with_scores_read(options, pieces, problem)
    scores = options.get("measure")
    if isinstance(scores, GivenScores):
        if undecided:
            problem = replace(problem, rotations=scores.has_turns and may_be_turned(problem.pieces))
        return _with_ruled_out_seams_noted(_solve(method, problem, options), scores)
    if not (undecided and may_be_turned(problem.pieces)):
        return _solve(method, problem, options)
    check_method(method, problem, options)
    if method == "auto":
        return _upright_or_rotated(problem, options)[1]
    # Other methods do not know how well they have done, and may take a minute to fail. So `auto` decides.
    rotated, _ = _upright_or_rotated(replace(problem, thumbnail=None, progress=None), {})
    return _solve(method, replace(problem, rotations=rotated), options)


@at_full_precision
def list_solutions(
    pieces: Any,
    shape: tuple[int, int],
    limit: int = 1000,
    *,
    rotations: bool = False,
    border: int | None = None,
    measure: Any = DEFAULT_MEASURE,
    slack: float = DEFAULT_SLACK,
) -> list[Board]:
    """List the boards on which only edges that may meet do so.

    Boards differ if any place has another piece or turn, so a board that is turned as a whole counts again.

    Args:
        pieces: Pictures `[P, C, H, W]` or edge labels `[P, 4]`, as for `solve`.
        shape: The board's (rows, cols).
        limit: The most boards to list.
        rotations: Whether pieces may be turned.
        border: For edge labels, the label that must face outward, and only there.
        measure: For pictures, how the fit of two edges is scored.
        slack: For pictures, the best pairs of edges may meet: this many times as many as the board has seams.

    Example:
        >>> from pgm_torch import jigsaw
        >>> labels = [[1, 2, 0, 0], [0, 3, 1, 0], [4, 0, 0, 2], [0, 0, 4, 3]]
        >>> [board.pieces.tolist() for board in jigsaw.list_solutions(labels, (2, 2), border=0)]
        [[[0, 1], [2, 3]]]
    """
    check_integer("limit", limit, 1, 2**62)
    check_switch("rotations", rotations)
    problem = _make_problem(pieces, shape, rotations, 1, None, None, 0)
    measure = _with_scores_read({"measure": measure}, pieces, problem)["measure"]
    check_method("csp", problem, {"measure": measure})
    if problem.count == 1 and problem.pieces.ndim > 2:  # One picture has no seam to judge, so any label will do.
        problem = replace(problem, pieces=torch.zeros(1, 4, dtype=torch.long, device=problem.pieces.device))
    return [problem.board(placement) for placement in islice(all_solutions(problem, measure, slack, border), limit)]


def count_solutions(pieces: Any, shape: tuple[int, int], limit: int = 1000, **options: Any) -> int:
    """Count the boards that `list_solutions` finds with the same arguments. 0 proves that there is none."""
    return len(list_solutions(pieces, shape, limit, **options))


@at_full_precision
def with_confidence(result: Result, pieces: Tensor) -> Result:
    """Any method's result on pieces [P, 3, H, W], with the confidences that `auto` gives its own."""
    if result.confidence is not None or len(pieces) == 1:
        return result
    placements = [to_placement(board, len(pieces)) for board in result.boards]
    evidence = LoopEvidence(measure_seams(pieces, any(board.turns.any() for board in result.boards), "auto"))
    boards = (
        to_board(placement, len(pieces), pieces.device, evidence.confidence(placement)) for placement in placements
    )
    return replace(result, boards=tuple(boards), confidence=evidence.mean_confidence(placements))
