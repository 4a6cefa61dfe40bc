"""`pgm-torch uai`."""

from argparse import Namespace
from math import inf

from pgm_torch import belief_propagation
from pgm_torch.cli.console import given, summarize, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.common.errors import InputError
from pgm_torch.io.output import check_outputs, is_stream, write_text
from pgm_torch.io.uai import format_result, read_uai


def run(options: Namespace) -> int:
    if options.evidence and options.evidence_file:
        raise InputError("the evidence is given twice")
    evidence, tasks = options.evidence or options.evidence_file, list(dict.fromkeys(options.task))
    alone = len(tasks) == 1 or is_stream(options.output)
    paths = {task: options.output if alone else f"{options.output}.{task}" for task in tasks}
    check_outputs(paths.values(), [options.model, evidence, options.config])
    graph = read_uai(options.model, evidence)
    device = choose_device(options.device, 1e-3 * len(graph.cardinalities))
    settings = given(options, "schedule", "damping", "tempering", "tolerance", "seed")
    if options.rounds:
        settings["max_rounds"] = options.rounds

    modes = {task: "max-product" if task == "MAP" else "sum-product" for task in tasks}
    results = {
        mode: belief_propagation(graph, mode, device=device, **settings) for mode in dict.fromkeys(modes.values())
    }
    for task in tasks:
        write_text(paths[task], format_result(task, results[modes[task]]))

    runs, lines = {}, []
    for mode, beliefs in results.items():
        converged, contradiction = bool(beliefs.converged.all()), bool(beliefs.contradiction.any())
        rounds = int(beliefs.rounds.max())
        if contradiction:
            warn("the model and its evidence allow no assignment at all")
        elif not converged:
            warn(f"{mode} did not converge in {rounds} rounds, so its answer may be far off; try --rounds or --damping")
        if mode == "max-product" and not contradiction and (beliefs.log_score == -inf).any():
            warn("the MAP estimate breaks a hard constraint of the model")
        runs[mode] = {"rounds": rounds, "converged": converged, "contradiction": contradiction}
        lines.append(f"{mode}: {'converged' if converged else 'not converged'} after {rounds} rounds")
    converged = all(each["converged"] for each in runs.values())
    facts = {
        "variables": len(graph.cardinalities),
        "device": str(device),
        "converged": converged,
        "runs": runs,
    }
    summarize(options, f"{len(graph.cardinalities):,} variables on device {device}; " + "; ".join(lines), facts)
    return int(not converged)
