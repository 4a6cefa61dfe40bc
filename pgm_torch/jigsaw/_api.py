"""The public entry points: solving a jigsaw, and listing a constraint puzzle's solutions."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch._errors import InputError, check_choice, check_integer, nearest_hint
from pgm_torch._limits import MAX_PIECES
from pgm_torch._tensors import Device, as_tensor, random_source
from pgm_torch.jigsaw._bags import sort_bag
from pgm_torch.jigsaw._board import Board, Result
from pgm_torch.jigsaw._constraints import DEFAULT_SLACK
from pgm_torch.jigsaw._damage import measure_seams
from pgm_torch.jigsaw._pieces import as_pair, as_pieces, as_pixels
from pgm_torch.jigsaw._problem import Problem
from pgm_torch.jigsaw._seams import MEASURE_NAMES
from pgm_torch.jigsaw._solvers.csp import all_solutions


class _Method(NamedTuple):
    module: str
    takes: frozenset[str]
    function: str = "solve"


_ROTATIONS, _NO_SHAPE, _HOLES = "rotations", "a board of unknown shape", "missing pieces"
_BAGS, _THUMBNAIL, _LABELS = "several puzzles", "a thumbnail", "edge labels"
_GROWS, _SEARCHES = (
    frozenset([_ROTATIONS, _NO_SHAPE, _HOLES, _BAGS]),
    frozenset([_ROTATIONS, _HOLES, _LABELS]),
)
METHODS = {
    "auto": _Method("auto", _GROWS | {_THUMBNAIL}),
    "bp": _Method("bp", frozenset([_THUMBNAIL])),
    "greedy": _Method("greedy", _GROWS),
    "genetic": _Method("genetic", _GROWS - {_BAGS}),
    "csp": _Method("csp", _SEARCHES),
    "annealing": _Method("annealing", _SEARCHES),
    "tabu": _Method("tabu", _SEARCHES),
    "permutation": _Method("permutation", _SEARCHES),
    "stochastic": _Method("stochastic", _SEARCHES),
    "structured": _Method("stochastic", _SEARCHES, "solve_structured"),
}


def _solver(method: str) -> Callable[..., Result]:
    return getattr(import_module(f"pgm_torch.jigsaw._solvers.{METHODS[method].module}"), METHODS[method].function)


def options_of(method: str) -> list[str]:
    return list(inspect.signature(_solver(method)).parameters)[1:]


def _make_problem(
    pieces: Any, shape: Any, rotations: bool, puzzles: int | str, thumbnail: Any, device: Device, seed: int
) -> Problem:
    data = as_tensor(pieces, "pieces", device)
    if not (data.ndim == 2 and data.shape[1] == 4 and len(data) and not data.is_floating_point()):
        data = as_pieces(data, rotations)
    if puzzles != "auto":
        check_integer("puzzles (or 'auto')", puzzles, 1, len(data))
    count = None if puzzles == "auto" else int(puzzles)
    if shape is not None:
        rows, cols = shape = as_pair(shape, "shape")
        if rows * cols > 2 * MAX_PIECES:
            raise InputError(f"a board may have at most {2 * MAX_PIECES:,} places; got {rows}x{cols}")
        if rows * cols * (count or len(data)) < len(data):
            raise InputError(
                f"{len(data)} pieces do not fit on {count} board(s) of {rows}x{cols} = {rows * cols} places"
            )
    if thumbnail is not None:
        if count != 1:
            raise InputError(f"a thumbnail shows one puzzle; got puzzles={puzzles!r}")
        thumbnail = as_pixels(thumbnail, "thumbnail", "3, h, w").to(data.device)
    return Problem(data, shape, bool(rotations), count, thumbnail, random_source(seed, "assemble"), None)


def _check_method(method: str, problem: Problem, options: dict[str, Any]) -> None:
    check_choice("method", method, METHODS)
    has_holes = (
        problem.puzzles == 1 and problem.shape is not None and problem.shape[0] * problem.shape[1] > problem.count
    )
    kinds = {
        _LABELS: problem.pieces.ndim == 2, _BAGS: problem.puzzles != 1, _ROTATIONS: problem.rotations,
        _NO_SHAPE: problem.shape is None, _HOLES: has_holes, _THUMBNAIL: problem.thumbnail is not None,
    }  # fmt: skip
    needed = [kind for kind, holds in kinds.items() if holds]
    if lacking := [kind for kind in needed if kind not in METHODS[method].takes]:
        able = [repr(name) for name, other in METHODS.items() if other.takes >= set(needed)]
        advice = f"use {' or '.join(able[:2])}" if able else "edge labels need 'csp', one board and its shape"
        raise InputError(f"method {method!r} cannot take {lacking[0]}; {advice}")
    for name in options:
        if name not in (known := options_of(method)):
            raise InputError(
                f"method {method!r} has no option {name!r}{nearest_hint(name, known)}; it has {', '.join(known)}"
            )
    check_choice("measure", options.get("measure", "adaptive"), MEASURE_NAMES)


def _solve_one(method: str, problem: Problem, options: dict[str, Any]) -> Result:
    if problem.count > 1 or (problem.pieces.ndim == 2 and method == "csp"):
        return _solver(method)(problem, **options)
    grid = problem.framed(np.zeros((1, 1), int))
    if method == "auto":
        return Result((problem.board(grid, np.zeros((2, *grid.shape))),), confidence=1.0)
    if _LABELS in METHODS[method].takes:
        return Result((problem.board(grid),), satisfied=True, exhausted=False)
    return Result((problem.board(grid),))


def _solve_bag(method: str, problem: Problem, options: dict[str, Any]) -> Result:
    seams = measure_seams(problem.pieces, problem.rotations, options.get("measure", "adaptive"))
    boards, confidence = [], 0.0
    for members in sort_bag(seams, problem.puzzles, problem.shape):
        chosen = torch.from_numpy(members).to(problem.pieces.device)
        result = _solve_one(method, replace(problem, pieces=problem.pieces[chosen], puzzles=1, progress=None), options)
        places = result.boards[0].pieces
        boards.append(replace(result.boards[0], pieces=torch.where(places < 0, -1, chosen[places])))
        confidence += (result.confidence or 0) * len(members) / problem.count
    return Result(tuple(boards), confidence=confidence if method == "auto" else None)


def solve(
    pieces: Any,
    shape: tuple[int, int] | None = None,
    method: str = "auto",
    rotations: bool = False,
    puzzles: int | str = 1,
    thumbnail: Tensor | None = None,
    device: Device = None,
    seed: int = 0,
    *,
    progress: Callable[[Board], None] | None = None,
    **options: Any,
) -> Result:
    """Assemble pieces [P, 3, H, W], uint8 or floats in [0, 1]. Every piece is placed exactly once.

    shape: each board's (rows, cols), or None if unknown. Spare places become holes.
    method: "auto", "bp", "greedy", "genetic", or one of Tybon's: "csp", "annealing", "tabu",
        "permutation", "stochastic" and "structured". His also take pieces as edge labels [P, 4],
        clockwise from the right, where equal labels may meet.
    rotations: pieces may have been given quarter turns.
    puzzles: how many pictures the bag holds, or "auto" to estimate that.
    thumbnail: a small copy [3, h, w] of the picture, for "bp" and "auto".
    progress: called with the current board after each generation or decoded round.
    options: those of the method, such as `measure`; docs/jigsaw.md lists them.
    """
    problem = replace(_make_problem(pieces, shape, rotations, puzzles, thumbnail, device, seed), progress=progress)
    _check_method(method, problem, options)
    return (_solve_one if problem.puzzles == 1 or problem.count == 1 else _solve_bag)(method, problem, options)


def list_solutions(
    pieces: Any,
    shape: tuple[int, int],
    limit: int = 1000,
    *,
    rotations: bool = False,
    border: int | None = None,
    measure: str = "adaptive",
    slack: float = DEFAULT_SLACK,
) -> list[Board]:
    """Up to `limit` boards on which only allowed edges meet, for pieces or edge labels as in `solve`.

    Boards differ if any place has another piece or turn, so a board turned as a whole counts again.
    """
    check_integer("limit", limit, 1, 2**62)
    problem = _make_problem(pieces, shape, rotations, 1, None, None, 0)
    _check_method("csp", problem, {"measure": measure})
    if problem.count == 1 and problem.pieces.ndim > 2:  # One picture has no seam to judge, so any label will do.
        problem = replace(problem, pieces=torch.zeros(1, 4, dtype=torch.long, device=problem.pieces.device))
    return [problem.board(grid) for grid in islice(all_solutions(problem, measure, slack, border), limit)]


def count_solutions(pieces: Any, shape: tuple[int, int], limit: int = 1000, **options: Any) -> int:
    """How many boards `list_solutions` finds. 0 proves that there is none."""
    return len(list_solutions(pieces, shape, limit, **options))
