"""A graph on one device and in one type, ready for inference, from what was added to it."""

from functools import reduce
from itertools import pairwise
from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError
from pgm_torch.common.modes import is_differentiated
from pgm_torch.common.tensors import check_log_weights, to_numpy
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
from pgm_torch.inference.model.arguments import Held, Mask, Weights
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.model.names import IGNORED, Names
from pgm_torch.inference.retirement import select

_ENTRIES_AT_ONCE = 1 << 20
OBSERVED = "states"
"""The name of the weights that an observation leaves."""
# Variables with one number of states mostly come in a few runs, which are quicker to fill one by one.
_MOST_RUNS = 4


class Model(NamedTuple):
    groups: list[Factors]
    evidence: Tensor
    """Log weights [S, V, B]. An absent variable has weight 1 in its first state, and no other state."""
    present: Tensor | None
    """bool [V, B], if the graph has a mask."""
    batch_shape: tuple[int, ...]
    cardinalities: np.ndarray
    names: Names
    needs_gradient: bool

    def select(self, positions: Tensor | slice, evidence: Tensor | None = None) -> "Model":
        """The same for some elements of the batch, whose `evidence` may be at hand already."""
        evidence = select(self.evidence, positions) if evidence is None else evidence
        return self._replace(
            groups=[group.select(positions) for group in self.groups],
            evidence=evidence,
            present=None if self.present is None else select(self.present, positions),
            batch_shape=evidence.shape[2:],
        )

    def log_score(self, assignment: Tensor) -> Tensor:
        """The log of the product of all factors and evidence at states [V, B]: [B]."""
        score = self.evidence.gather(0, assignment[None]).sum((0, 1))
        for group in self.groups:
            values = group.log_values(group.states_in(assignment))
            if self.present is not None:
                values = values.masked_fill(group.dropped(self.present), 0)
            score = score + values.sum(0)
        return score

    def allows(self, assignment: Tensor) -> Tensor:
        """bool [B]: whether no factor forbids the states [V, B], which may be of any integer type."""
        broken = []
        for group in self.groups:
            by_factor = group.breaks(group.states_in(assignment))
            broken.append(by_factor if self.present is None else by_factor * ~group.dropped(self.present))
        return reduce(torch.logical_or, (each.amax(0) for each in broken or [torch.zeros_like(assignment)])) == 0


def score_assignment(model: Model, assignment: Tensor) -> Tensor:
    """`Model.log_score` of states [..., V] as a caller gives them: [...]."""
    count, rows = model.evidence.shape[1:]
    if assignment.is_floating_point() or assignment.shape[-1:] != (count,):
        raise InputError(
            f"assignment must be whole numbers [..., {count}]; got {assignment.dtype} {list(assignment.shape)}"
        )
    try:
        batch = np.broadcast_shapes(model.batch_shape, assignment.shape[:-1])
    except ValueError:
        raise InputError(
            f"assignment has batch shape {list(assignment.shape[:-1])}, which does not broadcast with the graph's, "
            f"{list(model.batch_shape)}"
        ) from None
    states = assignment.long().expand(*batch, count).reshape(-1, count).T
    if rows == 1:
        model = model._replace(evidence=model.evidence.expand(-1, -1, states.shape[1]))
    if rows in (1, states.shape[1]):
        return _checked_score(model, states).reshape(batch)
    examples = torch.arange(rows, device=states.device).view(model.batch_shape).expand(batch).flatten()
    at_once = max(rows, _ENTRIES_AT_ONCE // model.evidence[..., 0].numel())
    parts = zip(examples.split(at_once), states.split(at_once, 1))
    return torch.cat([_checked_score(model.select(chosen), own) for chosen, own in parts]).reshape(batch)


def _checked_score(model: Model, states: Tensor) -> Tensor:
    states = states if model.present is None else states * model.present
    on_host = to_numpy(states.T).T
    is_wrong = (on_host < 0) | (on_host >= model.cardinalities[:, None])
    if is_wrong.any():
        variable, example = np.argwhere(is_wrong)[0]
        raise InputError(
            f"variable {model.names.label(variable)} has states 0 to {model.cardinalities[variable] - 1}; "
            f"got {on_host[variable, example]}"
        )
    return model.log_score(states)


def is_forest(model: Model) -> bool:
    """Whether the graph of variables and factors has no loop."""
    # A factor joins its variables as a star from the first would.
    stars = [np.broadcast_arrays(group.scopes[:, :1], group.scopes[:, 1:]) for group in model.groups]
    count = len(model.cardinalities)
    links = sum(leaves.size for _, leaves in stars)
    if not 0 < links < count:
        return links == 0
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = tuple(np.concatenate([star[end].ravel() for star in stars]) for end in (0, 1))
    components, _ = connected_components(coo_array((np.ones(links), ends), (count, count)), directed=False)
    return links == count - components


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
