"""Running rounds until each element of a batch has settled, and reading an assignment off the beliefs."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import random_source, to_numpy
from pgm_torch.inference.backends import choose_kernels
from pgm_torch.inference.engine import MessagePassing, Messages, Updates
from pgm_torch.inference.logspace import MAX_PRODUCT, exp_of_small, shift_to_peak
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.totals import ParityFactors
from pgm_torch.inference.retirement import Retirement, select
from pgm_torch.inference.routing import Wiring
from pgm_torch.kernels.signatures import Blend

ROUNDS_PER_POLL = 5
# So many variables usually show that a large graph has not converged.
_VARIABLES_IN_A_GLIMPSE = 1 << 10
_TOLERANCE_IN_FLOAT32 = 1e-5
_TOLERANCE_IN_FLOAT64 = 1e-7
# In multiples of those: how close two log beliefs must be to count as tied, and the noise that breaks a tie.
_TIE = 10
_TIE_BREAKER = 1000
# `_rounds_for_gradients` nudges the evidence by so many nats, and multiplies the tolerance by the slack.
# With that slack it adds no rounds to a run whose messages had to move anyway.
_PROBE_NUDGE = 0.1
_PROBE_SLACK = 10


class Stopping(NamedTuple):
    max_rounds: int
    tolerance: float
    until_satisfied: bool = False


class Settled(NamedTuple):
    """The batch is the last axis."""

    log_beliefs: Tensor
    """[S, V, B]."""
    assignment: Tensor
    """long [V, B]."""
    log_z: Tensor
    rounds: Tensor
    converged: Tensor


def usual_tolerance(dtype: torch.dtype) -> float:
    return _TOLERANCE_IN_FLOAT64 if dtype == torch.float64 else _TOLERANCE_IN_FLOAT32


def engine_for(model: Model, updates: Updates) -> MessagePassing:
    kernels = choose_kernels(model.groups, model.evidence)
    return MessagePassing(model.groups, model.evidence, updates, model.present, kernels)


def _best_states(log_beliefs: Tensor) -> Tensor:
    """[V, B]. Bits are uint8, since torch's argmax along the first axis is slow."""
    if len(log_beliefs) == 2:
        return (log_beliefs[1] > log_beliefs[0]).view(torch.uint8)
    return log_beliefs.max(0).indices


class Best:
    """The best assignment [V, B] so far. On loops max-product may wander off from it again."""

    def __init__(self, model: Model) -> None:
        self.assignment = torch.zeros_like(model.evidence[0], dtype=torch.long)
        self.score = torch.full_like(model.evidence[0, 0], -inf)

    @torch.no_grad()
    def consider(self, model: Model, candidate: Tensor, rows: Tensor) -> None:
        """States [V, b] for some `rows` [b] of the batch, which `model` is of."""
        score = model.log_score(candidate.long())
        record = self.score[rows]
        self.assignment[:, rows] = torch.where(score >= record, candidate, select(self.assignment, rows))
        self.score[rows] = torch.maximum(score, record)


def _moved_little(before: Tensor, after: Tensor, tolerance: float) -> Tensor:
    """bool [B], for logs [S, rows, B] of at most 0."""
    return exp_of_small(before).sub_(exp_of_small(after)).abs_().amax(0).amax(0) <= tolerance


def _beliefs_moved_little(before: Tensor, after: Tensor, tolerance: float) -> Tensor:
    return _moved_little(shift_to_peak(before, 0), shift_to_peak(after, 0), tolerance)


def _run_and_compare(
    engine: MessagePassing, messages: Messages, tolerance: float, room: Tensor
) -> tuple[Messages, Tensor, Tensor]:
    """Run a round. Also returns whether each element [B] has converged, and whether it is impossible.

    `room` is resized to hold the old messages.
    """
    with torch.no_grad():
        old_messages = messages.joined().detach()
        if messages.shared is not None:
            old_messages = room.resize_as_(old_messages).copy_(old_messages)
        old_beliefs = engine.log_beliefs(messages).detach()
    messages = engine.run_round(messages)
    with torch.no_grad():
        beliefs = engine.log_beliefs(messages).detach()
        # Beliefs count too: two tiny messages that pull against each other can still move them.
        stride = 1 + beliefs.shape[1] // _VARIABLES_IN_A_GLIMPSE
        converged = _beliefs_moved_little(old_beliefs[:, ::stride], beliefs[:, ::stride], tolerance)
        if stride > 1 and converged.any():
            converged &= _beliefs_moved_little(old_beliefs, beliefs, tolerance)
        if converged.any():
            converged &= _moved_little(old_messages.clamp(max=0), messages.joined().detach().clamp(max=0), tolerance)
    return messages, converged, beliefs.amax(0).amin(0) == -inf


