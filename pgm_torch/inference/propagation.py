"""Loopy belief propagation, for a batch in chunks of bounded memory."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf

import torch

from pgm_torch.common.devices import Device, in_chunks, memory_limit
from pgm_torch.common.errors import InputError, TooWide, check_choice, check_integer, check_number, check_switch
from pgm_torch.common.limits import MAX_EXACT_BYTES
from pgm_torch.common.modes import at_full_precision
from pgm_torch.inference.beliefs import MODES, Beliefs, to_beliefs, with_bound
from pgm_torch.inference.engine import SCHEDULES, MessagePassing, Updates
from pgm_torch.inference.exact.plan.costs import checked_limits
from pgm_torch.inference.exact.run import infer_exactly
from pgm_torch.inference.local_search import improve_assignment
from pgm_torch.inference.logspace import MAX_PRODUCT, Semiring
from pgm_torch.inference.model.all_different import Approximate
from pgm_torch.inference.model.compiled import Model, is_forest
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.inference.model.totals import SumFactors
from pgm_torch.inference.reweighted import REWEIGHTED, check_pairwise, settle_reweighted
from pgm_torch.inference.settling import Settled, Stopping, decodes_in_one_kernel, engine_for, settle, usual_tolerance

_USUAL_DAMPING = 0.5
# On the CPU, a chunk's messages should stay in the cache, but its rows should fill a vector if memory allows.
_TERMS_IN_CACHE = 1 << 21
_ROWS_IN_A_VECTOR = 16
_BITS_TO_DECODE_AT_ONCE = 1 << 21
# For all the copies of a message that a round and its poll may hold.
_BYTES_PER_TERM = 48
# The tables of a sum grow as the cube of its totals, and its messages only as the square.
_MOST_TOTALS_IN_TABLES = 256


def _rows_per_chunk(model: Model) -> int:
    states, variables, _ = model.evidence.shape
    terms = states * (variables + sum(group.scopes.size for group in model.groups))
    terms += sum(len(group.scopes) * group.extra_terms() for group in model.groups)
    fitting = memory_limit(model.evidence.device, MAX_EXACT_BYTES) // (_BYTES_PER_TERM * terms)
    if not model.evidence.is_cpu:
        return fitting
    return min(fitting, _ROWS_IN_A_VECTOR * max(1, _TERMS_IN_CACHE // (_ROWS_IN_A_VECTOR * terms)))


def _settle_all(model: Model, updates: Updates | None, stopping: Stopping) -> Settled:
    """With no `updates`, by the tree-reweighted schedule."""
    engine: MessagePassing | None = engine_for(model, updates) if updates else None

    def work(rows: slice) -> Settled:
        if engine is None:
            return settle_reweighted(model.select(rows), stopping)
        return settle(model.select(rows), engine.select(rows), stopping)

    rows = _rows_per_chunk(model)
    if engine and decodes_in_one_kernel(model, engine, stopping):
        rows = max(rows, _BITS_TO_DECODE_AT_ONCE // len(model.cardinalities))
    parts = list(in_chunks(work, model.evidence.shape[2], rows))
    return parts[0] if len(parts) == 1 else Settled(*(torch.cat(each, -1) for each in zip(*parts)))


def _estimate(model: Model, updates: Updates, is_reweighted: bool, stopping: Stopping, local_search: bool) -> Beliefs:
    semiring = updates.semiring
    log_beliefs, assignment, log_z, rounds, converged = _settle_all(model, None if is_reweighted else updates, stopping)
    if local_search:
        assignment = improve_assignment(model, assignment, updates.seed)
    marginals = partial(semiring.probabilities, log_beliefs, 0)
    log_marginals = partial(semiring.log_probabilities, log_beliefs, 0)
    beliefs = to_beliefs(
        model, marginals, log_marginals, assignment, semiring.cool(log_z), rounds, converged, exact=False
    )
    return with_bound(beliefs, beliefs.log_z) if is_reweighted else beliefs


def _has_exact_fixed_point(model: Model) -> bool:
    return not any(isinstance(group, Approximate) for group in model.groups) and is_forest(model)


def _in_two_passes(forest: Model, semiring: Semiring) -> Beliefs | None:
    """None if a factor would need large tables, as does an all-different one of more than a dozen states."""
    if any(isinstance(each, SumFactors) and len(each.log_weights) > _MOST_TOTALS_IN_TABLES for each in forest.groups):
        return None
    with suppress(TooWide):
        return infer_exactly(forest, semiring, checked_limits(forest.evidence.device), only_as_tree=True)
    return None


def _warn_of_broken_constraints(beliefs: Beliefs) -> None:
    if count := int((beliefs.converged & (beliefs.log_score == -inf)).sum()):
        warnings.warn(
            f"max-product converged, but its assignment breaks a hard constraint in {count:,} of "
            f"{beliefs.converged.numel():,} example(s), whose log_score is minus infinity. There may be no valid "
            "assignment at all; try local_search or exact_inference",
            stacklevel=4,
        )


@at_full_precision
def belief_propagation(
    graph: FactorGraph,
    mode: str = "sum-product",
    *,
    schedule: str = "flooding",
    damping: float | None = None,
    tempering: float = 1.0,
    temperature: float = 1.0,
    max_rounds: int = 200,
    tolerance: float | None = None,
    until_satisfied: bool = False,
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
            each round. "tree-reweighted" is Kolmogorov's TRW-S, for max-product on factors of one or two variables. It
            usually finds a better assignment, and gives a `bound` on the best log score.
        damping: The share of the old log message that each update keeps. The default is 0.5; TRW-S has none.
        tempering: The power to which every message is raised. Below 1, it offsets evidence that loops count twice.
        temperature: Sum-product works on the distribution to the power 1 / temperature.
        max_rounds: The most rounds to run.
        tolerance: An example stops when no probability moves more than this in a round. The default is 1e-5, or 1e-7
            in float64, and 0 runs all the rounds.
        until_satisfied: An example also stops after the first round in which its best states break no hard
            constraint, as in decoding a code. `converged` then says whether that happened.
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
    check_switch("until_satisfied", until_satisfied)
    check_choice("schedule", schedule, [*SCHEDULES, REWEIGHTED])
    is_reweighted = schedule == REWEIGHTED
    if (local_search or is_reweighted) and mode != "max-product":
        option = "local_search" if local_search else f"schedule {REWEIGHTED!r}"
        raise InputError(f"{option} is an option of max-product; got mode {mode!r}")
    if is_reweighted and (damping or tempering != 1):
        raise InputError(f"schedule {REWEIGHTED!r} takes no damping or tempering, which would void its bound")
    semiring = Semiring(temperature) if mode == "sum-product" else MAX_PRODUCT
    damping = _USUAL_DAMPING if damping is None else damping
    updates = Updates(semiring, "sequential" if is_reweighted else schedule, damping, tempering, seed)
    model = compile_graph(graph, device)
    tolerance = usual_tolerance(model.evidence.dtype) if tolerance is None else tolerance
    check_number("tolerance", tolerance)
    if is_reweighted:
        check_pairwise(model)

    wants_fixed_point = tempering == 1 and max_rounds > 1 and tolerance > 0
    beliefs = None
    if wants_fixed_point and _has_exact_fixed_point(model):
        beliefs = _in_two_passes(model, semiring)
        updates = replace(updates, damping=0)  # On a forest it would only delay the same answer.
    if beliefs is None:
        stopping = Stopping(max_rounds, tolerance, bool(until_satisfied))
        beliefs = _estimate(model, updates, is_reweighted, stopping, local_search)
    if until_satisfied:
        return replace(beliefs, converged=beliefs.log_score > -inf)
    if mode == "max-product":
        _warn_of_broken_constraints(beliefs)
    return beliefs
