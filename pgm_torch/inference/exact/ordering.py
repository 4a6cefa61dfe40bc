"""The order in which to eliminate variables. It sets the sizes of all tables, and so the time and the memory."""

import heapq
from collections import Counter
from itertools import chain
from math import inf, prod
from random import Random

Neighbours = dict[int, set[int]]

# No order is followed beyond a table of this many entries.
HOPELESS = 2.0**48
# A table of this many entries takes about as long as the calls that make it.
_CALL_ENTRIES = 1 << 15
# The work, as `costs` counts it, that min-fill takes for each variable.
_WORK_OF_A_CHOICE = 12_000
# The variables in the part of a huge graph that is tried first.
_SAMPLE = 2500
# The largest share by which a later attempt raises a variable's cost at random.
_NOISE = 0.6
# A variable with more neighbours is hopeless for now, so no time is spent on its exact cost.
_MOST_NEIGHBOURS = 64


def _table_size(variable: int, neighbours: Neighbours, counts: list[int]) -> float:
    if len(neighbours[variable]) > _MOST_NEIGHBOURS:
        return inf
    return counts[variable] * prod(counts[other] for other in neighbours[variable])


def _eliminate(variable: int, neighbours: Neighbours) -> set[int]:
    around = neighbours.pop(variable)
    for other in around:
        neighbours[other] |= around
        neighbours[other] -= {variable, other}
    return around


def _eliminate_fringe(neighbours: Neighbours, counts: list[int], rows: int) -> list[int]:
    """Eliminate leaves, and links of chains whose tables are small, in waves of variables that are not adjacent.

    A wave is computed at once, and halves a chain: so its length costs only a logarithm in calls.
    """
    order = []
    candidates = set(neighbours)
    while candidates:
        wave = sorted(candidates)
        candidates = set()
        for variable in wave:
            if variable in candidates:
                continue
            degree = len(neighbours[variable])
            if degree < 2 or (degree == 2 and rows * _table_size(variable, neighbours, counts) <= _CALL_ENTRIES):
                order.append(variable)
                candidates |= _eliminate(variable, neighbours)
    return order


def _greedy(graph: Neighbours, counts: list[int], attempt: int) -> list[int] | None:
    """Min-fill: each variable in turn is the one that adds the fewest links. None if a table grows hopeless.

    Even attempts weigh a link by its table, and later ones add noise.
    """
    neighbours = {variable: set(around) for variable, around in graph.items()}
    random = Random(attempt)
    is_weighted = attempt % 2 == 0 and len(set(counts)) > 1
    most_noise = _NOISE if attempt > 1 else 0
    noise = {variable: 1 + most_noise * random.random() for variable in graph}

    def priority(variable: int) -> tuple[float, float, int]:
        around = neighbours[variable]
        size = _table_size(variable, neighbours, counts)
        if size > HOPELESS:
            return inf, inf, variable
        # Every neighbour counts itself among those that it lacks.
        if is_weighted:
            links = sum(counts[a] * (sum(map(counts.__getitem__, around - neighbours[a])) - counts[a]) for a in around)
        else:
            links = sum(map(len, map(around.difference, map(neighbours.__getitem__, around)))) - len(around)
        return links * noise[variable], size * noise[variable], variable

    current = {variable: priority(variable) for variable in neighbours}
    queue = sorted(current.values())
    order = []
    while neighbours:
        new_links, _, variable = entry = heapq.heappop(queue)
        if current.get(variable) != entry:
            continue
        if new_links == inf:
            return None
        order.append(variable)
        del current[variable]
        around = _eliminate(variable, neighbours)
        affected = set(around)
        if new_links:
            # A new link also spares work for any variable that is adjacent to both its ends.
            modest = [neighbours[other] for other in around if len(neighbours[other]) <= _MOST_NEIGHBOURS]
            affected.update(other for other, shared in Counter(chain(*modest)).items() if shared > 1)
        for other in affected:
            current[other] = priority(other)
            heapq.heappush(queue, current[other])
    return order


def _sample(neighbours: Neighbours) -> Neighbours:
    """A connected part of the graph."""
    reached = [max(neighbours, key=lambda variable: len(neighbours[variable]))]
    kept = set(reached)
    for variable in reached:
        if len(reached) < _SAMPLE:
            reached += neighbours[variable] - kept
            kept |= neighbours[variable]
    return {variable: neighbours[variable] & kept for variable in kept}


class Orders:
    """Orders for a batch of `rows`: leaves and chains first, and then the rest by min-fill."""

    def __init__(self, scopes: list[tuple[int, ...]], counts: list[int], rows: int) -> None:
        neighbours: Neighbours = {variable: set() for variable in range(len(counts))}
        for scope in scopes:
            for variable in scope:
                neighbours[variable].update(scope)
        for variable, around in neighbours.items():
            around.discard(variable)
        self._start = _eliminate_fringe(neighbours, counts, rows)
        self._core = neighbours
        self._counts = counts
        self.work_of_an_attempt = _WORK_OF_A_CHOICE * len(neighbours)

    def attempt(self, number: int) -> list[int] | None:
        """None if this attempt is hopeless."""
        # A part that is hopeless spares the work on a huge whole.
        if len(self._core) > 2 * _SAMPLE and _greedy(_sample(self._core), self._counts, number) is None:
            return None
        rest = _greedy(self._core, self._counts, number)
        return None if rest is None else self._start + rest
