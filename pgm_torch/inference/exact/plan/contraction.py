"""A contraction tree: which tables are multiplied with which, two at a time.

Its leaves are the tables and each variable's evidence. Every other node multiplies two below it, and sums out
the variables that no other node has.
"""

from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from pgm_torch.inference.exact.structure.network import Scope

Pair = tuple[int, int]

# Evidence goes into a table at once if that is small, for later the variable may be found only in large ones.
_SMALL_TABLE = 256
# Among more holders of a variable than this, a search for the cheapest pair would take too long.
_MOST_HOLDERS_TO_COMPARE = 8


class Form(NamedTuple):
    """The variables of a product are numbered from 0: first those that are summed out, and then those kept."""

    sizes: tuple[int, ...]
    summed: int
    operands: tuple[Scope, Scope]

    @property
    def kept(self) -> Scope:
        return tuple(range(self.summed, len(self.sizes)))

    @property
    def terms(self) -> int:
        """The multiplications that the product takes."""
        return prod(self.sizes)

    @property
    def entries(self) -> int:
        """The size of its result."""
        return prod(self.sizes[self.summed :])

    def operand_entries(self, side: int) -> int:
        return prod(self.sizes[axis] for axis in self.operands[side])


class Contraction:
    """The first nodes are the variables' evidence. Then come the tables, a constant, and from `first` the products.

    The products are the given `pairs` of nodes, or else those that eliminate the variables in `order`. In either
    case `order` sets the order of each product's axes.
    """

    def __init__(
        self, tables: list[Scope], counts: list[int], order: list[int], pairs: list[Pair] | None = None
    ) -> None:
        self._tables = tables
        self._order = order
        self._rank = np.argsort(order).tolist()
        self.counts = counts
        self.scopes = [*((variable,) for variable in range(len(counts))), *tables, ()]
        self.first = len(self.scopes)
        self.depths = [0] * self.first
        self.operands: list[Pair] = []
        self.forms: list[Form] = []
        self._holders: list[set[int]] = [set() for _ in counts]
        for node, scope in enumerate(self.scopes):
            for variable in scope:
                self._holders[variable].add(node)
        if pairs is None:
            self._eliminate_all()
        else:
            for pair in pairs:
                self._multiply(*pair)

    def with_pairs(self, pairs: list[Pair]) -> "Contraction":
        return Contraction(self._tables, self.counts, self._order, pairs)

    def with_one_state(self, variable: int) -> "Contraction":
        counts = list(self.counts)
        counts[variable] = 1
        return Contraction(self._tables, counts, self._order, self.operands)

    def _size(self, *nodes: int) -> int:
        return prod(self.counts[variable] for variable in set().union(*(self.scopes[node] for node in nodes)))

    def _smallest_table(self, variable: int) -> int:
        return min(self._holders[variable] - {variable}, key=lambda node: (self._size(node), self.depths[node]))

    def _eliminate_all(self) -> None:
        for variable in self._order:
            if len(self._holders[variable]) > 2:
                table = self._smallest_table(variable)
                if self._size(table) <= _SMALL_TABLE:
                    self._multiply(variable, table)
        for variable in self._order:
            self._eliminate(variable)

    def _eliminate(self, variable: int) -> None:
        holders = self._holders[variable]
        if len(holders) == 1:
            self._multiply(min(holders), self.first - 1)
        # A hub's many messages pair off, so that the tree stays shallow.
        while len(holders) > _MOST_HOLDERS_TO_COMPARE:
            alike = sorted(holders, key=lambda node: (self._size(node), self.scopes[node], self.depths[node]))
            for index in range(0, len(alike) // 2, 2):
                self._multiply(alike[index], alike[index + 1])
        while len(holders) > 2:
            cheapest = min(combinations(sorted(holders), 2), key=lambda pair: self._size(*pair))
            self._multiply(*cheapest)
        if holders:
            self._multiply(*sorted(holders))

    def _multiply(self, a: int, b: int) -> None:
        node = len(self.scopes)
        summed = []
        kept = []
        for variable in sorted({*self.scopes[a], *self.scopes[b]}, key=self._rank.__getitem__):
            holders = self._holders[variable]
            holders.discard(a)
            holders.discard(b)
            if holders:
                holders.add(node)
                kept.append(variable)
            else:
                summed.append(variable)
        joint = summed + kept
        axes = tuple(map(joint.index, self.scopes[a])), tuple(map(joint.index, self.scopes[b]))
        self.forms.append(Form(tuple(map(self.counts.__getitem__, joint)), len(summed), axes))
        self.operands.append((a, b))
        self.scopes.append(tuple(kept))
        self.depths.append(1 + max(self.depths[a], self.depths[b]))
