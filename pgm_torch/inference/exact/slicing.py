"""Inference on a pruned network, one *slice* at a time: one choice of states for a few variables.

A slice is narrower than the whole model, so time takes the place of memory. With no variable sliced there is one.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from math import inf, prod

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.common.transforms import recomputed_in_backward
from pgm_torch.inference.exact.narrowing import Narrowing
from pgm_torch.inference.exact.network import Leaves, Network
from pgm_torch.inference.exact.pruning import Pruned
from pgm_torch.inference.exact.search import Plan
from pgm_torch.inference.exact.whole import Solved, WholeTree
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, safe_log


class SlicedTree:
    """It has the methods of `WholeTree`, for the leaves of the network before pruning."""

    def __init__(self, network: Network, pruned: Pruned, plan: Plan, narrow_tree: WholeTree) -> None:
        self._narrowing = Narrowing(network, plan.structure)
        self._narrow_tree = narrow_tree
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
