"""The order in which to eliminate variables, and making its tree cheaper by simulated annealing.

The annealing follows Kalachev, Panteleev and Yung.

A move turns the product ((a, b), c) into ((a, c), b). It changes two nodes only, and is judged by their work.
"""

import heapq
from collections import Counter
from itertools import chain
from math import inf, log2, prod
from random import Random

from pgm_torch.inference.exact.plan.contraction import Contraction, Pair

# A scope is an integer in which a variable has this many bits for each doubling of its states. So counting the bits
# gives the logarithm of a table's size.
_BITS_PER_DOUBLING = 3
# A move that multiplies its nodes' work by r is taken with probability r to the power of minus the strictness.
_FIRST_STRICTNESS = 1.5
_LAST_STRICTNESS = 10.0
_SIZES = [2 ** (bits / _BITS_PER_DOUBLING) for bits in range(600)]
# A move takes this much work, and as much again for every so many bits of all variables together.
_WORK_OF_A_MOVE = 60
_BITS_THAT_DOUBLE_IT = 4000
_EVEN_CHANCE = 0.5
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


def _movable_nodes(contraction: Contraction) -> list[int]:
    """All products but those at the bottom that are no larger than an operand, which no move could improve."""
    scopes = contraction.scopes
    movable = set()
    for node, (a, b) in enumerate(contraction.operands, contraction.first):
        if a in movable or b in movable or len(scopes[node]) > max(len(scopes[a]), len(scopes[b])):
            movable.add(node)
    return sorted(movable)


class Annealer:
    def __init__(self, contraction: Contraction, work_of_a_term: float) -> None:
        self._contraction = contraction
        self._work_of_a_term = work_of_a_term
        self._movable = _movable_nodes(contraction)
        self._masks = [0] * len(contraction.scopes)
        bits = self._fill_masks()
        self.work_of_a_sweep = len(self._movable) * _WORK_OF_A_MOVE * (1 + bits / _BITS_THAT_DOUBLE_IT) or inf
        """The work of trying one move at every node, which is infinite if there is none to try."""

    def _operands(self, node: int) -> Pair:
        return self._contraction.operands[node - self._contraction.first]

    def _fill_masks(self) -> int:
        """Returns the number of bits in use."""
        scopes = self._contraction.scopes
        of_variable = dict[int, int]()
        bits = 0
        for parent in self._movable:
            for node in (parent, *self._operands(parent)):
                for variable in scopes[node]:
                    if variable not in of_variable:
                        width = round(_BITS_PER_DOUBLING * log2(self._contraction.counts[variable]))
                        of_variable[variable] = ((1 << width) - 1) << bits
                        bits += width
                    self._masks[node] |= of_variable[variable]
        return bits

    def run(self, sweeps: int, seed: int) -> Contraction:
        """The tree at the end of one cooling, which may be worse than the one at its start."""
        children = {node: self._operands(node) for node in self._movable}
        masks = list(self._masks)
        random = Random(seed)
        for sweep in range(sweeps):
            strictness = _FIRST_STRICTNESS + (_LAST_STRICTNESS - _FIRST_STRICTNESS) * sweep / sweeps
            self._sweep(children, masks, strictness, random)
        return self._contraction.with_pairs(self._pairs(children))

    def _sweep(self, children: dict[int, Pair], masks: list[int], strictness: float, random: Random) -> None:
        sizes = _SIZES
        of_a_term = self._work_of_a_term
        uniform = random.random
        for node in self._movable:
            inner, c = children[node]
            if inner not in children or (c in children and uniform() < _EVEN_CHANCE):
                inner, c = c, inner
                if inner not in children:
                    continue
            a, b = children[inner]
            if uniform() < _EVEN_CHANCE:
                a, b = b, a
            old_mask = masks[inner]
            joined = masks[a] | masks[c]
            new_mask = joined & (masks[b] | masks[node])
            old_terms = sizes[(masks[a] | masks[b]).bit_count()] + sizes[(old_mask | masks[c]).bit_count()]
            new_terms = sizes[joined.bit_count()] + sizes[(new_mask | masks[b]).bit_count()]
            old_work = of_a_term * old_terms + sizes[old_mask.bit_count()]
            new_work = of_a_term * new_terms + sizes[new_mask.bit_count()]
            if new_work <= old_work or uniform() < (old_work / new_work) ** strictness:
                children[inner] = (a, c)
                children[node] = (inner, b)
                masks[inner] = new_mask

    def _pairs(self, children: dict[int, Pair]) -> list[Pair]:
        """The products numbered anew, so that each comes after its operands."""
        first = self._contraction.first
        operands = self._contraction.operands
        all_children = dict(enumerate(operands, first)) | children
        from_the_top = sorted(all_children.keys() - {node for pair in operands for node in pair})
        for node in from_the_top:
            from_the_top += [child for child in all_children[node] if child >= first]
        numbers = {node: number for number, node in enumerate(reversed(from_the_top), first)}
        pairs = [all_children[node] for node in reversed(from_the_top)]
        return [(numbers.get(a, a), numbers.get(b, b)) for a, b in pairs]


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
