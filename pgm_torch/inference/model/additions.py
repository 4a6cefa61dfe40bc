"""What each `add_` call leaves in a graph, and how additions of one kind become one group of factors.

A round of message passing costs as many torch calls as there are groups, so the fewer the better.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.modes import is_differentiated
from pgm_torch.common.tensors import add_rows_at, check_finite, check_log_weights, to_numpy
from pgm_torch.inference.model.all_different import FORMS
from pgm_torch.inference.model.arguments import Held, Mask, Weights
from pgm_torch.inference.model.factors import Factors, TableFactors
from pgm_torch.inference.model.pairs import Matrix, PairwiseFactors, weighted
from pgm_torch.inference.model.totals import ParityFactors, SumFactors, without_constant_tail

# An addition with more entries than this is worth torch calls of its own, and is not copied into a group.
_MOST_TO_COPY = 1 << 16
# A smaller matrix costs too little, even with all its entries, to repay a second group.
_FEWEST_STATES_TO_SPLIT = 16

Shape = tuple[int, ...]


class AddedTables(NamedTuple):
    scopes: np.ndarray
    """[F, A]."""
    weights: Weights
    table_shape: Shape
    batch_shape: Shape
    is_matrix: bool
    """It came from `add_pairwise`."""
    pair_weights: Weights | None = None
    """[..., F], which multiply the matrix."""

    @property
    def differs_by_example(self) -> bool:
        return prod(self.batch_shape) != 1


class AddedAllDifferent(NamedTuple):
    scopes: np.ndarray
    states: int
    messages: str


class AddedTotals(NamedTuple):
    """The factors of one arity from a call of `add_parity` or `add_sum`."""

    scopes: np.ndarray
    counts: np.ndarray
    """[F, A]: their variables' numbers of states."""
    given: Mask | Weights
    """Whether each total is to be odd, or the log weights of the totals."""
    shape: Shape
    """[..., factors in the call or 1, K], as which `given` can be viewed. K is 1 for parity."""
    members: np.ndarray
    """[F]: their positions in the call."""


class AddedEvidence(NamedTuple):
    variables: np.ndarray
    """[K]."""
    weights: Weights
    """They can be viewed as [*batch_shape, K, states]."""
    batch_shape: Shape
    states: range


AddedFactors = AddedTables | AddedAllDifferent | AddedTotals
Values = Mapping[Held, Tensor]
"""What all the weights now hold."""


def held_by(added: AddedFactors | AddedEvidence) -> list[Held]:
    return [field for field in added if isinstance(field, Held)]


def flat_batch(values: Tensor, axes: int, batch_shape: Shape) -> Tensor:
    """Values that have `axes` axes after a batch of their own, broadcast to the graph's batch: [B, ...]."""
    shape = values.shape[values.ndim - axes :]
    return values.expand(*batch_shape, *shape).reshape(prod(batch_shape), *shape)


def _kind(added: AddedFactors) -> Hashable:
    """Additions of one kind make one group."""
    if isinstance(added, AddedAllDifferent):
        return added.messages, added.scopes.shape[1], added.states
    if isinstance(added, AddedTotals):
        return type(added.given), added.scopes.shape[1], added.counts.max()
    if added.pair_weights:
        return id(added) if added.differs_by_example else ("weighted matrix", id(added.weights.source))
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


def _side_by_side(parts: list[Tensor], lengths: list[int], batch_shape: Shape) -> Tensor:
    """Values [..., F or 1, K] for additions of so many factors, as a copy [K, F or 1, B or 1] for all."""
    rows = prod(batch_shape) if any(prod(part.shape[:-2]) != 1 for part in parts) else 1
    flat = [flat_batch(part, 2, batch_shape) if rows != 1 else part.reshape(1, *part.shape[-2:]) for part in parts]
    if len(flat) > 1:
        flat = [torch.cat([part.expand(-1, length, -1) for part, length in zip(flat, lengths)], 1)]
    return flat[0].permute(2, 1, 0).clone(memory_format=torch.contiguous_format)


def _pair_weights(members: list[AddedTables], values: Values, batch_shape: Shape) -> Tensor | None:
    """[F or 1, B or 1]."""
    if members[0].pair_weights is None:
        return None
    parts = [torch.atleast_1d(values[added.pair_weights])[..., None] for added in members if added.pair_weights]
    weights = _side_by_side(parts, [len(added.scopes) for added in members], batch_shape)[0]
    check_finite(weights, "weights")
    return weights


