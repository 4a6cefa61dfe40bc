"""Constraint search, and Tybon's three ways with missing pieces. A step is one node of the search."""

from collections.abc import Iterable, Iterator
from itertools import combinations, islice
from math import inf

import numpy as np

from pgm_torch.common.errors import InputError, check_choice, check_number
from pgm_torch.jigsaw.puzzle import Problem, Result, beside
from pgm_torch.jigsaw.seams import DEFAULT_MEASURE
from pgm_torch.jigsaw.solvers.search.budget import Budget
from pgm_torch.jigsaw.solvers.search.constraints import DEFAULT_SLACK, EdgeFit, edge_fit, variant_labels
from pgm_torch.jigsaw.solvers.search.holes import predict_slots
from pgm_torch.kernels.cpu.jigsaw.csp import FINISHED, FOUND, Model, Search, resume

STRATEGIES = ("predict", "blank-first", "wildcard")
# Pictures get the tightest of these that admits a board.
_SLACKS = (1.0, 1.1, 1.3, 1.6, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0)
_ANYTHING_GOES = 1e6
_BURST = 32
# On pictures, bursts that one slack gets before the next is tried. Each pass over them quadruples it.
_FIRST_ALLOWANCE = 8
_ALLOWANCE_WITH_BLANKS_FIRST = 4096


def _bits(flags: np.ndarray) -> np.ndarray:
    """bool [..., n] as uint64 [..., words]."""
    padded = np.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % 64)])
    return np.ascontiguousarray(np.packbits(padded, axis=-1, bitorder="little")).view("<u8")


class _Searcher:
    def __init__(self, fit: EdgeFit, slack: float, border: int | None) -> None:
        problem = fit.problem
        assert problem.shape is not None
        slots = np.arange(problem.shape[0] * problem.shape[1]).reshape(problem.shape)
        allowed = fit.allowed(slack)
        neighbours = np.stack([beside(slots, direction).ravel() for direction in range(4)], 1)
        both_ways = np.concatenate([allowed, allowed.swapaxes(1, 2)])
        supports = _bits(np.pad(both_ways, ((0, 0), (0, 1), (0, 1)), constant_values=True))
        self._model = Model(supports, neighbours, fit.merit, problem.count)
        self._fits_slot = np.ones((slots.size, allowed.shape[1]), bool)
        if border is not None:
            self._fits_slot = ((variant_labels(problem) == border) == (neighbours < 0)[:, None]).all(2)
        self.fullest = np.full(slots.size, -1)

    def bursts(self, guesses: Iterable[np.ndarray], budget: Budget) -> Iterator[np.ndarray | None]:
        """After each burst of search, a solution [slots] or None. It ends when there are no more.

        Each guess [slots] in turn fixes some slots to a variant or the blank, and leaves -1 in the rest.
        """
        slots = len(self.fullest)
        values_and_blank = np.arange(self._fits_slot.shape[1] + 1)
        possible = np.c_[self._fits_slot, np.full(slots, slots > self._model.pieces)]
        for guess in guesses:
            start = _bits(possible & ((guess[:, None] < 0) | (guess[:, None] == values_and_blank)))
            levels = (len(start) + 1, len(start))
            domains = np.empty((*levels, start.shape[1]), np.uint64)
            values = np.empty(levels, np.int64)
            domains[0] = start
            values[0] = -1
            search = Search(domains, values, np.ones(levels, bool), self.fullest, np.zeros(2, np.int64))
            outcome = None
            while outcome != FINISHED:
                granted = budget.take(_BURST)
                outcome = resume(self._model, search, granted)
                budget.refund(granted - min(granted, search.position[1]))
                if outcome != FINISHED or guess.max() >= 0:
                    yield self.fullest.copy() if outcome == FOUND else None


def _no_guess(problem: Problem) -> np.ndarray:
    return np.full(problem.shape or 0, -1).ravel()


def _blanks_first(problem: Problem, blank: int) -> Iterator[np.ndarray]:
    slots = len(_no_guess(problem))
    for holes in combinations(range(slots), slots - problem.count):
        yield np.where(np.isin(np.arange(slots), holes), blank, -1)


