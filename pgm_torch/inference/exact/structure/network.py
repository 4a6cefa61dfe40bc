"""A model as nothing but tables and evidence, and its *structure*, which is hashable so that plans can be kept."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from math import comb, inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import TooWide
from pgm_torch.common.limits import MAX_TABLE_ENTRIES
from pgm_torch.common.modes import is_differentiated
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.model.all_different import subset_tables
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.factors import Factors, TableFactors
from pgm_torch.inference.model.pairs import PairwiseFactors
from pgm_torch.inference.model.totals import TotalFactors

Scope = tuple[int, ...]
BYTES_PER_ENTRY = 8
# A sum in logs holds its terms, their shifted values and the exponentials of those.
COPIES_OF_TERMS = 3

DROPPED = -1
"""In a scope, it stands for an axis that pruning has taken off the table."""
# Tables as small as this count as part of the model.
_BYTES_ALWAYS_ALLOWED = 1 << 24


def group_by_count(counts: Sequence[int]) -> list[np.ndarray]:
    """The variables that have each number of states."""
    array = np.array(counts)
    return [np.flatnonzero(array == count) for count in np.unique(array)]


class Alike(NamedTuple):
    """Tables that come from one tensor and have one shape, and so make one tensor of leaves."""

    source: int
    members: np.ndarray
    """[F]: their positions in that tensor."""
    shape: list[int]
    """The states along each axis, with 0 for one that is dropped."""


class Structure(NamedTuple):
    counts: tuple[int, ...]
    packed: tuple[tuple[int, bytes], ...]
    """For each tensor of tables, their arity and the bytes of their scopes."""
    is_narrowed: bool
    """Whether some states were taken away, so that the tables of a tensor may differ in shape."""

    @classmethod
    def of(cls, counts: Sequence[int], scopes: list[np.ndarray], is_narrowed: bool = False) -> "Structure":
        packed = tuple((array.shape[1], array.astype(np.int64).tobytes()) for array in scopes)
        return cls(tuple(counts), packed, is_narrowed)

    def arrays(self) -> list[np.ndarray]:
        """The scopes [F, A] of each tensor of tables."""
        return [np.frombuffer(scopes, np.int64).reshape(-1, arity) for arity, scopes in self.packed]

    def scopes(self) -> list[Scope]:
        """Of all tables, one tensor after another."""
        rows = [row for array in self.arrays() for row in array.tolist()]
        if not self.is_narrowed:
            return list(map(tuple, rows))
        return [tuple(variable for variable in row if variable != DROPPED) for row in rows]

    def with_one_state(self, variables: Sequence[int]) -> "Structure":
        if not variables:
            return self
        counts = np.array(self.counts)
        counts[list(variables)] = 1
        return Structure(tuple(counts.tolist()), self.packed, is_narrowed=True)

    def variables_by_count(self) -> list[list[int]]:
        return [group.tolist() for group in group_by_count(self.counts)]

    def alike_tables(self) -> Iterator[Alike]:
        counts = np.array(self.counts)
        for source, scopes in enumerate(self.arrays()):
            if not self.is_narrowed:
                yield Alike(source, np.arange(len(scopes)), counts[scopes[0]].tolist())
                continue
            shapes, which = np.unique(np.where(scopes == DROPPED, 0, counts[scopes]), axis=0, return_inverse=True)
            for index, shape in enumerate(shapes.tolist()):
                yield Alike(source, np.flatnonzero(which.ravel() == index), shape)

    def tables_by_leaf(self) -> list[list[int]]:
        """The tables of each tensor of leaves, by their positions in `scopes`."""
        starts = np.cumsum([0, *map(len, self.arrays())])
        return [(starts[alike.source] + alike.members).tolist() for alike in self.alike_tables()]


def bytes_for_copies(entries: int) -> int:
    """For a table that exists as logs, shifted and as probabilities; or for terms that are all stored at once."""
    return COPIES_OF_TERMS * BYTES_PER_ENTRY * entries


class Tables(NamedTuple):
    scopes: np.ndarray
    """[F, A]."""
    log_values: Tensor
    """[c1, ..., cA, F, B], with 1 for F or B where they share a table."""
    dropped: Tensor | None
    """bool [F, B], if there is a mask: whether the factor that a table stands for touches an absent variable."""
    when_dropped: Tensor | float = 0.0
    """The log values that such a table has instead."""
    is_joint: bool = False
    """It is a table of ones, whose belief is the joint posterior of its variables."""

    @property
    def differs_by_row(self) -> bool:
        return self.dropped is not None or self.log_values.shape[-1] != 1

    def for_rows(self, rows: slice) -> Tensor:
        """The log values for some rows of the batch, in float64."""
        values = self.log_values if self.log_values.shape[-1] == 1 else self.log_values[..., rows]
        if self.dropped is None:
            return values.double()
        return torch.where(self.dropped[:, rows], self.when_dropped, values.double())


class Leaves(NamedTuple):
    """The logs of a network's evidence and tables, for some rows of the batch."""

    evidence: list[Tensor]
    """[S, G, B] for the variables of each number of states."""
    tables: list[Tensor]
    """[c1, ..., cA, F, B], with 1 for F or B where they share a table."""

    def in_order(self) -> list[Tensor]:
        """As a tree takes them, with its constant last."""
        return [*self.evidence, *self.tables, self.evidence[0].new_zeros(1, 1)]

    def select(self, rows: Tensor) -> "Leaves":
        tables = [table if table.shape[-1] == 1 else table[..., rows] for table in self.tables]
        return Leaves([part[..., rows] for part in self.evidence], tables)

    def are_differentiated(self) -> bool:
        return any(map(is_differentiated, [*self.evidence, *self.tables]))


