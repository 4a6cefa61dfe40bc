"""Sequential tree-reweighted max-product (TRW-S; Kolmogorov 2006), for factors of one or two variables.

A round sweeps the variables in the order of their numbers, and then back. Each variable gives a *share* of its belief
to each neighbour ahead, less what came from there. An edge keeps one message, which points the way of the last sweep.
What the sweep back takes off its messages and leaves with its variables adds up to a bound on the best log score.
All is in float64, so that rounding does not void that bound.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from pgm_torch.common.errors import InputError
from pgm_torch.common.modes import is_transforming
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import add_rows_at, to_numpy
from pgm_torch.inference.logspace import MAX_PRODUCT, finite_or_zero
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.factors import Factors, TableFactors
from pgm_torch.inference.model.pairs import PairwiseFactors
from pgm_torch.inference.settling import ROUNDS_PER_POLL, Best, Settled, Stopping

REWEIGHTED = "tree-reweighted"
# The torch form takes many calls in turn. It suits a graph that would not repay loading the kernel, and a batch that
# fills a GPU.
_FEWEST_EDGES_FOR_KERNEL = 32
_FEWEST_ROWS_FOR_GPU = 16
# However small the weights are, a bound that closes this share of its gap between two polls is still falling.
_LEAST_SHARE_OF_GAP = 0.01
_ROUNDINGS_IN_A_SCORE = 2


class Round(NamedTuple):
    log_beliefs: Tensor
    """[S, V, B]."""
    assignment: Tensor
    """[V, B]. Each variable in turn has taken its best state, given those before it."""
    bound: Tensor


Sweeps = Callable[[Tensor], Round]
"""Runs the next round. It may skip the examples for which bool [B] is false, and return anything for those."""


def is_pairwise(model: Model) -> bool:
    return all(group.scopes.shape[1] <= 2 for group in model.groups)


def check_pairwise(model: Model) -> None:
    if not is_pairwise(model):
        arity = max(group.scopes.shape[1] for group in model.groups)
        raise InputError(
            f"schedule {REWEIGHTED!r} takes only factors of one or two variables, since its bound comes from chains "
            f"of pairs; this graph has one of {arity}. Use schedule 'sequential', perhaps with local_search"
        )


def _as_tables(group: Factors, like: Tensor) -> TableFactors:
    if isinstance(group, TableFactors):
        return group
    shape = [group.states] * group.scopes.shape[1]
    entries = torch.from_numpy(np.indices(shape).reshape(len(shape), -1).T).to(like.device)
    values = [group.log_values(entry[:, None, None].expand(-1, len(group.scopes), like.shape[2])) for entry in entries]
    return TableFactors(group.scopes, group.states, torch.stack(values).unflatten(0, shape).to(like.dtype))


class _Edges(NamedTuple):
    """A pairwise model. The edges are numbered through the groups in turn."""

    groups: list[PairwiseFactors | TableFactors]
    evidence: Tensor
    """[S, V, B], with the factors of one variable in it."""
    ends: np.ndarray
    """[E, 2]."""
    dropped: Tensor | None
    """bool [E, B]."""
    shares: np.ndarray
    """[V]: one over the number of a variable's edges ahead or behind, whichever is more."""

    @classmethod
    def of(cls, model: Model) -> "_Edges":
        evidence = model.evidence
        groups = [each if isinstance(each, PairwiseFactors) else _as_tables(each, evidence) for each in model.groups]
        for group in groups:
            if isinstance(group, TableFactors) and group.scopes.shape[1] == 1:
                tables = group.log_tables.expand(-1, len(group.scopes), evidence.shape[2])
                if model.present is not None:
                    tables = tables.masked_fill(group.dropped(model.present), 0)
                evidence = evidence.clone()
                variables = group.scopes_on(evidence.device)[0]
                add_rows_at(evidence[: len(tables)].transpose(0, 1), variables, tables.transpose(0, 1))
        groups = [group for group in groups if group.scopes.shape[1] == 2]
        ends = np.concatenate([np.zeros((0, 2), int), *(group.scopes for group in groups)])
        dropped = None
        if model.present is not None:
            dropped = ~model.present[torch.from_numpy(ends).to(evidence.device)].all(1)
        ahead, behind = (np.bincount(end(*ends.T), minlength=evidence.shape[1]) for end in (np.minimum, np.maximum))
        return cls(groups, evidence, ends, dropped, 1 / np.maximum(ahead, behind).clip(1))