def _as_placement(values: np.ndarray, problem: Problem) -> np.ndarray:
    """A board from slots' values, with any pieces that they leave out put where there is room."""
    blank = problem.count * (4 if problem.rotations else 1)
    placement = np.where(values == blank, -1, values)
    unplaced = np.setdiff1d(np.arange(problem.count), placement[placement >= 0] % problem.count)
    placement[np.flatnonzero(values < 0)[: len(unplaced)]] = unplaced
    return placement.reshape(problem.shape or -1)


def _check_border(problem: Problem, border: int | None) -> None:
    if border is not None and (problem.pieces.ndim != 2 or not isinstance(border, int)):
        raise InputError(f"border is a whole-number label, for pieces given as edge labels [P, 4]; got {border!r}")


def all_solutions(problem: Problem, measure: str, slack: float, border: int | None) -> Iterator[np.ndarray]:
    _check_border(problem, border)
    found = _Searcher(edge_fit(problem, measure), slack, border).bursts([_no_guess(problem)], Budget(inf, None))
    return (_as_placement(values, problem) for values in found if values is not None)


def solve(
    problem: Problem,
    *,
    measure: str = DEFAULT_MEASURE,
    slack: float | None = None,
    seconds: float | None = None,
    steps: int | None = None,
    holes: str = "predict",
    border: int | None = None,
) -> Result:
    check_choice("holes", holes, STRATEGIES)
    if slack is not None:
        check_number("slack", slack, 1)
    _check_border(problem, border)
    fit = edge_fit(problem, measure)
    budget = Budget(seconds, steps)
    slacks = list(_SLACKS)
    if slack is not None:
        slacks = [slack]
    elif fit.is_labelled:
        slacks = slacks[:1]
    searchers: dict[float, _Searcher] = {}

    def search(level: float, guesses: Iterable[np.ndarray]) -> Iterator[np.ndarray | None]:
        if level not in searchers:
            searchers[level] = _Searcher(fit, level, border)
        yield from searchers[level].bursts(guesses, budget)

    # Open searches take turns: the tightest first, and the predicted ones before the full ones.
    if holes == "blank-first":
        searches = [search(level, _blanks_first(problem, fit.merit.shape[1])) for level in slacks]
    else:
        searches = [search(level, [_no_guess(problem)]) for level in slacks]
    predicted = []
    if holes == "predict":
        assert problem.shape is not None
        predicted = predict_slots(fit.allowed(min(slacks[-1], DEFAULT_SLACK)), fit.merit, problem.shape, problem.count)
        searches = [search(level, map(np.ravel, predicted)) for level in slacks if predicted] + searches

    allowance = _ALLOWANCE_WITH_BLANKS_FIRST if holes == "blank-first" else _FIRST_ALLOWANCE
    values, exhausted = _take_turns(searches, budget, allowance)
    satisfied = values is not None
    if values is None and predicted and not fit.is_labelled:
        # No board keeps every constraint, but the prediction with its gaps filled by merit is a good one.
        filled = _Searcher(fit, _ANYTHING_GOES, None).bursts([predicted[0].ravel()], Budget(inf, None))
        values = next((answer for answer in filled if answer is not None), None)
    if values is None:
        values = max((searcher.fullest for searcher in searchers.values()), key=lambda board: (board >= 0).sum())
    return Result((problem.board(_as_placement(values, problem)),), satisfied=satisfied, exhausted=exhausted)


def _take_turns(
    searches: list[Iterator[np.ndarray | None]], budget: Budget, allowance: int
) -> tuple[np.ndarray | None, bool]:
    """The first solution that any search finds, if any, and whether the budget ran out."""
    while searches:
        for running in list(searches):
            used = 0
            for values in islice(running, allowance):
                used += 1
                if values is not None or budget.is_spent:
                    return values, values is None
            if used < allowance:
                searches.remove(running)
        allowance *= 4
    return None, False
