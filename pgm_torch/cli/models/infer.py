"""`pgm-torch infer`: posteriors, for one set of evidence or for a table of them."""

from argparse import Namespace

from pgm_torch.cli.console import is_leader
from pgm_torch.cli.models.method import device_for, review, run_method, summarize_answer
from pgm_torch.cli.models.rows import infer_rows
from pgm_torch.common.errors import InputError
from pgm_torch.io.journal import companions
from pgm_torch.io.models.evidence import Vocabulary
from pgm_torch.io.models.reader import read_model
from pgm_torch.io.output import check_outputs, write_text
from pgm_torch.report.text import posterior_table


def _queried_variables(vocabulary: Vocabulary, words: list[str] | None) -> list[int]:
    if not words:
        return list(range(len(vocabulary.names.variables)))
    names = []
    for word in words:
        is_one_name = vocabulary.find_variable(word) is not None
        names += [word] if is_one_name else word.split(",")
    return list(dict.fromkeys(map(vocabulary.variable, names)))


def run(options: Namespace) -> int:
    if is_leader():
        check_outputs([options.output, *companions(options.output)], [options.model, options.evidence, options.config])
    if options.resume and not options.evidence:
        raise InputError("--resume is for a run on a table of --evidence")
    graph = read_model(options.model)
    vocabulary = Vocabulary(graph)
    observed = vocabulary.assignments(options.given or ())
    queried = _queried_variables(vocabulary, options.query)
    graph.observe(list(observed), list(observed.values()))
    if options.evidence:
        return infer_rows(options, graph, vocabulary, queried)

    device = device_for(options, graph)
    names = vocabulary.names
    inferred = run_method(options, graph, "sum-product", device)
    beliefs = inferred.beliefs
    facts, phrase = review(options, "sum-product", inferred)
    posteriors = {names.variables[v]: dict(zip(names.states[v], beliefs.marginal(v).tolist())) for v in queried}
    if facts["contradiction"]:
        facts |= {"log_z": None, "posteriors": {}}
    else:
        facts |= {"log_z": float(beliefs.log_z), "posteriors": posteriors}
        given_names = {names.variables[variable] for variable, state in observed.items() if state >= 0}
        write_text(options.output, posterior_table(posteriors, given_names))
        phrase += f"; ln Z {facts['log_z']:.6g}"
    facts |= {"variables": len(names.variables), "device": str(device)}
    text = f"{len(names.variables):,} variables on device {device}; {phrase}"
    summarize_answer(options, [facts["estimate"]], text, facts)
    return int(not facts["converged"])
