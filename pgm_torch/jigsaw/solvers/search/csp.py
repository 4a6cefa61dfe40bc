"""Constraint search, and Tybon's three ways with missing pieces. A step is one node of the search."""

import heapq
from collections.abc import Iterable, Iterator
from itertools import combinations, islice
from math import inf

import numpy as np

from pgm_torch.common.errors import InputError, check_choice, check_number
from pgm_torch.jigsaw.puzzle import STEPS, Problem, Result, Shape, beside
from pgm_torch.jigsaw.seams import DEFAULT_MEASURE, Measure, round_the_block
from pgm_torch.jigsaw.solvers.search.constraints import DEFAULT_SLACK, Budget, EdgeFit, edge_fit, variant_labels
from pgm_torch.kernels.cpu.jigsaw.csp import FINISHED, FOUND, Model, Search, resume

_GUESSES = 24
STRATEGIES = ("predict", "blank-first", "wildcard")
# Pictures get the tightest of these that admits a board.
_SLACKS = (1.0, 1.1, 1.3, 1.6, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0)
_ANYTHING_GOES = 1e6
_BURST = 32
# On pictures, bursts that one slack gets before the next is tried. Each pass over them quadruples it.
_FIRST_ALLOWANCE = 8
_ALLOWANCE_WITH_BLANKS_FIRST = 4096


def _sure_links(allowed: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """[4, V]: each side's neighbour where the two are each other's clear favourite and close a loop, else -1."""
    direction, first, second = np.unravel_index(np.flatnonzero(allowed), allowed.shape)
    values = np.tile(merit[direction, first, second], 2)
    sides = np.r_[direction, direction + 2], np.r_[first, second]
    best = np.full((4, merit.shape[1]), -np.inf)
    ties = np.zeros((4, merit.shape[1]), int)
    np.maximum.at(best, sides, values)
    leads = values == best[sides]
    np.add.at(ties, sides, leads)
    favourite = np.full_like(ties, -1)
    favourite[sides[0][leads], sides[1][leads]] = np.r_[second, first][leads]
    favourite[ties > 1] = -1
    mutual = favourite[np.arange(4)[:, None] ^ 2, favourite] == np.arange(merit.shape[1])
    links = np.where(mutual, favourite, -1)
    # Sides that face a hole or the border often favour each other, but seldom close a loop.
    return np.where([(round_the_block(links, side) == links[side]).any(0) for side in range(4)], links, -1)


def neighbourhood_counts(links: np.ndarray, longest: int) -> np.ndarray:
    """[4, V]: how many pieces line up from each side, counting to `longest`."""
    counts = np.zeros(links.shape, int)
    reached = links
    for _ in range(longest):
        counts += reached >= 0
        reached = np.where(reached >= 0, np.take_along_axis(links, reached, 1), -1)
    return counts


def _spread(links: list[list[tuple[float, int]]], anchor: int, place: Shape, shape: Shape, pieces: int) -> np.ndarray:
    """Lay pieces out from `anchor`, best link first and each once. `links` [V][4] hold (merit, variant)."""
    claims: dict[Shape, int] = {}
    used = set()
    queue = [(0.0, place, anchor)]
    while queue:
        _, (row, col), variant = heapq.heappop(queue)
        if (row, col) in claims or variant % pieces in used:
            continue
        claims[row, col] = variant
        used.add(variant % pieces)
        for (down, right), (merit, other) in zip(STEPS, links[variant]):
            if other >= 0 and 0 <= row + down < shape[0] and 0 <= col + right < shape[1]:
                heapq.heappush(queue, (-merit, (row + down, col + right), other))
    placement = np.full(shape, -1)
    placement[tuple(np.array(list(claims)).T)] = list(claims.values())
    return placement


def predict_slots(allowed: np.ndarray, merit: np.ndarray, shape: Shape, pieces: int) -> list[np.ndarray]:
    """A few likely placements, each with -1 in some places that should include every hole.

    A piece whose lines span the board both ways knows its place, and one whose lines fall short has a few
    to choose from. Its neighbours then know theirs, and the places that stay unclaimed may be empty.
    """
    links = _sure_links(allowed, merit)
    right, down, left, up = neighbourhood_counts(links, max(shape))
    spare_rows = shape[0] - up - down
    spare_cols = shape[1] - left - right
    anchors = np.flatnonzero((spare_rows > 0) & (spare_cols > 0) & (links >= 0).any(0))
    guesses = (
        (anchor, (int(up[anchor]) + row, int(left[anchor]) + col))
        for anchor in anchors[(spare_rows * spare_cols)[anchors].argsort(kind="stable")].tolist()
        for row, col in np.ndindex(spare_rows[anchor], spare_cols[anchor])
    )
    own = np.arange(links.shape[1])
    merits = np.stack([merit[d, own, links[d]] if d < 2 else merit[d - 2, links[d], own] for d in range(4)])
    by_variant = [list(zip(*pair)) for pair in zip(merits.T.tolist(), links.T.tolist())]
    placements = {}
    for anchor, place in islice(guesses, _GUESSES):
        placement = _spread(by_variant, anchor, place, shape, pieces)
        if (placement >= 0).sum() == pieces:
            return [placement]
        placements[placement.tobytes()] = placement
    most = max(((placement >= 0).sum() for placement in placements.values()), default=0)
    return [placement for placement in placements.values() if (placement >= 0).sum() == most]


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


def all_solutions(problem: Problem, measure: Measure, slack: float, border: int | None) -> Iterator[np.ndarray]:
    _check_border(problem, border)
    found = _Searcher(edge_fit(problem, measure), slack, border).bursts([_no_guess(problem)], Budget(inf, None))
    return (_as_placement(values, problem) for values in found if values is not None)


def solve(
    problem: Problem,
    *,
    measure: Measure = DEFAULT_MEASURE,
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
