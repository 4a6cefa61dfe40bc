"""`pgm-torch uai`."""

from argparse import Namespace
from math import inf
from typing import Any

from torch import Tensor

from pgm_torch import Beliefs
from pgm_torch.cli.models.method import device_for, review, run_method, summarize_answer
from pgm_torch.common.errors import InputError
from pgm_torch.inference.choice import is_proved_best
from pgm_torch.io.models.uai import format_result, read_uai
from pgm_torch.io.output import check_outputs, is_stream, write_text


def _for_json(scores: Tensor) -> list[float | None]:
    """JSON has no minus infinity, so that becomes null."""
    return [None if score == -inf else score for score in scores.flatten().tolist()]


def _describe_score(beliefs: Beliefs, local_search: bool) -> tuple[dict[str, Any], str]:
    """Facts and words on the assignment of each set of evidence."""
    was_searched = local_search and not beliefs.exact and not is_proved_best(beliefs).all()
    words = "; then local search" if was_searched else ""
    if beliefs.log_score.numel() == 1:
        words += f"; ln score {beliefs.log_score.item():.6g}"
        if beliefs.bound is not None and not beliefs.exact:
            words += f", and no assignment scores above {beliefs.bound.item():.6g}"
    bounds = None if beliefs.bound is None else _for_json(beliefs.bound)
    return {"local_search": was_searched, "log_scores": _for_json(beliefs.log_score), "bounds": bounds}, words


def run(options: Namespace) -> int:
    if options.evidence and options.evidence_file:
        raise InputError("the evidence is given twice")
    evidence = options.evidence or options.evidence_file
    tasks = list(dict.fromkeys(options.task))
    alone = len(tasks) == 1 or is_stream(options.output)
    paths = {task: options.output if alone else f"{options.output}.{task}" for task in tasks}
    check_outputs(paths.values(), [options.model, evidence, options.config])
    graph = read_uai(options.model, evidence)
    device = device_for(options, graph)

    modes = {task: "max-product" if task in ("MAP", "MPE") else "sum-product" for task in tasks}
    local_search = not options.no_local_search
    results = {mode: run_method(options, graph, mode, device, local_search) for mode in dict.fromkeys(modes.values())}
    for task in tasks:
        write_text(paths[task], format_result(task, results[modes[task]].beliefs))

    runs, phrases = [], []
    for mode, inferred in results.items():
        run_facts, phrase = review(options, mode, inferred)
        if mode == "max-product":
            score_facts, words = _describe_score(inferred.beliefs, local_search)
            run_facts |= score_facts
            phrase += words
        runs.append(run_facts)
        phrases.append(phrase)
    converged = all(run["converged"] for run in runs)
    count = len(graph.cardinalities)
    facts = {"variables": count, "device": str(device), "method": runs[0]["method"], "converged": converged}
    summarize_answer(
        options,
        [run["estimate"] for run in runs],
        f"{count:,} variables on device {device}; " + "; ".join(phrases),
        facts | {"runs": dict(zip(results, runs))},
    )
    return int(not converged)
