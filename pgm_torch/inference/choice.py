"""Choosing between exact inference and belief propagation."""

from typing import Any, NamedTuple

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, TooWide
from pgm_torch.inference.beliefs import Beliefs
from pgm_torch.inference.exact.run import exact_inference
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.inference.propagation import belief_propagation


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


def infer(graph: FactorGraph, mode: str, method: Method, device: Device, seed: int) -> Inferred:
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
    local_search = method.local_search and mode == "max-product"
    beliefs = belief_propagation(graph, mode, local_search=local_search, seed=seed, device=device, **method.propagation)
    return Inferred(beliefs, refusal)
