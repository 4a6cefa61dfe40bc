"""Loopy belief propagation, run until each element of the batch settles."""

from contextlib import suppress
from functools import partial
from math import inf

import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, TooWide, check_choice, check_integer, check_number, check_switch
from pgm_torch.common.precision import at_full_precision
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import random_source
from pgm_torch.inference.beliefs import MODES, Answer, Beliefs, to_beliefs
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.exact.costs import checked_limits
from pgm_torch.inference.exact.run import infer_exactly
from pgm_torch.inference.local.search import improve_assignment
from pgm_torch.inference.logspace import MAX_PRODUCT, Semiring, exp_of_small, shift_to_peak
from pgm_torch.inference.model.all_different import Approximate
from pgm_torch.inference.model.compiled import Model, is_forest
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.inference.retirement import Retirement

ROUNDS_PER_POLL = 5
# `_rounds_for_gradients` nudges the evidence by so many nats, and multiplies the tolerance by the slack.
# With that slack it adds no rounds to a run whose messages had to move anyway.
_PROBE_NUDGE = 0.1
_PROBE_SLACK = 10
_TOLERANCE_IN_FLOAT32 = 1e-5
_TOLERANCE_IN_FLOAT64 = 1e-7
# In multiples of those: how close two log beliefs must be to count as tied, and the noise that breaks a tie.
_TIE = 10
_TIE_BREAKER = 1000


@torch.no_grad()
def _snapshot(state: MessagePassing) -> tuple[Tensor, Tensor]:
    # Beliefs count too: two tiny messages that pull against each other can still move them.
    return exp_of_small(state.messages.clamp(max=0)), exp_of_small(shift_to_peak(state.log_beliefs(), 0))


