"""The do-operator: a variable of a Bayesian network loses its table, and gets one that allows a single state."""

from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import ROUNDING_OF_PROBABILITIES
from pgm_torch.inference.model.additions import AddedEvidence, AddedTables, Shape
from pgm_torch.inference.model.ancestors import distances_from_one
from pgm_torch.inference.model.arguments import Weights
from pgm_torch.inference.model.bayesian import NotBayesian, families_of
from pgm_torch.inference.model.compiled import OBSERVED, Parts, compile_parts
from pgm_torch.inference.model.names import NOT_OBSERVED, Observations, indicator_logs


class _Selection(Weights):
    """Some factors' share of the weights of one call, which goes on following the caller's tensor."""

    def __init__(self, whole: Weights, view: Shape, axis: int, kept: np.ndarray) -> None:
        self._whole, self._view, self._axis, self._kept = whole, view, axis, torch.from_numpy(np.flatnonzero(kept))
        self.name, self.origin = whole.name, self
        self.source: Any = self
        self.shape = tuple(self.read().shape)

    def read(self) -> Tensor:
        values = self._whole.read().reshape(self._view)
        return values.index_select(self._axis, self._kept.to(values.device))


def _of_factors(weights: Weights, axis: int, kept: np.ndarray) -> Weights:
    """Weights whose factors lie along a negative `axis`, unless they all share them."""
    is_shared = len(weights.shape) < -axis or weights.shape[axis] == 1
    return weights if is_shared or kept.all() else _Selection(weights, weights.shape, axis, kept)


def _some_tables(added: AddedTables, kept: np.ndarray) -> AddedTables:
    return added._replace(
        scopes=added.scopes[kept],
        weights=added.weights if added.is_matrix else _of_factors(added.weights, -1 - len(added.table_shape), kept),
        pair_weights=added.pair_weights and _of_factors(added.pair_weights, -1, kept),
    )


def _without_evidence_on(variables: np.ndarray, added: AddedEvidence) -> AddedEvidence:
    kept = ~np.isin(added.variables, variables)
    if kept.all():
        return added
    view = *added.batch_shape, len(kept), len(added.states)
    return added._replace(variables=added.variables[kept], weights=_Selection(added.weights, view, -2, kept))


def _check_network(parts: Parts, children: np.ndarray) -> None:
    """Evidence is no part of the network, except as the probabilities of a variable that has no table."""
    priors = [_without_evidence_on(children, added) for added in parts.evidence if added.weights.name != OBSERVED]
    with torch.no_grad():
        model = compile_parts(parts._replace(evidence=priors), None, for_chains=False)
    if prod(parts.batch_shape):
        families_of(model.select(slice(0, 1)))
    if any(distances_from_one(group)[1].max() > ROUNDING_OF_PROBABILITIES for group in model.groups):
        raise NotBayesian("some example's tables do not hold log probabilities that sum to 1 along the last axis")


def intervened(parts: Parts, settings: Observations) -> Parts:
    """Its batch is still that of `parts`, to which the caller must add that of the `settings`."""
    tables = [added for added in parts.factors if isinstance(added, AddedTables)]
    children = np.concatenate([np.zeros(0, int), *(added.scopes[:, -1] for added in tables)])
    _check_network(parts, children)
    is_unset = (settings.states == NOT_OBSERVED).reshape(prod(settings.states.shape[:-1]), len(settings.variables))
    if (is_mixed := is_unset.any(0) & ~is_unset.all(0)).any():
        label = parts.names.label(settings.variables[is_mixed.argmax()])
        raise InputError(f"variable {label} must be set in every example of the batch, or in none")
    variables, states = settings.variables[~is_unset.any(0)], settings.states[..., ~is_unset.any(0)]
    if len(set(variables)) < len(variables):
        raise InputError("a variable is set twice")

    are_kept = [~np.isin(added.scopes[:, -1], variables) for added in tables]
    factors: list[Any] = [_some_tables(added, kept) for added, kept in zip(tables, are_kept) if kept.any()]
    cut_off = [added.weights for added, kept in zip(tables, are_kept) if not kept.any()]
    roots = np.setdiff1d(variables, children)
    evidence = [
        added if added.weights.name == OBSERVED else _without_evidence_on(roots, added) for added in parts.evidence
    ]
    # The graph keeps its type and its device, even if it loses all its own tables.
    like = next((weights.read() for weights in cut_off), torch.zeros(()))
    for variable, own in zip(variables.tolist(), np.moveaxis(states, -1, 0)):
        count = int(parts.counts[variable])
        logs = torch.from_numpy(indicator_logs(own[..., None], count)).to(like)
        factors.append(AddedTables(np.array([[variable]]), Weights(logs, "states"), (count,), own.shape, False))
    return parts._replace(factors=factors, evidence=evidence, idle=(*parts.idle, *cut_off))
