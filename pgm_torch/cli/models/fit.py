"""`pgm-torch fit`: a Bayesian network's tables, learned from a table of rows with missing cells."""

from argparse import Namespace
from typing import Any

import numpy as np

from pgm_torch import fit, write_bif
from pgm_torch.cli.console import options_set, summarize, warn
from pgm_torch.cli.models.infer import warn_of_other_columns
from pgm_torch.cli.models.method import device_for, limits_of
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress
from pgm_torch.inference.model.bayesian import families_of
from pgm_torch.inference.model.graph import compile_graph
from pgm_torch.io.models.evidence import EvidenceTable, Vocabulary
from pgm_torch.io.models.reader import read_model
from pgm_torch.io.output import check_outputs

# A guess at a fit's rounds, times the cost of one beside that of inference alone. It decides on the device.
_PASSES = 50


def _read_rows(table: EvidenceTable, variable_count: int) -> tuple[np.ndarray, int]:
    """The states [R, V] of the sound rows, and the number of malformed ones."""
    sound = []
    malformed = 0
    for row in track_progress(table, "reading rows"):
        if row.problem or row.remark:
            warn(f"{table.name}:{row.line}: {row.problem or row.remark}")
        if row.problem:
            malformed += 1
        else:
            sound.append(row.states)
    if not sound:
        raise InputError(f"{table.name}: there is no sound row to learn from")
    states = np.full((len(sound), variable_count), -1)
    states[:, table.variables] = sound
    return states, malformed


def run(options: Namespace) -> int:
    check_outputs([options.output], [options.model, options.rows, options.config])
    graph = read_model(options.model)
    families_of(compile_graph(graph))  # This refuses any other graph before the rows are read.
    vocabulary = Vocabulary(graph)
    table = EvidenceTable(options.rows, vocabulary)
    warn_of_other_columns(table, vocabulary, "it is left out")
    states, malformed = _read_rows(table, len(graph.cardinalities))

    device = device_for(options, graph, _PASSES * len(states))
    settings = options_set(options, "pseudo_count", "tolerance") | limits_of(options)
    fitted = fit(graph, states, max_rounds=options.rounds, device=device, **settings)
    write_bif(options.output or "-", fitted.graph)

    log_likelihoods = fitted.log_likelihoods.tolist()
    rounds = len(log_likelihoods) - 1
    missing = float((states < 0).mean())
    if not fitted.converged:
        warn(f"EM did not converge in {rounds} rounds, so the tables could fit better; try --rounds")
    lines = [
        f"{len(states):,} rows, with {missing:.1%} of cells missing",
        f"log-likelihood {log_likelihoods[0]:,.2f} at the start, and {log_likelihoods[-1]:,.2f} after {rounds} rounds; "
        f"device {device}",
    ]
    if malformed:
        lines[0] += f"; {malformed:,} malformed, which were left out"
    facts: dict[str, Any] = {"rows": len(states), "malformed": malformed, "missing": missing, "rounds": rounds}
    facts |= {"converged": fitted.converged, "device": str(device)}
    summarize(options, "\n".join(lines), facts | {"log_likelihoods": log_likelihoods})
    return 0 if fitted.converged and not malformed else 1
