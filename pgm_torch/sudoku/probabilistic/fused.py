"""Message passing in which a kernel does a whole update, from gathering the cavities to storing the result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.inference.engine import MessagePassing, Messages, Updates
from pgm_torch.inference.logspace import MAX_PRODUCT
from pgm_torch.inference.model.all_different import ExactAllDifferent
from pgm_torch.inference.model.factors import Factors
from pgm_torch.kernels.messages import Kernels

# With a higher power, log messages soon spread past the floor of the kernels' sums, which costs solved puzzles.
MOST_TEMPERING_FOR_SUMS = 0.5


class MessageKernels(NamedTuple):
    update: Callable[[Tensor, Tensor, Tensor, bool, float, float], None]
    """Takes messages to read and to write, rows [F, N, 4], whether to maximise, the damping and the weight."""
    engine: Kernels


class FusedMessagePassing(MessagePassing):
    """For a graph in which each variable has N states, and three exact all-different factors of N variables."""

    def __init__(self, kernels: MessageKernels, groups: list[Factors], evidence: Tensor, updates: Updates) -> None:
        super().__init__(groups, evidence, updates, kernels=kernels.engine)
        ((_, by_variable),) = self._wiring.tables(np.arange(self._variable_count))
        self._update_units = kernels.update
        self._rows = []
        for block in self._blocks:
            scopes = block.factors.scopes
            outgoing = np.arange(block.start, block.stop).reshape(scopes.shape[::-1]).T[..., None]
            all_four = by_variable.T[scopes]
            incoming = all_four[all_four != outgoing].reshape(*scopes.shape, 3)
            self._rows.append(self._wiring.tensor(np.concatenate([incoming, outgoing], 2)))

    def _update_all(self, messages: Messages) -> Messages:
        updates = self.updates
        target = messages.joined()
        source = target.clone() if updates.schedule == "flooding" else target
        maximize = updates.semiring == MAX_PRODUCT
        for index in self._order(messages.rounds):
            self._update_units(source, target, self._rows[index], maximize, updates.damping, updates.weight)
        return messages


def suits_kernels(groups: list[Factors], updates: Updates) -> bool:
    """For a sudoku's graph. The kernels' floor on weights keeps up to 9 states from underflowing."""
    is_tame = updates.semiring == MAX_PRODUCT or updates.tempering <= MOST_TEMPERING_FOR_SUMS
    return is_tame and isinstance(groups[0], ExactAllDifferent) and 4 <= groups[0].states <= 9


def fuse_if_possible(
    kernels: MessageKernels, groups: list[Factors], evidence: Tensor, updates: Updates
) -> MessagePassing:
    if suits_kernels(groups, updates):
        return FusedMessagePassing(kernels, groups, evidence, updates)
    return MessagePassing(groups, evidence, updates)
