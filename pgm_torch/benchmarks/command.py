"""`pgm-torch benchmark`."""

import platform
from argparse import Namespace
from importlib import import_module
from itertools import groupby
from pathlib import Path

import torch

from pgm_torch.benchmarks.flags import BENCHMARKS
from pgm_torch.benchmarks.setting import Setting
from pgm_torch.cli.console import note, summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.common.progress import tracked
from pgm_torch.io.streams import check_readable
from pgm_torch.report.text import table


def run(options: Namespace) -> int:
    for name in options.sections:
        check_choice("a section", name, BENCHMARKS)
    if options.data and not Path(options.data, "sudoku").is_dir():
        raise InputError(f"{options.data}: expected a folder that holds sudoku/, jigsaw/ and uai/")
    if options.tdoku:
        check_readable(options.tdoku)
    if not options.data:
        note("no --data: generated sudokus and one sample photograph stand in for the public sets")
    device, data = choose_device(options.device), Path(options.data) if options.data else None
    setting = Setting(device, options.seed, options.repeats, data, options.tdoku, options.gaps)
    sections = {}
    for name in tracked(options.sections or BENCHMARKS, "sections"):
        measure = getattr(import_module(f"pgm_torch.benchmarks.{BENCHMARKS[name]}"), name.replace("-", "_"))
        sections[name] = rows = list(measure(setting))
        # A section may hold several tables, one after another.
        tables = [table(list(group)) for _, group in groupby(rows, lambda row: next(iter(row)))]
        print(
            f"## {name}\n{measure.__doc__}\n", *tables or ["Skipped: its data or peer is absent."], sep="\n", flush=True
        )
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    facts = {
        "device": str(device),
        "hardware": hardware,
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
    }
    summarize(options, ", ".join(f"{key} {value}" for key, value in facts.items()), facts | {"sections": sections})
    return 0
