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

from pgm_torch.common.tensors import check_log_weights
from pgm_torch.inference.model.all_different import FORMS
from pgm_torch.inference.model.factors import Factors, PairwiseFactors, TableFactors
from pgm_torch.inference.model.weights import Weights

# An addition with more entries than this is worth torch calls of its own, and is not copied into a group.
_MOST_TO_COPY = 1 << 16


class AddedTables(NamedTuple):
    scopes: np.ndarray
    """[F, A]."""
    weights: Weights
    table_shape: tuple[int, ...]
    is_matrix: bool
    """It came from `add_pairwise`."""


class AddedAllDifferent(NamedTuple):
    scopes: np.ndarray
    states: int
    messages: str


class AddedEvidence(NamedTuple):
    variables: np.ndarray
    """[K]."""
    weights: Weights
    """[..., K, S]."""


AddedFactors = AddedTables | AddedAllDifferent


def _kind(added: AddedFactors) -> Hashable:
    """Additions of one kind make one group."""
    if isinstance(added, AddedAllDifferent):
        return added.messages, added.scopes.shape[1], added.states
    is_small = len(added.scopes) * prod(added.table_shape) <= _MOST_TO_COPY
    if not added.is_matrix:
        return ("tables", added.table_shape) if is_small else id(added)
    if is_small and len(added.scopes) == 1:
        return "single pairs", added.table_shape
    return "shared matrix", id(added.weights.source)


def _stacked_tables(members: list[AddedTables], values: list[Tensor]) -> Tensor:
    """[F, c1, ..., cA]; or with 1 for F, if there is one addition and its factors share a table."""
    shape = members[0].table_shape
    if len(members) == 1:
        return values[0].reshape(-1, *shape)
    if all(len(added.scopes) == 1 and added.weights.shape == shape for added in members):
        return torch.stack(values)  # Models are often built by thousands of calls with one table each.
    return torch.cat([table.expand(len(added.scopes), *shape) for added, table in zip(members, values)])


def _table_group(members: list[AddedTables], scopes: np.ndarray, values: list[Tensor]) -> Factors:
    first = members[0]
    states = max(first.table_shape)
    if first.is_matrix and all(added.weights.source is first.weights.source for added in members):
        matrix = values[0]
        lowest, highest = torch.stack(matrix.detach().aminmax()).tolist()
        if not highest < inf:
            check_log_weights(matrix, first.weights.name)
        spread = inf if lowest == -inf else highest - lowest
        return PairwiseFactors(scopes, states, matrix, spread)
    tables = _stacked_tables(members, values)
    check_log_weights(tables, first.weights.name)
    return TableFactors(scopes, states, tables.movedim(0, -1)[..., None].contiguous())


def factor_groups(additions: list[AddedFactors], values: Mapping[Weights, Tensor]) -> list[Factors]:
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
            groups.append(_table_group(members, scopes, [values[added.weights] for added in members]))
    return groups


def add_evidence_to(
    total: Tensor, batch_shape: tuple[int, ...], additions: list[AddedEvidence], values: Mapping[Weights, Tensor]
) -> None:
    """Add all evidence to log weights `total` [S, V, B], with one torch call for the additions of each shape."""
    by_shape = defaultdict(list)
    for added in additions:
        shape = added.weights.shape
        by_shape[shape[:-2], shape[-1]].append(added)
    for members in by_shape.values():
        parts = [torch.atleast_2d(values[added.weights]) for added in members]
        weights = torch.cat(parts, -2) if len(parts) > 1 else parts[0]
        check_log_weights(weights, "log_weights")
        flat = weights.expand(*batch_shape, -1, -1).reshape(prod(batch_shape), *weights.shape[-2:])
        variables = torch.from_numpy(np.concatenate([added.variables for added in members]))
        total[: weights.shape[-1]].index_add_(1, variables.to(total.device), flat.permute(2, 1, 0))
