"""Inference on a planned tree: whole, or one *slice* at a time, which holds a few variables at some states.

A slice is narrower than the whole model, so time takes the place of memory. With no variable sliced there is one.
"""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import product
from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.modes import recomputed_in_backward
from pgm_torch.common.progress import track_progress
from pgm_torch.inference.exact.passes.messages import (
    best_states,
    down_in_logs,
    drawn_states,
    in_probabilities,
    is_possible,
    up_in_logs,
)
from pgm_torch.inference.exact.passes.products import Product
from pgm_torch.inference.exact.plan.planner import Plan
from pgm_torch.inference.exact.plan.steps import Tree
from pgm_torch.inference.exact.structure.network import Leaves, Network
from pgm_torch.inference.exact.structure.pruning import Narrowing, Pruned
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring, finite_or_zero, safe_log

ENTRIES_PER_CHUNK_OF_DRAWS = 1 << 23
"""It is the same for every device, since the random numbers are drawn chunk by chunk."""


class Solved(NamedTuple):
    marginals: list[Tensor]
    """[S, G, B] for each tensor of evidence, or else [entries, 1, B] for a joint's table."""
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
        beliefs = [(own + rest).flatten(0, -3) for own, rest in zip(upward[self._tree.recipients], messages)]
        return beliefs, self.semiring.cool(log_z), upward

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
        marginals = [(own * rest).flatten(0, -3) for own, rest in zip(probabilities[self._tree.recipients], messages)]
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


class SlicedTree:
    """It has the methods of `WholeTree`, for the leaves of the network before pruning."""

    def __init__(self, network: Network, pruned: Pruned, plan: Plan, narrow_tree: WholeTree) -> None:
        self._narrowing = Narrowing(network, plan.structure)
        self._narrow_tree = narrow_tree
        self._is_for_joint = plan.tree.is_for_joint
        self._states = torch.from_numpy(pruned.states).to(network.device)
        self._sliced = torch.tensor(plan.sliced, dtype=torch.long, device=network.device)
        self._counts = [pruned.structure.counts[variable] for variable in plan.sliced]
        # The answers of a slice have the temperature in them already.
        self._semiring = MAX_PRODUCT if narrow_tree.semiring == MAX_PRODUCT else SUM_PRODUCT

    def _slices(self) -> Iterator[Tensor]:
        """The states [S, V, 1] that each slice keeps."""
        for choice in track_progress(product(*map(range, self._counts)), "slices", prod(self._counts)):
            chosen = torch.tensor(choice, dtype=torch.long, device=self._states.device)
            kept = self._states.clone()
            # Swapping keeps each variable's states distinct.
            kept[0, self._sliced] = self._states[chosen, self._sliced]
            kept[chosen, self._sliced] = self._states[0, self._sliced]
            yield kept[..., None]

    def _solve_slice(self, leaves: Leaves, kept: Tensor) -> Solved:
        """Its marginals are logs."""
        marginals, log_z, states = self._narrow_tree.solve(self._narrowing.narrow(leaves, kept))
        if self._is_for_joint:
            return Solved([self._narrowing.widen_joint(safe_log(marginals[0]), kept)], log_z, [])
        logs = self._narrowing.widen_logs(list(map(safe_log, marginals)), kept)
        return Solved(logs, log_z, self._narrowing.widen_states(states, kept))

    def _solve_slice_in_logs(self, leaves: Leaves, kept: Tensor) -> Solved:
        logs, log_z, _ = self._narrow_tree.solve_in_logs(self._narrowing.narrow(leaves, kept))
        return Solved(self._narrowing.widen_logs(logs, kept), log_z, [])

    def _over_all_slices(self, solve_slice: Callable[[Leaves, Tensor], Solved], leaves: Leaves) -> Solved:
        """The slices' log marginals, each weighted by its Z; and the states of the slice with the largest Z."""
        total = None
        add = self._semiring.add
        would_keep_all_slices = bool(self._counts) and leaves.are_differentiated()
        for kept in self._slices():
            work = partial(solve_slice, leaves, kept)
            logs, log_z, states = recomputed_in_backward(work) if would_keep_all_slices else work()
            weighted = [self._semiring.normalize(part, 0) + log_z for part in logs]
            if total is not None:
                states = [torch.where(log_z > total.log_z, new, old) for new, old in zip(states, total.states)]
                weighted = list(map(add, weighted, total.marginals))
                log_z = add(log_z, total.log_z)
            total = Solved(weighted, log_z, states)
        assert total is not None
        return total

    def solve(self, leaves: Leaves) -> Solved:
        logs, log_z, states = self._over_all_slices(self._solve_slice, leaves)
        marginals = [SUM_PRODUCT.probabilities(part, 0) for part in logs]
        if self._semiring != MAX_PRODUCT:
            states = [part.max(0, keepdim=True).indices for part in marginals]
        return Solved(marginals, log_z, states)

    def solve_in_logs(self, leaves: Leaves) -> Solved:
        logs, log_z, _ = self._over_all_slices(self._solve_slice_in_logs, leaves)
        return Solved([SUM_PRODUCT.log_probabilities(part, 0) for part in logs], log_z, [])

    def draw(self, leaves: Leaves, count: int, random: np.random.Generator) -> tuple[list[Tensor], Tensor]:
        """Each slice's draws replace the earlier ones with the probability of its share of Z so far."""
        drawn: list[Tensor] = []
        total = torch.full_like(leaves.evidence[0][0, 0], -inf)
        for kept in self._slices():
            narrow, log_z = self._narrow_tree.draw(self._narrowing.narrow(leaves, kept), count, random)
            states = self._narrowing.widen_states(narrow, kept)
            total = torch.logaddexp(total, log_z)
            chances = torch.from_numpy(random.random((count, len(total)))).to(total.device)
            replaces = (chances < (log_z - total).exp()).flatten()
            drawn = [torch.where(replaces, new, old) for new, old in zip(states, drawn or states)]
        return drawn, total
