"""Groups of factors of one kind, and the two kinds that are given by their values."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import log
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.axes import entry_numbers, select_tables
from pgm_torch.inference.logspace import Semiring, finite_or_zero
from pgm_torch.inference.retirement import select

_TERMS_AT_ONCE_ON_CPU = 1 << 19
_TERMS_AT_ONCE_ON_GPU = 1 << 25


def split_columns(values: Tensor, terms_each: int) -> tuple[Tensor, ...]:
    """Parts of values [..., K] whose terms fit in the CPU's cache, or in a little of a GPU's memory."""
    terms = _TERMS_AT_ONCE_ON_CPU if values.is_cpu else _TERMS_AT_ONCE_ON_GPU
    return values.split(max(1, terms // terms_each), -1)


@dataclass(frozen=True)
class Factors(ABC):
    """F factors over A variables each. Messages are logs [S, A, F, B], where S is `states`."""

    scopes: np.ndarray
    """[F, A]: the variables of each factor."""
    states: int

    @abstractmethod
    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, Tensor | None]:
        """Messages to the variables, and whatever [..., B] the group wants back in the next round."""

    @abstractmethod
    def log_values(self, assignment: Tensor) -> Tensor:
        """The factors' log values [F, B] at states [A, F, B]."""

    def log_partitions(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> Tensor:
        """Each factor times its incoming messages, summed over all states: [F, B]."""
        return semiring.sum(incoming[:, 0] + self.messages(incoming, memory, semiring)[0][:, 0], 0)

    def scopes_on(self, device: torch.device) -> Tensor:
        """[A, F]. They are moved there once."""
        moved = vars(self).setdefault("_moved", {})
        if device not in moved:
            with torch.inference_mode(False):
                moved[device] = torch.from_numpy(self.scopes.T.copy()).to(device)
        return moved[device]

    def dropped(self, present: Tensor) -> Tensor:
        """Which factors touch an absent variable: bool [F, B], from bool [V, B]."""
        return ~present[self.scopes_on(present.device)].all(0)

    def subset(self, indices: np.ndarray) -> Self:
        return replace(self, scopes=self.scopes[indices])

    def select(self, positions: Tensor) -> Self:
        """The same factors for some elements of the batch."""
        return self


def _pad_messages(messages: list[Tensor], states: int) -> Tensor:
    """Messages [c, F, B] of various lengths c as one tensor [S, A, F, B]."""
    full = []
    for message in messages:
        if len(message) < states:
            padding = message[:1].expand(states - len(message), -1, -1)
            message = torch.cat([message, padding])
        full.append(message)
    return torch.stack(full, 1)


def _eliminate(table: Tensor, incoming: list[Tensor], axes: range, semiring: Semiring) -> Tensor:
    """Multiply table [c1, ..., cA, F, B] by the messages on `axes`, and sum those axes out."""
    for axis in reversed(axes):
        message = incoming[axis]
        spread = message.view(len(message), *[1] * (table.ndim - 3 - axis), *message.shape[1:])
        terms = table + spread
        table = semiring.add(*terms.unbind(axis)) if len(message) == 2 else semiring.sum(terms, axis)
    return table


def _marginalize(table: Tensor, incoming: list[Tensor], semiring: Semiring) -> list[Tensor]:
    """All of a table's messages. Halving the axes shares the work, so the cost is not A times the table."""
    arity = len(incoming)
    half = len(incoming) // 2
    if arity == 1:
        return [table]
    left = _marginalize(_eliminate(table, incoming, range(half, arity), semiring), incoming[:half], semiring)
    return left + _marginalize(_eliminate(table, incoming, range(half), semiring), incoming[half:], semiring)


@dataclass(frozen=True)
class TableFactors(Factors):
    log_tables: Tensor
    """[c1, ..., cA, F, B], with 1 for F if the factors share a table, and 1 for B if the examples do."""

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        trimmed = [message[:count] for message, count in zip(incoming.unbind(1), self.log_tables.shape)]
        outgoing = _pad_messages(_marginalize(self.log_tables, trimmed, semiring), self.states)
        return outgoing.expand_as(incoming), None

    def log_values(self, assignment: Tensor) -> Tensor:
        factor = torch.arange(self.log_tables.shape[-2], device=assignment.device)[:, None]
        example = torch.arange(self.log_tables.shape[-1], device=assignment.device)
        return self.log_tables.flatten(0, -3)[entry_numbers(self.log_tables.shape, assignment), factor, example]

    def select(self, positions: Tensor) -> Self:
        if self.log_tables.shape[-1] == 1:
            return self
        return replace(self, log_tables=select(self.log_tables, positions))

    def subset(self, indices: np.ndarray) -> Self:
        if self.log_tables.shape[-2] == 1:
            return super().subset(indices)
        chosen = torch.from_numpy(indices).to(self.log_tables.device)
        return replace(self, scopes=self.scopes[indices], log_tables=select_tables(self.log_tables, chosen))


@dataclass(frozen=True)
class PairwiseFactors(Factors):
    """Pairs that share one matrix, so that all their messages in one direction are a single matmul."""

    log_matrix: Tensor
    spread: float
    """The gap between the matrix's largest and smallest log values."""

    def as_tables(self) -> TableFactors:
        return TableFactors(self.scopes, self.states, self.log_matrix[..., None, None])

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        rows, columns = self.log_matrix.shape
        first = incoming[:rows, 0].flatten(1)
        second = incoming[:columns, 1].flatten(1)
        if dtype := self._matmul_type(semiring):
            lowest = self.log_matrix.detach().amin()
            matrix = ((self.log_matrix - lowest).to(dtype) / semiring.temperature).exp()
            to_first = self._by_matmul(matrix, lowest, second, semiring)
            to_second = self._by_matmul(matrix.T, lowest, first, semiring)
        else:
            to_first = _term_by_term(self.log_matrix, second, semiring)
            to_second = _term_by_term(self.log_matrix.T, first, semiring)
        both = [message.view(len(message), *incoming.shape[2:]) for message in (to_first, to_second)]
        return _pad_messages(both, self.states), None

    def _depth(self, dtype: torch.dtype, semiring: Semiring) -> float:
        """How far below its peak a message's entry can still change a rounded product."""
        return self.spread / semiring.temperature + log(self.states / torch.finfo(dtype).eps)

    def _matmul_type(self, semiring: Semiring) -> torch.dtype | None:
        """A type in which no term that matters underflows, if there is one."""
        for dtype in (self.log_matrix.dtype, torch.float64):
            if semiring.temperature and self._depth(dtype, semiring) < -log(torch.finfo(dtype).tiny):
                return dtype
        return None

    def _by_matmul(self, matrix: Tensor, offset: Tensor, message: Tensor, semiring: Semiring) -> Tensor:
        peak = message.detach().amax(0)
        temperature = semiring.temperature
        shifted = (message - finite_or_zero(peak)).to(matrix.dtype)
        shifted = shifted if temperature == 1 else shifted / temperature
        product = matrix @ shifted.clamp_(min=-self._depth(matrix.dtype, semiring)).exp_()
        return torch.add(peak + offset, product.log_().to(peak.dtype), alpha=temperature)

    def log_values(self, assignment: Tensor) -> Tensor:
        return self.log_matrix[assignment[0], assignment[1]]


def _term_by_term(log_matrix: Tensor, message: Tensor, semiring: Semiring) -> Tensor:
    """The semiring's product of a matrix [n, m] and columns [m, K], in chunks of bounded size."""
    chunks = split_columns(message, log_matrix.numel())
    return torch.cat([semiring.sum(log_matrix[:, :, None] + chunk, 1) for chunk in chunks], 1)
