"""From a model to its chain, and from that chain's answers back to the model's. Here the batch is the first axis."""

from collections.abc import Callable
from functools import cached_property, partial
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import add_rows_at
from pgm_torch.inference.beliefs import Answer
from pgm_torch.inference.exact.chains import backends
from pgm_torch.inference.exact.chains.layout import Index, Layout, Pairs, find_layout
from pgm_torch.inference.exact.chains.sweeps import Chain
from pgm_torch.inference.exact.passes.messages import draw_from
from pgm_torch.inference.exact.plan.costs import Limits
from pgm_torch.inference.logspace import MAX_PRODUCT, Semiring, finite_or_zero, safe_log
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.factors import Factors, TableFactors
from pgm_torch.inference.model.pairs import PairwiseFactors

# Arrays of a row's size, in float64, that a run holds at once.
_COPIES_OF_WEIGHTS = 12
_COPIES_OF_LINKS = 6
# The log of a smaller marginal would have a gradient that overflows.
_LEAST_MARGINAL = 1e-30
_ENTRIES_PER_CHUNK_OF_DRAWS = 1 << 22


def _on(index: Index, like: Tensor) -> slice | Tensor:
    return index if isinstance(index, slice) else torch.from_numpy(np.ascontiguousarray(index)).to(like.device)


def _tables_of(group: Factors) -> Tensor:
    """[B or 1, F or 1, c1, ...]."""
    tables = group.as_tables() if isinstance(group, PairwiseFactors) else group
    assert isinstance(tables, TableFactors)
    return tables.log_tables.movedim((-1, -2), (0, 1))


def _turned_tables(model: Model, pairs: Pairs) -> Tensor:
    """With the spine's variable, or its earlier one, first."""
    tables = _tables_of(model.groups[pairs.group])
    tables = tables if tables.shape[1] == 1 else tables[:, _on(pairs.members, tables)]
    return tables.mT if pairs.is_turned else tables


def _is_shared(group: Factors) -> bool:
    return group.weights is None if isinstance(group, PairwiseFactors) else _tables_of(group).shape[1] == 1


def _only_states(evidence: Tensor) -> tuple[Tensor, Tensor]:
    """For evidence [B, K, C], whether several states are possible [B, K], and otherwise the one that is [B, K].

    A matmul counts them and adds up their numbers, since torch is slow to reduce a short axis.
    """
    numbers = torch.arange(evidence.shape[2], dtype=torch.float32, device=evidence.device)
    counts, sums = ((evidence > -inf).float() @ torch.stack([torch.ones_like(numbers), numbers], 1)).unbind(2)
    return counts > 1, sums.long().clamp_(max=len(numbers) - 1)


class _Leaves:
    """K leaves with C states each. Most are observed; the M that are *open* in some example cost a whole table."""

    def __init__(self, model: Model, pairs: Pairs, layout: Layout, evidence: Tensor, semiring: Semiring) -> None:
        tables = _turned_tables(model, pairs).to(evidence.dtype)
        self._semiring = semiring
        self.variables, self.positions = _on(pairs.others, tables), _on(pairs.positions, tables)
        self._own = own = evidence[:, self.variables, : tables.shape[3]]
        is_open, self._states = _only_states(own)
        self._open = is_open.nonzero(as_tuple=True)
        self._by_table = tables.flatten(0, 1)
        numbers = torch.arange(len(self._by_table), device=own.device).view(tables.shape[:2]).expand_as(is_open)
        self._numbers = numbers
        self._dropped = None
        if model.present is not None:
            on_spine = model.present[_on(layout.spine, own)][self.positions]
            self._dropped = ~(on_spine & model.present[self.variables]).T[..., None]
        open_tables = self._by_table[numbers[self._open]].double()
        if self._dropped is not None:
            open_tables = open_tables.masked_fill(self._dropped[self._open][:, None], 0)
        terms = open_tables + own[self._open][:, None]
        self._open_messages = semiring.sum(terms, 2)
        self._given_spine = terms - finite_or_zero(self._open_messages)[..., None]
        """[M, S, C]."""

    def messages(self) -> Tensor:
        """[B, K, S]: what each tells its variable of the spine."""
        entries = self._states.add(self._numbers, alpha=self._own.shape[2])
        by_entry = self._by_table.mT.flatten(0, 1)
        columns = by_entry.gather(0, entries.view(-1, 1).expand(-1, by_entry.shape[1])).unflatten(0, entries.shape)
        if self._dropped is not None:
            columns = columns.masked_fill(self._dropped, 0)
        columns = columns + self._own.gather(2, self._states[..., None])
        return columns.index_put_(self._open, self._open_messages.to(columns.dtype)) if len(self._open[0]) else columns

    def _at_open(self, by_spine: Tensor) -> Tensor:
        return by_spine[:, self.positions][self._open]

    def _open_logs(self, spine_logs: Tensor) -> Tensor:
        """Log beliefs [M, C], from the log marginals [M, S] of their neighbours."""
        logs = self._semiring.warm(spine_logs) if self._semiring.temperature else spine_logs
        return self._semiring.sum(logs[..., None] + self._given_spine, 1)

    def log_marginals(self, on_spine: Tensor) -> Tensor:
        logs = self._semiring.log_probabilities(self._open_logs(self._at_open(on_spine)), 1)
        return (self._own > -inf).to(logs.dtype).log().index_put(self._open, logs)

    def marginals(self, on_spine: Tensor) -> Tensor:
        """[B, K, C]."""
        marginals = (self._own > -inf).to(self._own.dtype)
        if not len(self._given_spine):
            return marginals
        return marginals.index_put(self._open, self._open_marginals(on_spine).to(marginals.dtype))

    def _open_marginals(self, on_spine: Tensor) -> Tensor:
        neighbours = self._at_open(on_spine)
        return self._semiring.probabilities(self._open_logs(safe_log(neighbours * (neighbours > _LEAST_MARGINAL))), 1)

    def states(self, on_spine: Callable[[], Tensor], spine_states: Tensor) -> Tensor:
        """[B, K]."""
        if not len(self._given_spine):
            return self._states
        if self._semiring == MAX_PRODUCT:
            every = torch.arange(len(self._given_spine), device=spine_states.device)
            scores = self._given_spine[every, self._at_open(spine_states)]
        else:
            scores = self._open_marginals(on_spine())
        return self._states.index_put(self._open, scores.argmax(1))

    def draw(self, paths: Tensor, random: np.random.Generator) -> Tensor:
        """States [count, B, K], given those of the spine [count, B, L]."""
        states = self._states.repeat(len(paths), 1, 1)
        examples, leaves = self._open
        neighbours = paths[..., self.positions][:, examples, leaves]
        logs = self._given_spine[torch.arange(len(leaves), device=paths.device), neighbours]
        states[:, examples, leaves] = draw_from(logs.exp().cumsum(2).movedim(2, 0), random)
        return states


