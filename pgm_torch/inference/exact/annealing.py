"""Making a contraction tree cheaper by simulated annealing, after Kalachev, Panteleev and Yung (2021).

A move turns the product ((a, b), c) into ((a, c), b). It changes two nodes only, and is judged by their work.
"""

from math import inf, log2
from random import Random

from pgm_torch.inference.exact.contraction import Contraction, Pair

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
