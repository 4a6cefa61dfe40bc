"""`pgm-torch infer`: posteriors, for one set of evidence or for each row of a table."""

import csv
import io
import os
import zlib
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch import FactorGraph
from pgm_torch.cli.console import is_leader, warn
from pgm_torch.cli.models.flags import PROPAGATION
from pgm_torch.cli.models.method import device_for, estimate_notice, method_of, read_method, review, summarize_answer
from pgm_torch.cli.ranks import check_shareable
from pgm_torch.cli.runs import Chunk, Job, Outcome, Plan, file_checksum, run_in_chunks
from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.common.limits import MAX_EXACT_BYTES
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.choice import Inferred, infer_some
from pgm_torch.io.journal import Progress, companions
from pgm_torch.io.models.evidence import EvidenceRow, EvidenceTable, Vocabulary
from pgm_torch.io.models.reader import read_model
from pgm_torch.io.output import check_outputs, encode, inert, write_text
from pgm_torch.io.streams import readable
from pgm_torch.io.tables import beside_fields, beside_headings
from pgm_torch.report.text import joint_table, posterior_table

_STATUSES = ("ok", "not converged", "impossible", "malformed")
# The tally keeps each notice of an estimate under this prefix, so that it outlasts a break in the run.
_NOTICE = "notice: "
# A chunk has about this many states in all its rows, within bounds.
_STATES_PER_CHUNK = 1 << 21
_FEWEST_ROWS = 64
_MOST_ROWS = 1 << 14
# It tells roughly how many rows a file holds.
_BYTES_PER_CELL = 4
_MOST_JOINT_STATES = 1 << 16


class _Rows(NamedTuple):
    rows: list[EvidenceRow]
    needs_header: bool


def _ask(options: Namespace, graph: FactorGraph, queried: list[int], device: torch.device) -> Inferred:
    return infer_some(graph, queried, options.joint is not None, read_method(options), device, options.seed)


def _plan(graph: FactorGraph, columns: int, progress: Progress) -> Plan:
    fitting = _STATES_PER_CHUNK // max(len(graph.cardinalities) * max(graph.cardinalities), columns)
    return {"chunk_size": min(max(fitting, _FEWEST_ROWS), _MOST_ROWS)}


def _chunks(table: EvidenceTable, plan: Plan) -> Iterator[Chunk[_Rows]]:
    """There is always one, so that a table with no rows still gets its header."""
    stream = iter(table)
    checksum = zlib.crc32(encode(repr(table.header)))
    is_first = True
    while (rows := list(islice(stream, plan["chunk_size"]))) or is_first:
        checksum = zlib.crc32(encode(repr([row.fields for row in rows])), checksum)
        yield Chunk(_Rows(rows, is_first), len(rows), checksum)
        is_first = False


@dataclass(frozen=True)
class _Answerer:
    options: Namespace
    graph: FactorGraph
    table: EvidenceTable
    headings: list[str]
    queried: list[int]
    device: torch.device

    def _answers(self, rows: list[EvidenceRow], tally: Counter[str]) -> Iterator[list[str]]:
        """For each sound row: its posteriors, its log Z and its status."""
        if not rows:
            return
        graph = self.graph.copy().observe(self.table.variables, np.array([row.states for row in rows]))
        inferred = _ask(self.options, graph, self.queried, self.device)
        beliefs = inferred.beliefs
        if notice := estimate_notice(inferred):
            tally[_NOTICE + notice] += len(rows)
        tally[f"by {method_of(self.options, beliefs)}"] += len(rows)
        is_a_state = np.arange(beliefs.marginals.shape[-1]) < np.array(beliefs.cardinalities)[:, None]
        numbers = np.c_[to_numpy(beliefs.marginals)[:, is_a_state], to_numpy(beliefs.log_z)]
        for values, converged, impossible in zip(
            numbers.tolist(), beliefs.converged.tolist(), beliefs.contradiction.tolist()
        ):
            if impossible:
                yield [""] * len(values) + ["impossible"]
            else:
                yield [*(f"{value:.9g}" for value in values), "ok" if converged else "not converged"]

    def __call__(self, chunk: _Rows) -> Outcome:
        text = io.StringIO()
        tally = Counter[str]()
        warnings = []
        writer = csv.writer(text, delimiter=self.table.delimiter, lineterminator="\n")
        width = len(self.table.header)
        if chunk.needs_header:
            our_headings = beside_headings(self.table.header, [*self.headings, "log_z", "status"])
            writer.writerow(map(inert, [*self.table.header, *our_headings]))
        answers = self._answers([row for row in chunk.rows if not row.problem], tally)
        for row in chunk.rows:
            ours = [""] * (len(self.headings) + 1) + ["malformed"] if row.problem else next(answers)
            writer.writerow(beside_fields(row.fields, width, ours))
            tally[ours[-1]] += 1
            remark = row.problem or row.remark
            if ours[-1] == "impossible":
                remark = "the evidence is impossible"
            if remark:
                warnings.append(f"{self.table.name}:{row.line}: {remark}")
        return Outcome(encode(text.getvalue()), tally, warnings)


def warn_of_other_columns(table: EvidenceTable, vocabulary: Vocabulary, consequence: str) -> None:
    for heading in table.other_headings:
        hint = nearest_hint(heading, vocabulary.names.variables)
        warn(f"column {readable(heading)!r} names no variable{hint}; {consequence}")


