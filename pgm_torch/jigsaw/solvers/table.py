"""Every method by name, with the kinds of puzzle and the options that it takes."""

import inspect
from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, NamedTuple

from pgm_torch.common.errors import InputError, check_choice, nearest_hint
from pgm_torch.jigsaw.puzzle import Problem, Result
from pgm_torch.jigsaw.seams import DEFAULT_MEASURE, check_measure, check_table_fits
from pgm_torch.jigsaw.solvers import auto, bp, genetic, greedy
from pgm_torch.jigsaw.solvers.search import csp, local, permutation
from pgm_torch.jigsaw.solvers.search.constraints import check_places
from pgm_torch.jigsaw.solvers.search.local import solve_by

_ROTATIONS = "rotations"
_NO_SHAPE = "a board of unknown shape"
_HOLES = "missing pieces"
_BAGS = "several puzzles"
_THUMBNAIL = "a thumbnail"
_LABELS = "edge labels"
_GROWS = {_ROTATIONS, _NO_SHAPE, _HOLES, _BAGS}
_SEARCHES = {_ROTATIONS, _HOLES, _LABELS}


class Method(NamedTuple):
    solve: Callable[..., Result]
    takes: set[str]
    options: list[str]
    check_size: Callable[[Problem], None] | None

    @property
    def takes_labels(self) -> bool:
        return _LABELS in self.takes


def _keywords(function: Callable[..., Result]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def _method(
    solve: Callable[..., Result], takes: set[str], check_size: Callable[[Problem], None] | None = None
) -> Method:
    return Method(solve, takes, _keywords(solve), check_size)


def _local_search(search: Callable[..., Result]) -> Method:
    return Method(partial(solve_by, search), _SEARCHES, _keywords(solve_by) + _keywords(search), check_places)


def _check_table(problem: Problem) -> None:
    check_table_fits(problem.count, problem.rotations, problem.pieces.device, "this method")


METHODS = {
    "auto": _method(auto.solve, _GROWS | {_THUMBNAIL}),
    "bp": _method(bp.solve, {_THUMBNAIL}, bp.check_memory),
    "greedy": _method(greedy.solve, _GROWS),
    "genetic": _method(genetic.solve, _GROWS - {_BAGS}, _check_table),
    "csp": _method(csp.solve, _SEARCHES, check_places),
    "annealing": _local_search(local.search_by_annealing),
    "tabu": _local_search(local.search_by_tabu),
    "permutation": _local_search(permutation.search),
    "stochastic": _local_search(partial(local.draw_at_random, False)),
    "structured": _local_search(partial(local.draw_at_random, True)),
}


def _needs(problem: Problem) -> list[str]:
    has_spare_places = problem.shape is not None and prod(problem.shape) > problem.count
    holds = {
        _LABELS: problem.pieces.ndim == 2,
        _BAGS: problem.puzzles != 1,
        _ROTATIONS: problem.rotations,
        _NO_SHAPE: problem.shape is None,
        _HOLES: problem.puzzles == 1 and has_spare_places,
        _THUMBNAIL: problem.thumbnail is not None,
    }
    return [kind for kind in holds if holds[kind]]


def check_method(method: str, problem: Problem, options: dict[str, Any]) -> None:
    check_choice("method", method, METHODS)
    needs = _needs(problem)
    known = METHODS[method].options
    if lacking := [kind for kind in needs if kind not in METHODS[method].takes]:
        able = [repr(name) for name, other in METHODS.items() if other.takes >= set(needs)]
        advice = f"use {' or '.join(able[:2])}" if able else "edge labels need 'csp', one board and its shape"
        raise InputError(f"method {method!r} cannot take {lacking[0]}; {advice}")
    for name in options:
        if name not in known:
            raise InputError(
                f"method {method!r} has no option {name!r}{nearest_hint(name, known)}; it has {', '.join(known)}"
            )
    check_measure(options.get("measure", DEFAULT_MEASURE))
    if check_size := METHODS[method].check_size:
        check_size(problem)