def _run(
    model: Model, engine: MessagePassing, stopping: Stopping, best: Best | None, fewest_rounds: Tensor | None = None
) -> tuple[Retirement, Messages]:
    """Who stopped when and whether converged; and the last messages, in the order in which they stopped.

    None converges before `fewest_rounds` [B].
    """
    messages = engine.start(model.evidence)
    finished = Retirement(model.evidence.shape[2], model.evidence.device)
    last_messages = []
    room = model.evidence.new_empty(0)
    for rounds in track_progress(range(1, stopping.max_rounds + 1), "rounds"):
        is_last = rounds == stopping.max_rounds
        done = None
        if is_last or (stopping.tolerance > 0 and rounds % ROUNDS_PER_POLL == 0):
            messages, converged, impossible = _run_and_compare(engine, messages, stopping.tolerance, room)
            may_stop = converged if fewest_rounds is None else converged & (fewest_rounds[finished.active] <= rounds)
            done = may_stop | impossible | is_last
        else:
            messages = engine.run_round(messages)
        if best or stopping.until_satisfied:
            states = _best_states(engine.log_beliefs(messages))
        if best:
            best.consider(model, states, finished.active)
        if stopping.until_satisfied:
            converged = model.allows(states)
            done = converged if done is None else done | converged
        if done is None or not (is_last or done.any()):
            continue
        leaving, staying = finished.split(done)
        finished.retire(leaving, staying, torch.full_like(leaving, rounds), converged[leaving])
        last_messages.append(messages.select(leaving) if len(staying) else messages)
        if not len(staying):
            break
        messages, engine = messages.select(staying), engine.select(staying)
        model = model.select(staying, messages.evidence)
    return finished, Messages.side_by_side(last_messages)


def _add_noise(evidence: Tensor, size: float, seed: int) -> Tensor:
    """Evidence [S, V, B] plus noise from 0 to `size`, which is the same for every element of the batch."""
    noise = random_source(seed, "break ties").random((*evidence.shape[:2], 1))
    return evidence + size * torch.from_numpy(noise).to(evidence)


@torch.no_grad()
def _rounds_for_gradients(model: Model, engine: MessagePassing, stopping: Stopping) -> Tensor:
    """The rounds [B] that a change in the weights takes to spread through the graph.

    Messages can start at their fixed point, as on a grid with no evidence, and stop long before their derivatives
    have settled. A nudged copy of the model does not start there, so it shows how long that takes.
    """
    nudged = model._replace(evidence=_add_noise(model.evidence, _PROBE_NUDGE, engine.updates.seed))
    finished, _ = _run(nudged, engine, Stopping(stopping.max_rounds, _PROBE_SLACK * stopping.tolerance), None)
    return finished.results()[0]


def _around(model: Model, is_chosen: np.ndarray) -> tuple[Model, Tensor]:
    """The model of only the factors on chosen variables [V], and the variables [K] that it keeps."""
    touching = [np.flatnonzero(is_chosen[group.scopes].any(1)) for group in model.groups]
    groups = [group.subset(members) for group, members in zip(model.groups, touching) if len(members)]
    kept = np.unique(np.concatenate([group.scopes.ravel() for group in groups]))
    on_device = torch.from_numpy(kept).to(model.evidence.device)
    smaller = model._replace(
        groups=[replace(group, scopes=np.searchsorted(kept, group.scopes)) for group in groups],
        evidence=model.evidence[:, on_device],
        present=None if model.present is None else model.present[on_device],
        cardinalities=model.cardinalities[kept],
    )
    return smaller, on_device


