"""Using a model's zeros: a narrower network, without the states that no assignment can have.

A state that is taken away has a probability of exactly 0 in every row, and so a gradient of 0 too.

Pruning, slicing and holding variables fixed all narrow a network. Which states are kept is given as long
[S', V, B]: the original state that each narrow state stands for, with 1 for B if all rows keep the same.
"""

from collections.abc import Sequence
from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.modes import is_differentiated
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.axes import select_tables
from pgm_torch.inference.exact.structure.network import (
    DROPPED,
    Alike,
    Leaves,
    Network,
    Structure,
    Tables,
    group_by_count,
)

# Pruning may stop anywhere, and along a chain it gains one variable a round.
_MOST_ROUNDS = 100
# A tensor of tables is left alone if it would have more entries than this with a table for each factor.
_MOST_ENTRIES = 1 << 24


def _join_groups(parts: list[Tensor], groups: list[Tensor], states: int) -> Tensor:
    """Logs [S, G, B] for each group of variables as one tensor [states, V, B], padded with minus infinity."""
    whole = parts[0].new_full((states, sum(map(len, groups)), max(part.shape[2] for part in parts)), -inf)
    for part, variables in zip(parts, groups):
        whole[: len(part), variables] = part
    return whole


class Narrowing:
    def __init__(self, network: Network, structure: Structure) -> None:
        def on_device(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(network.device)

        self._wide_groups = list(map(on_device, network.by_count))
        self._wide_counts = sorted(set(network.counts))
        self._narrow_groups = list(map(on_device, group_by_count(structure.counts)))
        self._narrow_counts = sorted(set(structure.counts))
        self._alike = list(structure.alike_tables())
        self._first_shape = network.tables[0].log_values.shape[:-2] if network.tables else ()
        self._members = [on_device(alike.members) for alike in self._alike]
        self._scopes = [on_device(network.tables[alike.source].scopes[alike.members]) for alike in self._alike]

    @staticmethod
    def _entries(shape: Sequence[int], alike: Alike, scopes: Tensor, kept: Tensor) -> Tensor:
        """[narrow entries, F, B]: where each lies in a flattened table of that `shape`."""
        entries = scopes.new_zeros(1, 1, 1)
        for count, narrow_count, variables in zip(shape, alike.shape, scopes.T):
            entries = (entries[:, None] * count + kept[: max(narrow_count, 1), variables]).flatten(0, 1)
        return entries

    def _narrow_tables(self, values: Tensor, alike: Alike, members: Tensor, scopes: Tensor, kept: Tensor) -> Tensor:
        """Some of the tables [c1, ..., cA, F, B] at the states that are kept."""
        is_shared = values.shape[-2] == 1
        if list(values.shape[:-2]) == alike.shape:
            return values if is_shared else select_tables(values, members)
        entries = self._entries(values.shape[:-2], alike, scopes, kept)
        factors = torch.zeros_like(members) if is_shared else members
        rows = torch.arange(values.shape[-1], device=values.device)
        narrow = values.flatten(0, -3)[entries, factors[:, None], rows]
        return narrow.view(*filter(None, alike.shape), *narrow.shape[1:])

    def narrow(self, leaves: Leaves, kept: Tensor) -> Leaves:
        whole = _join_groups(leaves.evidence, self._wide_groups, self._wide_counts[-1])
        at_kept = whole.gather(0, kept.expand(-1, -1, whole.shape[2]))
        evidence = [at_kept[:count, variables] for count, variables in zip(self._narrow_counts, self._narrow_groups)]
        tables = [
            self._narrow_tables(leaves.tables[alike.source], alike, members, scopes, kept)
            for alike, members, scopes in zip(self._alike, self._members, self._scopes)
        ]
        return Leaves(evidence, tables)

    def widen_logs(self, parts: list[Tensor], kept: Tensor) -> list[Tensor]:
        """Logs [S, G, B] for each tensor of narrow evidence, as the same for the network's."""
        narrow = _join_groups(parts, self._narrow_groups, len(kept))
        empty = narrow.new_full((self._wide_counts[-1], *narrow.shape[1:]), -inf)
        whole = empty.scatter(0, kept.expand_as(narrow), narrow)
        return [whole[:count, variables] for count, variables in zip(self._wide_counts, self._wide_groups)]

    def widen_joint(self, logs: Tensor, kept: Tensor) -> Tensor:
        """The same for logs [entries, 1, B] of the first table."""
        entries = self._entries(self._first_shape, self._alike[0], self._scopes[0], kept)
        empty = logs.new_full((prod(self._first_shape), *logs.shape[1:]), -inf)
        return empty.scatter(0, entries.expand_as(logs), logs)

    def widen_states(self, parts: list[Tensor], kept: Tensor) -> list[Tensor]:
        """The same for states [1, G, B]."""
        narrow = parts[0].new_empty(1, kept.shape[1], parts[0].shape[2])
        for part, variables in zip(parts, self._narrow_groups):
            narrow[:, variables] = part
        whole = kept.expand(-1, -1, narrow.shape[2]).gather(0, narrow)
        return [whole[:, variables] for variables in self._wide_groups]


class Pruned(NamedTuple):
    structure: Structure
    states: np.ndarray
    """[S, V]: for each variable, the states that it keeps come first."""
    share_removed: float
    """Of the variables' states or of the tables' axes, whichever is more."""


def _is_small(tables: Tables) -> bool:
    return len(tables.scopes) * prod(tables.log_values.shape[:-2]) <= _MOST_ENTRIES


def _allowed_entries(tables: Tables) -> np.ndarray:
    """bool [c1, ..., cA, F]: the entries that some row allows."""
    allowed = to_numpy((tables.log_values > -inf).any(-1))
    if tables.dropped is not None:
        allowed = allowed | to_numpy(tables.dropped.any(-1))
    return np.broadcast_to(allowed, (*allowed.shape[:-1], len(tables.scopes)))


def _reachable(shape: tuple[int, ...], scopes: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """bool [*shape, F]: the entries whose states are all `possible` [S, V]."""
    reachable = np.ones(len(scopes), bool)
    for count, variables in zip(shape, scopes.T):
        reachable = reachable[..., None, :] & possible[:count, variables]
    return reachable


def _keep_supported(allowed: np.ndarray, scopes: np.ndarray, possible: np.ndarray) -> None:
    """Clear the states of `possible` [S, V] for which one of these tables has no allowed entry left."""
    live = allowed & _reachable(allowed.shape[:-1], scopes, possible)
    for axis, variables in enumerate(scopes.T):
        other_axes = tuple(other for other in range(scopes.shape[1]) if other != axis)
        states, factors = np.nonzero(~live.any(other_axes))
        possible[states, variables[factors]] = False


def _possible_states(network: Network) -> np.ndarray:
    """bool [S, V], by arc consistency: a state stays if each of its tables allows it with states that stay."""
    possible = network.states_of_any_row()
    constraints = [(_allowed_entries(tables), tables.scopes) for tables in network.tables if _is_small(tables)]
    constraints = [(allowed, scopes) for allowed, scopes in constraints if not allowed.all()]
    changed = np.ones(possible.shape[1], bool)
    for _ in range(_MOST_ROUNDS):
        before = possible.copy()
        for allowed, scopes in constraints:
            touched = changed[scopes].any(1)
            if touched.any():
                _keep_supported(allowed[..., touched], scopes[touched], possible)
        changed = (before != possible).any(0)
        if not changed.any():
            break
    if not possible.any(0).all():  # No assignment is possible, which any single one will then show.
        possible[:] = False
        possible[0] = True
    return possible


def _flat_axes(tables: Tables, possible: np.ndarray) -> np.ndarray:
    """bool [F, A]: the axes along which a table is constant, over the states that are possible."""
    flat = np.zeros(tables.scopes.shape, bool)
    # Entries that are equal today each have a gradient of their own.
    if tables.is_joint or tables.differs_by_row or is_differentiated(tables.log_values) or not _is_small(tables):
        return flat
    values = to_numpy(tables.log_values)[..., 0]
    reachable = _reachable(values.shape[:-1], tables.scopes, possible)
    for_highest = np.where(reachable, values, -inf)
    for_lowest = np.where(reachable, values, inf)
    for axis in range(values.ndim - 1):
        varies = for_highest.max(axis) > for_lowest.min(axis)
        flat[:, axis] = ~varies.reshape(-1, len(flat)).any(0)
    return flat


def without_axes(scopes: np.ndarray, needless: np.ndarray) -> np.ndarray:
    """Scopes [F, A] less their `needless` axes. A table keeps at least one, by which it joins the tree."""
    needless = needless.copy()
    needless[needless.all(1), 0] = False
    return np.where(needless, DROPPED, scopes)


def prune(network: Network) -> Pruned:
    """The structure is that of the network itself if there is nothing to take away."""
    possible = _possible_states(network)
    counts = possible.sum(0)
    states = np.argsort(~possible, axis=0, kind="stable")
    scopes = [
        without_axes(tables.scopes, (counts[tables.scopes] == 1) | _flat_axes(tables, possible))
        for tables in network.tables
    ]
    axes = np.concatenate([[0], *(array.ravel() for array in scopes)])
    share_removed = max(1 - counts.sum() / sum(network.counts), (axes == DROPPED).mean())
    if not share_removed:
        return Pruned(network.structure, states, 0)
    return Pruned(Structure.of(counts.tolist(), scopes, is_narrowed=True), states, share_removed)
