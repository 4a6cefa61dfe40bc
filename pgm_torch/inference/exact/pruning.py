"""Using a model's zeros: states that no assignment can have are taken away before the search for a plan.

A state that is taken away has a probability of exactly 0 in every row, and so a gradient of 0 too.
"""

from math import inf, prod
from typing import NamedTuple

import numpy as np

from pgm_torch.common.tensors import to_numpy
from pgm_torch.common.transforms import is_differentiated
from pgm_torch.inference.exact.network import Network, Tables
from pgm_torch.inference.exact.structure import DROPPED, Structure

# Pruning may stop anywhere, and along a chain it gains one variable a round.
_MOST_ROUNDS = 100
# A tensor of tables is left alone if it would have more entries than this with a table for each factor.
_MOST_ENTRIES = 1 << 24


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
    if tables.differs_by_row or is_differentiated(tables.log_values) or not _is_small(tables):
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
