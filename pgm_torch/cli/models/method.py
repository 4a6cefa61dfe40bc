"""What `infer` and `uai` share: running the method that the flags ask for, and saying how it went."""

from argparse import Namespace
from math import inf
from typing import Any

import torch

from pgm_torch import Beliefs, FactorGraph
from pgm_torch.cli.console import given, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.models.flags import PROPAGATION
from pgm_torch.inference.for_drivers import infer

_CPU_SECONDS_PER_VARIABLE = 1e-3


def device_for(options: Namespace, graph: FactorGraph, rows: float = 1) -> torch.device:
    """A hundred rows at once take about as long as one alone."""
    return choose_device(options.device, _CPU_SECONDS_PER_VARIABLE * len(graph.cardinalities) * (1 + rows / 100))


def run_method(options: Namespace, graph: FactorGraph, mode: str, device: torch.device) -> Beliefs:
    propagation = {PROPAGATION[flag]: value for flag, value in given(options, *PROPAGATION).items()}
    return infer(graph, mode, options.method, options.max_memory * 2**30, device, options.seed, **propagation)


def method_of(options: Namespace, beliefs: Beliefs) -> str:
    """Belief propagation that was asked for keeps its name, though on a tree it is exact too."""
    return "exact" if beliefs.exact and options.method != "bp" and not given(options, *PROPAGATION) else "bp"


def review(options: Namespace, mode: str, beliefs: Beliefs) -> tuple[dict[str, Any], str]:
    """Warn of what went wrong, and return the facts of the run and a phrase for them."""
    converged, contradiction = bool(beliefs.converged.all()), bool(beliefs.contradiction.any())
    rounds, method = int(beliefs.rounds.max()), method_of(options, beliefs)
    if contradiction:
        warn("the model and its evidence allow no assignment at all")
    elif not converged:
        warn(f"{mode} did not converge in {rounds} rounds, so its answer may be far off; try --rounds or --damping")
    if mode == "max-product" and not contradiction and (beliefs.log_score == -inf).any():
        warn("the MAP estimate breaks a hard constraint of the model")
    progress = "" if method == "exact" else f", {'converged' if converged else 'not converged'} after {rounds} rounds"
    facts = {"method": method, "rounds": rounds, "converged": converged, "contradiction": contradiction}
    return facts, f"{mode} by method {method}{progress}"