class Network:
    """The model's own variables come first."""

    def __init__(
        self, model: Model, as_tree: bool, memory: int, most_entries_for_a_total: int = 16, joint: Scope = ()
    ) -> None:
        """With `as_tree`, no factor is replaced by any that form a loop. A small parity or sum is one table.

        The first table is that of the variables `joint`, if there are any.
        Raises `TooWide` before it makes tables for constraints that `memory` would not hold.
        """
        self._model = model
        self.device = model.evidence.device
        self._own = len(model.cardinalities)
        self.counts: list[int] = model.cardinalities.tolist()
        self.tables: list[Tables] = []
        self._unfilled: list[tuple[Tensor, Callable[[], np.ndarray]]] = []
        if joint:
            ones = torch.zeros((), dtype=torch.float64, device=self.device)
            shape = [self.counts[variable] for variable in joint]
            self.tables.append(Tables(np.array([joint]), ones.expand(*shape, 1, 1), None, is_joint=True))
        for group in model.groups:
            dropped = None if model.present is None else group.dropped(model.present)
            if isinstance(group, PairwiseFactors | TableFactors):
                tables = group.as_tables() if isinstance(group, PairwiseFactors) else group
                self.tables.append(Tables(tables.scopes, tables.log_tables, dropped))
            elif isinstance(group, TotalFactors):
                self._add_partial_totals(group, dropped, most_entries_for_a_total)
            elif as_tree and group.scopes.shape[1] > 2:
                self._add_subset_chains(group, dropped)
            else:
                self._add_unequal_pairs(group, dropped)
        self._fill_constraints(memory)
        self._first_copy = len(self.counts)
        self._originals = self._cut_at_observed()
        self.by_count = group_by_count(self.counts)
        """The variables of each tensor of evidence."""
        self.structure = Structure.of(self.counts, [tables.scopes for tables in self.tables])

    def _new_variables(self, counts: np.ndarray) -> np.ndarray:
        self.counts += counts.tolist()
        return np.arange(len(self.counts) - len(counts), len(self.counts))

    def _by_shape(
        self, scopes: np.ndarray, dropped: Tensor | None
    ) -> Iterator[tuple[list[int], np.ndarray, Tensor | None]]:
        """Each shape of table among `scopes`, with the positions [F] that have it and their part of `dropped`."""
        shapes, which = np.unique(np.array(self.counts)[scopes], axis=0, return_inverse=True)
        for index, shape in enumerate(shapes.tolist()):
            members = np.flatnonzero(which.ravel() == index)
            yield shape, members, None if dropped is None else dropped[torch.from_numpy(members).to(self.device)]

    def _constraint_tables(
        self, scopes: np.ndarray, allowed: Callable[[list[int]], np.ndarray], dropped: Tensor | None
    ) -> Iterator[Tables]:
        """Factors that allow some states and forbid the others, with a table for each shape among them."""
        for shape, members, own_dropped in self._by_shape(scopes, dropped):
            blank = torch.zeros((), dtype=torch.float64, device=self.device).expand(*shape, 1, 1)
            self._unfilled.append((blank, partial(allowed, shape)))
            yield Tables(scopes[members], blank, own_dropped)

    def _fill_constraints(self, memory: int) -> None:
        entries = sum(blank.numel() for blank, _ in self._unfilled)
        needed = bytes_for_copies(entries)
        if needed > max(memory, _BYTES_ALWAYS_ALLOWED):
            raise TooWide(
                f"{needed / 2**30:,.3g} GiB of memory for the tables of its sum or all-different factors",
                needed,
                advice=f"It may use {memory / 2**30:.3g} GiB. Raise max_memory (--max-memory), or use",
            )
        makers = {id(blank): allowed for blank, allowed in self._unfilled}
        for index, tables in enumerate(self.tables):
            if allowed := makers.get(id(tables.log_values)):
                table = torch.from_numpy(allowed()).to(self.device).double().log_()
                self.tables[index] = tables._replace(log_values=table[..., None, None])

    def _add_partial_totals(self, group: TotalFactors, dropped: Tensor | None, most_entries: int) -> None:
        """Variables pair off, and a new one stands for each pair's total, until a small table takes those left.

        A new variable has just one state for any states of its pair, so it adds nothing to Z, dropped or not.
        """

        def classes(shape: Sequence[int]) -> Tensor:
            return group.classes_of(torch.from_numpy(sum(np.ix_(*map(range, shape)))))

        def adds_up(shape: list[int]) -> np.ndarray:
            return classes(shape[:2]).numpy()[..., None] == np.arange(shape[2])

        left = group.scopes
        while left.shape[1] > 2 and int(np.array(self.counts)[left].max()) ** left.shape[1] > most_entries:
            pairs = left[:, : left.shape[1] // 2 * 2].reshape(-1, 2)
            shapes, which = np.unique(np.array(self.counts)[pairs], axis=0, return_inverse=True)
            totals = self._new_variables(np.array([int(classes(shape).max()) + 1 for shape in shapes])[which.ravel()])
            self.tables += self._constraint_tables(np.column_stack([pairs, totals]), adds_up, None)
            left = np.column_stack([totals.reshape(len(left), -1), left[:, left.shape[1] // 2 * 2 :]])
        for shape, members, own_dropped in self._by_shape(left, dropped):
            if prod(shape) > MAX_TABLE_ENTRIES:
                needed = torch.float64.itemsize * prod(shape)
                raise TooWide(f"a table of over {MAX_TABLE_ENTRIES:,} entries for a sum factor", needed)
            weights = group.subset(members).class_weights(self._model.evidence)
            self.tables.append(Tables(left[members], weights[classes(shape).to(self.device)], own_dropped))

    def _add_unequal_pairs(self, group: Factors, dropped: Tensor | None) -> None:
        pairs = np.array(list(combinations(range(group.scopes.shape[1]), 2)), int)
        by_pair = None if dropped is None else dropped.repeat_interleave(len(pairs), 0)
        scopes = group.scopes[:, pairs].reshape(-1, 2)
        self.tables += self._constraint_tables(scopes, lambda shape: np.eye(shape[0], shape[1]) == 0, by_pair)

    def _add_subset_chains(self, group: Factors, dropped: Tensor | None) -> None:
        """All-different as a chain. After each variable stands a new one: the set of states taken so far."""
        taken = self._new_variables(np.ones(len(group.scopes), int))
        for position, variables in enumerate(group.scopes.T):
            subsets = comb(group.states, position + 1)
            more = self._new_variables(np.full(len(variables), subsets))
            # Where the factor is dropped, the new variable keeps to one state, so that it adds nothing to Z.
            first_only = (torch.arange(subsets, device=self._model.evidence.device) == 0).double().log()
            growing = partial(_growing_subsets, group.states, position)
            for tables in self._constraint_tables(np.stack([taken, variables, more], 1), growing, dropped):
                self.tables.append(tables._replace(when_dropped=first_only[:, None, None]))
            taken = more

    def _cut_at_observed(self) -> np.ndarray:
        """Give each table its own copy of any variable that every row observes, which cuts the loops through it.

        Returns the variable that each copy stands for.
        """
        possible_states = (self._model.evidence > -inf).sum(0, dtype=torch.int32)
        observed = to_numpy((possible_states <= 1).all(1))
        uses = np.bincount(np.concatenate([np.arange(self._own), *(group.scopes.ravel() for group in self.tables)]))
        is_cut = np.pad(observed & (uses[: self._own] > 2), (0, len(self.counts) - self._own))
        originals = [np.zeros(0, int)]
        for index, tables in enumerate(self.tables):
            scopes = tables.scopes.copy()
            cut = is_cut[tables.scopes]
            originals.append(scopes[cut])
            scopes[cut] = self._new_variables(self._model.cardinalities[originals[-1]])
            self.tables[index] = tables._replace(scopes=scopes)
        return np.concatenate(originals)

    def leaves(self, rows: slice) -> Leaves:
        evidence = self._evidence_leaves(self._model.evidence[..., rows])
        return Leaves(evidence, [tables.for_rows(rows) for tables in self.tables])

    def states_of_any_row(self) -> np.ndarray:
        """bool [S, V]: the states that the evidence of at least one row allows."""
        allowed = (self._model.evidence > -inf).any(2, keepdim=True).double().log()
        states = np.zeros((max(self.counts), len(self.counts)), bool)
        for variables, part in zip(self.by_count, self._evidence_leaves(allowed)):
            states[: len(part), variables] = to_numpy(part[..., 0] > -inf)
        return states

    def _evidence_leaves(self, evidence: Tensor) -> list[Tensor]:
        """The model's evidence [S, V, B] as [S, G, B] for each of `by_count`."""
        leaves = []
        for variables in self.by_count:
            own, added, copies = np.split(variables, np.searchsorted(variables, [self._own, self._first_copy]))
            states = self.counts[variables[0]]
            parts = []
            if len(own):
                parts.append(evidence[:states, torch.from_numpy(own).to(evidence.device)].double())
            if len(added):
                parts.append(evidence.new_zeros(states, len(added), evidence.shape[2], dtype=torch.float64))
            if len(copies):  # The weight stays with the original; a copy only takes its state.
                originals = torch.from_numpy(self._originals[copies - self._first_copy]).to(evidence.device)
                parts.append((evidence[:states, originals] > -inf).double().log())
            leaves.append(torch.cat(parts, 1) if len(parts) > 1 else parts[0])
        return leaves

    def write(self, target: Tensor, values: list[Tensor], rows: slice = slice(None)) -> None:
        """Put values [S, G, B] for each of `by_count` into `rows` of target [S, V, B], but for added variables."""
        for variables, part in zip(self.by_count, values):
            own = torch.from_numpy(variables[variables < self._own])
            if len(own):
                target[: len(part), own.to(target.device), rows] = part[:, : len(own)].to(target.dtype)


def _growing_subsets(states: int, size: int, shape: list[int]) -> np.ndarray:
    """bool [subsets of `size`, a variable's states, subsets of one more]: whether adding the state makes that one."""
    *_, smaller, larger = subset_tables(states, size)
    allowed = np.zeros((shape[0], states, shape[2]), bool)
    allowed[smaller, np.arange(states), larger] = True
    return allowed[:, : shape[1]].copy()
