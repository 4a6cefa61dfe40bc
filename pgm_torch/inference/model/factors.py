"""Groups of factors of one kind, and the kind that is given by its tables."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf, prod
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.axes import entry_numbers, select_tables
from pgm_torch.inference.logspace import Semiring, shift_to_peak
from pgm_torch.inference.retirement import select
from pgm_torch.kernels.signatures import Blend, Kernels

_TERMS_AT_ONCE_ON_CPU = 1 << 19
_TERMS_AT_ONCE_ON_GPU = 1 << 25


def split_columns(values: Tensor, terms_each: int) -> tuple[Tensor, ...]:
    """Parts of values [..., K] whose terms fit in the CPU's cache, or in a little of a GPU's memory."""
    terms = _TERMS_AT_ONCE_ON_CPU if values.is_cpu else _TERMS_AT_ONCE_ON_GPU
    return values.split(max(1, terms // terms_each), -1)


Update = Callable[[Tensor, Tensor, Blend], None]
"""A kernel that takes a group's incoming messages, and updates its stored ones in place."""


@dataclass(frozen=True)
class Factors(ABC):
    """F factors over A variables each. Messages are logs [S, A, F, B], where S is `states`."""

    scopes: np.ndarray
    """[F, A]: the variables of each factor."""
    states: int
    kernels: Kernels | None = field(default=None, kw_only=True)
    """Those that the engine has chosen, if any."""

    parameters: ClassVar[tuple[str, ...]] = ()
    """The fields that are None or tensors [..., F, B], with 1 for F or B where factors or examples share them."""

    @abstractmethod
    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, Tensor | None]:
        """Messages to the variables, and whatever [..., B] the group wants back in the next round."""

    @abstractmethod
    def log_values(self, assignment: Tensor) -> Tensor:
        """The factors' log values [F, B] at states [A, F, B]."""

    def scaled_messages(
        self, incoming: Tensor, memory: Tensor | None, semiring: Semiring, power: float
    ) -> tuple[Tensor, Tensor | None]:
        """`messages`, each scaled to about 1 at its peak, and raised to `power`."""
        new, memory = self.messages(incoming, memory, semiring)
        new = shift_to_peak(new, 0)
        return new if power == 1 else new.mul_(power), memory

    def update_kernel(self, semiring: Semiring, like: Tensor) -> Update | None:
        """For messages of the type and batch of `like` and no gradient, or None if the torch form is to be used."""
        return None

    def log_partitions(self, incoming: Tensor, outgoing: Tensor, semiring: Semiring) -> Tensor:
        """Each factor times its incoming messages, summed over all states: [F, B]. `outgoing` is from `messages`."""
        return semiring.sum(incoming[:, 0] + outgoing[:, 0], 0)

    def breaks(self, assignment: Tensor) -> Tensor:
        """[F, B]: not 0 where a factor forbids the states [A, F, B], which may be of any integer type."""
        return self.log_values(assignment.long()) == -inf

    def extra_terms(self) -> int:
        """About how many numbers, beside its messages, the torch form holds for one factor in one example."""
        return 0

    def tensors(self) -> list[Tensor]:
        """All that a gradient could reach."""
        return [values for name in self.parameters if (values := getattr(self, name)) is not None]

    def scopes_on(self, device: torch.device) -> Tensor:
        """[A, F]. They are moved there once."""
        moved = vars(self).setdefault("_moved", {})
        if device not in moved:
            with torch.inference_mode(False):
                moved[device] = torch.from_numpy(self.scopes.T.copy()).to(device)
        return moved[device]

    def states_in(self, assignment: Tensor) -> Tensor:
        """The states [A, F, B] of the factors' variables, from those of all [V, B]."""
        scopes = self.scopes_on(assignment.device)
        return assignment.index_select(0, scopes.flatten()).unflatten(0, scopes.shape)

    def dropped(self, present: Tensor) -> Tensor:
        """Which factors touch an absent variable: bool [F, B], from bool [V, B]."""
        return ~present[self.scopes_on(present.device)].all(0)

    def _parameters_along(self, axis: int) -> dict[str, Tensor]:
        """Those that are not shared along the axis of factors (-2), or of examples (-1)."""
        given = {name: getattr(self, name) for name in self.parameters}
        return {name: values for name, values in given.items() if values is not None and values.shape[axis] != 1}

    def subset(self, indices: np.ndarray) -> Self:
        own: dict[str, Any] = {
            name: select_tables(values, torch.from_numpy(indices).to(values.device))
            for name, values in self._parameters_along(-2).items()
        }
        return replace(self, scopes=self.scopes[indices], **own)

    def select(self, positions: Tensor | slice) -> Self:
        """The same factors for some elements of the batch."""
        own: dict[str, Any] = {name: select(values, positions) for name, values in self._parameters_along(-1).items()}
        return replace(self, **own) if own else self


def pad_messages(messages: list[Tensor], states: int) -> Tensor:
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

    parameters = ("log_tables",)

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        trimmed = [message[:count] for message, count in zip(incoming.unbind(1), self.log_tables.shape)]
        outgoing = pad_messages(_marginalize(self.log_tables, trimmed, semiring), self.states)
        return outgoing.expand_as(incoming), None

    def log_values(self, assignment: Tensor) -> Tensor:
        factor = torch.arange(self.log_tables.shape[-2], device=assignment.device)[:, None]
        example = torch.arange(self.log_tables.shape[-1], device=assignment.device)
        return self.log_tables.flatten(0, -3)[entry_numbers(self.log_tables.shape, assignment), factor, example]

    def extra_terms(self) -> int:
        return prod(self.log_tables.shape[:-2])
