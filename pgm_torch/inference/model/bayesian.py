"""Seeing a factor graph as a Bayesian network: one table of conditional probabilities for each variable."""

from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import ROUNDING_OF_PROBABILITIES
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.factors import TableFactors
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.inference.model.pairs import PairwiseFactors


class NotBayesian(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"the graph is not a Bayesian network: {reason}")


class Conditional(NamedTuple):
    """The probabilities of one variable's states, given those of its parents."""

    parents: tuple[int, ...]
    table: np.ndarray
    """float64 [*the parents' states, its own]. A row sums to 1, or to 0 for parents' states that never occur."""


def _tables_by_child(model: Model) -> dict[int, Conditional]:
    """The last variable of a scope is the child. The rows are not yet checked."""
    found: dict[int, Conditional] = {}
    for group in model.groups:
        factors = group.as_tables() if isinstance(group, PairwiseFactors) else group
        if not isinstance(factors, TableFactors):
            raise NotBayesian("it has an all-different, parity or sum factor")
        tables = to_numpy(factors.log_tables[..., 0].movedim(-1, 0).double().exp())
        for number, (*parents, child) in enumerate(factors.scopes.tolist()):
            if child in found:
                raise NotBayesian(
                    f"variable {model.names.label(child)} comes last in the scopes of two tables, and the last "
                    "variable of a scope is the one whose probabilities the table gives"
                )
            found[child] = Conditional(tuple(parents), tables[number if len(tables) > 1 else 0])
    return found


def _normalize_conditional(conditional: Conditional, name: str, rounding: float) -> Conditional:
    sums = conditional.table.sum(-1, keepdims=True)
    wrong = sums[(abs(sums - 1) > rounding) & (sums > 0)]
    if wrong.size or not sums.any():
        raise NotBayesian(
            f"the table of variable {name} must hold log probabilities that sum to 1 over its states, "
            f"along the last axis; got a sum of {wrong[0] if wrong.size else 0:.6g}"
        )
    return conditional._replace(table=conditional.table / np.where(sums > 0, sums, 1))


def conditionals_of(model: Model, rounding: float = ROUNDING_OF_PROBABILITIES) -> list[Conditional]:
    """One for each variable. Raises `NotBayesian` with the reason if the model is anything else.

    A variable with no table of its own may have its probabilities as evidence, as roots from a UAI file do.
    Rows that are within `rounding` of summing to 1 are normalised.
    """
    if model.present is not None:
        raise NotBayesian("it has a mask")
    if model.evidence.shape[2] != 1:
        raise NotBayesian(f"its evidence or its tables are a batch, of shape {list(model.batch_shape)}")
    by_child = _tables_by_child(model)
    evidence = to_numpy(model.evidence[..., 0].double())
    conditionals = []
    for variable, count in enumerate(model.cardinalities.tolist()):
        name = model.names.label(variable)
        weights = evidence[:count, variable]
        if variable in by_child and weights.any():
            raise NotBayesian(f"variable {name} is observed, or has evidence beside its table")
        if variable not in by_child and count > 1 and not weights.any():
            raise NotBayesian(f"variable {name} has no table of its own, which is one whose scope ends with it")
        conditional = by_child.get(variable) or Conditional((), np.exp(weights))
        conditionals.append(_normalize_conditional(conditional, name, rounding))
    try:
        parents_first(conditionals)
    except CycleError as error:
        raise NotBayesian(f"it has a cycle, {' -> '.join(map(model.names.label, error.args[1]))[:200]}") from None
    return conditionals


def parents_first(conditionals: list[Conditional]) -> list[int]:
    """All variables, each after its parents."""
    return list(TopologicalSorter({child: own.parents for child, own in enumerate(conditionals)}).static_order())


def check_bayesian(graph: FactorGraph) -> None:
    conditionals_of(compile_graph(graph))
