"""Loopy belief propagation, run until each element of the batch settles."""

from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_choice, check_integer, check_number
from pgm_torch.common.precision import at_full_precision
from pgm_torch.common.progress import tracked
from pgm_torch.common.tensors import random_source
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.graph import FactorGraph, compile_graph
from pgm_torch.inference.logspace import MAX_PRODUCT, Semiring, exp_of_small, shift_to_peak
from pgm_torch.inference.retirement import Retirement

MODES = ("sum-product", "max-product")
ROUNDS_PER_POLL = 5


@dataclass(frozen=True)
class Beliefs:
    """What belief propagation found. Leading axes are the evidence's batch."""

    marginals: Tensor
    """[..., V, S]: probabilities, 0 past a variable's own states. Max-product gives scaled max-marginals."""
    assignment: Tensor
    """long [..., V]: each variable's best state. Under max-product, the estimate of the MAP assignment."""
    log_score: Tensor
    """[...]: the log of the product of all factors at `assignment`."""
    log_z: Tensor
    """[...]: the Bethe estimate of log Z, as a natural log. Max-product estimates the best log score."""
    rounds: Tensor
    """long [...]."""
    converged: Tensor
    """bool [...]."""
    contradiction: Tensor
    """bool [...]: it is proved that no assignment is possible. Marginals are then 0, and log Z is -inf."""
    cardinalities: tuple[int, ...]

    def marginal(self, variable: int) -> Tensor:
        """One variable's probabilities: [..., states]."""
        variable = variable.item() if isinstance(variable, Tensor) else variable  # type: ignore[assignment]
        check_integer("variable", variable, 0, len(self.cardinalities) - 1)
        return self.marginals[..., variable, : self.cardinalities[variable]]


@torch.no_grad()
def _snapshot(state: MessagePassing) -> tuple[Tensor, Tensor]:
    # Beliefs count too: two tiny messages that pull against each other can still move them.
    return exp_of_small(state.messages.clamp(max=0)), exp_of_small(shift_to_peak(state.log_beliefs(), 0))


def _settle(state: MessagePassing, max_rounds: int, tolerance: float) -> list[Tensor]:
    """Log beliefs [S, V, B], log Z [B], rounds [B] and converged [B]."""
    finished = Retirement(state.messages.shape[2], state.messages.device)
    for rounds in tracked(range(1, max_rounds + 1), "rounds"):
        last = rounds == max_rounds
        if not last and (rounds % ROUNDS_PER_POLL or not tolerance):
            state.run_round()
        else:
            before = _snapshot(state)
            state.run_round()
            after = _snapshot(state)
            change = torch.maximum(*((old - new).abs_().amax(1).amax(0) for old, new in zip(before, after)))
            converged, impossible = change <= tolerance, (after[1].amax(0) < 0.5).any(0)
            leaving, staying = finished.split(converged | impossible | last)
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
    seed: int = 0,
    device: Device = None,
) -> Beliefs:
    """Marginals ("sum-product") or the best assignment ("max-product"): exact on trees, else estimates.

    schedule: "flooding" updates all factors at once, "sequential" one after another, and "random" in a
        new order each round, drawn from `seed`.
    damping: the share of the old log message that each update keeps.
    tempering: a power on every message. Below 1 it offsets the evidence that loops count twice.
    temperature: sum-product works on the distribution to the power 1 / temperature.
    tolerance: an element stops when no probability moves more than this in a round. The default is
        1e-5, or 1e-7 in float64, and 0 runs all `max_rounds`.
    """
    if not isinstance(graph, FactorGraph):
        raise InputError(f"graph must be a FactorGraph; got {type(graph).__name__}")
    check_choice("mode", mode, MODES)
    check_number("temperature", temperature, 1e-300, 1e300)
    check_integer("max_rounds", max_rounds, 1)
    semiring = Semiring(temperature) if mode == "sum-product" else MAX_PRODUCT
    updates = Updates(semiring, schedule, damping, tempering, seed)
    groups, evidence, batch = compile_graph(graph, device)
    precision = 1e-7 if evidence.dtype == torch.float64 else 1e-5
    tolerance = precision if tolerance is None else tolerance
    check_number("tolerance", tolerance)

    state = MessagePassing(groups, evidence, updates)
    log_beliefs, log_z, rounds, converged = _settle(state, max_rounds, tolerance)
    contradiction = log_z == -inf
    assignment = log_beliefs.max(0).indices
    if mode == "max-product" and (tied := _has_ties(log_beliefs, 10 * precision)).any():
        # The best states of single variables may belong to different optima. A nudge picks out one.
        nudge = torch.from_numpy(random_source(seed, "break ties").random((*evidence.shape[:2], 1))).to(evidence)
        with torch.no_grad():
            nudged = MessagePassing(groups, evidence + 1000 * precision * nudge, updates)
            other = _settle(nudged, max_rounds, tolerance)[0].max(0).indices
            assignment = torch.where(tied & (state.log_score(other) > state.log_score(assignment)), other, assignment)

    counts = graph.cardinalities
    marginals = semiring.probabilities(log_beliefs, 0)[: max(counts)].masked_fill(contradiction, 0)
    return Beliefs(
        marginals=marginals.permute(2, 1, 0).reshape(*batch, len(counts), max(counts)),
        assignment=assignment.T.reshape(*batch, len(counts)),
        log_score=state.log_score(assignment).reshape(batch),
        log_z=(log_z / max(semiring.temperature or 1, torch.finfo(log_z.dtype).tiny)).reshape(batch),
        rounds=rounds.reshape(batch),
        converged=(converged & ~contradiction).reshape(batch),
        contradiction=contradiction.reshape(batch),
        cardinalities=counts,
    )
