"""The part of a Bayesian network that a question needs: the ancestors of what is asked, and of the evidence.

Any other variable is *barren*: its table sums to 1 whatever its parents are, so it can go, and then its parents may.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch.common.limits import ROUNDING_OF_PROBABILITIES
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.factors import Factors, TableFactors
from pgm_torch.inference.model.names import Names
from pgm_torch.inference.model.pairs import PairwiseFactors

# Where some tables are plainly no probabilities, the others must sum to 1 within the error of float32.
_ROUNDING_OF_FLOATS = 1e-6


def distances_from_one(group: Factors) -> np.ndarray:
    """[2, F]: how far each table's rows are from summing to 1, at worst.

    The second leaves out rows of zeros, which a network may have for parents' states that never occur.
    """
    tables = group.as_tables() if isinstance(group, PairwiseFactors) else group
    if not isinstance(tables, TableFactors):
        return np.full((2, len(group.scopes)), inf)
    sums = np.moveaxis(to_numpy(tables.log_tables.detach().exp()).sum(-3), -2, 0)
    gaps = abs(sums - 1)
    worst = np.stack([gaps, np.where(sums > 0, gaps, 0)]).max(tuple(range(2, 1 + sums.ndim)), initial=0)
    return np.broadcast_to(worst, (2, len(group.scopes)))


def has_evidence(model: Model) -> np.ndarray:
    """bool [V, B]."""
    states = torch.arange(len(model.evidence), device=model.evidence.device)[:, None]
    are_own = states < torch.from_numpy(model.cardinalities).to(states.device)
    return to_numpy((model.evidence.detach() != 0).logical_and_(are_own[..., None]).any(0))


class Part(NamedTuple):
    model: Model
    numbers: np.ndarray
    """[V]: what each variable of the whole model is called in the part, if it is there."""


class Ancestry:
    """Which of a model's tables can go once no other factor has their last variable."""

    def __init__(self, model: Model) -> None:
        groups = model.groups
        distances = list(map(distances_from_one, groups))
        is_network = all(each[1].max() <= ROUNDING_OF_PROBABILITIES for each in distances)
        rounding = ROUNDING_OF_PROBABILITIES if is_network else _ROUNDING_OF_FLOATS
        self._uses = np.zeros(len(model.cardinalities), int)
        self._scope_of: dict[int, list[int]] = {}
        for group, (distance, _) in zip(groups, distances):
            self._uses += np.bincount(group.scopes.ravel(), minlength=len(self._uses))
            if model.present is None:  # A table that a mask drops no longer sums to 1.
                conditionals = group.scopes[distance <= rounding]
                self._scope_of |= {scope[-1]: scope for scope in conditionals.tolist()}

    def needed(self, is_wanted: np.ndarray) -> np.ndarray:
        """bool [V], from the same for the variables that are asked about or have evidence."""
        uses = (self._uses + is_wanted).tolist()
        waiting = list(self._scope_of)
        is_needed = np.ones(len(uses), bool)
        while waiting:
            child = waiting.pop()
            if uses[child] == 1 and child in self._scope_of:
                is_needed[child] = False
                for variable in self._scope_of[child]:
                    uses[variable] -= 1
                waiting += self._scope_of[child]
        return is_needed


def part_of(model: Model, is_needed: np.ndarray) -> Part:
    """Without the other variables, and without their tables."""
    numbers = is_needed.cumsum() - 1
    if is_needed.all():
        return Part(model, numbers)
    groups = []
    for group in model.groups:
        if len(kept := np.flatnonzero(is_needed[group.scopes].all(1))):
            groups.append(replace(group.subset(kept), scopes=numbers[group.scopes[kept]]))
    counts = model.cardinalities[is_needed]
    states = max([counts.max(), *(group.states for group in groups)])
    chosen = torch.from_numpy(np.flatnonzero(is_needed)).to(model.evidence.device)
    evidence = model.evidence[:states].index_select(1, chosen)
    return Part(model._replace(groups=groups, evidence=evidence, cardinalities=counts, names=Names()), numbers)
