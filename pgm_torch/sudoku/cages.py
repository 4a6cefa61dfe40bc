"""A killer sudoku's cages: cells whose digits differ, and add up to a given sum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.logspace import Semiring, shift_to_peak
from pgm_torch.inference.model.all_different import BetheAllDifferent, ExactAllDifferent
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.model.totals import SumFactors

_MOST_STATES_FOR_EXACT_MESSAGES = 9
# No cage can reach a larger sum, so all of those are alike.
_UNREACHABLE_SUM = 1 << 12


class Cages(NamedTuple):
    """Those of B puzzles. A cell that is in no cage counts as a cage of its own, with no sum."""

    labels: np.ndarray
    """int16 [B, N * N]: the first cell of each cell's cage."""
    sums: np.ndarray
    """int16 [B, N * N]: the sum of each cell's cage, or 0."""

    @classmethod
    def of(cls, labels: np.ndarray, sums: np.ndarray) -> "Cages":
        """From a caller's whole numbers, both [B, N * N]."""
        cells = np.arange(labels.shape[1])
        order = labels.argsort(1, kind="stable")
        ranked = np.take_along_axis(labels, order, 1)
        starts_a_cage = (ranked != np.roll(ranked, 1, 1)) | (ranked < 0)
        firsts = np.empty(labels.shape, np.int16)
        starts = np.maximum.accumulate(np.where(starts_a_cage, cells, 0), 1)
        np.put_along_axis(firsts, order, np.take_along_axis(order, starts, 1), 1)

        given = np.where(labels < 0, 0, sums.clip(0, _UNREACHABLE_SUM)).astype(np.int16)
        by_cage = np.zeros(labels.shape, np.int16)
        np.maximum.at(by_cage, (np.arange(len(labels))[:, None], firsts), given)
        totals = np.take_along_axis(by_cage, firsts, 1)
        for puzzle, cell in np.argwhere((given > 0) & (given != totals))[:1]:
            raise InputError(
                f"cage_sums: cage {labels[puzzle, cell]} of puzzle {puzzle} has the sums {given[puzzle, cell]} and "
                f"{totals[puzzle, cell]}. Give each cell the sum of its cage, or 0"
            )
        return cls(firsts, totals)

    def select(self, part: Any) -> "Cages":
        return Cages(self.labels[part], self.sums[part])

    def _on(self, device: torch.device) -> list[Tensor]:
        return [torch.from_numpy(array.astype(np.int64)).to(device) for array in self]

    def repeats(self, grids: Tensor) -> Tensor:
        """For grids [B, N, N], how often a digit is repeated in each cage: long [B, N * N], at its first cell."""
        digits, base = grids.flatten(1).long(), grids.shape[1] + 1
        keys = (self._on(grids.device)[0] * base + digits).sort(1).values
        is_repeat = (keys[:, 1:] == keys[:, :-1]) & (keys[:, 1:] % base > 0)
        return torch.zeros_like(digits).scatter_add_(1, keys[:, 1:] // base, is_repeat.long())

    def broken(self, grids: Tensor) -> Tensor:
        """For grids [B, N, N], whether each cell's cage repeats a digit or misses its sum: bool [B, N * N]."""
        labels, sums = self._on(grids.device)
        totals = torch.zeros_like(labels).scatter_add_(1, labels, grids.flatten(1).long()).gather(1, labels)
        return (self.repeats(grids).gather(1, labels) > 0) | ((sums > 0) & (totals != sums))

    def count_broken(self, grids: Tensor) -> Tensor:
        """long [B]."""
        is_first = torch.from_numpy(self.labels == np.arange(self.labels.shape[1])).to(grids.device)
        return (self.broken(grids) & is_first).sum(1)

    def by_length(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each length A of cage: the puzzles [F] that the cages are in, their cells [F, A], and their sums [F]."""
        count, area = self.labels.shape
        keys = (np.arange(count)[:, None] * area + self.labels).ravel()
        order = keys.argsort(kind="stable")
        lengths = np.bincount(keys, minlength=1)[keys[order]]
        for length in np.unique(lengths):
            puzzles, cells = np.divmod(order[lengths == length].reshape(-1, length), area)
            yield puzzles[:, 0], cells, self.sums[puzzles[:, 0], cells[:, 0]]

    def factors(self, size: int) -> list[Factors]:
        scopes = np.arange(size * size)[None]
        return [_CageFactor(scopes, size, self, of_sums) for of_sums in (True, False)]


@dataclass(frozen=True)
class _CageFactor(Factors):
    """The sums, or else the all-different rules, of all a puzzle's cages as one factor over the whole grid.

    Cages share no cell, so this loses nothing, and puzzles with different cages can be in one batch. The messages are
    those of the engine's own factors, which take the cages of all puzzles side by side.
    """

    cages: Cages
    of_sums: bool

    def select(self, positions: Tensor | slice) -> Self:
        chosen = positions if isinstance(positions, slice) else to_numpy(positions)
        return replace(self, cages=self.cages.select(chosen))

    @cached_property
    def _parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each length of cage: where its cells are among N * N * B, as [F, A]; and its sums [F]."""
        parts = []
        for puzzles, cells, sums in self.cages.by_length():
            matters = sums > 0 if self.of_sums else np.full(len(sums), cells.shape[1] > 1)
            if matters.any() and cells.shape[1] <= self.states:
                parts.append(((cells * len(self.cages.labels) + puzzles[:, None])[matters], sums[matters]))
        return parts

    def _engine_factors(self, scopes: np.ndarray, sums: np.ndarray, like: Tensor) -> Factors:
        if not self.of_sums:
            kind = ExactAllDifferent if self.states <= _MOST_STATES_FOR_EXACT_MESSAGES else BetheAllDifferent
            return kind(scopes, self.states, kernels=self.kernels)
        length = scopes.shape[1]
        of_states = np.arange(length * (self.states - 1) + 1)[:, None, None]  # States count from 0, and digits from 1.
        log_weights = np.where(of_states + length == sums[:, None], 0, -inf)
        return SumFactors(scopes, self.states, torch.from_numpy(log_weights).to(like))

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        by_cell = incoming.flatten(1)
        outgoing = torch.zeros_like(by_cell)
        for scopes, sums in self._parts:
            places = torch.from_numpy(scopes.T.flatten()).to(incoming.device)
            gathered = by_cell.index_select(1, places).view(self.states, *scopes.T.shape, 1)
            sent, _ = self._engine_factors(scopes, sums, incoming).messages(gathered, None, semiring)
            outgoing = outgoing.index_copy(1, places, shift_to_peak(sent.clone(), 0).flatten(1))
        return outgoing.view(incoming.shape), None

    def log_values(self, assignment: Tensor) -> Tensor:
        is_broken = self.cages.broken(assignment[:, 0].T.reshape(-1, self.states, self.states) + 1).any(1)
        return (~is_broken).float().log()[None]
