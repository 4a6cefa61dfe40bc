"""A junction tree as pairwise products, planned once for a whole batch.

Its leaves are the tables and each variable's evidence. Every other node multiplies two below it, and sums out
the variables that no other node has. Small products of one form and depth make one *step*, computed at once.
All tensors are [*states, G, B]: G nodes side by side, and a batch, either of which may be 1 if it is shared.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, combinations, islice
from math import log2, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Scope = tuple[int, ...]
Place = tuple[int, int]
"""A tensor's number, and a position along its axis G."""

_MOST_ENTRIES_TO_GROUP = 1 << 15
# Evidence goes into a table at once if that is small, for later the variable may be found only in large ones.
_SMALL_TABLE = 256
# Products are rescaled once they hold this many bits of sums and factors, counting 4 for a leaf.
_BITS_BETWEEN_RESCALINGS = 100


class Form(NamedTuple):
    """The variables of a product are numbered from 0: first those that are summed out, and then those kept."""

    sizes: tuple[int, ...]
    summed: int
    operands: tuple[Scope, Scope]

    @property
    def kept(self) -> Scope:
        return tuple(range(self.summed, len(self.sizes)))


class Gather:
    """Puts nodes from several tensors side by side."""

    def __init__(self, places: list[Place]) -> None:
        self._parts: list[tuple[int, slice | Tensor, int]] = []
        self._order: Tensor | None = None
        if len(places) == 1:
            self._parts.append((places[0][0], slice(places[0][1], places[0][1] + 1), 1))
            return
        sources, positions = np.array(places).T
        order = sources.argsort(kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(sources[order])) + 1):
            self._parts.append((int(sources[members[0]]), torch.from_numpy(positions[members]), len(members)))
        if (np.diff(order) != 1).any():
            self._order = torch.from_numpy(order.argsort())

    @property
    def sources(self) -> list[int]:
        return [source for source, _, _ in self._parts]

    def to(self, device: torch.device) -> None:
        self._parts = [(source, at.to(device) if isinstance(at, Tensor) else at, n) for source, at, n in self._parts]
        self._order = None if self._order is None else self._order.to(device)

    def __call__(self, tensors: Mapping[int, Tensor] | Sequence[Tensor]) -> Tensor:
        parts = []
        for source, positions, count in self._parts:
            tensor = tensors[source]
            if tensor.shape[-2] == 1:
                parts.append(tensor if count == 1 else tensor.expand(*tensor.shape[:-2], count, -1))
            else:
                parts.append(
                    tensor[..., positions, :] if isinstance(positions, slice) else tensor.index_select(-2, positions)
                )
        if len(parts) == 1:
            return parts[0]
        batch = max(part.shape[-1] for part in parts)
        joined = torch.cat([part.expand(*part.shape[:-1], batch) for part in parts], -2)
        return joined if self._order is None else joined.index_select(-2, self._order)


class Step(NamedTuple):
    form: Form
    count: int  # type: ignore[assignment]
    operands: tuple[Gather, Gather]
    """From the leaves' tensors, followed by the results of all steps."""
    above: Gather | None
    """From what later steps send down, where step s sends tensors 2s and 2s + 1. None for a root."""
    sends: tuple[bool, bool]
    """Whether each operand wants a message, which a bare table does not."""
    rescales: bool


class Tree(NamedTuple):
    steps: list[Step]
    to_evidence: list[Gather]
    """For each tensor of evidence, from what the steps send down."""

    def to(self, device: torch.device) -> None:
        for gather in chain(self.to_evidence, *((*step.operands, step.above) for step in self.steps)):
            if gather:
                gather.to(device)


