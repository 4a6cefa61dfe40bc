"""Carrying messages from factors to variables and back, by index tables that are built once.

All messages are rows of one tensor [S, rows, B]: first each variable's evidence, then a row for each
edge, then a row of zeros that pads the tables. Variables are bucketed by degree, so that one hub does not
pad all the others. Kernels take each variable's rows as a list, and need no padding.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.modes import allows_own_backward
from pgm_torch.inference.logspace import leave_one_out
from pgm_torch.kernels.signatures import Kernels, Lists

_NO_ROW = -1
_SMALLEST_BUCKET = 6


def colour(scopes: np.ndarray) -> np.ndarray:
    """A number for each of scopes [F, A], such that scopes with the same number share no variable."""
    used: dict[int, int] = {}
    colours = []
    for scope in scopes.tolist():
        taken = 0
        for variable in scope:
            taken |= used.get(variable, 0)
        free = ~taken & (taken + 1)  # The lowest bit that is not set.
        used.update((variable, used.get(variable, 0) | free) for variable in scope)
        colours.append(free.bit_length() - 1)
    return np.array(colours)


class Wiring:
    """Which rows belong to which variable. `edges` [E] gives the variable of each edge."""

    def __init__(self, variable_count: int, edges: np.ndarray, device: torch.device, kernels: Kernels | None) -> None:
        self.kernels = kernels
        self.owner = np.concatenate([np.arange(variable_count), edges])
        self.padding = len(self.owner)
        self.row_counts = np.bincount(self.owner)
        self._starts = self.row_counts.cumsum() - self.row_counts
        self._by_variable = np.append(self.owner.argsort(kind="stable"), self.padding)
        self._device = device

    def tables(self, variables: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each bucket: positions [K] in `variables`, and those variables' rows [D, K], evidence first."""
        counts = self.row_counts[variables]
        buckets = np.ceil(np.log2(np.maximum(counts / _SMALLEST_BUCKET, 1)))
        for bucket in np.unique(buckets):
            positions = np.flatnonzero(buckets == bucket)
            slot = np.arange(counts[positions].max())[:, None]
            index = np.where(slot < counts[positions], self._starts[variables[positions]] + slot, -1)
            yield positions, self._by_variable[index]

    def tensor(self, indices: np.ndarray, dtype: type = np.int64) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(indices, dtype)).to(self._device)

    @cached_property
    def lists(self) -> Lists:
        """Each variable's rows."""
        both = self.tensor(np.concatenate([self._starts, [self.padding], self._by_variable]), np.int32)
        return Lists(*both.tensor_split([len(self._starts) + 1]))


def _gather(messages: Tensor, rows: Tensor) -> Tensor:
    """Rows [...] of messages [S, rows, B]: [S, ..., B]."""
    # Torch has a fast path for a batch of one only if the axis is gone.
    flat = messages.squeeze(2).index_select(1, rows.flatten())
    return flat.view(len(messages), *rows.shape, messages.shape[2])


class _SumsByKernel(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, messages: Tensor, sums: "Sums") -> Tensor:
        context.sums = sums
        return sums.by_kernel(messages)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        readers, unread = context.sums.readers
        gradient = _gather(upstream, readers)
        return gradient if unread is None else gradient.masked_fill(unread, 0), None


