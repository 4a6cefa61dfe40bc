"""Constraint search, and Tybon's three ways with missing pieces. A step is one node of the search."""

from collections.abc import Iterator
from itertools import combinations, islice
from math import inf

import numpy as np

from pgm_torch._errors import InputError, check_choice
from pgm_torch.jigsaw._board import Result, beside
from pgm_torch.jigsaw._constraints import Budget, EdgeFit, edge_fit, variant_labels
from pgm_torch.jigsaw._holes import predict_holes
from pgm_torch.jigsaw._problem import Problem
from pgm_torch.kernels.jigsaw_csp import FINISHED, FOUND, Model, Search, resume

STRATEGIES = ("predict", "blank-first", "wildcard")
# Pictures get the tightest of these that admits a board.
_SLACKS = (1.0, 1.1, 1.3, 1.6, 2.0, 3.0, 5.0, 10.0, 30.0)
_BURST = 256
# On pictures, bursts that one slack gets before the next is tried. Each pass over them quadruples it.
_FIRST_ALLOWANCE = 2


def _bits(flags: np.ndarray) -> np.ndarray:
    """bool [..., n] as uint64 [..., words]."""
    padded = np.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % 64)])
    return np.ascontiguousarray(np.packbits(padded, axis=-1, bitorder="little")).view("<u8")


class _Searcher:
    def __init__(self, fit: EdgeFit, slack: float, border: int | None) -> None:
        problem = fit.problem
        assert problem.shape is not None
        self._fit, self._shape, self._allowed = fit, problem.shape, fit.allowed(slack)
        slots = np.arange(self._shape[0] * self._shape[1]).reshape(self._shape)
        neighbours = np.stack([beside(slots, direction).ravel() for direction in range(4)], 1)
        both_ways = np.concatenate([self._allowed, self._allowed.swapaxes(1, 2)])
        supports = _bits(np.pad(both_ways, ((0, 0), (0, 1), (0, 1)), constant_values=True))
        self._model = Model(supports, neighbours, fit.merit, problem.count)
        self._fits_slot = np.ones((slots.size, self._allowed.shape[1]), bool)
        if border is not None:
            self._fits_slot = ((variant_labels(problem) == border) == (neighbours < 0)[:, None]).all(2)
        self.fullest = np.full(slots.size, -1)

    def hole_guesses(self, strategy: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of bool [slots]: where blanks may be, and where they must."""
        slots, pieces = len(self.fullest), self._model.pieces
        nowhere = np.zeros(slots, bool)
        if slots == pieces or strategy == "wildcard":
            yield nowhere | (slots > pieces), nowhere
        elif strategy == "blank-first":
            for holes in combinations(range(slots), slots - pieces):
                yield (chosen := np.isin(np.arange(slots), holes)), chosen
        elif (predicted := predict_holes(self._allowed, self._fit.merit, self._shape, pieces)) is not None:
            yield predicted.ravel(), nowhere

    def bursts(self, strategy: str, budget: Budget) -> Iterator[np.ndarray | None]:
        """After each burst of search, a solution [slots] or None. It ends when there are no more."""
        for may_be_blank, must_be_blank in self.hole_guesses(strategy):
            start = _bits(np.c_[self._fits_slot & ~must_be_blank[:, None], may_be_blank])
            levels = (len(start) + 1, len(start))
            domains, values = np.empty((*levels, start.shape[1]), np.uint64), np.empty(levels, np.int64)
            domains[0], values[0] = start, -1
            search = Search(domains, values, np.ones(levels, bool), self.fullest, np.zeros(2, np.int64))
            outcome = None
            while outcome != FINISHED:
                granted = budget.take(_BURST)
                outcome = resume(self._model, search, granted)
                budget.refund(granted - min(granted, search.position[1]))
                if outcome != FINISHED or must_be_blank.any():
                    yield self.fullest.copy() if outcome == FOUND else None


def _as_grid(values: np.ndarray, problem: Problem) -> np.ndarray:
    """A board from slots' values, with any pieces that they leave out put where there is room."""
    blank = problem.count * (4 if problem.rotations else 1)
    grid = np.where(values == blank, -1, values)
    unplaced = np.setdiff1d(np.arange(problem.count), grid[grid >= 0] % problem.count)
    grid[np.flatnonzero(values < 0)[: len(unplaced)]] = unplaced
    return grid.reshape(problem.shape or -1)


def _check_border(problem: Problem, border: int | None) -> None:
    if border is not None and (problem.pieces.ndim != 2 or not isinstance(border, int)):
        raise InputError(
            f"border is a whole-number label, for pieces given as edge labels [P, 4]; got {border!r}"
        )


def all_solutions(problem: Problem, measure: str, slack: float, border: int | None) -> Iterator[np.ndarray]:
    _check_border(problem, border)
    found = _Searcher(edge_fit(problem, measure), slack, border).bursts("wildcard", Budget(inf, None))
    return (_as_grid(values, problem) for values in found if values is not None)


def solve(
    problem: Problem,
    *,
    measure: str = "adaptive",
    slack: float | None = None,
    seconds: float | None = None,
    steps: int | None = None,
    holes: str = "predict",
    border: int | None = None,
) -> Result:
    check_choice("holes", holes, STRATEGIES)
    _check_border(problem, border)
    fit, budget = edge_fit(problem, measure), Budget(seconds, steps)
    slacks = [slack] if slack is not None else _SLACKS[:1] if fit.is_labelled else _SLACKS
    searchers: dict[float, _Searcher] = {}
    has_holes = problem.shape is not None and problem.shape[0] * problem.shape[1] > problem.count

    def search(each: float, strategy: str) -> Iterator[np.ndarray | None]:
        searchers[each] = searchers.get(each) or _Searcher(fit, each, border)
        yield from searchers[each].bursts(strategy, budget)

    # A failed prediction falls back on the full search. Open searches take turns, the tightest first.
    strategies = [holes, "wildcard"] if holes == "predict" and has_holes else [holes]
    searches = [search(each, strategy) for strategy in strategies for each in slacks]
    allowance = _FIRST_ALLOWANCE if holes != "blank-first" else 1 << 12
    while searches:
        for running in list(searches):
            used = 0
            for values in islice(running, allowance):
                used += 1
                if values is not None:
                    return Result(
                        (problem.board(_as_grid(values, problem)),), satisfied=True, exhausted=False
                    )
                if budget.is_spent:
                    return _failure(problem, searchers, exhausted=True)
            if used < allowance:
                searches.remove(running)
        allowance *= 4
    return _failure(problem, searchers, exhausted=False)


def _failure(problem: Problem, searchers: dict[float, _Searcher], exhausted: bool) -> Result:
    fullest = max(
        (searcher.fullest for searcher in searchers.values()), key=lambda values: (values >= 0).sum()
    )
    return Result((problem.board(_as_grid(fullest, problem)),), satisfied=False, exhausted=exhausted)
