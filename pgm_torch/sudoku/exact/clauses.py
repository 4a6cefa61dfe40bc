"""Clause learning, for the few puzzles on which plain search would take too long."""

from itertools import combinations
from typing import Any

import numpy as np
import torch

from pgm_torch.sudoku.geometry import Box, units


def _exactly_one_groups(variables: np.ndarray, box: Box) -> list[list[int]]:
    """Each cell has one digit, and each unit has each digit once. `variables` [N * N, N] is 0 if ruled out."""
    by_unit = variables[units(box, torch.device("cpu")).numpy()].swapaxes(2, 3).reshape(-1, box.size)
    return [[v for v in group if v] for group in np.concatenate([variables, by_unit]).tolist()]


def _satisfiable(solver: Any) -> bool:
    """Solve in short bursts, between which Ctrl-C can get through."""
    answer = None
    while answer is None:
        solver.conf_budget(20_000)
        answer = solver.solve_limited(expect_interrupt=True)
    return answer


def solve_clauses(masks: np.ndarray, box: Box, limit: int) -> tuple[np.ndarray | None, int]:
    """The first solution [N, N] of candidates `masks` [N * N], and their number, up to `limit`."""
    from pysat.solvers import Glucose4

    possible = (masks[:, None] >> np.arange(box.size) & 1).astype(bool)
    variables = np.where(possible, possible.cumsum().reshape(possible.shape), 0)
    groups = _exactly_one_groups(variables, box)
    if not all(groups):
        return None, 0
    first, count = None, 0
    with Glucose4() as solver:
        solver.append_formula(groups)
        exclusions = {pair for group in groups for pair in combinations(sorted(-v for v in group), 2)}
        solver.append_formula(sorted(exclusions))
        while count < limit and _satisfiable(solver):
            chosen = [literal for literal in solver.get_model() if literal > 0]
            if first is None:
                first = (np.isin(variables, chosen).argmax(1) + 1).astype(np.uint8).reshape(box.size, -1)
            count += 1
            solver.add_clause([-literal for literal in chosen])
    return first, count
