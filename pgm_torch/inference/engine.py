"""Message passing, one round at a time. Callers decide when to stop and what to make of the beliefs."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pgm_torch.common.errors import InputError, check_choice, check_number, check_seed
from pgm_torch.common.modes import is_differentiated, is_transforming
from pgm_torch.common.tensors import random_source
from pgm_torch.inference.logspace import Semiring, finite_or_zero, keep_finite
from pgm_torch.inference.model.factors import Factors, Update
from pgm_torch.inference.retirement import select
from pgm_torch.inference.routing import Cavities, Sums, Wiring, colour
from pgm_torch.kernels.signatures import Blend, Kernels

SCHEDULES = ("flooding", "sequential", "random")
# Around short loops, log messages can double in each round.
_ROUNDS_BETWEEN_GUARDS = 10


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


class Messages(NamedTuple):
    """Log messages [S, rows, B], in the rows that `routing` describes."""

    parts: tuple[Tensor, ...]
    """The evidence, the rows of each block of factors, and the padding."""
    shared: Tensor | None
    """The memory of which the parts are views, or None under a gradient."""
    memories: tuple[Tensor | None, ...]
    """What each block wants back in the next round."""
    rounds: int = 0
    spare: Tensor | None = None
    """Room for the cavities, since fresh memory takes longer to fill than they take to compute."""

    @staticmethod
    def within(shared: Tensor, sizes: list[int], memories: tuple[Tensor | None, ...], rounds: int = 0) -> "Messages":
        spare = shared.new_empty(len(shared), sum(sizes[1:-1]), shared.shape[2])
        return Messages(shared.split(sizes, 1), shared, memories, rounds, spare)

    @property
    def evidence(self) -> Tensor:
        return self.parts[0]

    def joined(self, detaching: int | None = None) -> Tensor:
        """All rows. No gradient reaches the part with the number `detaching`."""
        if self.shared is not None:
            return self.shared
        return torch.cat([part.detach() if number == detaching else part for number, part in enumerate(self.parts)], 1)

    def select(self, positions: Tensor) -> "Messages":
        """Those of some elements of the batch."""
        return Messages._combined([self], lambda values: select(values[0], positions))

    @staticmethod
    def side_by_side(batches: list["Messages"]) -> "Messages":
        return batches[0] if len(batches) == 1 else Messages._combined(batches, lambda values: torch.cat(values, -1))

    @staticmethod
    def _combined(batches: list["Messages"], combine: Callable[[list[Any]], Tensor]) -> "Messages":
        first = batches[0]
        by_block = zip(*(batch.memories for batch in batches))
        memories = tuple(None if each[0] is None else combine(list(each)) for each in by_block)
        if first.shared is None:
            parts = tuple(combine(list(each)) for each in zip(*(batch.parts for batch in batches)))
            return Messages(parts, None, memories, first.rounds)
        shared = combine([batch.shared for batch in batches])
        return Messages.within(shared, [part.shape[1] for part in first.parts], memories, first.rounds)


@dataclass
class _Block:
    """Factors that are updated together, and their rows among the messages."""

    factors: Factors
    start: int
    stop: int
    dropped: Tensor | None
    """bool [F, B]: the factors that touch an absent variable, and so count for nothing."""
    _kernel: tuple[Update | None, ...] = ()

    def select(self, positions: Tensor | slice) -> "_Block":
        dropped = None if self.dropped is None else select(self.dropped, positions)
        return _Block(self.factors.select(positions), self.start, self.stop, dropped)

    def kernel(self, semiring: Semiring, messages: Messages) -> Update | None:
        if messages.shared is None:
            return None
        if not self._kernel:
            self._kernel = (self.factors.update_kernel(semiring, messages.shared),)
        return self._kernel[0]

    def by_factor(self, rows: Tensor) -> Tensor:
        """This block's rows [S, A * F, B] as [S, A, F, B], without the states that only other variables have."""
        states = self.factors.states
        return (rows if len(rows) == states else rows[:states]).unflatten(1, self.factors.scopes.shape[::-1])


