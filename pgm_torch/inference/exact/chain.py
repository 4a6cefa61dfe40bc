"""Exact inference on a chain, as in a hidden Markov model or a linear-chain CRF: one sweep each way, with no plan.

Here the position comes first: weights of variables are [V, S, B], and those of links [V - 1, S, S, B].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import add_rows_at
from pgm_torch.inference.beliefs import Answer
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring, finite_or_zero
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.factors import TableFactors
from pgm_torch.inference.model.pairs import PairwiseFactors

# A sweep costs a few torch calls for each link. A junction tree halves a chain in each wave, but multiplies whole
# matrices, so it is quicker only on a chain that is longer than this and has fewer terms than this in such a product.
_LONGEST_ALWAYS_SWEPT = 256
_FEWEST_TERMS_TO_SWEEP = 4096
_LINKS_PER_RESCALING = 4
# Underflow loses at most 1e-308 of a value. Rescaling multiplies that by at most the inverse of the least scale,
# which leaves it far below the least message. A sweep that breaks either bound is done again in logs.
_LEAST_SCALE = 1e-140
_LEAST_MESSAGE = 1e-150
_ROUNDING_OF_SCORES = 1e-9
# Arrays of a row's size, in float64, that a run holds at once.
_COPIES_OF_WEIGHTS = 12
_COPIES_OF_LINKS = 6


class _Chain(NamedTuple):
    """Log weights, in float64."""

    variables: Tensor
    """[V, S, B]."""
    links: Tensor
    """[V - 1, S, S, B], from each variable to the next, with 1 for the first or last axis where they are shared."""
    dropped: Tensor | None
    """bool [V - 1, B]: the links that touch an absent variable."""

    def reversed(self) -> "_Chain":
        links = self.links if len(self.links) == 1 else self.links.flip(0)
        dropped = None if self.dropped is None else self.dropped.flip(0)
        return _Chain(self.variables.flip(0), links.transpose(1, 2), dropped)

    def each_link(self, values: Tensor) -> Sequence[Tensor]:
        """Values [V - 1, ...] or [1, ...], link by link. Indexing each would make the backward pass quadratic."""
        return [values[0]] * (len(self.variables) - 1) if len(values) == 1 else values.unbind()


def _sweep_in_logs(chain: _Chain, semiring: Semiring) -> tuple[Tensor, Tensor]:
    """What reaches each variable from those before it [V, S, B], and log Z [B] times the temperature."""
    first, *others = chain.variables.unbind()
    belief = first
    messages = [torch.zeros_like(first)]
    for position, (link, own) in enumerate(zip(chain.each_link(chain.links), others)):
        message = semiring.sum(belief.unsqueeze(1) + link, 0)
        if chain.dropped is not None:
            message = torch.where(chain.dropped[position], semiring.sum(belief, 0), message)
        messages.append(message)
        belief = message + own
    return torch.stack(messages), semiring.sum(belief, 0)


class _ScaledSweep:
    """A sum-product sweep from the first variable to the last, in probabilities that are rescaled as it goes."""

    def __init__(self, chain: _Chain) -> None:
        self._chain = chain
        # Each column of a link peaks at 1. Its scale goes to the next variable, so a rare state costs no range.
        column_peaks = chain.links.detach().amax(1, keepdim=True)
        self._links = (chain.links - column_peaks).where(column_peaks.isfinite(), 0).exp()
        offsets = column_peaks[:, 0].expand(len(chain.variables) - 1, -1, -1)
        if chain.dropped is not None:
            offsets = torch.where(chain.dropped[:, None], 0, offsets)
        self._offsets = torch.cat([torch.zeros_like(offsets[:1]), offsets])
        logs = chain.variables + self._offsets
        peaks = finite_or_zero(logs.detach().amax(1, keepdim=True))
        self._weights = logs.sub_(peaks).exp_().unbind()

        belief = self._weights[0]
        messages = [torch.ones_like(belief)]
        self._scales: dict[int, Tensor] = {}
        for position, link in enumerate(self._each_link(self._links.transpose(1, 2))):
            if position % _LINKS_PER_RESCALING == 0:
                self._scales[position] = belief.detach().sum(0)
                belief = belief / self._scales[position]
            messages.append(self._across(position, link, belief))
            belief = messages[-1] * self._weights[position + 1]
        self._messages = torch.stack(messages)
        self._total = belief.sum(0)

        scales = torch.stack([*self._scales.values(), self._total])
        self.log_z = scales.log().sum(0) + peaks.sum((0, 1))
        self.is_safe_from_underflow = bool((self._messages.min() >= _LEAST_MESSAGE) & (scales.min() >= _LEAST_SCALE))

    def _each_link(self, links: Tensor) -> Sequence[Tensor]:
        """Matrices [S, S] if the batch shares them, else [S, S, B]."""
        return self._chain.each_link(links.squeeze(3))

    def _across(self, position: int, link: Tensor, values: Tensor) -> Tensor:
        """Values [S, B] at the end of a link that is its second axis, summed onto the other end."""
        sums = torch.mm(link, values) if link.ndim == 2 else (link * values).sum(1)
        if self._chain.dropped is None:
            return sums
        return torch.where(self._chain.dropped[position], values.sum(0), sums)

    def log_messages(self) -> Tensor:
        """As `_sweep_in_logs` gives them, up to a constant for each message."""
        return self._messages.log() + self._offsets

    def marginals(self) -> Tensor:
        """[V, S, B], by a sweep back that takes the same scales. It carries each marginal over its message."""
        ratio = self._weights[-1] / self._total
        ratios = [ratio]
        for position, link in reversed(list(enumerate(self._each_link(self._links)))):
            ratio = self._across(position, link, ratio) * self._weights[position]
            if position in self._scales:
                ratio = ratio / self._scales[position]
            ratios.append(ratio)
        return torch.stack(ratios[::-1]) * self._messages


def _scaled_sweep(chain: _Chain, semiring: Semiring) -> _ScaledSweep | None:
    """None where only a sweep in logs will do."""
    if semiring != SUM_PRODUCT:
        return None
    sweep = _ScaledSweep(chain)
    return sweep if sweep.is_safe_from_underflow else None


def _log_messages(chain: _Chain, semiring: Semiring) -> Tensor:
    sweep = _scaled_sweep(chain, semiring)
    return sweep.log_messages() if sweep else _sweep_in_logs(chain, semiring)[0]


def _has_ties(scores: Tensor) -> bool:
    """Whether two states of some variable have the best score [V, S, B], or would but for rounding."""
    best = scores.amax(1, keepdim=True)
    are_near_best = scores >= best - _ROUNDING_OF_SCORES * (1 + best.abs())
    return bool((are_near_best.sum(1) != 1).any())


@torch.no_grad()
def _best_path(chain: _Chain, forward: Tensor) -> Tensor:
    """States [V, B], traced back from the best scores [V, S, B] of the paths that end in each state."""
    *earlier, last = forward.unbind()
    states, rows = last.shape
    links = chain.each_link(chain.links.expand(-1, -1, -1, rows))
    path = [last.max(0).indices]
    for position in reversed(range(len(earlier))):
        to_next = links[position].gather(1, path[-1].expand(states, 1, rows)).squeeze(1)
        if chain.dropped is not None:
            to_next.masked_fill_(chain.dropped[position], 0)
        path.append(to_next.add_(earlier[position]).max(0).indices)
    return torch.stack(path[::-1])


class ChainSolver:
    def __init__(self, model: Model, semiring: Semiring, max_memory: int, tables: list[TableFactors]) -> None:
        self._model = model
        self._semiring = semiring
        self._tables = tables
        states, length, _ = model.evidence.shape
        pairs = [group for group in tables if group.scopes.shape[1] == 2]
        has_one_table = len(pairs) == 1 and pairs[0].log_tables.shape[-2] == 1
        distinct_links = 1 if has_one_table else length
        row_bytes = (
            torch.float64.itemsize * states * (_COPIES_OF_WEIGHTS * length + _COPIES_OF_LINKS * distinct_links * states)
        )
        self.rows_per_chunk = max_memory // row_bytes

    def _chain(self, rows: slice) -> _Chain:
        present = None if self._model.present is None else self._model.present[:, rows]
        variables = self._model.evidence[..., rows].transpose(0, 1)
        variables = variables.to(torch.float64, memory_format=torch.contiguous_format)
        starts, links = [], []
        for group in self._tables:
            tables = group.log_tables if group.log_tables.shape[-1] == 1 else group.log_tables[..., rows]
            tables = tables.movedim(-2, 0).to(torch.float64, memory_format=torch.contiguous_format)
            if group.scopes.shape[1] == 2:
                starts.append(group.scopes[:, 0])
                links.append(tables)
                continue
            tables = tables.expand(len(group.scopes), -1, variables.shape[2])
            if present is not None:
                tables = tables.masked_fill(group.dropped(present)[:, None], 0)
            variables = add_rows_at(variables.clone(), group.scopes_on(tables.device)[0], tables)
        dropped = None if present is None else ~(present[:-1] & present[1:])
        return _Chain(variables, _in_order(links, starts), dropped)

    def answer(self, rows: slice, into: Answer) -> None:
        chain = self._chain(rows)
        if sweep := _scaled_sweep(chain, self._semiring):
            marginals = sweep.marginals()
            into.log_z[rows] = sweep.log_z
            into.marginals[..., rows] = marginals.transpose(0, 1)
            into.assignment[:, rows] = marginals.detach().max(1).indices
            return
        from_before, log_z = _sweep_in_logs(chain, self._semiring)
        from_after, _ = _sweep_in_logs(chain.reversed(), self._semiring)
        forward = from_before + chain.variables
        log_beliefs = forward + from_after.flip(0)
        into.log_z[rows] = self._semiring.cool(log_z)
        into.marginals[..., rows] = self._semiring.probabilities(log_beliefs.transpose(0, 1), 0)
        if self._semiring == MAX_PRODUCT and _has_ties(log_beliefs.detach()):
            into.assignment[:, rows] = _best_path(chain, forward)
        else:
            into.assignment[:, rows] = log_beliefs.detach().max(1).indices

    def log_marginals(self, rows: slice, into: Tensor) -> None:
        chain = self._chain(rows)
        from_before = _log_messages(chain, self._semiring)
        from_after = _log_messages(chain.reversed(), self._semiring).flip(0)
        log_beliefs = from_before + chain.variables + from_after
        into[..., rows] = self._semiring.log_probabilities(log_beliefs.transpose(0, 1), 0)


def _in_order(links: list[Tensor], starts: list[np.ndarray]) -> Tensor:
    """The tables [F, S, S, B] of several groups as one tensor, in the order of the variables that they start from."""
    order = np.concatenate(starts).argsort()
    if len(links) == 1 and (len(links[0]) == 1 or (np.diff(order) == 1).all()):
        return links[0]
    rows = max(tables.shape[-1] for tables in links)
    joined = torch.cat([tables.expand(len(own), -1, -1, rows) for tables, own in zip(links, starts)])
    return joined[torch.from_numpy(order).to(joined.device)]


def chain_solver(model: Model, semiring: Semiring, max_memory: int) -> ChainSolver | None:
    """None unless one table leads from each variable to the next, all are of one size, and a sweep is quicker."""
    states, length, rows = model.evidence.shape
    small = [group for group in model.groups if isinstance(group, PairwiseFactors | TableFactors)]
    small = [group for group in small if group.scopes.shape[1] <= 2]
    pairs = [group.scopes for group in small if group.scopes.shape[1] == 2]
    if len(small) < len(model.groups) or not pairs or (model.cardinalities != states).any():
        return None
    first, second = np.concatenate(pairs).T
    if not np.array_equal(np.sort(first), np.arange(length - 1)) or (second != first + 1).any():
        return None
    if length > _LONGEST_ALWAYS_SWEPT and rows * states**3 < _FEWEST_TERMS_TO_SWEEP:
        return None
    tables = [group.as_tables() if isinstance(group, PairwiseFactors) else group for group in small]
    solver = ChainSolver(model, semiring, max_memory, tables)
    return solver if solver.rows_per_chunk else None
