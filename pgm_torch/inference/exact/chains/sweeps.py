"""The sweeps along a chain in torch, which every kind of automatic differentiation can follow.

Within this file the position comes first: weights of variables are [V, S, B], and those of links [K, S, S, B].
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.beliefs import Answer
from pgm_torch.inference.exact.plan.costs import Limits
from pgm_torch.inference.exact.tree import TreeSolver
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring, finite_or_zero
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.factors import TableFactors
from pgm_torch.inference.model.names import Names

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


class Chain(NamedTuple):
    """Log weights, with the batch first."""

    variables: Tensor
    """[B, V, S]."""
    tables: Tensor
    """[B or 1, K, S, S], from a variable's state to the next one's."""
    which: np.ndarray
    """[V - 1]: the table of each link."""
    dropped: Tensor | None
    """bool [B, V - 1]: the links that touch an absent variable."""


class _Chain(NamedTuple):
    """The same in float64, with the batch last."""

    variables: Tensor
    links: Tensor
    which: np.ndarray
    dropped: Tensor | None

    @classmethod
    def of(cls, chain: Chain) -> "_Chain":
        variables, links = (
            each.movedim(0, -1).to(torch.float64, memory_format=torch.contiguous_format) for each in chain[:2]
        )
        return cls(variables, links, chain.which, None if chain.dropped is None else chain.dropped.T.contiguous())

    def reversed(self) -> "_Chain":
        dropped = None if self.dropped is None else self.dropped.flip(0)
        return _Chain(self.variables.flip(0), self.links.transpose(1, 2), self.which[::-1].copy(), dropped)

    def each_link(self, values: Tensor) -> Sequence[Tensor]:
        """Values [K, ...], link by link. Indexing each would make the backward pass quadratic."""
        by_table = values.unbind()
        return [by_table[number] for number in self.which.tolist()]

    def by_link(self, values: Tensor) -> Tensor:
        """Values [K, ...] as [V - 1, ...]."""
        if len(values) == 1:
            return values.expand(len(self.which), *values.shape[1:])
        return values[torch.from_numpy(self.which).to(values.device)]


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
        offsets = chain.by_link(column_peaks[:, 0])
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


def _tree_if_quicker(chain: _Chain, semiring: Semiring, limits: Limits | None) -> TreeSolver | None:
    length, states, rows = chain.variables.shape
    if limits is None or length <= _LONGEST_ALWAYS_SWEPT or rows * states**3 >= _FEWEST_TERMS_TO_SWEEP:
        return None
    links = chain.links if len(chain.links) == 1 else chain.by_link(chain.links)
    if chain.dropped is not None:
        links = torch.where(chain.dropped[:, None, None], 0, links)
    pairs = TableFactors(np.arange(length - 1)[:, None] + [0, 1], states, links.movedim(0, 2).contiguous())
    evidence = chain.variables.transpose(0, 1).contiguous()
    return TreeSolver(
        Model([pairs], evidence, None, (rows,), np.full(length, states), Names(), True), semiring, limits, True
    )


def _answer(chain: _Chain, semiring: Semiring, limits: Limits | None) -> tuple[Tensor, Tensor, Tensor]:
    if tree := _tree_if_quicker(chain, semiring, limits):
        blank = torch.zeros_like(chain.variables.transpose(0, 1))
        found = Answer(blank, torch.zeros_like(blank[0], dtype=torch.long), torch.zeros_like(blank[0, 0]))
        tree.answer(slice(0, blank.shape[2]), found)
        return found.marginals.transpose(0, 1), found.assignment, found.log_z
    if sweep := _scaled_sweep(chain, semiring):
        marginals = sweep.marginals()
        return marginals, marginals.detach().max(1).indices, sweep.log_z
    from_before, log_z = _sweep_in_logs(chain, semiring)
    from_after, _ = _sweep_in_logs(chain.reversed(), semiring)
    forward = from_before + chain.variables
    log_beliefs = forward + from_after.flip(0)
    has_ties = semiring == MAX_PRODUCT and _has_ties(log_beliefs.detach())
    states = _best_path(chain, forward) if has_ties else log_beliefs.detach().max(1).indices
    return semiring.probabilities(log_beliefs, 1), states, semiring.cool(log_z)


def answer(chain: Chain, semiring: Semiring, limits: Limits | None = None) -> tuple[Tensor, ...]:
    """The marginals [B, V, S], the states [B, V] and log Z [B]. Within `limits`, a junction tree may do the work."""
    return tuple(each.movedim(-1, 0) for each in _answer(_Chain.of(chain), semiring, limits))


def log_marginals(given: Chain, semiring: Semiring, limits: Limits) -> Tensor:
    """[B, V, S]."""
    chain = _Chain.of(given)
    if tree := _tree_if_quicker(chain, semiring, limits):
        logs = torch.full_like(chain.variables.transpose(0, 1), -inf)
        tree.log_marginals(slice(0, logs.shape[2]), logs)
        return logs.permute(2, 1, 0)
    from_after = _log_messages(chain.reversed(), semiring).flip(0)
    return semiring.log_probabilities(_log_messages(chain, semiring) + chain.variables + from_after, 1).movedim(-1, 0)
