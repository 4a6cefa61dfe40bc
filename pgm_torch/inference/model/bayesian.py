"""Seeing a factor graph as a Bayesian network: one table of conditional probabilities for each variable."""

from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import ROUNDING_OF_PROBABILITIES
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.model.additions import AddedTables
from pgm_torch.inference.model.compiled import Model, Parts
from pgm_torch.inference.model.factors import TableFactors
from pgm_torch.inference.model.pairs import PairwiseFactors


class NotBayesian(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"the graph is not a Bayesian network: {reason}")


class Conditional(NamedTuple):
    """The probabilities of one variable's states, given those of its parents."""

    parents: tuple[int, ...]
    table: np.ndarray
    """float64 [*the parents' states, its own]. A row sums to 1, or to 0 for parents' states that never occur."""


class Family(NamedTuple):
    """Variables whose tables have one shape."""

    scopes: np.ndarray
    """[F, A]: the parents of each, and then itself."""
    tables: np.ndarray
    """float64 [F, ...], or [1, ...] if they share one. Each is as in `Conditional`."""


def _check_one_table_each(model: Model, families: list[Family]) -> np.ndarray:
    """Returns bool [V]: which variables have a table."""
    children = np.concatenate([np.zeros(0, int), *(family.scopes[:, -1] for family in families)])
    counts = np.bincount(children, minlength=len(model.cardinalities))
    if counts.max() > 1:
        raise NotBayesian(
            f"variable {model.names.label(int((counts > 1).argmax()))} comes last in the scopes of two tables, and "
            "the last variable of a scope is the one whose probabilities the table gives"
        )
    return counts > 0


def _families_in_evidence(model: Model, has_table: np.ndarray) -> list[Family]:
    evidence, counts = to_numpy(model.evidence[..., 0]), model.cardinalities
    has_evidence = ((evidence != 0) & (np.arange(len(evidence))[:, None] < counts)).any(0)
    for is_wrong, fault in (
        (has_table & has_evidence, "is observed, or has evidence beside its table"),
        (~has_table & ~has_evidence & (counts > 1), "has no table of its own, which is one whose scope ends with it"),
    ):
        if is_wrong.any():
            raise NotBayesian(f"variable {model.names.label(int(is_wrong.argmax()))} {fault}")
    roots = [np.flatnonzero(~has_table & (counts == count)) for count in np.unique(counts[~has_table])]
    return [Family(own[:, None], np.exp(evidence[: counts[own[0]], own].T.astype(float))) for own in roots]


def _normalized(model: Model, family: Family, rounding: float) -> Family:
    sums = family.tables.sum(-1, keepdims=True)
    by_table = sums.reshape(len(sums), -1)
    is_wrong = ((abs(by_table - 1) > rounding) & (by_table > 0)) | ~by_table.any(1, keepdims=True)
    if is_wrong.any():
        table, row = np.argwhere(is_wrong)[0]
        raise NotBayesian(
            f"the table of variable {model.names.label(family.scopes[table, -1])} must hold log probabilities that "
            f"sum to 1 over its states, along the last axis; got a sum of {by_table[table, row]:.6g}"
        )
    return family._replace(tables=family.tables / np.where(sums > 0, sums, 1))


def parents_first(families: list[Family]) -> list[int]:
    """All variables, each after its parents."""
    scopes = sorted((scope for family in families for scope in family.scopes.tolist()), key=lambda scope: scope[-1])
    return list(TopologicalSorter({child: parents for *parents, child in scopes}).static_order())


def families_of(model: Model, rounding: float = ROUNDING_OF_PROBABILITIES) -> list[Family]:
    """Each variable is in one. Raises `NotBayesian` with the reason if the model is anything else.

    A variable with no table of its own may have its probabilities as evidence, as roots from a UAI file do.
    Rows that are within `rounding` of summing to 1 are normalised.
    """
    if model.present is not None:
        raise NotBayesian("it has a mask")
    if model.evidence.shape[2] != 1:
        raise NotBayesian(f"its evidence or its tables are a batch, of shape {list(model.batch_shape)}")
    families = []
    for group in model.groups:
        factors = group.as_tables() if isinstance(group, PairwiseFactors) else group
        if not isinstance(factors, TableFactors):
            raise NotBayesian("it has an all-different, parity or sum factor")
        families.append(Family(factors.scopes, to_numpy(factors.log_tables[..., 0].movedim(-1, 0).double().exp())))
    families += _families_in_evidence(model, _check_one_table_each(model, families))
    families = [_normalized(model, family, rounding) for family in families]
    if not all((family.scopes[:, :-1] < family.scopes[:, -1:]).all() for family in families):
        try:
            parents_first(families)
        except CycleError as error:
            raise NotBayesian(f"it has a cycle, {' -> '.join(map(model.names.label, error.args[1]))[:200]}") from None
    return families


def conditionals_of(families: list[Family]) -> list[Conditional]:
    """One for each variable."""
    by_child = {
        child: Conditional(tuple(parents), tables[number % len(tables)])
        for scopes, tables in families
        for number, (*parents, child) in enumerate(scopes.tolist())
    }
    return [by_child[child] for child in range(len(by_child))]


def sharing_labels(parts: Parts) -> np.ndarray:
    """For a Bayesian network, [V]: variables have one label if they were given one table, and -1 if they have none."""
    labels = np.full(len(parts.counts), -1)
    by_origin: dict[int, tuple[int, Tensor]] = {}
    for added in parts.factors:
        assert isinstance(added, AddedTables)
        children, tables = added.scopes[:, -1], added.weights.read()
        by_factor = tables.reshape(-1, *added.table_shape)
        if added.pair_weights or (len(by_factor) > 1 and by_factor.stride(0)):
            labels[children] = children
            continue
        # An array is copied when it is added, and may hold other values the next time.
        label, earlier = by_origin.setdefault(id(added.weights.origin), (children[0], tables))
        labels[children] = label if earlier is tables or earlier.equal(tables) else children[0]
    return labels
