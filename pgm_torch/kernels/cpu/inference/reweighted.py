"""The sweeps of tree-reweighted max-product, one variable after another. Arrays have the states last.

An edge's table is a floor and some listed entries, as in `Entries`. Tables of one group share their *pattern*, which
is the lists, and either their values too or nothing more. Where a shared matrix's entries fill a few diagonals, as
in stereo, a message takes them a vector of states at a time.
"""

from math import inf
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch.common.tensors import to_numpy
from pgm_torch.kernels.cpu.reals import DOUBLE, RealMemory, Slot
from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, vector_code
from pgm_torch.kernels.cpu.threads import thread_map
from pgm_torch.kernels.signatures import Entries

# The columns of the table of groups.
_FIRST_LIST, _ROWS, _COLUMNS, _FIRST_EDGE, _FIRST_VALUE, _VALUES_PER_EDGE, _FIRST_DIAGONAL, _DIAGONALS = range(8)
_WIDTH = REGISTER_BYTES // 8
# An entry in a list costs about as much as this many along a diagonal.
_COST_OF_A_LISTED_ENTRY = 4
# The vectors of sums: the bound, and the peak of what is given along an edge.
_BOUND, _PEAK = 0, _WIDTH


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
    shifts: np.ndarray
    """For each diagonal, S plus how far a state that gives is from the one that receives."""
    diagonals: np.ndarray
    """[diagonals, S], by the state that receives. A group has those for one side, and then as many for the other."""


