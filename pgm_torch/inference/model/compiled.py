"""A graph on one device and in one type, ready for inference."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.model.names import Names
from pgm_torch.inference.retirement import select

_ENTRIES_AT_ONCE = 1 << 20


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
