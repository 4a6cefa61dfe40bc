"""`pgm-torch uai`."""

from argparse import Namespace

from pgm_torch.cli.console import summarize
from pgm_torch.cli.models.method import device_for, review, run_method
from pgm_torch.common.errors import InputError
from pgm_torch.io.models.uai import format_result, read_uai
from pgm_torch.io.output import check_outputs, is_stream, write_text


def run(options: Namespace) -> int:
    if options.evidence and options.evidence_file:
        raise InputError("the evidence is given twice")
    evidence, tasks = options.evidence or options.evidence_file, list(dict.fromkeys(options.task))
    alone = len(tasks) == 1 or is_stream(options.output)
    paths = {task: options.output if alone else f"{options.output}.{task}" for task in tasks}
    check_outputs(paths.values(), [options.model, evidence, options.config])
    graph = read_uai(options.model, evidence)
    device = device_for(options, graph)

    modes = {task: "max-product" if task in ("MAP", "MPE") else "sum-product" for task in tasks}
    results = {mode: run_method(options, graph, mode, device) for mode in dict.fromkeys(modes.values())}
    for task in tasks:
        write_text(paths[task], format_result(task, results[modes[task]]))

    runs, phrases = zip(*(review(options, mode, beliefs) for mode, beliefs in results.items()))
    converged, count = all(each["converged"] for each in runs), len(graph.cardinalities)
    facts = {"variables": count, "device": str(device), "method": runs[0]["method"], "converged": converged}
    summarize(
        options,
        f"{count:,} variables on device {device}; " + "; ".join(phrases),
        facts | {"runs": dict(zip(results, runs))},
    )
    return int(not converged)
