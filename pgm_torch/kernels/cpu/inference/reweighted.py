"""The sweeps of tree-reweighted max-product, one variable after another. Arrays have the states last.

An edge's table is a floor and some listed entries, as in `Entries`. Tables of one group share their *pattern*, which
is the lists, and either their values too or nothing more.
"""

from math import inf
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch.common.tensors import to_numpy
from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.threads import thread_map
from pgm_torch.kernels.messages import Entries

# The columns of the table of groups.
_FIRST_LIST, _ROWS, _COLUMNS, _FIRST_EDGE, _FIRST_VALUE, _VALUES_PER_EDGE = range(6)


class Potentials(NamedTuple):
    """The log tables of a group of F edges. B may be 1."""

    rows: int
    lengths: np.ndarray
    """Of the list of each row, and then of each column."""
    members: np.ndarray
    places: np.ndarray
    """Of each listed entry, among a table's values."""
    values: np.ndarray
    """[B, F or 1, values]."""
    floor: float
    weights: np.ndarray
    """[B, F]."""


def listed(entries: Entries, weights: np.ndarray | None, count: int) -> Potentials:
    """For a shared matrix, and weights [F or 1, B]."""
    starts, members, values = map(to_numpy, (*entries.lists, entries.values))
    weights = np.ones((1, 1)) if weights is None else weights
    by_example = np.broadcast_to(weights, (count, weights.shape[1])).T
    places = np.arange(len(values))
    return Potentials(entries.rows, np.diff(starts), members, places, values[None, None], entries.floor, by_example)


