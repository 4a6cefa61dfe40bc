"""`pgm-torch sudoku solve`."""

import os
from argparse import Namespace
from collections import Counter
from functools import partial
from typing import Any

import torch

from pgm_torch import sudoku
from pgm_torch.cli.console import is_leader, summarize, warn
from pgm_torch.cli.devices import choose_device
from pgm_torch.cli.runs import Job, run_in_chunks
from pgm_torch.cli.sudoku.answers import WORDS, ChunkSolver
from pgm_torch.cli.sudoku.flags import BACKENDS, SOLVER_OPTIONS
from pgm_torch.cli.sudoku.input import chunked, cpu_seconds, from_files, generated
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.journal import companions
from pgm_torch.io.output import check_outputs
from pgm_torch.report.text import side_by_side
from pgm_torch.sudoku.for_drivers import choose_box

# Where a backend that is asked for by name runs, unless a device is named too.
_DEVICES = {"fused": "cpu", "triton": "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"}


def _summarize(options: Namespace, tally: Counter[str], device: torch.device) -> None:
    backend = " and ".join(name for name in BACKENDS if tally[f"by {name}"]) or "none"
    total, seconds = sum(tally[word] for word in WORDS), tally["microseconds"] / 1e6
    rate = (total - tally["malformed"]) / seconds if seconds else 0
    facts: dict[str, Any] = {"puzzles": total, **{word.replace(" ", "_"): tally[word] for word in WORDS}}
    lines = [f"{total:,} puzzles: " + ", ".join(f"{tally[w]:,} {w}" for w in WORDS if tally[w] or w == "solved")]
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
    if tally["checked"]:
        facts |= {"checked": tally["checked"], "mismatched": tally["mismatched"]}
        lines.append(f"{tally['checked']:,} given solutions checked, {tally['mismatched']:,} wrong")
    facts |= {"seconds": seconds, "puzzles_per_second": rate}
    facts |= {"method": options.method, "device": str(device), "backend": backend}
    lines.append(
        f"{rate:,.0f} puzzles/s ({seconds:.3g} s solving); method {options.method}, device {device}, backend {backend}"
    )
    summarize(options, "\n".join(lines), facts)


def run(options: Namespace) -> int:
    if is_leader():
        check_outputs([options.output, *companions(options.output), options.plot], [*options.files, options.config])
    device = choose_device(options.device or _DEVICES.get(options.backend), cpu_seconds(options))
    example = None if options.files else generated(options)
    batches = from_files(options) if example is None else iter([example])
    if example is not None:
        options.box = choose_box(example.size, options.box)
    if options.compare or options.plot:
        from pgm_torch.cli.sudoku.compare import compare

        batches = iter(held := list(batches))
        compare(options, held, device)
        if options.compare:
            return 0

    as_csv = options.format == "csv" if options.format else str(options.output).lower().endswith(".csv")
    names = ("column", "alphabet", "size", "box", "chunk_size", *SOLVER_OPTIONS)
    settings = {name: getattr(options, name) for name in names} | {"csv": as_csv}
    del settings["backend"]  # Any gives a right answer, and a run may have to resume on a machine with no GPU.
    path = os.devnull if example is not None and not options.output else options.output
    chunks, work = partial(chunked, batches, options, device), ChunkSolver(options, device, as_csv)
    job = Job("puzzles", settings, chunks, work, may_read_ahead=all(map(os.path.isfile, options.files)))
    tally = run_in_chunks(job, options, path)
    if options.files and not any(tally[word] for word in WORDS):
        warn("the input holds no puzzles")
    if is_leader():
        if example:
            puzzle = example.puzzles[0]
            grid = work.first_grid if not options.resume else to_numpy(sudoku.solve(puzzle, box=options.box).grids[0])
            print(side_by_side(puzzle, grid, options.box), flush=True)
        _summarize(options, tally, device)
    unsolved = any(tally[word] for word in WORDS[1:]) or tally["mismatched"]
    # Under torchrun a failing rank has the others killed, so only the one that writes may fail.
    return int(bool(unsolved) and is_leader())
