"""Factors that depend only on the total of their variables' states: on its parity, or on the total itself.

The variables pair off into a tree of partial totals. Their weights go up that tree and come down again, so that the
calls grow as the logarithm of the arity. Exact inference takes the same tree as small tables.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.logspace import Semiring
from pgm_torch.inference.model.factors import Factors, Update


@dataclass(frozen=True)
class TotalFactors(Factors):
    """Totals that the factors treat alike are one *class*. The classes are numbered from 0, by their least total."""

    @abstractmethod
    def classes_of(self, totals: Tensor) -> Tensor: ...

    @abstractmethod
    def class_weights(self, like: Tensor) -> Tensor:
        """The log weights [K, F, B] of all classes, with 1 for F or B where they are shared."""

    @abstractmethod
    def _add_up(self, first: Tensor, second: Tensor, semiring: Semiring) -> Tensor:
        """The log weights [L', ...] of the class of the sum of two totals, from their own [L, ...]."""

    def log_values(self, assignment: Tensor) -> Tensor:
        weights = self.class_weights(assignment.new_empty(0, dtype=torch.float32))
        return weights.expand(-1, *assignment.shape[1:]).gather(0, self.classes_of(assignment.sum(0))[None])[0]

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        """They are those for incoming messages that each sum to 1, so that no arity makes them huge."""
        level = semiring.normalize(incoming, 0)
        levels = []
        while (count := level.shape[1]) > 1:
            if count % 2:  # The odd one out pairs with a total that is surely 0.
                nothing = pad(torch.zeros_like(level[:1, :1]), (0, 0) * 3 + (0, len(level) - 1), value=-inf)
                level = torch.cat([level, nothing], 1)
            first, second = level.chunk(2, 1)
            levels.append((torch.cat([second, first], 1), count))
            if count == 2:
                break
            level = self._add_up(first, second, semiring)
        above = self.class_weights(incoming)[:, None]
        for siblings, count in reversed(levels):
            own = torch.arange(len(siblings), device=incoming.device)
            terms = above[self.classes_of(own[:, None] + own)][:, :, None] + siblings.unflatten(1, (2, -1))
            above = semiring.sum(terms, 1).flatten(1, 2)[:, :count]
        if not levels:
            above = above[self.classes_of(torch.arange(self.states, device=incoming.device))]
        return above.expand_as(incoming), None


@dataclass(frozen=True)
class ParityFactors(TotalFactors):
    """Of variables with two states."""

    odd: Tensor
    """uint8 [F, B], with 1 for F or B where it is shared."""

    parameters = ("odd",)

    def classes_of(self, totals: Tensor) -> Tensor:
        return totals & 1

    def class_weights(self, like: Tensor) -> Tensor:
        return torch.stack([1 - self.odd, self.odd]).to(like.dtype).log()

    def _add_up(self, first: Tensor, second: Tensor, semiring: Semiring) -> Tensor:
        return semiring.add(first[:1] + second, first[1:] + second.flip(0))

    def states_in(self, assignment: Tensor) -> Tensor:
        return super().states_in(assignment.to(torch.uint8))

    def breaks(self, assignment: Tensor) -> Tensor:
        return (assignment.sum(0, dtype=assignment.dtype) ^ self.odd) & 1

    def log_values(self, assignment: Tensor) -> Tensor:
        return torch.where(self.breaks(assignment) == 0, 0.0, -inf).float()

    def log_partitions(self, incoming: Tensor, outgoing: Tensor, semiring: Semiring) -> Tensor:
        """A kernel's message has a scale of its own, and the true one sums to 1."""
        of_others = semiring.add(incoming[0, 1:], incoming[1, 1:]).sum(0)
        return semiring.sum(incoming[:, 0] + semiring.normalize(outgoing[:, 0], 0), 0) + of_others

    def update_kernel(self, semiring: Semiring, like: Tensor) -> Update | None:
        if self.kernels is None:
            return None
        odd = self.odd.expand(len(self.scopes), like.shape[-1]).to(like.dtype).contiguous().view(-1)
        return partial(self.kernels.update_parity, odd, semiring.temperature)


@dataclass(frozen=True)
class SumFactors(TotalFactors):
    log_weights: Tensor
    """[K, F, B], with 1 for F or B where they are shared. The last is that of all totals from K - 1 up."""

    parameters = ("log_weights",)

    def classes_of(self, totals: Tensor) -> Tensor:
        return totals.clamp(max=len(self.log_weights) - 1)

    def class_weights(self, like: Tensor) -> Tensor:
        return self.log_weights

    def _add_up(self, first: Tensor, second: Tensor, semiring: Semiring) -> Tensor:
        length = len(first)
        # Each row is shifted one further than the one before, so that a column holds the terms of one total.
        terms = pad(first[:, None] + second, (0, 0) * 3 + (0, length), value=-inf).flatten(0, 1)
        totals = semiring.sum(terms[:-length].unflatten(0, (length, -1)), 0)
        last = len(self.log_weights) - 1
        if len(totals) <= last + 1:
            return totals
        return torch.cat([totals[:last], semiring.sum(totals[last:], 0, keepdim=True)])

    def log_partitions(self, incoming: Tensor, outgoing: Tensor, semiring: Semiring) -> Tensor:
        return super().log_partitions(incoming, outgoing, semiring) + semiring.sum(incoming[:, 1:], 0).sum(0)

    def extra_terms(self) -> int:
        return max(self.states, len(self.log_weights)) * self.states * self.scopes.shape[1]


def without_constant_tail(log_weights: Tensor, are_differentiated: bool) -> Tensor:
    """Weights [T + 1, F, B], cut where all later ones are the same, as for OR or "at most k".

    Under a gradient, equal weights each have their own, unless they are hard zeros.
    """
    last = -inf if are_differentiated else log_weights[-1]
    differs = np.flatnonzero(to_numpy((log_weights != last).flatten(1).any(1)))
    return log_weights[: differs.max(initial=-1) + 2]
