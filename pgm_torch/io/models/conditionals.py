"""Telling in which order a `BAYES` file lists its tables, from the fact that each row of one sums to 1."""

import warnings
from typing import NamedTuple

import numpy as np

from pgm_torch.common.limits import ROUNDING_OF_PROBABILITIES
from pgm_torch.io.streams import PathLike

# The order that fits within the tightest of these wins, since nearly uniform tables fit both orders loosely.
_TOLERANCES = (1e-6, 1e-3, ROUNDING_OF_PROBABILITIES)


class Factor(NamedTuple):
    scope: list[int]
    """In a Bayesian network, the parents and then their child."""
    table: np.ndarray
    """With an axis for each variable of the scope."""


def _row_error(factor: Factor) -> float:
    """How far the worst row is from summing to 1. A row of zeros stands for parents' states that never occur."""
    sums = factor.table.sum(-1)
    return float(abs(sums[sums > 0] - 1).max(initial=0))


def _with_first_fastest(factor: Factor) -> Factor:
    """The same entries, taken in the order in which the scope's first variable varies fastest."""
    return Factor(factor.scope, factor.table.reshape(factor.table.shape[::-1]).T)


def in_their_order(factors: list[Factor], path: PathLike) -> list[Factor]:
    """`factors` as the standard order gave them, unless their rows sum to 1 only in the reverse order."""
    reverse = [_with_first_fastest(factor) for factor in factors]
    errors = [_row_error(factor) for factor in factors]
    reverse_errors = [_row_error(factor) for factor in reverse]
    # A file that lists each child first has such sums too, but its tables are in the standard order.
    children = [factor.scope[-1] for factor in factors]
    lists_children_last = len(set(children)) == len(children)
    for tolerance in _TOLERANCES:
        if max(errors, default=0) <= tolerance:
            return factors
        if lists_children_last and max(reverse_errors) <= tolerance:
            warnings.warn(
                f"{path}: the rows of this BAYES file sum to 1 only if each scope's first variable varies fastest, "
                "as pgmpy writes them, so it is read in that order",
                stacklevel=2,
            )
            return reverse
    warnings.warn(
        f"{path}: this file says BAYES, but the rows of its table for variable {children[np.argmax(errors)]} do not "
        "sum to 1, and the reverse order fits no better. Its tables are read as plain weights, with each scope's "
        "last variable varying fastest",
        stacklevel=2,
    )
    return factors
