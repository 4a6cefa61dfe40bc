"""`--compare` and `--plot`: the sudoku methods side by side."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch

from pgm_torch import sudoku
from pgm_torch.cli import ranks
from pgm_torch.cli.console import options_set, summarize, warn
from pgm_torch.cli.sudoku.flags import METHODS, TUNING
from pgm_torch.cli.sudoku.input import Rules
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress, work_clock
from pgm_torch.io.images import check_picture_path, write_figure
from pgm_torch.io.output import write_text
from pgm_torch.io.sudoku.tables import Batch, concatenate_puzzles, joined_rules, rules_of
from pgm_torch.report.text import table
from pgm_torch.sudoku.probabilistic import DEFAULTS


def _puzzles(batches: list[Batch], quiet: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sound puzzles, and their numbers among all records."""
    for batch in batches:
        for line, problem in zip(batch.lines, () if quiet else batch.problems):
            warn(f"{batch.source}:{line}: {problem}")
    sound = [batch.puzzles for batch in batches if batch.size and len(batch)]
    sizes = sorted({puzzles.shape[1] for puzzles in sound})
    if len(sizes) != 1:
        raise InputError(f"--compare and --plot need puzzles of one size; got sizes {sizes}")
    size_of_each_record = np.concatenate([np.full(len(batch), batch.size) for batch in batches])
    return concatenate_puzzles(sound), np.flatnonzero(size_of_each_record)


def compare(options: Namespace, batches: list[Batch], rules: Rules, device: torch.device) -> None:
    """Run every method, or with only --plot the chosen one. Each takes those options that it has."""
    if ranks.world_size() > 1:
        raise InputError("--compare and --plot time one process; run them without torchrun")
    check_picture_path(options.plot, figure=True)
    puzzles, numbers = _puzzles(batches, quiet=not options.compare)
    sound = [batch for batch in batches if batch.size and len(batch)]
    if len({tuple(batch.rules) for batch in sound}) > 1:
        raise InputError("--compare and --plot need puzzles of one variant")
    keywords, remark = rules.choose(puzzles, numbers, joined_rules(sound))
    if remark and options.compare:
        warn(remark)
    rows = []
    histories = {}
    methods = METHODS if options.compare or options.method == "exact" else [options.method]
    for method in track_progress(methods, "methods"):
        settings: dict[str, Any] = {"method": method, "device": device, **keywords}
        settings |= options_set(options, "backend", "seed")
        if method != "exact":
            own = [name for name in TUNING if getattr(DEFAULTS[method], name) is not None]
            settings |= options_set(options, *own) | {"history": bool(options.plot)}
        sudoku.solve(puzzles[:0], **rules_of(settings, slice(0)))
        started = work_clock()
        result = sudoku.solve(puzzles, **settings)
        solved = result.solved.float().mean().item()
        rate = len(puzzles) / (work_clock() - started)
        rounds = None if result.rounds is None or not solved else result.rounds[result.solved].float().mean().item()
        rows.append({"method": method, "solved": solved, "rounds": rounds, "puzzles_per_second": rate})
        if result.unsatisfied is not None:
            histories[method] = result.unsatisfied.cpu().numpy()
    if options.plot:
        from pgm_torch.report.plots import convergence_plot

        write_figure(options.plot, convergence_plot(histories))
    if options.compare:
        formats = {"solved": ".1%", "rounds": ".1f", "puzzles_per_second": ",.0f"}
        write_text(options.output, table(rows, formats))
        text = f"{len(puzzles):,} puzzles on device {device}; rounds are the mean over solved puzzles"
        summarize(options, text, {"puzzles": len(puzzles), "device": str(device), "methods": rows})
