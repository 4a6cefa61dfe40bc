"""`pgm-torch benchmark`."""

import platform
from argparse import Namespace
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any

import torch

from pgm_torch.benchmarks.flags import BENCHMARKS
from pgm_torch.benchmarks.headings import with_headings
from pgm_torch.benchmarks.plots import PLOTS
from pgm_torch.benchmarks.setting import Setting
from pgm_torch.cli.console import note, summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.common.progress import track_progress
from pgm_torch.io.pictures import write_figure
from pgm_torch.io.streams import check_readable
from pgm_torch.report.text import table


def _print_section(name: str, description: str, rows: list[dict[str, Any]]) -> None:
    """A section may hold several tables, one after another. A new one starts where the first column changes."""
    print(f"## {name}\n{description}\n")
    if not rows:
        print("Skipped: its data or peer is absent.", flush=True)
    for _, group in groupby(rows, lambda row: next(iter(row))):
        print(table([with_headings(name, row) for row in group]), flush=True)


def _check(options: Namespace) -> None:
    for name in options.sections:
        check_choice("a section", name, BENCHMARKS)
    if options.data and not Path(options.data, "sudoku").is_dir():
        raise InputError(f"{options.data}: expected a folder that holds sudoku/, jigsaw/ and uai/")
    if options.tdoku:
        check_readable(options.tdoku)
    if options.plots and not Path(options.plots).is_dir():
        raise InputError(f"{options.plots}: --plots needs a folder that exists")


def run(options: Namespace) -> int:
    _check(options)
    if not options.data:
        note("no --data: generated sudokus and one sample photograph stand in for the public sets")
    device = choose_device(options.device)
    data = Path(options.data) if options.data else None
    setting = Setting(device, options.seed, options.repeats, data, options.tdoku, options.gaps)
    sections = {}
    for name in track_progress(options.sections or BENCHMARKS, "sections"):
        measure = getattr(import_module(f"pgm_torch.benchmarks.{BENCHMARKS[name]}"), name.replace("-", "_"))
        rows = list(measure(setting))
        sections[name] = rows
        _print_section(name, measure.__doc__, rows)
        if options.plots and rows and name in PLOTS:
            write_figure(Path(options.plots, f"{name}.png"), PLOTS[name](rows))
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    facts = {
        "device": str(device),
        "hardware": hardware,
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
    }
    summarize(options, ", ".join(f"{key} {value}" for key, value in facts.items()), facts | {"sections": sections})
    return 0
