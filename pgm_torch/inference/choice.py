"""Choosing between exact inference and the kinds of belief propagation."""

from dataclasses import replace
from functools import partial
from math import inf, nan
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, TooWide, ignoring_warnings
from pgm_torch.inference.beliefs import Beliefs, with_batch_first, with_bound
from pgm_torch.inference.exact.queries import marginals_of, query
from pgm_torch.inference.exact.run import exact_inference
from pgm_torch.inference.local_search import improve_assignment
from pgm_torch.inference.model.graph import FactorGraph, compile_graph, parts_of
from pgm_torch.inference.propagation import belief_propagation
from pgm_torch.inference.reweighted import REWEIGHTED, is_pairwise

# In nats. An assignment that is so near its bound is the best, but for rounding.
_CLOSED_GAP = 1e-6


class Inferred(NamedTuple):
    beliefs: Beliefs
    refusal: TooWide | None = None
    """Why exact inference gave no answer, if it was tried."""


class Method(NamedTuple):
    name: str
    """One of "exact", "bp" and "auto", which is exact within the limits unless `propagation` has an option."""
    limits: dict[str, Any]
    """Options of `exact_inference`."""
    propagation: dict[str, Any]
    """Options of `belief_propagation`."""
    local_search: bool
    """Whether an estimate by max-product is improved."""


def is_proved_best(beliefs: Beliefs) -> Tensor:
    """bool [...]."""
    if beliefs.bound is None:
        return torch.zeros_like(beliefs.converged)
    return beliefs.bound - beliefs.log_score <= _CLOSED_GAP


def _better_of(plain: Beliefs, reweighted: Beliefs) -> Beliefs:
    """For each example, with the bound."""
    assert reweighted.bound is not None
    wins = (reweighted.log_score > plain.log_score) | is_proved_best(reweighted) | reweighted.contradiction

    def better(name: str) -> Tensor:
        ours, other = getattr(reweighted, name), getattr(plain, name)
        return torch.where(wins[..., None] if ours.ndim > wins.ndim else wins, ours, other)

    chosen: dict[str, Any] = {name: better(name) for name in ("assignment", "log_score", "log_z", "contradiction")}
    converged = (plain.converged | (wins & reweighted.converged)) & ~reweighted.contradiction
    rounds = torch.where(plain.converged, plain.rounds, better("rounds"))
    return with_bound(replace(plain, converged=converged, rounds=rounds, **chosen), reweighted.bound)


def _estimate_best(graph: FactorGraph, method: Method, device: Device, seed: int) -> Beliefs:
    """TRW-S often proves its answer, but on frustrated models plain max-product does better. So both get a try."""
    model = compile_graph(graph, device)
    run = partial(belief_propagation, graph, "max-product", seed=seed, device=device, **method.propagation)
    if is_pairwise(model) and not method.propagation.keys() & {"schedule", "damping", "tempering"}:
        beliefs = run(schedule=REWEIGHTED)
        if not beliefs.exact and not is_proved_best(beliefs).all():
            beliefs = _better_of(run(), beliefs)
    else:
        beliefs = run()
    if not method.local_search or beliefs.exact or is_proved_best(beliefs).all():
        return beliefs
    improved = improve_assignment(model, beliefs.assignment.reshape(-1, len(model.cardinalities)).T.clamp(min=0), seed)
    log_score = model.log_score(improved).reshape(model.batch_shape)
    beliefs = replace(beliefs, assignment=with_batch_first(model, improved), log_score=log_score)
    return beliefs if beliefs.bound is None else with_bound(beliefs, beliefs.bound)


def infer(graph: FactorGraph, mode: str, method: Method, device: Device, seed: int) -> Inferred:
    """The caller is to warn of an assignment that breaks a hard constraint."""
    if method.name == "exact" and method.propagation:
        raise InputError(f"{next(iter(method.propagation))} is an option of belief propagation; got method 'exact'")
    refusal = None
    if method.name != "bp" and not method.propagation:
        try:
            return Inferred(exact_inference(graph, mode, device=device, **method.limits))
        except TooWide as too_wide:
            if method.name == "exact":
                raise
            refusal = too_wide.with_traceback(None)
    if mode == "max-product":
        with ignoring_warnings(__name__):
            return Inferred(_estimate_best(graph, method, device, seed), refusal)
    return Inferred(belief_propagation(graph, mode, seed=seed, device=device, **method.propagation), refusal)


def _as_beliefs(probabilities: Tensor, log_z: Tensor, counts: list[int]) -> Beliefs:
    """Exact ones, from probabilities [..., N] that hold one variable's states after another's."""
    marginals = torch.stack(
        [pad(part, (0, max(counts) - part.shape[-1])) for part in probabilities.split(counts, -1)], -2
    )
    unknown, passes, contradiction = torch.full_like(log_z, nan), torch.full_like(log_z, 2).long(), log_z == -inf
    return Beliefs(
        marginals, marginals.argmax(-1), unknown, log_z, passes, ~contradiction, contradiction, tuple(counts), True
    )


def infer_some(
    graph: FactorGraph, variables: list[int], is_joint: bool, method: Method, device: Device, seed: int
) -> Inferred:
    """The beliefs are of `variables` alone or, if `is_joint`, of one variable that has all their joint states."""
    is_estimate_asked_for = method.name == "bp" or bool(method.propagation)
    if is_joint:
        if is_estimate_asked_for:
            raise InputError("a joint posterior is always exact, so it takes no option of belief propagation")
        try:
            joint = query(graph, variables, device=device, **method.limits)
        except TooWide as too_wide:
            raise InputError(
                f"this joint posterior needs {too_wide.needs}. Raise --max-memory or --max-work, or leave out --joint"
            ) from None
        flat = joint.probabilities.flatten(joint.log_z.ndim)
        return Inferred(_as_beliefs(flat, joint.log_z, [flat.shape[-1]]))
    parts = parts_of(graph)
    counts = parts.counts[variables].tolist()
    if is_estimate_asked_for or len(variables) == len(parts.counts):
        beliefs, refusal = infer(graph, "sum-product", method, device, seed)
    else:
        try:
            probabilities, log_z = marginals_of(graph, variables, device, **method.limits)
            batch = parts.batch_shape
            return Inferred(_as_beliefs(probabilities.T.reshape(*batch, -1), log_z.reshape(batch), counts))
        except TooWide as too_wide:
            if method.name == "exact":
                raise
            refusal = too_wide.with_traceback(None)
        beliefs = belief_propagation(graph, seed=seed, device=device)
    marginals, assignment = beliefs.marginals[..., variables, :], beliefs.assignment[..., variables]
    return Inferred(replace(beliefs, marginals=marginals, assignment=assignment, cardinalities=tuple(counts)), refusal)