class _Parts(NamedTuple):
    chain: Chain
    leaves: list[_Leaves]


class ChainSolver:
    def __init__(self, model: Model, layout: Layout, semiring: Semiring, limits: Limits) -> None:
        self._model, self._layout, self._semiring, self._limits = model, layout, semiring, limits
        self._spine = _on(layout.spine, model.evidence)
        self._states = int(model.cardinalities[layout.spine][0])
        self._is_one_each = sum(pairs.size for pairs in layout.links) == layout.length - 1

    @property
    def rows_per_chunk(self) -> int:
        """It is 0 if one row would not fit."""
        return self._limits.memory // self.bytes_per_row

    @cached_property
    def bytes_per_row(self) -> int:
        model, layout = self._model, self._layout
        is_shared = self._is_one_each and all(_is_shared(model.groups[pairs.group]) for pairs in layout.links)
        entries = self._states**2 * (len(layout.links) if is_shared else layout.length)
        for pairs in layout.leaves:
            own = model.evidence[:, _on(pairs.others, model.evidence)].detach()
            # An observed leaf has one possible state, and an open one at least one more.
            most_open = min(int((own > -inf).count_nonzero()) - own[0].numel(), pairs.size)
            entries += self._states * len(own) * max(most_open, 0)
        weights = len(model.evidence) * len(model.cardinalities)
        return torch.float64.itemsize * (_COPIES_OF_WEIGHTS * weights + _COPIES_OF_LINKS * entries)

    def _on_spine(self, model: Model, evidence: Tensor, all_leaves: list[_Leaves]) -> Tensor:
        """The evidence [B, L, S], with the leaves' messages and the factors of one variable in it."""
        total = evidence[:, self._spine, : self._states]
        if all_leaves or self._layout.singles:
            total = total.clone()
        for pairs, leaves in zip(self._layout.leaves, all_leaves):
            _add_at(total, pairs.positions, leaves.messages())
        for number, positions in self._layout.singles.items():
            group = model.groups[number]
            tables = _tables_of(group).expand(len(total), len(group.scopes), -1)
            if model.present is not None:
                tables = tables.masked_fill(group.dropped(model.present).T[..., None], 0)
            _add_at(total, positions, tables)
        return total

    def _links(self, model: Model) -> tuple[Tensor, np.ndarray]:
        """The tables [B or 1, K, S, S], and that of each link [L - 1]."""
        parts = [_turned_tables(model, pairs) for pairs in self._layout.links]
        rows = max(map(len, parts))
        which = np.zeros(self._layout.length - 1, np.int32)
        if not self._is_one_each:
            tables = parts[0].new_zeros(rows, len(which), self._states, self._states)
            for pairs, part in zip(self._layout.links, parts):
                _add_at(tables, pairs.positions, part.expand(rows, pairs.size, -1, -1))
            return tables, np.arange(len(which), dtype=np.int32)
        count = 0
        for pairs, part in zip(self._layout.links, parts):
            which[pairs.positions] = count + np.arange(part.shape[1])
            count += part.shape[1]
        return torch.cat([part.expand(rows, -1, -1, -1) for part in parts], 1) if parts[1:] else parts[0], which

    def _parts(self, rows: slice) -> _Parts:
        is_all = rows.stop - rows.start == self._model.evidence.shape[2]
        model = self._model if is_all else self._model.select(rows)
        evidence = model.evidence.permute(2, 1, 0)
        leaves = [_Leaves(model, pairs, self._layout, evidence, self._semiring) for pairs in self._layout.leaves]
        variables = self._on_spine(model, evidence, leaves)
        dropped = None
        if model.present is not None:
            present = model.present[self._spine].T
            dropped = ~(present[:, :-1] & present[:, 1:])
        return _Parts(Chain(variables, *self._links(model), dropped), leaves)

    def _by_variable(self, on_spine: Tensor, of_leaves: list[tuple[_Leaves, Tensor]], otherwise: float) -> Tensor:
        """Values [B, L, ...] of the spine and [B, K, ...] of some leaves, as [B, V, ...]."""
        if not of_leaves and isinstance(self._spine, slice):
            return on_spine
        states = [len(self._model.evidence)] * (on_spine.ndim - 2)
        whole = on_spine.new_full((len(on_spine), len(self._model.cardinalities), *states), otherwise)
        for variables, own in [(self._spine, on_spine), *((leaves.variables, own) for leaves, own in of_leaves)]:
            whole[:, variables, *map(slice, own.shape[2:])] = own.to(whole.dtype)
        return whole

    def _marginals(self, all_leaves: list[_Leaves], compute: Callable[[], Tensor]) -> Tensor:
        on_spine = compute().to(self._model.evidence.dtype)
        return self._by_variable(on_spine, [(leaves, leaves.marginals(on_spine)) for leaves in all_leaves], 0)

    def answer_later(self, rows: slice) -> tuple[Callable[[], Tensor], Tensor, Tensor]:
        """A function that gives the marginals [B, V, S]; the states [B, V]; and log Z [B]."""
        chain, all_leaves = self._parts(rows)
        marginals, states, log_z = backends.solve(chain, self._semiring, self._limits)
        states = self._by_variable(states, [(leaves, leaves.states(marginals, states)) for leaves in all_leaves], 0)
        return partial(self._marginals, all_leaves, marginals), states, log_z.to(self._model.evidence.dtype)

    def answer(self, rows: slice, into: Answer) -> None:
        marginals, states, into.log_z[rows] = self.answer_later(rows)
        into.marginals[..., rows], into.assignment[:, rows] = marginals().permute(2, 1, 0), states.T

    def log_marginals(self, rows: slice, into: Tensor) -> None:
        chain, all_leaves = self._parts(rows)
        logs = backends.log_marginals(chain, self._semiring, self._limits).to(into.dtype)
        of_leaves = [(leaves, leaves.log_marginals(logs)) for leaves in all_leaves]
        into[..., rows] = self._by_variable(logs, of_leaves, -inf).permute(2, 1, 0)

    def draw(self, rows: slice, into: Tensor, random: np.random.Generator, check: Callable[[Tensor], None]) -> None:
        """Fill states [count, V, B]. `check` first gets log Z [B]."""
        chain, all_leaves = self._parts(rows)
        log_z, draw_paths = backends.prepare_draws(chain)
        check(log_z)
        at_once = max(1, _ENTRIES_PER_CHUNK_OF_DRAWS // self._model.evidence[..., rows].numel())
        for states in into[..., rows].split(at_once):
            paths = draw_paths(len(states), random).to(into.device)
            states[:, self._spine] = paths.mT
            for leaves in all_leaves:
                states[:, leaves.variables] = leaves.draw(paths, random).mT


def _add_at(total: Tensor, positions: Index, values: Tensor) -> None:
    """Add values [B, K, ...] to `total` [B, N, ...]."""
    if isinstance(positions, slice):
        total[:, positions].add_(values)
    else:
        add_rows_at(total.transpose(0, 1), torch.from_numpy(positions).to(total.device), values.transpose(0, 1))


def chain_solver(model: Model, semiring: Semiring, limits: Limits) -> ChainSolver | None:
    """None unless the model is a chain, with or without leaves, of which one row fits in memory."""
    if not all(isinstance(each, PairwiseFactors | TableFactors) and each.scopes.shape[1] <= 2 for each in model.groups):
        return None
    layout = find_layout([group.scopes for group in model.groups], model.cardinalities)
    solver = ChainSolver(model, layout, semiring, limits) if layout else None
    return solver if solver and solver.rows_per_chunk else None
