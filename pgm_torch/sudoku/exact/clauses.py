"""Clause learning, for variants, and for the few puzzles on which plain search would take too long."""

from itertools import combinations
from math import inf
from typing import Any

import numpy as np

from pgm_torch.sudoku.geometry import Shape, unit_lists

_CONFLICTS_PER_BURST = 20_000


def _exactly_one_groups(variables: np.ndarray, shape: Shape) -> list[list[int]]:
    """Each cell has one digit, and each unit has each digit once. `variables` [N * N, N] is 0 if ruled out."""
    by_unit = variables[unit_lists(shape)].swapaxes(1, 2).reshape(-1, shape.size)
    return [[v for v in group if v] for group in np.concatenate([variables, by_unit]).tolist()]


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
    if not all(groups):
        return None, 0, False
    first, count, answer = None, 0, None
    with Glucose4() as solver:
        solver.append_formula(groups)
        exclusions = {pair for group in groups for pair in combinations(sorted(-v for v in group), 2)}
        solver.append_formula(sorted(exclusions))
        while count < limit and (answer := _satisfiable(solver, most_conflicts)):
            chosen = [literal for literal in solver.get_model() if literal > 0]
            if first is None:
                first = (np.isin(variables, chosen).argmax(1) + 1).astype(np.uint8).reshape(shape.size, -1)
            count += 1
            solver.add_clause([-literal for literal in chosen])
    return first, count, answer is None