class Sums:
    """Each of `variables` [K] times all its messages, but for one row [K] of each if given: [S, K, B].

    No variable may come twice. A row that is left out, like the padding, must need no gradient.
    """

    def __init__(self, wiring: Wiring, variables: np.ndarray, except_rows: np.ndarray | None = None) -> None:
        self._wiring = wiring
        self._variables = variables
        self._except_rows = np.full_like(variables, _NO_ROW) if except_rows is None else except_rows

    # Tables go to the device when they are first used.
    @cached_property
    def _for_torch(self) -> tuple[list[Tensor], Tensor]:
        positions, tables = zip(*self._wiring.tables(self._variables))
        kept = [
            table.T[self._except_rows[at, None] != table.T].reshape(len(at), -1) for at, table in zip(positions, tables)
        ]
        return [self._wiring.tensor(rows.T) for rows in kept], self._wiring.tensor(np.concatenate(positions).argsort())

    @cached_property
    def _for_kernel(self) -> tuple[Tensor, ...]:
        return self._wiring.tensor(np.stack([self._variables, self._except_rows]), np.int32).unbind()

    @cached_property
    def readers(self) -> tuple[Tensor, Tensor | None]:
        """The sum [R] that each row's variable has; and bool [R, 1] for the rows whose variable has none, if any."""
        by_variable = np.full(len(self._wiring.row_counts), _NO_ROW)
        by_variable[self._variables] = np.arange(len(self._variables))
        readers = np.append(by_variable[self._wiring.owner], 0)
        unread = self._wiring.tensor(readers[:, None] == _NO_ROW, bool) if _NO_ROW in readers else None
        return self._wiring.tensor(readers.clip(0)), unread

    def by_kernel(self, messages: Tensor) -> Tensor:
        assert self._wiring.kernels
        variables, except_rows = self._for_kernel
        return self._wiring.kernels.sum_rows(messages, self._wiring.lists, variables, except_rows)

    def __call__(self, messages: Tensor) -> Tensor:
        if self._wiring.kernels and allows_own_backward(messages):
            return _SumsByKernel.apply(messages, self) if messages.requires_grad else self.by_kernel(messages)
        tables, order = self._for_torch
        sums = [_gather(messages, table).sum(1) for table in tables]
        return sums[0] if len(sums) == 1 else _gather(torch.cat(sums, 1), order)


class _Bucket(NamedTuple):
    variables: Tensor | slice
    """[K], which are also the rows of their evidence."""
    pairs: Tensor
    """[2, pairs, K]: the rows of their edges."""


def _pair_rows(edge_rows: np.ndarray, padding: int) -> np.ndarray:
    """Rows [D, K], padded to make at least one whole pair: [2, pairs, K]."""
    degree, width = edge_rows.shape
    filler = np.full((degree % 2 if degree else 2, width), padding)
    return np.concatenate([edge_rows, filler]).reshape(2, -1, width)


class Cavities:
    """For every edge at once, its variable times all the other messages: [S, E, B].

    A variable's edges form pairs. What lies outside a pair, plus one of the two, is the other's cavity.
    """

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring

    @cached_property
    def _for_torch(self) -> tuple[list[_Bucket], Tensor]:
        wiring = self._wiring
        variable_count = len(wiring.row_counts)
        edge_count = wiring.padding - variable_count
        buckets = []
        recipients = []
        for variables, rows in wiring.tables(np.arange(variable_count)):
            pairs = _pair_rows(rows[1:], wiring.padding)
            chosen = slice(variable_count) if len(variables) == variable_count else wiring.tensor(variables)
            buckets.append(_Bucket(chosen, wiring.tensor(pairs)))
            recipients.append(pairs[::-1].flatten())
        # The padding's row is the last, so sorting leaves its cavities past the end.
        return buckets, wiring.tensor(np.concatenate(recipients).argsort(kind="stable")[:edge_count])

    def __call__(self, messages: Tensor, spare: Tensor | None) -> Tensor:
        """The result may be written into `spare`, which is None under a gradient."""
        wiring = self._wiring
        if wiring.kernels and spare is not None:
            wiring.kernels.cavities(messages, wiring.lists, spare)
            return spare
        buckets, edge_order = self._for_torch
        cavities = []
        for bucket in buckets:
            pairs = _gather(messages, bucket.pairs)
            other_pairs = leave_one_out(pairs[:, 0] + pairs[:, 1], 1, torch.add, 0)
            outside = other_pairs.add_(messages[:, None, bucket.variables])
            cavities.append(pairs.add_(outside[:, None]).flatten(1, 3))
        return _gather(cavities[0] if len(cavities) == 1 else torch.cat(cavities, 1), edge_order)
