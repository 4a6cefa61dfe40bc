"""Message passing, one round at a time. Callers decide when to stop and what to make of the beliefs."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_choice, check_number, check_seed
from pgm_torch.common.tensors import random_source
from pgm_torch.inference.logspace import Semiring, finite_or_zero, keep_finite, shift_to_peak
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.retirement import select
from pgm_torch.inference.routing import Cavities, Sums, Wiring, colour

SCHEDULES = ("flooding", "sequential", "random")


@dataclass(frozen=True)
class Updates:
    """How messages are updated; `belief_propagation` explains each setting."""

    semiring: Semiring
    schedule: str = "flooding"
    damping: float = 0.0
    tempering: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("schedule", self.schedule, SCHEDULES)
        check_number("damping", self.damping, 0, 1)
        check_number("tempering", self.tempering, 0, 1)
        check_seed(self.seed)
        if self.damping == 1 or self.tempering == 0:
            raise InputError("a damping of 1 or a tempering of 0 lets no message through")

    @property
    def weight(self) -> float:
        """Of the new log message in an update."""
        return (1 - self.damping) * self.tempering


class _Block(NamedTuple):
    """Factors that are updated together, and their rows among the messages."""

    factors: Factors
    start: int
    stop: int
    dropped: Tensor | None
    """bool [F, B]: the factors that touch an absent variable, and so count for nothing."""

    def select(self, positions: Tensor) -> "_Block":
        dropped = None if self.dropped is None else select(self.dropped, positions)
        return self._replace(factors=self.factors.select(positions), dropped=dropped)

    def log_partitions(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> Tensor:
        """As for `Factors`. A factor that is dropped is 1 everywhere."""
        partitions = self.factors.log_partitions(incoming, memory, semiring)
        if self.dropped is None:
            return partitions
        return torch.where(self.dropped, semiring.sum(incoming, 0).sum(0), partitions)

    def of(self, rows: Tensor, first_row: int = 0) -> Tensor:
        """This block's part of rows [S, ..., B], as [S, A, F, B]."""
        part = rows[: self.factors.states, self.start - first_row : self.stop - first_row]
        return part.unflatten(1, self.factors.scopes.shape[::-1])


def _independent_parts(group: Factors) -> list[Factors]:
    """Factors that share no variable can be updated together, just as if one after another."""
    colours = colour(group.scopes)
    return [group.subset(np.flatnonzero(colours == number)) for number in range(colours.max() + 1)]


class MessagePassing:
    """The messages of a batch on one graph. `evidence` is log weights [S, V, B], and `present` is as in `Model`."""

    def __init__(
        self, groups: list[Factors], evidence: Tensor, updates: Updates, present: Tensor | None = None
    ) -> None:
        self._updates = updates
        self._random = random_source(updates.seed, "schedule")
        states, self._variable_count, batch = evidence.shape
        if updates.schedule != "flooding":
            groups = [part for group in groups for part in _independent_parts(group)]
        edges = [group.scopes.T.flatten() for group in groups]
        bounds = np.cumsum([self._variable_count, *map(len, edges)]).tolist()
        self._blocks = [
            _Block(group, start, stop, None if present is None else group.dropped(present))
            for group, start, stop in zip(groups, bounds, bounds[1:])
        ]

        self._wiring = Wiring(self._variable_count, np.concatenate([np.zeros(0, int), *edges]), evidence.device)
        blank = evidence.new_zeros(states, bounds[-1] + 1 - self._variable_count, batch)
        self.messages = torch.cat([evidence, blank], 1)
        self._memories: list[Tensor | None] = [None] * len(groups)

    # These tables go to the device when they are first used, which a subclass with kernels never does.
    @cached_property
    def _beliefs(self) -> Sums:
        return Sums(self._wiring, np.arange(self._variable_count))

    @cached_property
    def _incoming(self) -> list[Sums]:
        return [
            Sums(self._wiring, block.factors.scopes.T.flatten(), np.arange(block.start, block.stop))
            for block in self._blocks
        ]

    @cached_property
    def _cavities(self) -> Cavities:
        return Cavities(self._wiring)

    @property
    def evidence(self) -> Tensor:
        """[S, V, B]; it may be changed in place between rounds."""
        return self.messages[:, : self._variable_count]

    def run_round(self) -> None:
        """Update every factor's messages once. This never waits for the device."""
        if self._updates.schedule == "flooding":
            self._update_at_once()
            return
        order = list(range(len(self._blocks)))
        if self._updates.schedule == "random":
            order = self._random.permutation(order).tolist()
        for index in order:
            self._update_alone(index)

    def _update_at_once(self) -> None:
        cavities = self._cavities(self.messages)
        for index, block in enumerate(self._blocks):
            self._update(index, block.of(cavities, self._variable_count))

    def _update_alone(self, index: int) -> None:
        block = self._blocks[index]
        self._update(index, block.of(self._incoming[index](self.messages), block.start))

    def _update(self, index: int, incoming: Tensor) -> None:
        block = self._blocks[index]
        updates = self._updates
        new, self._memories[index] = block.factors.messages(incoming, self._memories[index], updates.semiring)
        if block.dropped is not None:
            new = new.masked_fill(block.dropped, 0)
        stored = block.of(self.messages)
        new = shift_to_peak(new, 0)
        weight = updates.weight
        if updates.damping:
            stored.mul_(updates.damping).add_(new, alpha=weight)
        else:
            stored.copy_(new if weight == 1 else new.mul_(weight))

    def log_beliefs(self) -> Tensor:
        """[S, V, B], not normalised."""
        return self._beliefs(self.messages)

    def guard_overflow(self) -> None:
        """Call this every few rounds: around short loops, log messages can double each round."""
        self.messages = keep_finite(self.messages)
        self._memories = [None if memory is None else keep_finite(memory) for memory in self._memories]

    def select(self, positions: Tensor) -> Self:
        """The same state for some elements of the batch."""
        chosen = copy(self)
        chosen.messages = select(self.messages, positions)
        chosen._blocks = [block.select(positions) for block in self._blocks]
        chosen._memories = [None if memory is None else select(memory, positions) for memory in self._memories]
        return chosen

    def log_partition(self) -> Tensor:
        """The Bethe estimate of log Z, times the temperature: [B]. On a tree it is exact."""
        semiring = self._updates.semiring
        cavities = self._cavities(self.messages)
        by_variable = semiring.sum(self.log_beliefs(), 0)
        by_factor = [
            block.log_partitions(block.of(cavities, self._variable_count), memory, semiring)
            for block, memory in zip(self._blocks, self._memories)
        ]
        terms = torch.cat([by_variable, *by_factor])
        # Each factor counts its variables again, so a variable's own weight is 1 less its degree.
        weights = np.ones(len(terms), int)
        weights[: self._variable_count] = 2 - self._wiring.row_counts
        total = (finite_or_zero(terms).double() * self._wiring.tensor(weights)[:, None]).sum(0).to(terms.dtype)
        return total.masked_fill((terms == -inf).any(0), -inf)
