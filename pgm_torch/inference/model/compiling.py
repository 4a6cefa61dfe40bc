"""From what was added to a graph, as its weights now stand, to a model."""

from itertools import pairwise
from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import check_log_weights
from pgm_torch.common.transforms import is_differentiated
from pgm_torch.inference.model.additions import (
    AddedEvidence,
    AddedFactors,
    Shape,
    Values,
    add_evidence_to,
    factor_groups,
    flat_batch,
    held_by,
)
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.names import Names
from pgm_torch.inference.model.observations import IGNORED
from pgm_torch.inference.model.weights import Held, Mask, Weights

OBSERVED = "states"
"""The name of the weights that an observation leaves."""
# Variables with one number of states mostly come in a few runs, which are quicker to fill one by one.
_MOST_RUNS = 4


class Parts(NamedTuple):
    counts: np.ndarray
    names: Names
    factors: list[AddedFactors]
    evidence: list[AddedEvidence]
    masks: list[Mask]
    idle: tuple[Weights, ...]
    """Weights of no factor, such as the transitions of a chain of length 1. Their gradient is 0."""
    batch_shape: Shape


def _read_weights(parts: Parts, device: Device) -> tuple[dict[Held, Tensor], torch.dtype, torch.device]:
    """What all the graph's weights now hold, in the widest of their types, and on `device` or else their own."""
    values = {held: held.read() for added in (*parts.factors, *parts.evidence) for held in held_by(added)}
    has_doubles = any(tensor.dtype == torch.float64 for tensor in values.values())
    dtype = torch.float64 if has_doubles else torch.float32
    own_device = next((tensor.device for tensor in values.values() if not tensor.is_cpu), "cpu")
    target = resolve_device(device or own_device)
    for held, tensor in values.items():
        if tensor.dtype != dtype or tensor.device != target:
            values[held] = tensor.to(target, dtype)
    return values, dtype, target


def _read_masks(parts: Parts, device: torch.device) -> Tensor | None:
    """bool [V, B]."""
    present = None
    for mask in parts.masks:
        own = flat_batch(mask.read().to(device), 1, parts.batch_shape).T.clone(memory_format=torch.contiguous_format)
        present = own if present is None else present & own
    return present


def _is_one_whole_addition(parts: Parts, states: int) -> bool:
    """As are a tagger's scores, which then need only a copy."""
    if len(parts.evidence) != 1 or len(parts.evidence[0].states) != states or parts.counts.min() != states:
        return False
    return np.array_equal(parts.evidence[0].variables, np.arange(len(parts.counts)))


def _read_evidence(parts: Parts, values: Values, like: Tensor, states: int, batch_first: bool) -> Tensor:
    """[S, V, B], in the type and on the device of `like`."""
    counts, batch = parts.counts, prod(parts.batch_shape)
    if batch_first and _is_one_whole_addition(parts, states):
        added = parts.evidence[0]
        weights = flat_batch(
            values[added.weights].reshape(*added.batch_shape, len(counts), states), 2, parts.batch_shape
        )
        return weights.clone(memory_format=torch.contiguous_format).permute(2, 1, 0)
    if batch_first:
        evidence = like.new_zeros(batch, len(counts), states).permute(2, 1, 0)
    else:
        evidence = like.new_zeros(states, len(counts), batch)
    starts = [0, *np.flatnonzero(counts[1:] != counts[:-1])[: _MOST_RUNS + 1] + 1]
    if len(starts) > _MOST_RUNS:
        evidence.masked_fill_(torch.from_numpy(np.arange(states)[:, None] >= counts).to(like.device)[..., None], -inf)
    else:
        for start, stop in pairwise([*starts, len(counts)]):
            if counts[start] < states:
                evidence[counts[start] :, start:stop] = -inf
    add_evidence_to(evidence, parts.evidence, values, parts.batch_shape)
    return evidence


def _check_evidence(parts: Parts, values: Values, evidence: Tensor) -> None:
    try:
        check_log_weights(evidence, "log_weights")
    except InputError:
        wrong = [added.weights for added in parts.evidence if not (values[added.weights] < inf).all()]
        if all(weights.name == OBSERVED for weights in wrong):
            raise InputError(f"the state {IGNORED} is only for a variable that the graph's mask leaves out") from None
        raise


def compile_parts(parts: Parts, device: Device, for_chains: bool) -> Model:
    values, dtype, target = _read_weights(parts, device)
    counts, batch_shape = parts.counts, parts.batch_shape
    present = _read_masks(parts, target)
    groups = factor_groups(parts.factors, values, batch_shape, present)
    states = max([int(counts.max()), *(group.states for group in groups)])
    batch_first = for_chains and all(group.scopes.shape[1] <= 2 for group in groups)
    evidence = _read_evidence(parts, values, torch.empty(0, dtype=dtype, device=target), states, batch_first)
    if present is not None:
        first_state_only = (torch.arange(states, device=target) == 0).to(dtype).log()
        evidence = torch.where(
            present.T.contiguous().T if batch_first else present, evidence, first_state_only[:, None, None]
        )
    _check_evidence(parts, values, evidence)
    for idle in filter(is_differentiated, (weights.read() for weights in parts.idle)):
        evidence = evidence + idle.flatten()[:0].sum().to(evidence)
    needs_gradient = any(map(is_differentiated, [evidence, *values.values()]))
    return Model(groups, evidence, present, batch_shape, counts, parts.names, needs_gradient)
