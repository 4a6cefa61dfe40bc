"""Clause learning, for the few puzzles on which plain search would take too long."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, count
from typing import Any

import numpy as np

from pgm_torch.sudoku.cages import Cages

_CONFLICTS_PER_BURST = 20_000


def _exactly_one_groups(variables: np.ndarray, units: np.ndarray) -> np.ndarray:
    """[G, N]: each cell has one digit, and each unit has each digit once. `variables` [N * N, N] is 0 if ruled out."""
    by_unit = variables[units].swapaxes(1, 2).reshape(-1, units.shape[1])
    return np.concatenate([variables, by_unit])


def _clauses(groups: np.ndarray) -> list[Sequence[int]]:
    """At least one of each group, and no two. Two variables may share several groups, but get one clause."""
    first, second = (groups[:, members] for members in np.triu_indices(groups.shape[1], 1))
    low = np.minimum(first, second)
    high = np.maximum(first, second)
    base = groups.max() + 1
    pair_numbers = (high * base + low)[low > 0]
    high, low = np.divmod(np.unique(pair_numbers)[::-1], base)
    at_least_one = [[variable for variable in group if variable] for group in groups.tolist()]
    return [*at_least_one, *zip((-high).tolist(), (-low).tolist())]


def _sum_clauses(variables: list[list[int]], total: int, fresh: Iterator[int]) -> Iterator[list[int]]:
    """For the digits [A, N] of a cage's cells. A fresh variable says that the cells so far have some partial sum."""
    before = {0: next(fresh)}
    yield [before[0]]
    for digits in variables:
        after: dict[int, int] = defaultdict(lambda: next(fresh))
        for partial, reached in before.items():
            options = [(digit, variable) for digit, variable in enumerate(digits, 1) if variable]
            for digit, variable in options:
                yield [-reached, -variable, after[partial + digit]]
            yield [-reached, *(after[partial + digit] for digit, _ in options)]
        before = after
    yield from ([-reached] for partial, reached in before.items() if partial != total)


def _cage_clauses(variables: np.ndarray, cages: Cages) -> Iterator[list[int]]:
    fresh = count(int(variables.max()) + 1)
    for _, all_cells, sums in cages.by_length():
        for cells, total in zip(all_cells, sums.tolist()):
            for places in variables[cells].T.tolist():
                yield from ([-first, -second] for first, second in combinations(filter(None, places), 2))
            if total:
                yield from _sum_clauses(variables[cells].tolist(), total, fresh)


def _satisfiable(solver: Any) -> bool:
    """It works in short bursts, between which Ctrl-C can get through."""
    while True:
        solver.conf_budget(_CONFLICTS_PER_BURST)
        if (answer := solver.solve_limited(expect_interrupt=True)) is not None:
            return answer


def solve_clauses(
    masks: np.ndarray, units: np.ndarray, cages: Cages | None, limit: int
) -> tuple[np.ndarray | None, int]:
    """The first solution [N, N] of candidates `masks` [N * N] under units [U, N], and their number up to `limit`."""
    from pysat.solvers import Glucose4

    size = units.shape[1]
    possible = (masks[:, None] >> np.arange(size) & 1).astype(bool)
    variables = np.where(possible, possible.cumsum().reshape(possible.shape), 0)
    groups = _exactly_one_groups(variables, units)
    if not groups.any(1).all():
        return None, 0
    first, solutions = None, 0
    with Glucose4() as solver:
        for clause in (*_clauses(groups), *(_cage_clauses(variables, cages) if cages else ())):
            solver.add_clause(clause)
        while solutions < limit and _satisfiable(solver):
            chosen = [literal for literal in solver.get_model()[: variables.max()] if literal > 0]
            if first is None:
                digits = np.isin(variables, chosen).argmax(1) + 1
                first = digits.astype(np.uint8).reshape(size, -1)
            solutions += 1
            solver.add_clause([-literal for literal in chosen])
    return first, solutions
