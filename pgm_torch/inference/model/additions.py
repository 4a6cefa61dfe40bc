"""What each `add_` call leaves in a graph, and how additions of one kind become one group of factors.

A round of message passing costs as many torch calls as there are groups, so the fewer the better.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import add_rows_at, check_log_weights, to_numpy
from pgm_torch.inference.model.all_different import FORMS
from pgm_torch.inference.model.factors import Factors, PairwiseFactors, TableFactors
from pgm_torch.inference.model.weights import Weights

# An addition with more entries than this is worth torch calls of its own, and is not copied into a group.
_MOST_TO_COPY = 1 << 16

Shape = tuple[int, ...]


class AddedTables(NamedTuple):
    scopes: np.ndarray
    """[F, A]."""
    weights: Weights
    table_shape: Shape
    batch_shape: Shape
    is_matrix: bool
    """It came from `add_pairwise`."""

    @property
    def differs_by_example(self) -> bool:
        return prod(self.batch_shape) != 1


class AddedAllDifferent(NamedTuple):
    scopes: np.ndarray
    states: int
    messages: str


class AddedEvidence(NamedTuple):
    variables: np.ndarray
    """[K]."""
    weights: Weights
    """They can be viewed as [*batch_shape, K, states]."""
    batch_shape: Shape
    states: range


AddedFactors = AddedTables | AddedAllDifferent


def flat_batch(values: Tensor, axes: int, batch_shape: Shape) -> Tensor:
    """Values that have `axes` axes after a batch of their own, broadcast to the graph's batch: [B, ...]."""
    shape = values.shape[values.ndim - axes :]
    return values.expand(*batch_shape, *shape).reshape(prod(batch_shape), *shape)


def _kind(added: AddedFactors) -> Hashable:
    """Additions of one kind make one group."""
    if isinstance(added, AddedAllDifferent):
        return added.messages, added.scopes.shape[1], added.states
    is_small = len(added.scopes) * prod(added.table_shape) <= _MOST_TO_COPY
    if not added.is_matrix or added.differs_by_example:
        return ("tables", added.table_shape, added.differs_by_example) if is_small else id(added)
    if is_small and len(added.scopes) == 1:
        return "single pairs", added.table_shape
    return "shared matrix", id(added.weights.source)


def _tables_of(added: AddedTables, values: Tensor, batch_shape: Shape) -> Tensor:
    """[B, F, c1, ..., cA], with 1 for B or F where the examples or the factors share their tables."""
    if not added.differs_by_example:
        return values.reshape(1, -1, *added.table_shape)
    with_factor_axis = values.unsqueeze(-3) if added.is_matrix else values
    return flat_batch(with_factor_axis, 1 + len(added.table_shape), batch_shape)


def _stacked_tables(members: list[AddedTables], values: list[Tensor], batch_shape: Shape) -> Tensor:
    """As `_tables_of`, for all the members' factors."""
    shape = members[0].table_shape
    if all(len(added.scopes) == 1 and added.weights.shape == shape for added in members):
        return torch.stack(values)[None]  # Models are often built by thousands of calls with one table each.
    parts = [_tables_of(added, tables, batch_shape) for added, tables in zip(members, values)]
    if len(parts) == 1:
        return parts[0]
    return torch.cat([part.expand(-1, len(added.scopes), *shape) for added, part in zip(members, parts)], 1)


def _table_group(members: list[AddedTables], scopes: np.ndarray, values: list[Tensor], batch_shape: Shape) -> Factors:
    """The group gets a copy of the weights, so that its answers stay those of this run."""
    first = members[0]
    states = max(first.table_shape)
    is_one_matrix = all(added.weights.source is first.weights.source for added in members)
    if first.is_matrix and is_one_matrix and not first.differs_by_example:
        matrix = values[0].reshape(first.table_shape).clone()
        lowest, highest = to_numpy(torch.stack(matrix.detach().aminmax())).tolist()
        if not highest < inf:
            check_log_weights(matrix, first.weights.name)
        spread = inf if lowest == -inf else highest - lowest
        return PairwiseFactors(scopes, states, matrix, spread)
    tables = _stacked_tables(members, values, batch_shape)
    check_log_weights(tables, first.weights.name)
    batch_last = tables.movedim((0, 1), (-1, -2)).clone(memory_format=torch.contiguous_format)
    return TableFactors(scopes, states, batch_last)


def factor_groups(additions: list[AddedFactors], values: Mapping[Weights, Tensor], batch_shape: Shape) -> list[Factors]:
    """One group for each kind, in the order of first addition. `values` has what all the weights now hold."""
    by_kind: dict[Hashable, list] = defaultdict(list)
    for added in additions:
        by_kind[_kind(added)].append(added)
    groups: list[Factors] = []
    for members in by_kind.values():
        first = members[0]
        scopes = np.concatenate([added.scopes for added in members])
        if isinstance(first, AddedAllDifferent):
            groups.append(FORMS[first.messages](scopes, first.states))  # type: ignore[abstract]
        else:
            groups.append(_table_group(members, scopes, [values[added.weights] for added in members], batch_shape))
    return groups


def add_evidence_to(
    total: Tensor, additions: list[AddedEvidence], values: Mapping[Weights, Tensor], batch_shape: Shape
) -> None:
    """Add all evidence to log weights `total` [S, V, B], with one torch call for the additions of each shape."""
    by_shape = defaultdict(list)
    for added in additions:
        by_shape[added.batch_shape, added.states].append(added)
    for (own_batch, states), members in by_shape.items():
        parts = [values[added.weights].reshape(*own_batch, len(added.variables), len(states)) for added in members]
        weights = torch.cat(parts, -2) if len(parts) > 1 else parts[0]
        check_log_weights(weights, "log_weights")
        variables = torch.from_numpy(np.concatenate([added.variables for added in members])).to(total.device)
        by_variable = flat_batch(weights, 2, batch_shape).permute(1, 2, 0)
        add_rows_at(total[states.start : states.stop].transpose(0, 1), variables, by_variable)