class _Best:
    """The best assignment [V, B] so far. On loops max-product may wander off from it again."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.assignment = torch.zeros_like(model.evidence[0], dtype=torch.long)
        self._score = torch.full_like(model.evidence[0, 0], -inf)

    @torch.no_grad()
    def consider(self, log_beliefs: Tensor, active: Tensor) -> None:
        """The beliefs [S, V, b] of those elements [b] that are still running."""
        everyone = len(active) == len(self._score)
        model = self._model if everyone else self._model.select(active)
        candidate = log_beliefs.max(0).indices
        score = model.log_score(candidate)
        record = self._score[active]
        self.assignment[:, active] = torch.where(score >= record, candidate, self.assignment[:, active])
        self._score[active] = torch.maximum(score, record)


def _run_and_compare(state: MessagePassing, tolerance: float) -> tuple[Tensor, Tensor]:
    """Run a round. Returns whether each element [B] has converged, and whether it is impossible."""
    before = _snapshot(state)
    state.run_round()
    after = _snapshot(state)
    change = torch.maximum(*((old - new).abs_().amax(1).amax(0) for old, new in zip(before, after)))
    # Beliefs are scaled to a peak of 1, unless they are all 0.
    has_no_state = after[1].amax(0) < 1 / 2
    return change <= tolerance, has_no_state.any(0)


def _settle(
    state: MessagePassing, max_rounds: int, tolerance: float, best: _Best | None, fewest_rounds: Tensor | None = None
) -> list[Tensor]:
    """Log beliefs [S, V, B], log Z [B], rounds [B] and converged [B]. None converges before `fewest_rounds` [B]."""
    finished = Retirement(state.messages.shape[2], state.messages.device)
    for rounds in track_progress(range(1, max_rounds + 1), "rounds"):
        last = rounds == max_rounds
        polls = last or (tolerance > 0 and rounds % ROUNDS_PER_POLL == 0)
        if polls:
            converged, impossible = _run_and_compare(state, tolerance)
        else:
            state.run_round()
        if best:
            best.consider(state.log_beliefs(), finished.active)
        if polls:
            may_stop = converged if fewest_rounds is None else converged & (fewest_rounds[finished.active] <= rounds)
            leaving, staying = finished.split(may_stop | impossible | last)
            if len(leaving) or not len(staying):
                done = state.select(leaving) if len(staying) else state
                spent = torch.full_like(leaving, rounds)
                finished.retire(leaving, staying, done.log_beliefs(), done.log_partition(), spent, converged[leaving])
                if not len(staying):
                    break
                state = state.select(staying)
        if rounds % (2 * ROUNDS_PER_POLL) == 0:
            state.guard_overflow()
    return finished.results()


def _add_noise(evidence: Tensor, size: float, seed: int) -> Tensor:
    """Evidence [S, V, B] plus noise from 0 to `size`, which is the same for every element of the batch."""
    noise = random_source(seed, "break ties").random((*evidence.shape[:2], 1))
    return evidence + size * torch.from_numpy(noise).to(evidence)


@torch.no_grad()
def _rounds_for_gradients(model: Model, updates: Updates, max_rounds: int, tolerance: float) -> Tensor:
    """The rounds [B] that a change in the weights takes to spread through the graph.

    Messages can start at their fixed point, as on a grid with no evidence, and stop long before their derivatives
    have settled. A nudged copy of the model does not start there, so it shows how long that takes.
    """
    probe = MessagePassing(model.groups, _add_noise(model.evidence, _PROBE_NUDGE, updates.seed), updates, model.present)
    _, _, rounds, _ = _settle(probe, max_rounds, _PROBE_SLACK * tolerance, None)
    return rounds


def _has_ties(log_beliefs: Tensor, margin: float) -> Tensor:
    """bool [B]."""
    return ((shift_to_peak(log_beliefs, 0) > -margin).sum(0) > 1).any(0)


@at_full_precision
def belief_propagation(
    graph: FactorGraph,
    mode: str = "sum-product",
    *,
    schedule: str = "flooding",
    damping: float = 0.5,
    tempering: float = 1.0,
    temperature: float = 1.0,
    max_rounds: int = 200,
    tolerance: float | None = None,
    local_search: bool = False,
    seed: int = 0,
    device: Device = None,
) -> Beliefs:
    """Pass messages to find marginals or the best assignment. On a tree they are exact, and otherwise estimates.

    A tree or forest takes one pass each way, which counts as two rounds. It is iterated like any other graph if the
    options ask for tempering, a single round, a tolerance of 0, or approximate all-different messages.

    Args:
        graph: The model and its evidence, for a batch `...` of examples.
        mode: "sum-product" for the marginals, or "max-product" for the best assignment.
        schedule: "flooding" updates all factors at once, "sequential" one after another, and "random" in a new order
            each round.
        damping: The share of the old log message that each update keeps.
        tempering: The power to which every message is raised. Below 1, it offsets evidence that loops count twice.
        temperature: Sum-product works on the distribution to the power 1 / temperature.
        max_rounds: The most rounds to run.
        tolerance: An example stops when no probability moves more than this in a round. The default is 1e-5, or 1e-7
            in float64, and 0 runs all the rounds.
        local_search: Improve the assignment that max-product estimates, by simulated annealing. It takes up to a few
            seconds for each example.
        seed: The seed of the random schedule and of the local search.
        device: Where to compute. By default, that is where the graph's weights are.

    Returns:
        The marginals `[..., V, S]`, the assignment `[..., V]`, and whether each example converged.

    Example:
        >>> from pgm_torch import FactorGraph, belief_propagation
        >>> ring = FactorGraph([2, 2, 2]).add_pairwise([[0, 1], [1, 2], [2, 0]], [[1.0, 0], [0, 1]])
        >>> beliefs = belief_propagation(ring.observe(0, 1))
        >>> beliefs.assignment.tolist(), bool(beliefs.converged)
        ([1, 1, 1], True)
    """
    check_choice("mode", mode, MODES)
    check_number("temperature", temperature, 1e-300, 1e300)
    check_integer("max_rounds", max_rounds, 1)
    check_switch("local_search", local_search)
    if local_search and mode != "max-product":
        raise InputError(f"local_search is an option of max-product; got mode {mode!r}")
    semiring = Semiring(temperature) if mode == "sum-product" else MAX_PRODUCT
    updates = Updates(semiring, schedule, damping, tempering, seed)
    model = compile_graph(graph, device)
    groups, evidence = model.groups, model.evidence
    precision = _TOLERANCE_IN_FLOAT64 if evidence.dtype == torch.float64 else _TOLERANCE_IN_FLOAT32
    tolerance = precision if tolerance is None else tolerance
    check_number("tolerance", tolerance)

    wants_fixed_point = tempering == 1 and max_rounds > 1 and tolerance > 0
    if wants_fixed_point and not any(isinstance(group, Approximate) for group in groups) and is_forest(model):
        with suppress(TooWide):  # As is an all-different factor of more than a dozen states.
            return infer_exactly(model, semiring, checked_limits(evidence.device), only_as_tree=True)

    best = _Best(model) if mode == "max-product" else None
    fewest_rounds = None
    if model.needs_gradient and tolerance > 0:
        fewest_rounds = _rounds_for_gradients(model, updates, max_rounds, tolerance)
    state = MessagePassing(groups, evidence, updates, model.present)
    log_beliefs, log_z, rounds, converged = _settle(state, max_rounds, tolerance, best, fewest_rounds)
    if best and _has_ties(log_beliefs, _TIE * precision).any():
        # The best states of single variables may belong to different optima. A nudge picks out one.
        with torch.no_grad():
            nudged = _add_noise(evidence, _TIE_BREAKER * precision, seed)
            _settle(MessagePassing(groups, nudged, updates, model.present), max_rounds, tolerance, best)
    assignment = best.assignment if best else log_beliefs.max(0).indices
    if local_search:
        assignment = improve_assignment(model, assignment, seed)
    answer = Answer(semiring.probabilities(log_beliefs, 0), assignment, semiring.cool(log_z))
    log_marginals = partial(semiring.log_probabilities, log_beliefs, 0)
    return to_beliefs(model, answer, log_marginals, rounds, converged, exact=False)
