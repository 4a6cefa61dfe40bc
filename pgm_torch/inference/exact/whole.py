"""Inference on the leaves of a planned tree, in whichever arithmetic is quickest and still safe."""

from collections.abc import Collection
from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.exact.choosing import best_states, drawn_states
from pgm_torch.inference.exact.network import Leaves
from pgm_torch.inference.exact.passes import down_in_logs, in_probabilities, is_possible, up_in_logs
from pgm_torch.inference.exact.planning import Tree
from pgm_torch.inference.exact.products import Product
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring, finite_or_zero

ENTRIES_PER_CHUNK_OF_DRAWS = 1 << 23
"""It is the same for every device, since the random numbers are drawn chunk by chunk."""


class Solved(NamedTuple):
    marginals: list[Tensor]
    """[S, G, B] for each tensor of evidence."""
    log_z: Tensor
    """[B]."""
    states: list[Tensor]
    """long [1, G, B] for each tensor of evidence."""


def _scale_to_peak(log_values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """A leaf's tensor as probabilities that peak at 1, and the log [B] of what its `count` nodes were divided by."""
    state_axes = tuple(range(log_values.ndim - 2))
    peaks = finite_or_zero(log_values.detach().amax(state_axes)) if state_axes else log_values
    return (log_values - peaks).exp(), peaks.expand(count, -1).sum(0)


def entries_per_draw(tree: Tree) -> int:
    most_terms = max(step.count * prod(step.form.sizes[: step.form.summed]) for step in tree.steps)
    return max(most_terms, sum(step.count for step in tree.steps))


class WholeTree:
    """`constant_tables` are the tensors of tables that will be the same in every call, and so are scaled once."""

    def __init__(self, tree: Tree, semiring: Semiring, product: Product, constant_tables: Collection[int] = ()) -> None:
        self._tree = tree
        self.semiring = semiring
        self._product = product
        self._constant_tables = constant_tables
        self._scaled_tables: dict[int, tuple[Tensor, Tensor]] = {}

    def _in_logs(self, leaves: Leaves) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        """Log beliefs, log Z, and all that went up the tree."""
        upward, log_z = up_in_logs(self._tree, leaves.in_order(), self.semiring)
        messages = down_in_logs(self._tree, upward, self.semiring)
        return [own + rest for own, rest in zip(leaves.evidence, messages)], self.semiring.cool(log_z), upward

    def _marginals_by_logs(self, leaves: Leaves) -> tuple[list[Tensor], Tensor]:
        log_beliefs, log_z, _ = self._in_logs(leaves)
        return [self.semiring.probabilities(part, 0) for part in log_beliefs], log_z

    def _scaled_leaves(self, leaves: Leaves) -> tuple[list[Tensor], Tensor]:
        """The leaves as probabilities, and the log [B] of all that they were divided by."""
        scaled = []
        for number, (leaf, count) in enumerate(zip(leaves.in_order(), self._tree.leaf_counts), -len(leaves.evidence)):
            scaled.append(self._scaled_tables.get(number) or _scale_to_peak(leaf, count))
            if number in self._constant_tables:
                self._scaled_tables[number] = scaled[-1]
        probabilities, log_scales = zip(*scaled)
        return list(probabilities), sum(log_scales[1:], log_scales[0])

    def _marginals(self, leaves: Leaves) -> tuple[list[Tensor], Tensor]:
        """In scaled probabilities. Rows in which underflow may have mattered are done again in logs."""
        probabilities, log_scale = self._scaled_leaves(leaves)
        messages, log_z, sound = in_probabilities(self._tree, probabilities, self._product)
        marginals = [own * rest for own, rest in zip(probabilities, messages)]
        log_z = log_z + log_scale
        unsound = (~sound).nonzero()[:, 0]
        if not len(unsound):
            return marginals, log_z
        if leaves.are_differentiated():  # Their NaNs would reach the other rows' gradients.
            return self._marginals_by_logs(leaves)
        log_z[unsound] = -inf
        for whole in marginals:
            whole[..., unsound] = 0
        # Most slices of a model with many zeros are impossible, and logs are slow for large tables.
        underflowed = unsound[is_possible(self._tree, leaves.select(unsound).in_order(), self._product)]
        if len(underflowed):
            redone, log_z[underflowed] = self._marginals_by_logs(leaves.select(underflowed))
            for whole, part in zip(marginals, redone):
                whole[..., underflowed] = part
        return marginals, log_z

    def solve(self, leaves: Leaves) -> Solved:
        if self.semiring == MAX_PRODUCT:
            log_beliefs, log_z, upward = self._in_logs(leaves)
            marginals = [self.semiring.probabilities(part, 0) for part in log_beliefs]
            return Solved(marginals, log_z, best_states(self._tree, upward))
        marginals, log_z = self._marginals(leaves) if self.semiring == SUM_PRODUCT else self._marginals_by_logs(leaves)
        return Solved(marginals, log_z, [part.max(0, keepdim=True).indices for part in marginals])

    def solve_in_logs(self, leaves: Leaves) -> Solved:
        """Its marginals are logs, and it has no states."""
        log_beliefs, log_z, _ = self._in_logs(leaves)
        return Solved([self.semiring.log_probabilities(part, 0) for part in log_beliefs], log_z, [])

    def draw(self, leaves: Leaves, count: int, random: np.random.Generator) -> tuple[list[Tensor], Tensor]:
        """States [1, G, count * B] for each tensor of evidence, and log Z [B]."""
        upward, log_z = up_in_logs(self._tree, leaves.in_order(), SUM_PRODUCT)
        at_once = max(1, ENTRIES_PER_CHUNK_OF_DRAWS // (entries_per_draw(self._tree) * len(log_z)))
        sizes = [min(at_once, count - start) for start in range(0, max(count, 1), at_once)]
        chunks = [drawn_states(self._tree, upward, size, random) for size in sizes]
        return [torch.cat(parts, 2) for parts in zip(*chunks)], log_z
