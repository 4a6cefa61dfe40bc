"""The few operations that the methods spend their time in. Those in torch are the reference for the kernels."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.engine import MessagePassing, Messages, Updates
from pgm_torch.inference.logspace import MAX_PRODUCT
from pgm_torch.inference.model.all_different import ExactAllDifferent
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.routing import colour
from pgm_torch.inference.scaling.rounds import balance
from pgm_torch.kernels.signatures import Kernels
from pgm_torch.sudoku.geometry import Shape, unit_lists
from pgm_torch.sudoku.probabilistic.decoding import Decoded, by_relative_probability, check_digits, most_likely
from pgm_torch.sudoku.probabilistic.elimination import eliminate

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


class Operations(NamedTuple):
    """One backend's, for grids of one shape on one device. Log beliefs are [N, N * N, B]."""

    shape: Shape
    device: torch.device
    eliminate: Callable[[Tensor, str], Tensor]
    """Takes bit masks [N * N, B] and a level."""
    message_passing: Callable[[list[Factors], Tensor, Updates], MessagePassing]
    balance_units: Callable[[Tensor, int], None]
    """Takes log beliefs to change, and a number of steps."""
    most_likely: Callable[[Tensor], Decoded]
    by_relative_probability: Callable[[Tensor], Decoded]


def kinds_of_unit(shape: Shape, device: torch.device) -> list[Tensor]:
    """The units in groups [K, N] that share no cell: the rows, the columns, the boxes, and then any others."""
    lists = unit_lists(shape)
    kinds = colour(lists)
    return [torch.from_numpy(lists[kinds == kind]).to(device) for kind in range(kinds.max() + 1)]


def change_units(log_beliefs: Tensor, kinds: list[Tensor], change: Callable[[Tensor], Tensor]) -> None:
    """Change the matrices [digits, cells, units * B] of each kind of unit in turn."""
    for units in kinds:
        order = units.T.flatten()
        cells = log_beliefs.index_select(1, order)
        log_beliefs.index_copy_(1, order, change(cells.view(len(cells), len(cells), -1)).reshape(cells.shape))


def in_torch(shape: Shape, device: torch.device) -> Operations:
    kinds = cache(partial(kinds_of_unit, shape, device))

    def balance_units(log_beliefs: Tensor, steps: int) -> None:
        one = log_beliefs.new_ones(1, 1, 1)
        change_units(log_beliefs, kinds(), lambda matrices: balance(matrices, one, one, steps)[0])

    return Operations(
        shape,
        device,
        lambda cells, level: eliminate(cells, shape, level),
        MessagePassing,
        balance_units,
        lambda log_beliefs: check_digits(most_likely(log_beliefs), shape),
        lambda log_beliefs: check_digits(by_relative_probability(log_beliefs, shape), shape),
    )
