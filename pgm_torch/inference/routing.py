"""Carrying messages from factors to variables and back, by index tables that are built once.

All messages are rows of one tensor [S, rows, B]: first each variable's evidence, then a row for each
edge, then a row of zeros that pads the tables. Variables are bucketed by degree, so that one hub does not
pad all the others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.logspace import leave_one_out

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

    def __init__(self, variable_count: int, edges: np.ndarray, device: torch.device) -> None:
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

    def tensor(self, indices: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(indices)).to(self._device)


def _gather(messages: Tensor, rows: Tensor) -> Tensor:
    """Rows [...] of messages [S, rows, B]: [S, ..., B]."""
    # Torch has a fast path for a batch of one only if the axis is gone.
    flat = messages.squeeze(2).index_select(1, rows.flatten())
    return flat.view(len(messages), *rows.shape, messages.shape[2])


class Sums:
    """Each of `variables` [K] times all its messages, but for one row [K] of each if given: [S, K, B]."""

    def __init__(self, wiring: Wiring, variables: np.ndarray, except_rows: np.ndarray | None = None) -> None:
        positions, tables = map(list, zip(*wiring.tables(variables)))
        if except_rows is not None:
            kept = [table.T[except_rows[at, None] != table.T] for at, table in zip(positions, tables)]
            tables = [rows.reshape(len(at), -1).T for at, rows in zip(positions, kept)]
        self._tables = [wiring.tensor(table) for table in tables]
        self._order = wiring.tensor(np.concatenate(positions).argsort())

    def __call__(self, messages: Tensor) -> Tensor:
        sums = [_gather(messages, table).sum(1) for table in self._tables]
        return sums[0] if len(sums) == 1 else _gather(torch.cat(sums, 1), self._order)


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
        variable_count = len(wiring.row_counts)
        edge_count = wiring.padding - variable_count
        self._buckets = []
        recipients = []
        for variables, rows in wiring.tables(np.arange(variable_count)):
            pairs = _pair_rows(rows[1:], wiring.padding)
            chosen = slice(variable_count) if len(variables) == variable_count else wiring.tensor(variables)
            self._buckets.append(_Bucket(chosen, wiring.tensor(pairs)))
            recipients.append(pairs[::-1].flatten())
        # The padding's row is the last, so sorting leaves its cavities past the end.
        self._edge_order = wiring.tensor(np.concatenate(recipients).argsort(kind="stable")[:edge_count])

    def __call__(self, messages: Tensor) -> Tensor:
        cavities = []
        for bucket in self._buckets:
            pairs = _gather(messages, bucket.pairs)
            other_pairs = leave_one_out(pairs[:, 0] + pairs[:, 1], 1, torch.add, 0)
            outside = other_pairs.add_(messages[:, None, bucket.variables])
            cavities.append(pairs.add_(outside[:, None]).flatten(1, 3))
        return _gather(cavities[0] if len(cavities) == 1 else torch.cat(cavities, 1), self._edge_order)