def dense(tables: np.ndarray, count: int) -> Potentials:
    """For tables [n, m, F or 1, B]."""
    rows, columns = tables.shape[:2]
    places = np.arange(rows * columns).reshape(rows, columns)
    lengths = np.repeat([columns, rows], [rows, columns])
    members = np.concatenate([places.ravel() % columns, places.T.ravel() // columns])
    values = tables.reshape(rows * columns, *tables.shape[2:]).T
    return Potentials(rows, lengths, members, np.append(places, places.T), values, -inf, np.ones((1, count)))


class _Graph(NamedTuple):
    """A *link* is one end of an edge, numbered 2 * edge + side. Each variable's links lie together."""

    link_starts: np.ndarray
    links: np.ndarray
    ends: np.ndarray
    """The variable of each link."""
    shares: np.ndarray
    group_of_edge: np.ndarray
    groups: np.ndarray
    floors: np.ndarray
    list_starts: np.ndarray
    members: np.ndarray
    places: np.ndarray


@step
def _peak(values: np.ndarray, count: int) -> float:
    """Two maxima at a time, since each must wait for the one before it."""
    first = second = values[count - 1]
    for index in range(count // 2):
        first, second = max(first, values[2 * index]), max(second, values[2 * index + 1])
    return max(first, second)


@step
def _table_of(graph: _Graph, link: int, weight: float) -> tuple[int, int, int, int, float]:
    """For the variable at `link`: its first list, its states, the other's states, the first value, and the floor."""
    number = graph.group_of_edge[link >> 1]
    group = graph.groups[number]
    first_value = group[_FIRST_VALUE] + ((link >> 1) - group[_FIRST_EDGE]) * group[_VALUES_PER_EDGE]
    floor = graph.floors[number] * weight if graph.floors[number] > -inf else -inf
    if link & 1:
        return group[_FIRST_LIST] + group[_ROWS], group[_COLUMNS], group[_ROWS], first_value, floor
    return group[_FIRST_LIST], group[_ROWS], group[_COLUMNS], first_value, floor


@step
def _send(
    graph: _Graph,
    link: int,
    weight: float,
    values: np.ndarray,
    given: np.ndarray,
    allowed: np.ndarray,
    message: np.ndarray,
) -> float:
    """Write the message that `given` sends to the variable at `link`, less its peak, which is returned."""
    first_list, states, other_states, first_value, floor = _table_of(graph, link, weight)
    own_values = values[first_value:]
    starts = graph.list_starts[first_list:]
    from_floor = floor + _peak(given, other_states)
    for state in range(states):
        best = from_floor
        for entry in range(starts[state], starts[state + 1]):
            best = max(best, given[graph.members[entry]] + weight * own_values[graph.places[entry]])
        message[state] = best if allowed[state] > -inf else -inf
    peak = _peak(message, states)
    if peak > -inf:
        for state in range(states):
            message[state] -= peak
    return peak


@kernel
def _sweep(
    graph: _Graph, evidence: np.ndarray, values: np.ndarray, weights: np.ndarray, messages: np.ndarray,
    beliefs: np.ndarray, scratch: np.ndarray, forward: bool,
) -> float:  # fmt: skip
    """Returns the bound. A weight of NaN marks an edge that is dropped."""
    count, states = evidence.shape
    belief, given = scratch[0], scratch[1]
    bound = 0.0
    for turn in range(count):
        variable = turn if forward else count - 1 - turn
        first, stop = graph.link_starts[variable], graph.link_starts[variable + 1]
        for state in range(states):
            belief[state] = evidence[variable, state]
        for index in range(first, stop):
            edge = graph.links[index] >> 1
            for state in range(states):
                belief[state] += messages[edge, state]
        for state in range(states):
            beliefs[variable, state] = belief[state]
        share, kept_share = graph.shares[variable], 1.0
        for index in range(first, stop):
            far_link = graph.links[index] ^ 1
            edge, neighbour = far_link >> 1, graph.ends[far_link]
            if (neighbour > variable) == forward and not np.isnan(weights[edge]):
                for state in range(states):
                    given[state] = share * belief[state] - messages[edge, state] if belief[state] > -inf else -inf
                    messages[edge, state] = 0
                bound += _send(graph, far_link, weights[edge], values, given, evidence[neighbour], messages[edge])
                kept_share -= share
        peak = _peak(belief, states)
        bound += kept_share * peak if peak > -inf else -inf
    return bound


@kernel
def _decode(
    graph: _Graph, evidence: np.ndarray, values: np.ndarray, weights: np.ndarray, messages: np.ndarray,
    assignment: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    count, states = evidence.shape
    scores, row = scratch[0], scratch[1]
    for variable in range(count):
        for state in range(states):
            scores[state] = evidence[variable, state]
        for index in range(graph.link_starts[variable], graph.link_starts[variable + 1]):
            far_link = graph.links[index] ^ 1
            edge, neighbour = far_link >> 1, graph.ends[far_link]
            if neighbour > variable:
                for state in range(states):
                    scores[state] += messages[edge, state]
            elif not np.isnan(weights[edge]):
                first_list, far_states, _, first_value, floor = _table_of(graph, far_link, weights[edge])
                chosen = first_list + min(assignment[neighbour], far_states - 1)
                for state in range(states):
                    row[state] = floor
                for entry in range(graph.list_starts[chosen], graph.list_starts[chosen + 1]):
                    row[graph.members[entry]] = weights[edge] * values[first_value + graph.places[entry]]
                for state in range(states):
                    scores[state] += row[state]
        best = 0
        for state in range(states):
            if scores[state] > scores[best]:
                best = state
        assignment[variable] = best


def _by_example(arrays: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """Arrays [B or 1, ...], each flattened and then end to end: [B or 1, all]."""
    rows = max(map(len, arrays))
    flat = [np.broadcast_to(array, (rows, *array.shape[1:])).reshape(rows, -1) for array in arrays]
    return np.ascontiguousarray(np.concatenate(flat, 1), dtype)


def _graph(count: int, ends: np.ndarray, shares: np.ndarray, groups: list[Potentials]) -> _Graph:
    def starts(sizes: list[int] | np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(sizes))

    edge_counts = [group.weights.shape[1] for group in groups]
    table = np.column_stack(
        [
            starts([len(group.lengths) for group in groups])[:-1],
            [group.rows for group in groups],
            [len(group.lengths) - group.rows for group in groups],
            starts(edge_counts)[:-1],
            starts([group.values[0].size for group in groups])[:-1],
            [group.values.shape[2] if group.values.shape[1] > 1 else 0 for group in groups],
        ]
    )
    # Numba checks a signed index for counting from the end.
    lengths, members, places = (np.concatenate(arrays).astype(np.uint32) for arrays in list(zip(*groups))[1:4])
    return _Graph(
        starts(np.bincount(ends.ravel(), minlength=count)),
        ends.ravel().argsort(kind="stable"),
        ends.ravel(),
        shares,
        np.repeat(np.arange(len(groups)), edge_counts),
        table,
        np.array([group.floor for group in groups]),
        starts(lengths).astype(np.uint32),
        members,
        places,
    )


class Sweeper:
    """From evidence [B, V, S], edges [E, 2], shares [V], their groups in turn, and bool `dropped` [B, E]."""

    def __init__(
        self,
        evidence: np.ndarray,
        ends: np.ndarray,
        shares: np.ndarray,
        groups: list[Potentials],
        dropped: np.ndarray | None,
    ) -> None:
        batch, count, states = evidence.shape
        self._graph = _graph(count, ends, shares, groups)
        self._evidence = evidence
        self._values = _by_example([group.values for group in groups], np.dtype(float))
        weights = _by_example([group.weights for group in groups], np.dtype(float))
        self._weights = weights if dropped is None else np.where(dropped, np.nan, weights)
        self._messages = np.zeros((batch, len(ends), states))
        self._results = np.empty_like(evidence), np.zeros((batch, count), np.int64), np.empty(batch)

    def run_round(self, examples: np.ndarray) -> tuple[np.ndarray, ...]:
        """For some examples. Returns the log beliefs [B, V, S], the assignments [B, V] and the bounds [B] of all."""
        beliefs, assignments, bounds = self._results

        def run(example: int) -> None:
            values, weights = (array[example % len(array)] for array in (self._values, self._weights))
            own = self._graph, self._evidence[example], values, np.ascontiguousarray(weights), self._messages[example]
            scratch = np.empty((2, beliefs.shape[2]))
            _sweep(*own, beliefs[example], scratch, True)
            bounds[example] = _sweep(*own, beliefs[example], scratch, False)
            _decode(*own, assignments[example], scratch)

        thread_map(run, examples.tolist(), max(1, min(torch.get_num_threads(), len(examples))))
        return self._results
