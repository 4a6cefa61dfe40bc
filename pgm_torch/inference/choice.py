"""Choosing between exact inference and belief propagation."""

from typing import Any

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, TooWide
from pgm_torch.inference.beliefs import Beliefs
from pgm_torch.inference.exact.run import exact_inference
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.inference.propagation import belief_propagation


def infer(
    graph: FactorGraph, mode: str, method: str, max_memory: float, device: Device, seed: int, **propagation: Any
) -> Beliefs:
    """By "exact", "bp" or "auto", which is exact where that fits and no option of `propagation` is given."""
    if method == "exact" and propagation:
        raise InputError(f"{next(iter(propagation))} is an option of belief propagation; got method 'exact'")
    if method != "bp" and not propagation:
        try:
            return exact_inference(graph, mode, max_memory=int(max_memory), device=device)
        except TooWide:
            if method == "exact":
                raise
    return belief_propagation(graph, mode, seed=seed, device=device, **propagation)