def _pair_groups(scopes: np.ndarray, log_matrix: Tensor, name: str, weights: Tensor | None) -> list[Factors]:
    """A negative weight turns the matrix's floor into a ceiling, so the pairs that have one go apart."""
    states = max(log_matrix.shape)
    is_negative = np.zeros(1, bool) if weights is None else to_numpy((weights < 0).any(1))
    if weights is None or not is_negative.any():
        return [PairwiseFactors(scopes, states, Matrix(log_matrix, name, has_negative_weight=False), weights)]
    if not is_negative.all() and states >= _FEWEST_STATES_TO_SPLIT:
        parts = np.flatnonzero(~is_negative), np.flatnonzero(is_negative)
        by_part = [(scopes[part], weights[torch.from_numpy(part).to(weights.device)]) for part in parts]
        return [group for some, own in by_part for group in _pair_groups(some, log_matrix, name, own)]
    if (weights <= 0).all() and log_matrix.isfinite().all():
        return _pair_groups(scopes, -log_matrix, name, -weights)
    return [PairwiseFactors(scopes, states, Matrix(log_matrix, name, has_negative_weight=True), weights)]


def _table_groups(
    members: list[AddedTables], scopes: np.ndarray, values: Values, batch_shape: Shape, present: Tensor | None
) -> list[Factors]:
    """A group gets a copy of the weights, so that its answers stay those of this run."""
    first = members[0]
    states = max(first.table_shape)
    weights = _pair_weights(members, values, batch_shape)
    is_one_matrix = all(added.weights.source is first.weights.source for added in members)
    if first.is_matrix and is_one_matrix and not first.differs_by_example:
        log_matrix = values[first.weights].reshape(first.table_shape).clone()
        return _pair_groups(scopes, log_matrix, first.weights.name, weights)
    tables = _stacked_tables(members, [values[added.weights] for added in members], batch_shape)
    batch_last = tables.movedim((0, 1), (-1, -2)).clone(memory_format=torch.contiguous_format)
    if present is not None and first.differs_by_example and batch_last.isnan().any():
        batch_last = torch.where(TableFactors(scopes, states, batch_last).dropped(present), 0, batch_last)
    check_log_weights(batch_last, first.weights.name)
    return [TableFactors(scopes, states, weighted(batch_last, weights))]


def _total_group(members: list[AddedTotals], scopes: np.ndarray, values: Values, batch_shape: Shape) -> Factors:
    parts = []
    for added in members:
        part = values[added.given].reshape(added.shape)
        is_whole = added.shape[-2] in (1, len(added.members))
        parts.append(part if is_whole else part[..., torch.from_numpy(added.members).to(part.device), :])
    lengths = [len(added.scopes) for added in members]
    if isinstance(members[0].given, Mask):
        return ParityFactors(scopes, 2, _side_by_side(parts, lengths, batch_shape)[0].to(torch.uint8))
    # A total that only the other factors can reach may have any weight.
    totals = 1 + max(int((added.counts - 1).sum(1).max()) for added in members)
    parts = [torch.cat([part, part[..., -1:].expand(*part.shape[:-1], totals)], -1)[..., :totals] for part in parts]
    weights = _side_by_side(parts, lengths, batch_shape)
    check_log_weights(weights, "log_weights")
    return SumFactors(scopes, int(members[0].counts.max()), without_constant_tail(weights, is_differentiated(weights)))


def factor_groups(
    additions: list[AddedFactors], values: Values, batch_shape: Shape, present: Tensor | None
) -> list[Factors]:
    """One group for each kind, in the order of first addition."""
    by_kind: dict[Hashable, list] = defaultdict(list)
    for added in additions:
        by_kind[_kind(added)].append(added)
    groups: list[Factors] = []
    for members in by_kind.values():
        first = members[0]
        scopes = np.concatenate([added.scopes for added in members])
        if isinstance(first, AddedAllDifferent):
            groups.append(FORMS[first.messages](scopes, first.states))  # type: ignore[abstract]
        elif isinstance(first, AddedTotals):
            groups.append(_total_group(members, scopes, values, batch_shape))
        else:
            groups += _table_groups(members, scopes, values, batch_shape, present)
    return groups


def add_evidence_to(total: Tensor, additions: list[AddedEvidence], values: Values, batch_shape: Shape) -> None:
    """Add all evidence to log weights `total` [S, V, B], with one torch call for the additions of each shape."""
    by_shape = defaultdict(list)
    for added in additions:
        is_small = prod(added.weights.shape) <= _MOST_TO_COPY
        by_shape[added.batch_shape, added.states, is_small or id(added)].append(added)
    for (own_batch, states, _), members in by_shape.items():
        parts = [values[added.weights].reshape(*own_batch, len(added.variables), len(states)) for added in members]
        weights = torch.cat(parts, -2) if len(parts) > 1 else parts[0]
        variables = np.concatenate([added.variables for added in members])
        by_variable = flat_batch(weights, 2, batch_shape).permute(1, 2, 0)
        own = total[states.start : states.stop].transpose(0, 1)
        if len(variables) and (np.diff(variables) == 1).all():
            own[variables[0] : variables[-1] + 1].add_(by_variable)
        else:
            add_rows_at(own, torch.from_numpy(variables).to(total.device), by_variable)
