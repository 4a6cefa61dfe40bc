"""Choosing between exact inference and the kinds of belief propagation."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, TooWide, ignoring_warnings
from pgm_torch.inference.beliefs import Beliefs, with_batch_first, with_bound
from pgm_torch.inference.exact.run import exact_inference
from pgm_torch.inference.local_search import improve_assignment
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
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