@vector_code
def _add_up(
    evidence: RealMemory, variable: Value, states: Value, links: Memory, first: Value, stop: Value,
    messages: RealMemory, belief: RealMemory, beliefs: RealMemory,
) -> None:  # fmt: skip
    for vector in (states // _WIDTH).times():
        total = Slot(evidence.load(variable * states + vector * _WIDTH, _WIDTH).to(DOUBLE))
        for position in (stop - first).times():
            total.value += messages.load((links.at(first + position) >> 1) * states + vector * _WIDTH, _WIDTH)
        belief.store(vector * _WIDTH, total.value)
        beliefs.store(variable * states + vector * _WIDTH, total.value)


@vector_code
def _give(
    belief: RealMemory, shares: RealMemory, variable: Value, states: Value, messages: RealMemory, edge: Value,
    given: RealMemory, sums: RealMemory,
) -> None:  # fmt: skip
    """`given` has as many entries of minus infinity on either side."""
    best = Slot(belief.constant(-inf, _WIDTH))
    for vector in (states // _WIDTH).times():
        own = belief.load(vector * _WIDTH, _WIDTH)
        less_message = own * shares.spread(variable, _WIDTH) - messages.load(edge * states + vector * _WIDTH, _WIDTH)
        given.store(states + vector * _WIDTH, less_message.where(own > -inf, -inf))
        best.value = best.value.maximum(less_message.where(own > -inf, -inf))
    sums.store(_PEAK, best.value.peak())


@vector_code
def _along_diagonals(
    given: RealMemory, states: Value, shifts: Memory, diagonals: RealMemory, first: Value, count: Value,
    weights: RealMemory, messages: RealMemory, edge: Value, sums: RealMemory,
) -> None:  # fmt: skip
    """The peak in `sums` has the floor in it by now."""
    for vector in (states // _WIDTH).times():
        best = Slot(sums.spread(_PEAK, _WIDTH))
        for position in count.times():
            values = diagonals.load((first + position) * states + vector * _WIDTH, _WIDTH)
            terms = values * weights.spread(edge, _WIDTH) + given.load(
                shifts.at(first + position) + vector * _WIDTH, _WIDTH
            )
            best.value = terms.where(values > -inf, -inf).maximum(best.value)
        messages.store(edge * states + vector * _WIDTH, best.value)


@vector_code
def _move_peak_to_bound(
    messages: RealMemory, edge: Value, states: Value, evidence: RealMemory, recipient: Value, sums: RealMemory
) -> None:
    """States that the recipient's evidence forbids count for nothing."""
    best = Slot(messages.constant(-inf, _WIDTH))
    for vector in (states // _WIDTH).times():
        at = edge * states + vector * _WIDTH
        is_allowed = evidence.load(recipient * states + vector * _WIDTH, _WIDTH) > -inf
        messages.store(at, messages.load(at, _WIDTH).where(is_allowed, -inf))
        best.value = best.value.maximum(messages.load(at, _WIDTH))
    peak = best.value.peak()
    for vector in (states // _WIDTH).times():
        at = edge * states + vector * _WIDTH
        messages.store(at, messages.load(at, _WIDTH) - peak.finite_or_zero())
    sums.store(_BOUND, sums.load(_BOUND, _WIDTH) + peak)


@step
def _table_of(graph: _Graph, link: int, weight: float) -> tuple[int, int, int, float]:
    """For the variable at `link`: its first list, its states, the table's first value, and the floor."""
    number = graph.group_of_edge[link >> 1]
    groups = graph.groups
    first_value = (
        groups[number, _FIRST_VALUE] + ((link >> 1) - groups[number, _FIRST_EDGE]) * groups[number, _VALUES_PER_EDGE]
    )
    floor = graph.floors[number] * weight if graph.floors[number] > -inf else -inf
    if link & 1:
        return groups[number, _FIRST_LIST] + groups[number, _ROWS], groups[number, _COLUMNS], first_value, floor
    return groups[number, _FIRST_LIST], groups[number, _ROWS], first_value, floor


@step
def _send(
    graph: _Graph, link: int, weights: np.ndarray, values: np.ndarray, given: np.ndarray, messages: np.ndarray,
    sums: np.ndarray,
) -> None:  # fmt: skip
    """Write the message that `given` sends to the variable at `link`."""
    edge, all_states = link >> 1, messages.shape[1]
    first_list, states, first_value, floor = _table_of(graph, link, weights[edge])
    sums[_PEAK] += floor
    number = graph.group_of_edge[edge]
    count = graph.groups[number, _DIAGONALS]
    if count:
        first = graph.groups[number, _FIRST_DIAGONAL] + (link & 1) * count
        _along_diagonals(given, all_states, graph.shifts, graph.diagonals, first, count, weights, messages, edge, sums)
        return
    own_values, own_given, weight = values[first_value:], given[all_states:], weights[edge]
    for state in range(states):
        best = sums[_PEAK]
        for entry in range(graph.list_starts[first_list + state], graph.list_starts[first_list + state + 1]):
            term = own_given[graph.members[entry]] + weight * own_values[graph.places[entry]]
            best = term if term > best else best
        messages[edge, state] = best


@kernel
def _sweep(
    graph: _Graph, evidence: np.ndarray, values: np.ndarray, weights: np.ndarray, messages: np.ndarray,
    beliefs: np.ndarray, forward: bool,
) -> float:  # fmt: skip
    """Returns the bound. A weight of NaN marks an edge that is dropped."""
    count, states = evidence.shape
    belief, given, sums = np.empty(states), np.full(3 * states, -inf), np.zeros(2 * _WIDTH)
    kept = 0.0
    for turn in range(count):
        variable = turn if forward else count - 1 - turn
        first, stop = graph.link_starts[variable], graph.link_starts[variable + 1]
        _add_up(evidence, variable, states, graph.links, first, stop, messages, belief, beliefs)
        shares_given = 0
        for index in range(first, stop):
            far_link = graph.links[index] ^ 1
            edge, neighbour = far_link >> 1, graph.ends[far_link]
            if (neighbour > variable) == forward and not np.isnan(weights[edge]):
                _give(belief, graph.shares, variable, states, messages, edge, given, sums)
                _send(graph, far_link, weights, values, given, messages, sums)
                _move_peak_to_bound(messages, edge, states, evidence, neighbour, sums)
                shares_given += 1
        kept_share = 1 - shares_given * graph.shares[variable]
        if kept_share > 0:
            kept += kept_share * belief.max()
    return sums[_BOUND] + kept


@kernel
def _decode(
    graph: _Graph, evidence: np.ndarray, values: np.ndarray, weights: np.ndarray, messages: np.ndarray,
    assignment: np.ndarray,
) -> None:  # fmt: skip
    count, states = evidence.shape
    scores, row = np.empty(states), np.empty(states)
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
                first_list, far_states, first_value, floor = _table_of(graph, far_link, weights[edge])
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


def _diagonals(group: Potentials, states: int) -> tuple[np.ndarray, np.ndarray]:
    """The shifts [2 D] and the diagonals [2 D, S] of a group, or none if its lists are quicker."""
    owners = np.repeat(np.arange(len(group.lengths)), group.lengths)
    side = owners >= group.rows
    receiving = owners - side * group.rows
    # Each side's shifts are sorted into a range of their own.
    keys, which = np.unique(group.members - receiving + states + side * 2 * states, return_inverse=True)
    if group.values.shape[:2] != (1, 1) or len(keys) * states > _COST_OF_A_LISTED_ENTRY * len(owners):
        return keys[:0], np.zeros((0, states))
    diagonals = np.full((len(keys), states), -inf)
    diagonals[which, receiving] = group.values[0, 0, group.places]
    return keys % (2 * states), diagonals


def _graph(count: int, states: int, ends: np.ndarray, shares: np.ndarray, groups: list[Potentials]) -> _Graph:
    def starts(sizes: list[int] | np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(sizes))

    edge_counts = [group.weights.shape[1] for group in groups]
    shifts, diagonals = zip(*(_diagonals(group, states) for group in groups))
    table = np.column_stack(
        [
            starts([len(group.lengths) for group in groups])[:-1],
            [group.rows for group in groups],
            [len(group.lengths) - group.rows for group in groups],
            starts(edge_counts)[:-1],
            starts([group.values[0].size for group in groups])[:-1],
            [group.values.shape[2] if group.values.shape[1] > 1 else 0 for group in groups],
            starts(list(map(len, shifts)))[:-1],
            [len(own) // 2 for own in shifts],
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
        np.concatenate(shifts).astype(np.uint32),
        np.concatenate(diagonals),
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
        self._states = evidence.shape[2]
        padding = (0, 0), (0, 0), (0, -self._states % _WIDTH)
        self._evidence = evidence = np.ascontiguousarray(np.pad(evidence, padding, constant_values=-inf))
        batch, count, states = evidence.shape
        self._graph = _graph(count, states, ends, shares, groups)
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
            _sweep(*own, beliefs[example], True)
            bounds[example] = _sweep(*own, beliefs[example], False)
            _decode(*own, assignments[example])

        thread_map(run, examples.tolist(), max(1, min(torch.get_num_threads(), len(examples))))
        return beliefs[..., : self._states], assignments, bounds