class _Fan(NamedTuple):
    """Edges of one group that leave the variables of one level, from one side."""

    factors: Factors
    side: int
    edges: Tensor
    sources: Tensor
    targets: Tensor


class _SweepsInTorch:
    """Variables with equally long paths behind them are a *level*. They share no edge, and so go together."""

    def __init__(self, edges: _Edges) -> None:
        self._evidence = edges.evidence.transpose(0, 1).double()
        self._dropped = edges.dropped
        device = self._evidence.device
        self._shares = torch.from_numpy(edges.shares[:, None, None]).to(device)
        self._messages = self._evidence.new_zeros(len(edges.ends), *self._evidence.shape[1:])
        self._earlier, self._later = torch.from_numpy(np.sort(edges.ends).T.copy()).to(device)
        depths = np.zeros(len(self._evidence), int)
        for first, second in sorted(np.sort(edges.ends).tolist()):
            depths[second] = max(depths[second], depths[first] + 1)
        self._levels = [torch.from_numpy(np.flatnonzero(depths == depth)).to(device) for depth in np.unique(depths)]
        self._forward: list[list[_Fan]] = [[] for _ in self._levels]
        self._backward: list[list[_Fan]] = [[] for _ in self._levels]
        starts = np.cumsum([0, *(len(group.scopes) for group in edges.groups)])
        for group, start in zip(edges.groups, starts):
            for side in range(2):
                sources, targets = group.scopes[:, side], group.scopes[:, 1 - side]
                keys = 2 * depths[sources] + (sources < targets)
                for key in np.unique(keys):
                    own = np.flatnonzero(keys == key)
                    tables = torch.from_numpy(np.stack([start + own, sources[own], targets[own]])).to(device)
                    fans = self._forward if key % 2 else self._backward
                    fans[key // 2].append(_Fan(group.subset(own), side, *tables))

    def _across(self, fan: _Fan, logs: Tensor) -> Tensor:
        """The best that logs [edges, S, B] at the sources give each state of the targets."""
        states = fan.factors.states
        incoming = logs.transpose(0, 1)[:states, None].expand(-1, 2, -1, -1)
        result = logs.amax(1, keepdim=True).repeat(1, logs.shape[1], 1)
        own = fan.factors.messages(incoming, None, MAX_PRODUCT)[0][:, 1 - fan.side].transpose(0, 1)
        if self._dropped is not None:
            own = torch.where(self._dropped[fan.edges, None], result[:, :states], own)
        result[:, :states] = own
        return result.masked_fill(self._evidence[fan.targets] == -inf, -inf)

    def _with_messages(self, recipients: Tensor) -> Tensor:
        return add_rows_at(self._evidence.clone(), recipients, self._messages)

    def _sweep(self, levels: list[list[_Fan]], recipients: Tensor) -> tuple[Tensor, Tensor]:
        """The log beliefs [V, S, B] and the bound [B]. At the start, each message points to its `recipients` [E]."""
        beliefs = self._with_messages(recipients)
        bound = torch.zeros_like(beliefs[0, 0])
        kept_shares = torch.ones_like(self._shares)
        for fan in (fan for fans in levels for fan in fans):
            given = self._shares[fan.sources] * beliefs[fan.sources]
            new = self._across(fan, (given - self._messages[fan.edges]).masked_fill(given == -inf, -inf))
            peaks = new.amax(1, keepdim=True)
            self._messages[fan.edges] = new = new - finite_or_zero(peaks)
            add_rows_at(beliefs, fan.targets, new)
            add_rows_at(kept_shares, fan.sources, -self._shares[fan.sources])
            bound += peaks.sum((0, 1))
        peaks = beliefs.amax(1, keepdim=True)
        return beliefs, bound + torch.where(peaks > -inf, kept_shares * peaks, -inf).sum((0, 1))

    def _decode(self) -> Tensor:
        scores = self._with_messages(self._earlier)
        assignment = torch.zeros_like(scores[:, 0], dtype=torch.long)
        for variables, fans in zip(self._levels, self._forward):
            assignment[variables] = scores[variables].max(1).indices
            for fan in fans:
                chosen = one_hot(assignment[fan.sources], scores.shape[1]).mT.double().log()
                add_rows_at(scores, fan.targets, self._across(fan, chosen))
        return assignment

    def __call__(self, is_running: Tensor) -> Round:
        self._sweep(self._forward, self._earlier)
        beliefs, bound = self._sweep(self._backward[::-1], self._later)
        return Round(beliefs.transpose(0, 1), self._decode(), bound)


def _sweeps_in_kernel(edges: _Edges) -> Sweeps:
    """On the CPU, whatever the model's device."""
    from pgm_torch.kernels.cpu.inference.reweighted import Potentials, Sweeper, dense, listed

    def describe(group: PairwiseFactors | TableFactors) -> Potentials:
        if isinstance(group, TableFactors):
            return dense(to_numpy(group.log_tables), len(group.scopes))
        return listed(
            group.matrix.entries, None if group.weights is None else to_numpy(group.weights), len(group.scopes)
        )

    evidence = to_numpy(edges.evidence.permute(2, 1, 0))
    dropped = None if edges.dropped is None else to_numpy(edges.dropped.T)
    sweeper = Sweeper(evidence, edges.ends, edges.shares, list(map(describe, edges.groups)), dropped)

    def run_round(is_running: Tensor) -> Round:
        arrays = sweeper.run_round(np.flatnonzero(to_numpy(is_running)))
        log_beliefs, assignment, bound = (torch.from_numpy(array).to(is_running.device) for array in arrays)
        return Round(log_beliefs.permute(2, 1, 0), assignment.T, bound)

    return run_round


def _choose_sweeps(edges: _Edges) -> Sweeps:
    fills_gpu = not edges.evidence.is_cpu and edges.evidence.shape[2] >= _FEWEST_ROWS_FOR_GPU
    if len(edges.ends) < _FEWEST_EDGES_FOR_KERNEL or fills_gpu or is_transforming():
        return _SweepsInTorch(edges)
    return _sweeps_in_kernel(edges)


@torch.no_grad()
def settle_reweighted(model: Model, stopping: Stopping) -> Settled:
    """An example converges when its assignment meets its bound, or when the bound has all but stopped falling.

    The bound takes the place of log Z.
    """
    sweeps = _choose_sweeps(_Edges.of(model))
    best = Best(model)
    everyone = torch.arange(len(best.score), device=best.score.device)
    is_running = torch.ones_like(everyone, dtype=torch.bool)
    converged, rounds = ~is_running, torch.zeros_like(everyone)
    bound = at_last_poll = torch.full_like(best.score, inf, dtype=torch.float64)
    log_beliefs = torch.empty_like(model.evidence)
    least_fall = ROUNDS_PER_POLL * stopping.tolerance * len(model.cardinalities)
    for number in track_progress(range(1, stopping.max_rounds + 1), "rounds"):
        found = sweeps(is_running)
        best.consider(model, torch.where(is_running, found.assignment, best.assignment), everyone)
        bound = torch.where(is_running, torch.minimum(bound, found.bound), bound)
        rounds += is_running
        if stopping.tolerance:
            converged |= is_running & (bound <= best.score + stopping.tolerance)
        if stopping.tolerance and number % ROUNDS_PER_POLL == 0:
            fall, gap = at_last_poll - bound, bound - best.score
            rounding = _ROUNDINGS_IN_A_SCORE * torch.finfo(best.score.dtype).eps * bound.abs()
            converged |= is_running & (fall <= least_fall) & (fall <= (_LEAST_SHARE_OF_GAP * gap).maximum(rounding))
            at_last_poll = bound
        stops = converged | (bound == -inf) | (number == stopping.max_rounds)
        if stopping.until_satisfied:
            stops |= best.score > -inf
        if (is_running & stops).any():
            log_beliefs = torch.where(is_running & stops, found.log_beliefs.to(log_beliefs.dtype), log_beliefs)
        is_running &= ~stops
        if not is_running.any():
            break
    rounded = bound.to(log_beliefs.dtype)
    rounded_up = torch.where(rounded < bound, rounded.nextafter(torch.full_like(rounded, inf)), rounded)
    return Settled(log_beliefs, best.assignment, rounded_up, rounds, converged)
