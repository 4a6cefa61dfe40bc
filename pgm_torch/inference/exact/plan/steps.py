"""A contraction tree as steps of tensor operations, planned once for a whole batch.

Small products of one form and depth make one *step*, computed at once.
All tensors are [*states, G, B]: G nodes side by side, and a batch, either of which may be 1 if it is shared.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from math import log2, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.axes import select_tables
from pgm_torch.inference.exact.plan.contraction import Contraction, Form

Place = tuple[int, int]
"""A tensor's number, and a position along its axis G."""

_MOST_TERMS_TO_GROUP = 1 << 15
# Products are rescaled once they hold this many bits of sums and factors. A leaf, or a rescaled product, holds a few.
_BITS_BETWEEN_RESCALINGS = 100
_BITS_OF_A_LEAF = 4.0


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
            elif isinstance(positions, slice):
                parts.append(tensor[..., positions, :])
            else:
                parts.append(select_tables(tensor, positions))
        if len(parts) == 1:
            return parts[0]
        batch = max(part.shape[-1] for part in parts)
        joined = torch.cat([part.expand(*part.shape[:-1], batch) for part in parts], -2)
        return joined if self._order is None else select_tables(joined, self._order)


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
    is_reached: bool
    """Whether a message comes down to it. For a joint, only the way to its table and to each rescaling is taken."""


class Tree(NamedTuple):
    steps: list[Step]
    to_evidence: list[Gather]
    """For each tensor of evidence, or else for a joint's table, from what the steps send down."""
    leaf_counts: list[int]
    """The nodes in each tensor of leaves."""
    recipients: slice
    """The tensors of leaves that `to_evidence` is for."""

    @property
    def is_for_joint(self) -> bool:
        return self.recipients.start > 0

    def readers(self) -> Counter[int]:
        """How many gathers read each tensor that is sent down."""
        gathers = [*self.to_evidence, *(step.above for step in self.steps if step.above and step.is_reached)]
        return Counter(source for gather in gathers for source in gather.sources)

    def to(self, device: torch.device) -> None:
        for gather in chain(self.to_evidence, *((*step.operands, step.above) for step in self.steps)):
            if gather:
                gather.to(device)


def _group_into_steps(products: Contraction) -> list[list[int]]:
    """The nodes of each step, in an order in which they can be computed."""
    groups = defaultdict(list)
    for node, form in enumerate(products.forms, products.first):
        groups[products.depths[node], form if form.terms <= _MOST_TERMS_TO_GROUP else node].append(node)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def plan_tree(products: Contraction, evidence: list[list[int]], tables: list[list[int]], has_joint: bool) -> Tree:
    """The leaves' tensors hold the variables of each of `evidence`, the tables of each of `tables`, and a constant.

    With `has_joint`, the first tensor of tables gets a message in place of the evidence.
    """
    groups = _group_into_steps(products)
    places = dict[int, Place]()
    table_nodes = [[len(products.counts) + table for table in members] for members in tables]
    leaves = [*evidence, *table_nodes, [products.first - 1]]
    recipients = slice(len(evidence), len(evidence) + 1) if has_joint else slice(0, len(evidence))
    for tensor, nodes in enumerate(leaves + groups):
        places.update((node, (tensor, position)) for position, node in enumerate(nodes))
    operands = [list(zip(*(products.operands[node - products.first] for node in nodes))) for nodes in groups]
    messages = {
        node: (2 * step + side, position)
        for step, sides in enumerate(operands)
        for side, nodes in enumerate(sides)
        for position, node in enumerate(nodes)
    }

    wants_message = [recipients.start <= tensor < recipients.stop for tensor in range(len(leaves))]
    steps = []
    bits = [_BITS_OF_A_LEAF] * len(leaves)
    for nodes, sides in zip(groups, operands):
        form = products.forms[nodes[0] - products.first]
        first, second = (Gather([places[node] for node in side]) for side in sides)
        load = sum(max(bits[source] for source in operand.sources) for operand in (first, second))
        load += log2(prod(form.sizes[: form.summed]))
        rescales = load > _BITS_BETWEEN_RESCALINGS or not form.kept
        above = Gather([messages[node] for node in nodes]) if form.kept else None
        to_first, to_second = (any(wants_message[source] for source in side.sources) for side in (first, second))
        wants_message.append(to_first or to_second or rescales or not has_joint)
        steps.append(Step(form, len(nodes), (first, second), above, (to_first, to_second), rescales, wants_message[-1]))
        bits.append(_BITS_OF_A_LEAF if rescales else load)
    to_evidence = [Gather([messages[node] for node in nodes]) for nodes in leaves[recipients]]
    return Tree(steps, to_evidence, list(map(len, leaves)), recipients)