def _independent_parts(group: Factors) -> list[Factors]:
    """Factors that share no variable can be updated together, just as if one after another."""
    colours = colour(group.scopes)
    return [group.subset(np.flatnonzero(colours == number)) for number in range(colours.max() + 1)]


class MessagePassing:
    """The rounds on one graph. `evidence` [S, V, B] gives only its shape and device, and `present` is as in `Model`."""

    def __init__(
        self,
        groups: list[Factors],
        evidence: Tensor,
        updates: Updates,
        present: Tensor | None = None,
        kernels: Kernels | None = None,
    ) -> None:
        self.updates = updates
        self.kernels = kernels
        self._random = random_source(updates.seed, "schedule")
        self._orders: list[list[int]] = []
        self._variable_count = evidence.shape[1]
        groups = [replace(group, kernels=kernels) for group in groups]
        if updates.schedule != "flooding":
            groups = [part for group in groups for part in _independent_parts(group)]
        edges = [group.scopes.T.flatten() for group in groups]
        bounds = np.cumsum([self._variable_count, *map(len, edges)]).tolist()
        self._blocks = [
            _Block(group, start, stop, None if present is None else group.dropped(present))
            for group, start, stop in zip(groups, bounds, bounds[1:])
        ]
        wiring = Wiring(self._variable_count, np.concatenate([np.zeros(0, int), *edges]), evidence.device, kernels)
        self._wiring = wiring
        self._beliefs = Sums(wiring, np.arange(self._variable_count))
        self._cavities = Cavities(wiring)
        self._incoming = [Sums(wiring, own, np.arange(start, start + len(own))) for own, start in zip(edges, bounds)]

    @property
    def groups(self) -> list[Factors]:
        """In the order of a sequential round."""
        return [block.factors for block in self._blocks]

    def select(self, positions: Tensor | slice) -> Self:
        """The same for some elements of the batch."""
        chosen = copy(self)
        chosen._blocks = [block.select(positions) for block in self._blocks]
        return chosen

    def start(self, evidence: Tensor) -> Messages:
        """Before the first round, from log weights [S, V, B]."""
        states, _, batch = evidence.shape
        sizes = [*(block.stop - block.start for block in self._blocks), 1]
        memories = (None,) * len(self._blocks)
        weights = [evidence, *(tensor for block in self._blocks for tensor in block.factors.tensors())]
        if is_transforming() or any(map(is_differentiated, weights)):
            return Messages((evidence, *evidence.new_zeros(states, sum(sizes), batch).split(sizes, 1)), None, memories)
        shared = pad(evidence, (0, 0, 0, sum(sizes))).contiguous()
        return Messages.within(shared, [self._variable_count, *sizes], memories)

    def run_round(self, messages: Messages) -> Messages:
        """Update every factor's messages once. This never waits for the device.

        With no gradient to keep them for, the new messages take the memory of the old.
        """
        if messages.rounds and messages.rounds % _ROUNDS_BETWEEN_GUARDS == 0:
            messages = self.bounded(messages)
        return self._update_all(messages)._replace(rounds=messages.rounds + 1)

    def _order(self, rounds: int) -> list[int]:
        """Of the blocks, in the round that comes after so many."""
        if self.updates.schedule == "random":
            while len(self._orders) <= rounds:
                self._orders.append(self._random.permutation(len(self._blocks)).tolist())
            return self._orders[rounds]
        return list(range(len(self._blocks)))

    def _all_incoming(self, messages: Messages) -> tuple[Tensor, ...]:
        """Each block's."""
        cavities = self._cavities(messages.joined(), messages.spare)
        return cavities.split([block.stop - block.start for block in self._blocks], 1)

    def _update_all(self, messages: Messages) -> Messages:
        at_once = self._all_incoming(messages) if self.updates.schedule == "flooding" else None
        for index in self._order(messages.rounds):
            incoming = at_once[index] if at_once else self._incoming[index](messages.joined(detaching=index + 1))
            messages = self._update(messages, index, self._blocks[index].by_factor(incoming))
        return messages

    def _update(self, messages: Messages, index: int, incoming: Tensor) -> Messages:
        block, updates = self._blocks[index], self.updates
        stored = block.by_factor(messages.parts[index + 1])
        if kernel := block.kernel(self.updates.semiring, messages):
            kernel(incoming, stored, Blend(updates.damping, updates.weight))
            if block.dropped is not None:
                stored.masked_fill_(block.dropped, 0)
            return messages
        new, memory = block.factors.scaled_messages(
            incoming, messages.memories[index], updates.semiring, updates.weight
        )
        if block.dropped is not None:
            new = new.masked_fill(block.dropped, 0)
        if updates.damping:
            new = torch.add(new, stored, alpha=updates.damping, out=None if messages.shared is None else stored)
        return self._with_new(messages, index, new, memory)

    def _with_new(self, messages: Messages, index: int, new: Tensor, memory: Tensor | None) -> Messages:
        """With one block's messages [S, A, F, B] and its memory replaced."""
        parts, memories = list(messages.parts), list(messages.memories)
        memories[index] = memory
        if messages.shared is not None:
            self._blocks[index].by_factor(parts[index + 1]).copy_(new)
        elif other_states := len(messages.evidence) - len(new):
            parts[index + 1] = pad(new.flatten(1, 2), (0, 0, 0, 0, 0, other_states))
        else:
            parts[index + 1] = new.flatten(1, 2)
        return messages._replace(parts=tuple(parts), memories=tuple(memories))

    def bounded(self, messages: Messages, bound: float | None = None) -> Messages:
        """As by `keep_finite`. A kernel bounds what it stores."""
        for index, (block, memory) in enumerate(zip(self._blocks, messages.memories)):
            if not block.kernel(self.updates.semiring, messages):
                bounded = keep_finite(block.by_factor(messages.parts[index + 1]), bound)
                own = None if memory is None else keep_finite(memory, bound)
                messages = self._with_new(messages, index, bounded, own)
        return messages

    def log_beliefs(self, messages: Messages) -> Tensor:
        """[S, V, B], not normalised."""
        return self._beliefs(messages.joined())

    def _log_partitions(self, messages: Messages) -> Iterator[Tensor]:
        """[F, B] for each block. A factor that is dropped is 1 everywhere."""
        semiring = self.updates.semiring
        for block, rows, memory in zip(self._blocks, self._all_incoming(messages), messages.memories):
            incoming = block.by_factor(rows)
            if kernel := block.kernel(self.updates.semiring, messages):
                outgoing = incoming.new_zeros(incoming.shape)
                kernel(incoming, outgoing, Blend(shifts=False))
            else:
                outgoing, _ = block.factors.messages(incoming, memory, semiring)
            partitions = block.factors.log_partitions(incoming, outgoing, semiring)
            if block.dropped is not None:
                partitions = torch.where(block.dropped, semiring.sum(incoming, 0).sum(0), partitions)
            yield partitions

    def log_partition(self, messages: Messages, log_beliefs: Tensor) -> Tensor:
        """The Bethe estimate of log Z, times the temperature: [B]. On a tree it is exact."""
        terms = torch.cat([self.updates.semiring.sum(log_beliefs, 0), *self._log_partitions(messages)])
        # Each factor counts its variables again, so a variable's own weight is 1 less its degree.
        weights = np.ones(len(terms), int)
        weights[: self._variable_count] = 2 - self._wiring.row_counts
        total = (finite_or_zero(terms).double() * self._wiring.tensor(weights)[:, None]).sum(0).to(terms.dtype)
        return total.masked_fill((terms == -inf).any(0), -inf)