class _Products:
    """The nodes of the tree. The first are the variables' evidence, then come the tables, and then a constant."""

    def __init__(self, tables: list[Scope], counts: list[int], order: list[int]) -> None:
        self._counts, self._rank = counts, np.argsort(order).tolist()
        self.scopes = [*((variable,) for variable in range(len(counts))), *tables, ()]
        self.depths, self.first = [0] * len(self.scopes), len(self.scopes)
        self.operands: list[tuple[int, int]] = []
        self.forms: list[Form] = []
        self._holders: list[set[int]] = [set() for _ in counts]
        for node, scope in enumerate(self.scopes):
            for variable in scope:
                self._holders[variable].add(node)
        for variable in order:
            if len(self._holders[variable]) > 2 and self._size(table := self._smallest_table(variable)) <= _SMALL_TABLE:
                self._multiply(variable, table)
        for variable in order:
            self._eliminate(variable)

    def _size(self, *nodes: int) -> int:
        return prod(self._counts[variable] for variable in set().union(*(self.scopes[node] for node in nodes)))

    def _smallest_table(self, variable: int) -> int:
        return min(self._holders[variable] - {variable}, key=lambda node: (self._size(node), self.depths[node]))

    def _eliminate(self, variable: int) -> None:
        holders = self._holders[variable]
        if len(holders) == 1:
            self._multiply(min(holders), self.first - 1)
        while len(holders) > 8:  # A hub's many messages pair off, so that the tree stays shallow.
            alike = sorted(holders, key=lambda node: (self._size(node), self.scopes[node], self.depths[node]))
            for index in range(0, len(alike) // 2, 2):
                self._multiply(alike[index], alike[index + 1])
        while len(holders) > 2:
            self._multiply(*min(combinations(sorted(holders), 2), key=lambda pair: self._size(*pair)))
        if holders:
            self._multiply(*sorted(holders))

    def _multiply(self, a: int, b: int) -> None:
        node, summed, kept = len(self.scopes), [], []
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
        self.forms.append(Form(tuple(map(self._counts.__getitem__, joint)), len(summed), axes))
        self.operands.append((a, b))
        self.scopes.append(tuple(kept))
        self.depths.append(1 + max(self.depths[a], self.depths[b]))


def _grouped(products: _Products) -> list[list[int]]:
    """The nodes of each step, in an order in which they can be computed."""
    groups = defaultdict(list)
    for node, form in enumerate(products.forms, products.first):
        groups[products.depths[node], form if prod(form.sizes) <= _MOST_ENTRIES_TO_GROUP else node].append(node)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def plan_tree(evidence: list[list[int]], tables: list[list[Scope]], counts: list[int], order: list[int]) -> Tree:
    """The leaves' tensors are those of `evidence`, each for some variables; those of `tables`; and a constant."""
    products = _Products([scope for scopes in tables for scope in scopes], counts, order)
    groups, places = _grouped(products), dict[int, Place]()
    node_numbers = iter(range(len(counts), products.first))
    leaves = [*evidence, *(list(islice(node_numbers, len(scopes))) for scopes in tables), list(node_numbers)]
    for tensor, nodes in enumerate(leaves + groups):
        places.update((node, (tensor, position)) for position, node in enumerate(nodes))
    operands = [list(zip(*(products.operands[node - products.first] for node in nodes))) for nodes in groups]
    messages = {
        node: (2 * step + side, position)
        for step, sides in enumerate(operands)
        for side, nodes in enumerate(sides)
        for position, node in enumerate(nodes)
    }

    steps, bits = [], [4.0] * len(leaves)
    for nodes, sides in zip(groups, operands):
        form = products.forms[nodes[0] - products.first]
        first, second = (Gather([places[node] for node in side]) for side in sides)
        load = sum(max(bits[source] for source in each.sources) for each in (first, second))
        load += log2(prod(form.sizes[: form.summed]))
        rescales = load > _BITS_BETWEEN_RESCALINGS or not form.kept
        above = Gather([messages[node] for node in nodes]) if form.kept else None
        sends = tuple(
            any(not len(evidence) <= source < len(leaves) for source in each.sources) for each in (first, second)
        )
        steps.append(Step(form, len(nodes), (first, second), above, (sends[0], sends[1]), rescales))
        bits.append(4.0 if rescales else load)
    return Tree(steps, [Gather([messages[variable] for variable in variables]) for variables in evidence])