def _infer_rows(options: Namespace, graph: FactorGraph, vocabulary: Vocabulary, queried: list[int]) -> int:
    check_shareable([options.evidence])
    names = vocabulary.names
    is_file = os.path.isfile(options.evidence)
    by_variable = [[f"{names.variables[v]}={state}" for state in names.states[v]] for v in queried]
    headings = list(chain(*by_variable) if options.joint is None else map(" & ".join, product(*by_variable)))
    settings = {
        name: getattr(options, name)
        for name in ("given", "do", "query", "joint", "method", "max_memory", "max_work", "seed", *PROPAGATION)
    }
    if options.max_memory is None:  # A run may resume on another device, whose default differs.
        settings["max_memory"] = MAX_EXACT_BYTES >> 30
    table = EvidenceTable(options.evidence, vocabulary)
    warn_of_other_columns(table, vocabulary, "it is only copied")
    expected_rows = 1.0
    if is_file:
        expected_rows = os.path.getsize(options.evidence) / (_BYTES_PER_CELL * len(table.header))
    device = device_for(options, graph, expected_rows)
    work = _Answerer(options, graph, table, headings, queried, device)
    job = Job(
        "rows",
        settings | {"the model's checksum": file_checksum(options.model)},
        partial(_plan, graph, len(headings)),
        partial(_chunks, table),
        work,
        may_read_ahead=is_file,
    )
    tally = run_in_chunks(job, options, options.output)
    if not is_leader():
        return 0
    total = sum(tally[status] for status in _STATUSES)
    method = " and ".join(m for m in ("exact", "bp") if tally[f"by {m}"]) or "none"
    counts = ", ".join(f"{tally[status]:,} {status}" for status in _STATUSES if tally[status] or status == "ok")
    facts = {"rows": total, **{status.replace(" ", "_"): tally[status] for status in _STATUSES}}
    summarize_answer(
        options,
        [key.removeprefix(_NOTICE) for key in tally if key.startswith(_NOTICE)],
        f"{total:,} rows: {counts}; method {method}, device {device}",
        facts | {"method": method, "device": str(device)},
    )
    return int(tally["ok"] < total)


def _queried_variables(vocabulary: Vocabulary, words: list[str] | None) -> list[int]:
    if not words:
        return list(range(len(vocabulary.names.variables)))
    names = []
    for word in words:
        is_one_name = vocabulary.find_variable(word) is not None
        names += [word] if is_one_name else word.split(",")
    return list(dict.fromkeys(map(vocabulary.variable, names)))


def _by_name(states: dict[str, tuple[str, ...]], marginals: Iterable[Tensor]) -> dict[str, dict[str, float]]:
    return {name: dict(zip(own, marginal.tolist())) for (name, own), marginal in zip(states.items(), marginals)}


def _joint_facts(states: dict[str, tuple[str, ...]], joint: Tensor) -> dict[str, Any]:
    """From probabilities [c1, ..., cK]."""
    marginals = (joint.movedim(axis, 0).reshape(count, -1).sum(1) for axis, count in enumerate(joint.shape))
    best = np.unravel_index(int(joint.argmax()), joint.shape)
    likeliest = {name: own[state] for (name, own), state in zip(states.items(), best)}
    facts = {"states": states, "probabilities": joint.tolist(), "likeliest": likeliest}
    return {"posteriors": _by_name(states, marginals), "joint": facts}


def run(options: Namespace) -> int:
    if is_leader():
        check_outputs([options.output, *companions(options.output)], [options.model, options.evidence, options.config])
    if options.resume and not options.evidence:
        raise InputError("--resume is for a run on a table of --evidence")
    graph = read_model(options.model)
    vocabulary = Vocabulary(graph)
    observed = vocabulary.assignments(options.given or ())
    words = [*(options.query or ()), *(options.joint or ())]
    queried = _queried_variables(vocabulary, words)
    counts = [len(vocabulary.names.states[variable]) for variable in queried]
    if options.joint is not None and not words:
        raise InputError("--joint needs the names of variables, after it or after --query")
    if options.joint is not None and prod(counts) > _MOST_JOINT_STATES:
        raise InputError(f"--joint takes at most {_MOST_JOINT_STATES:,} joint states; got {prod(counts):,}")
    if str(options.output).lower().endswith((".json", ".jsonl")):
        warn(f"{options.output} will hold a table, and not JSON; --json prints the summary as JSON")
    if options.do:
        graph.intervene(vocabulary.assignments(options.do))
    graph.observe(list(observed), list(observed.values()))
    if options.evidence:
        return _infer_rows(options, graph, vocabulary, queried)

    device = device_for(options, graph)
    names = vocabulary.names
    inferred = _ask(options, graph, queried, device)
    beliefs = inferred.beliefs
    facts, phrase = review(options, "sum-product", inferred)
    if facts["contradiction"]:
        facts |= {"log_z": None, "posteriors": {}}
    else:
        states = {names.variables[variable]: names.states[variable] for variable in queried}
        facts["log_z"] = float(beliefs.log_z)
        if options.joint is None:
            facts["posteriors"] = _by_name(states, map(beliefs.marginal, range(len(queried))))
            given_names = {names.variables[variable] for variable, state in observed.items() if state >= 0}
            write_text(options.output, posterior_table(facts["posteriors"], given_names))
        else:
            facts |= _joint_facts(states, beliefs.marginal(0).reshape(counts))
            write_text(options.output, joint_table(states, beliefs.marginal(0).tolist()))
        phrase += f"; ln Z {facts['log_z']:.6g}"
    facts |= {"variables": len(names.variables), "device": str(device)}
    text = f"{len(names.variables):,} variables on device {device}; {phrase}"
    summarize_answer(options, [facts["estimate"]], text, facts)
    return int(not facts["converged"])
