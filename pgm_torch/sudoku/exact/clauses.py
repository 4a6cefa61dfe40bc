"""Clause learning, for variants, and for the few puzzles on which plain search would take too long."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np

from pgm_torch.sudoku.geometry import Shape, unit_lists

_CONFLICTS_PER_BURST = 20_000


def _exactly_one_groups(variables: np.ndarray, shape: Shape) -> np.ndarray:
    """[G, N]: each cell has one digit, and each unit has each digit once. `variables` [N * N, N] is 0 if ruled out."""
    by_unit = variables[unit_lists(shape)].swapaxes(1, 2).reshape(-1, shape.size)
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


def _satisfiable(solver: Any, most_conflicts: int | None) -> bool | None:
    """None if the conflicts run out. It works in short bursts, between which Ctrl-C can get through."""
    while True:
        left = inf if most_conflicts is None else most_conflicts - solver.accum_stats()["conflicts"]
        solver.conf_budget(int(min(max(left, 1), _CONFLICTS_PER_BURST)))
        answer = solver.solve_limited(expect_interrupt=True)
        if answer is not None or left <= _CONFLICTS_PER_BURST:
            return answer


def solve_clauses(
    masks: np.ndarray, shape: Shape, limit: int, most_conflicts: int | None = None
) -> tuple[np.ndarray | None, int, bool]:
    """The first solution [N, N] of candidates `masks` [N * N], their number up to `limit`, and whether it gave up."""
    from pysat.solvers import Glucose4

    possible = (masks[:, None] >> np.arange(shape.size) & 1).astype(bool)
    variables = np.where(possible, possible.cumsum().reshape(possible.shape), 0)
    groups = _exactly_one_groups(variables, shape)
    if not groups.any(1).all():
        return None, 0, False
    first, count, answer = None, 0, None
    with Glucose4() as solver:
        for clause in _clauses(groups):
            solver.add_clause(clause)
        while count < limit and (answer := _satisfiable(solver, most_conflicts)):
            chosen = [literal for literal in solver.get_model() if literal > 0]
            if first is None:
                digits = np.isin(variables, chosen).argmax(1) + 1
                first = digits.astype(np.uint8).reshape(shape.size, -1)
            count += 1
            solver.add_clause([-literal for literal in chosen])
    return first, count, answer is None
