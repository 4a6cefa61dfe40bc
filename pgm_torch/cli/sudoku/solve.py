"""`pgm-torch sudoku solve`."""

import os
from argparse import Namespace
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import torch

from pgm_torch import sudoku
from pgm_torch.cli import ranks
from pgm_torch.cli.console import is_leader, note, summarize, warn
from pgm_torch.cli.runs import Job, run_in_chunks
from pgm_torch.cli.sudoku.answers import WORDS, ChunkSolver, output_format, shares_right
from pgm_torch.cli.sudoku.device import DeviceChoice
from pgm_torch.cli.sudoku.flags import BACKENDS, READING, SOLVER_OPTIONS
from pgm_torch.cli.sudoku.input import (
    Rules,
    from_files,
    generate_batch,
    numbered,
    parse_chunk,
    plan_chunks,
    reading_hints,
    settle_chunk,
    split_into_chunks,
)
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.journal import VERSION, companions, first_version
from pgm_torch.io.output import check_outputs
from pgm_torch.io.sudoku.migration import OlderRun
from pgm_torch.io.sudoku.writers.formats import Format
from pgm_torch.report.text import side_by_side
from pgm_torch.sudoku.geometry import choose_box

# A rough time for all methods together on one core, which decides where --compare runs.
_SECONDS_TO_COMPARE_EACH = 1e-2


def _summarize(options: Namespace, tally: Counter[str], skipped_lines: int, device: torch.device) -> None:
    backend = " and ".join(name for name in (*BACKENDS, "clauses") if tally[f"by {name}"]) or "none"
    total = sum(tally[word] for word in WORDS)
    seconds = tally["microseconds"] / 1e6
    rate = (total - tally["malformed"]) / seconds if seconds else 0
    facts: dict[str, Any] = {"puzzles": total, **{word.replace(" ", "_"): tally[word] for word in WORDS}}
    counts = [f"{tally[word]:,} {word}" for word in WORDS if tally[word] or word == "solved"]
    lines = [f"{total:,} puzzles: {', '.join(counts)}"]
    facts["skipped_lines"] = skipped_lines
    if skipped_lines:
        lines.append(f"{skipped_lines:,} {'line' if skipped_lines == 1 else 'lines'} skipped as titles or comments")
    if options.check_unique:
        facts["multiple"] = tally["multiple"]
        lines.append(f"{tally['solved'] - tally['multiple']:,} unique, {tally['multiple']:,} with multiple solutions")
    if options.finish and options.method != "exact":
        stages = {
            options.method: tally["solved"] - tally["solved by exact"],
            "exact": tally["solved by exact"],
        }
        facts["solved_by"] = stages
        lines.append(", ".join(f"{count:,} solved by {stage}" for stage, count in stages.items()))
    if tally["soft"]:
        facts |= {"overruled_clues": tally["overruled"], "corrected_puzzles": tally["corrected"]}
        lines.append(f"{tally['overruled']:,} uncertain clues overruled, in {tally['corrected']:,} puzzles")
    if shares_right(tally):
        facts |= {"checked": tally["checked"], "mismatched": tally["mismatched"]}
        lines.append(f"{tally['checked']:,} given solutions checked, {tally['mismatched']:,} wrong")
        facts["answers"] = shares_right(tally)
        for name, share in facts["answers"].items():
            empty = f", {share['empty']:,} empty" if "empty" in share else ""
            lines.append("  {!r}: {right:,} of {checked:,} right ({share_right:.1%})".format(name, **share) + empty)
    if tally["checked"] and tally["soft"]:
        facts["same_as_given"] = tally["same"]
        lines.append(f"{tally['same']:,} of our answers equal the given solution")
    if tally["handed to the CPU"]:
        facts["handed_to_cpu"] = tally["handed to the CPU"]
        lines.append(f"{facts['handed_to_cpu']:,} searched on the CPU, as no GPU kernel could take them")
    facts |= {"seconds": seconds, "puzzles_per_second": rate}
    facts |= {"method": options.method, "device": str(device), "backend": backend}
    lines.append(
        f"{rate:,.0f} puzzles/s ({seconds:.3g} s solving); method {options.method}, device {device}, backend {backend}"
    )
    summarize(options, "\n".join(lines), facts)


def _settings(options: Namespace, rules: Rules, form: Format) -> dict[str, Any]:
    settings = {name: getattr(options, name) for name in (*READING, "chunk_size", "answers", *SOLVER_OPTIONS)}
    del settings["backend"]  # Any gives a right answer, and a run may have to resume on a machine with no GPU.
    as_csv = options.format == "csv" if options.format else str(options.output).lower().endswith(".csv")
    return settings | {"csv": as_csv, "the format": form, "regions": rules.checksums or None}


@ranks.connect_ranks()
def run(options: Namespace) -> int:
    if is_leader():
        inputs = [*options.files, options.config, options.regions, options.extra_regions]
        check_outputs([options.output, *companions(options.output), options.plot], inputs)
    rules = Rules(options)
    choice = DeviceChoice(options, rules)
    version = ranks.from_leader(first_version(options.output) if options.resume else VERSION)
    older = OlderRun(version, options.output) if version < VERSION else None
    form = Format("lines") if options.compare else output_format(options)
    form = older.format(form, bool(options.format)) if older else form
    settings = _settings(options, rules, form)
    form = older.written_as(form, settings["csv"]) if older else form
    hints = reading_hints(options, rules, form)
    hints = older.hints(hints) if older else hints
    example = None if options.files else generate_batch(options, rules)
    defers = not (older or options.compare or options.plot)
    batches = from_files(options, hints, defers) if example is None else iter([example])
    if older:
        batches = older.batches(batches, WORDS, form.kind)
    if example is not None and not options.regions:
        settings["box"] = options.box = choose_box(example.size, options.box)
    if options.compare or options.plot:
        from pgm_torch.cli.sudoku.compare import compare

        held = [part.batch for part in settle_chunk(numbered(batches), rules)]
        batches = iter(held)
        choice.expect(sum(map(len, held)) * _SECONDS_TO_COMPARE_EACH / torch.get_num_threads())
        compare(options, held, rules, choice.device)
        if options.compare:
            return 0

    path = os.devnull if example is not None and not options.output else options.output
    plan = partial(plan_chunks, options, rules, choice.may_use_gpu)
    chunks = partial(split_into_chunks, batches, form.keeps_text)
    work = ChunkSolver(options, rules, choice, form)
    finish = form.finish if form.needs_finishing else None
    are_files = all(map(os.path.isfile, options.files))
    job = Job("puzzles", settings, plan, chunks, work, finish, are_files, parse_chunk, checks_input=not older)
    tally = run_in_chunks(job, options, path)
    for text in (*hints.remarks.notes, *hints.remarks.skipped):
        note(text)
    if options.files and not any(tally[word] for word in WORDS):
        warn("the input holds no puzzles")
    if is_leader():
        if example:
            puzzle = example.puzzles[0]
            grid = work.first_grid
            if options.resume:
                keywords = rules.of_flags(example.size, np.zeros(1, int))
                grid = to_numpy(sudoku.solve(puzzle, box=options.box, **keywords).grids[0])
            print(side_by_side(puzzle, grid, options.box or (example.size, example.size)), flush=True)
        _summarize(options, tally, hints.remarks.skipped_lines, choice.device)
    unsolved = any(tally[word] for word in WORDS[1:]) or tally["mismatched"]
    # Under torchrun a failing rank has the others killed, so only the one that writes may fail.
    return int(bool(unsolved) and is_leader())
