"""What `infer` and `uai` share: running the method that the flags ask for, and saying how it went."""

from argparse import Namespace
from collections.abc import Iterable
from math import inf
from typing import Any

import torch

from pgm_torch import Beliefs, FactorGraph
from pgm_torch.cli.console import options_set, summarize, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.models.flags import PROPAGATION
from pgm_torch.inference.choice import Inferred, Method, infer, is_proved_best
from pgm_torch.inference.reweighted import REWEIGHTED

_CPU_SECONDS_PER_VARIABLE = 1e-3
# So many more rows in a batch double its time.
_ROWS_THAT_DOUBLE_IT = 100


def device_for(options: Namespace, graph: FactorGraph, rows: float = 1) -> torch.device:
    seconds_for_one_row = _CPU_SECONDS_PER_VARIABLE * len(graph.cardinalities)
    return choose_device(options.device, seconds_for_one_row * (1 + rows / _ROWS_THAT_DOUBLE_IT))


def limits_of(options: Namespace) -> dict[str, Any]:
    """The options of exact inference."""
    max_memory = None if options.max_memory is None else int(options.max_memory * 2**30)
    return {"max_memory": max_memory, "max_work": options.max_work}


def read_method(options: Namespace, local_search: bool = False) -> Method:
    propagation = {PROPAGATION[flag]: value for flag, value in options_set(options, *PROPAGATION).items()}
    return Method(options.method, limits_of(options), propagation, local_search)


def run_method(
    options: Namespace, graph: FactorGraph, mode: str, device: torch.device, local_search: bool = False
) -> Inferred:
    return infer(graph, mode, read_method(options, local_search), device, options.seed)


def method_of(options: Namespace, beliefs: Beliefs) -> str:
    """Belief propagation that was asked for keeps its name, though on a tree it is exact too."""
    was_bp_asked_for = options.method == "bp" or bool(options_set(options, *PROPAGATION))
    return "exact" if beliefs.exact and not was_bp_asked_for else "bp"


def estimate_notice(inferred: Inferred) -> str | None:
    """What a summary says first, unless the answer is exact. A contradiction or a closed gap is a proof too."""
    if inferred.beliefs.exact or (inferred.beliefs.contradiction | is_proved_best(inferred.beliefs)).all():
        return None
    if inferred.refusal is None:
        return "an estimate; exact inference was not tried"
    return f"an estimate; exact inference would need {inferred.refusal.needs}"


def summarize_answer(options: Namespace, notices: Iterable[str | None], text: str, facts: dict[str, Any]) -> None:
    """A summary that starts with the first of the `notices` of an estimate, if there is any."""
    notice = next(filter(None, notices), None)
    if notice:
        text = f"The answer is {notice}.\n{text}"
    summarize(options, text, {"estimate": notice, "exact": notice is None} | facts)


def review(options: Namespace, mode: str, inferred: Inferred) -> tuple[dict[str, Any], str]:
    """Warn of what went wrong, and return the facts of the run and a phrase for them."""
    beliefs = inferred.beliefs
    converged = bool(beliefs.converged.all())
    contradiction = bool(beliefs.contradiction.any())
    rounds = int(beliefs.rounds.max())
    method = method_of(options, beliefs)
    if contradiction:
        warn("the model and its evidence allow no assignment at all")
    elif not converged:
        flags = "--rounds" if options.schedule == REWEIGHTED else "--rounds or --damping"
        warn(f"{mode} did not converge in {rounds} rounds, so its estimate may be far off; try {flags}")
    if mode == "max-product" and not contradiction and (beliefs.log_score == -inf).any():
        warn("the MAP estimate breaks a hard constraint of the model")
    phrase = f"{mode} by method {method}"
    if method == "bp":
        phrase += f", {'converged' if converged else 'not converged'} after {rounds} rounds"
    if converged and not beliefs.exact and not is_proved_best(beliefs).all():
        phrase += ", which does not show that it is right"
    facts = {"method": method, "rounds": rounds, "converged": converged, "contradiction": contradiction}
    return {"estimate": estimate_notice(inferred)} | facts, phrase