@torch.no_grad()
def _break_ties(model: Model, updates: Updates, stopping: Stopping, log_beliefs: Tensor, best: Best) -> None:
    """The best states of tied variables that share a factor may belong to different optima. A nudge picks out one.

    Only the tied variables run again, while their neighbours keep their best states.
    """
    precision = usual_tolerance(log_beliefs.dtype)
    is_tied = (shift_to_peak(log_beliefs, 0) > -_TIE * precision).sum(0) > 1
    has_linked_ties = torch.zeros_like(is_tied[0])
    for group in model.groups:
        has_linked_ties |= (group.states_in(is_tied).sum(0) > 1).any(0)
    rows = has_linked_ties.nonzero()[:, 0]
    if not len(rows):
        return
    model, is_tied = model.select(rows), is_tied[:, rows]
    candidate = _best_states(select(log_beliefs, rows)).long()
    tied, kept = _around(model, to_numpy(is_tied.any(1)))
    states = torch.arange(len(log_beliefs), device=rows.device)[:, None, None]
    is_allowed = is_tied[kept] | (states == candidate[kept])
    nudged = _add_noise(tied.evidence, _TIE_BREAKER * precision, updates.seed)
    engine, among_ties = engine_for(tied, updates), Best(tied)
    _run(tied._replace(evidence=nudged.masked_fill(~is_allowed, -inf)), engine, stopping, among_ties)
    candidate[kept] = among_ties.assignment
    best.consider(model, candidate, rows)


def _in_rounds(model: Model, engine: MessagePassing, stopping: Stopping, best: Best | None) -> list[Tensor]:
    """The log beliefs, log Z, the rounds, and whether each element has converged."""
    fewest_rounds = None
    if model.needs_gradient and stopping.tolerance > 0 and not stopping.until_satisfied:
        fewest_rounds = _rounds_for_gradients(model, engine, stopping)
    finished, messages = _run(model, engine, stopping, best, fewest_rounds)
    as_they_stopped = engine.select(finished.order())
    log_beliefs = as_they_stopped.log_beliefs(messages)
    return finished.in_order(log_beliefs, as_they_stopped.log_partition(messages, log_beliefs)) + finished.results()


def decodes_in_one_kernel(model: Model, engine: MessagePassing, stopping: Stopping) -> bool:
    """A word of a code takes few rounds, and its messages fit in the CPU's cache."""
    is_code = model.present is None and all(isinstance(group, ParityFactors) for group in model.groups)
    has_kernels = engine.kernels is not None and model.evidence.is_cpu and not model.needs_gradient
    is_binary = len(model.evidence) == 2
    return stopping.until_satisfied and is_code and is_binary and has_kernels and engine.updates.schedule != "random"


def _decode_words(model: Model, engine: MessagePassing, stopping: Stopping) -> tuple[Tensor, Tensor, Tensor]:
    """The log beliefs, log Z and the rounds."""
    from pgm_torch.kernels.cpu.inference.codewords import Code, decode

    updates, evidence = engine.updates, model.evidence.detach()
    checks = [group for group in engine.groups if isinstance(group, ParityFactors)]
    wiring = Wiring(
        evidence.shape[1], np.concatenate([group.scopes.ravel() for group in checks]), evidence.device, None
    )
    arities = np.concatenate([np.full(len(group.scopes), group.scopes.shape[1]) for group in checks])
    starts = np.cumsum([evidence.shape[1], *arities], dtype=np.int32)
    code = Code(starts, wiring.owner.astype(np.int32), *map(to_numpy, wiring.lists))
    rows = max(group.odd.shape[1] for group in checks)
    odd = to_numpy(torch.cat([group.odd.expand(len(group.scopes), rows) for group in checks]).T)
    settings = updates.semiring.temperature, Blend(updates.damping, updates.weight), updates.schedule == "flooding"
    limits = stopping.max_rounds, ROUNDS_PER_POLL, stopping.tolerance
    decoded = decode(code, to_numpy((evidence[0] - evidence[1]).T), odd, *settings, *limits)
    log_ratios, log_z, rounds = map(torch.from_numpy, decoded)
    log_ratios = log_ratios.T.contiguous()
    log_beliefs = torch.stack([log_ratios, -log_ratios]).clamp_(max=0).nan_to_num_(-inf, 0, -inf)
    return log_beliefs, (log_z + torch.maximum(*evidence).sum(0)).to(evidence.dtype), rounds


def settle(model: Model, engine: MessagePassing, stopping: Stopping) -> Settled:
    best = Best(model) if engine.updates.semiring == MAX_PRODUCT else None
    if decodes_in_one_kernel(model, engine, stopping):
        log_beliefs, log_z, rounds = _decode_words(model, engine, stopping)
        states = _best_states(log_beliefs)
        converged = model.allows(states)
        if best:
            best.consider(model, states, torch.arange(len(rounds), device=rounds.device))
    else:
        log_beliefs, log_z, rounds, converged = _in_rounds(model, engine, stopping, best)
    if best:
        _break_ties(model, engine.updates, stopping, log_beliefs, best)
    assignment = best.assignment if best else _best_states(log_beliefs).long()
    return Settled(log_beliefs, assignment, log_z, rounds, converged)
