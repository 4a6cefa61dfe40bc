"""`pgm-torch benchmark`: its sections, the headings of their tables, and their plots.

A row's own keys are short, and stay as they are because programs read them in the JSON summary.
"""

import platform
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from pgm_torch.benchmarks.flags import BENCHMARKS
from pgm_torch.benchmarks.setting import Setting
from pgm_torch.cli.console import note, summarize
from pgm_torch.cli.devices import choose_device
from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.common.progress import track_progress
from pgm_torch.io.images import write_figure
from pgm_torch.io.streams import check_readable
from pgm_torch.report.text import table

_FUSED = {
    "one thread": "µs per puzzle, one thread",
    "two against one": "speed-up with two threads",
    "guesses": "guesses per puzzle",
    "tdoku": "tdoku's µs per puzzle",
    "times tdoku": "times as fast as tdoku",
    "its guesses": "tdoku's guesses per puzzle",
}
_SET_NAMES = {"mit432": "MIT", "mcgill540": "McGill", "sample": "sample", "generated": "generated"}
_JIGSAW_SECONDS = {f"{key} s": f"{name}: seconds per image" for key, name in _SET_NAMES.items()}
_CLEAN_PIECES = _JIGSAW_SECONDS | {key: f"{name}: direct % / neighbour % / perfect" for key, name in _SET_NAMES.items()}
_DAMAGED_PIECES = _JIGSAW_SECONDS | {key: f"{name}: neighbour % / confidence %" for key, name in _SET_NAMES.items()}
_SINKHORN_SECONDS = {"pgm_torch": "seconds", "POT": "POT's seconds", "plain loop": "the plain loop's seconds"}

HEADINGS: dict[str, dict[str, str]] = {
    "fused": _FUSED,
    "fused-avx2": _FUSED,
    "torch-backend": {"torch": "µs per puzzle", "tdoku is faster by": "time relative to tdoku"},
    "backends": {name: f"{name}: µs per puzzle" for name in ("fused", "torch", "triton")},
    "big-grids": {"grids": "puzzles", "solved": "puzzles solved", "ms each": "ms per puzzle"},
    "message-passing": {
        "solved": "share solved",
        "one thread": "puzzles per second, one thread",
        "two against one": "speed-up with two threads",
        "times the torch form": "times as fast as the torch backend",
    },
    "easy-rate": {"solved": "share solved", "rounds": "mean rounds", "puzzles a second": "puzzles per second"},
    "elimination": {"solved": "share solved"},
    "variants": {name: f"{name}: puzzles per second" for name in ("exact", "sum-product", "sinkhorn")},
    "likeliest": {
        "digits right": "digits read rightly",
        "proper": "`proper`",
        "right from best digits": "grids right from the best digits",
        "right from probabilities": "grids right from the probabilities",
        "puzzles a second": "puzzles per second",
    },
    "chains": {
        "its ms": "the peer's ms",
        "speed-up": "times as fast as the peer",
        "largest gap": "largest difference in the answers",
    },
    "chain-memory": {"MB": "peak MB"},
    "em": {
        "seconds a round": "seconds per round",
        "pyAgrum": "pyAgrum's seconds per round",
        "speed-up": "times as fast as pyAgrum",
    },
    "single-calls": {"one call": "seconds with one call", "a call each": "seconds with a call for each table"},
    "layer": {"MB": "peak MB"},
    "tools": {"puzzles a second": "puzzles per second"},
    "files": {"peak GB": "peak memory in GB"},
    "file-forms": {"times bare lines": "time relative to bare lines"},
    "networks": {
        "ms a row": "ms per row",
        "pyAgrum": "pyAgrum's ms per row",
        "times pyAgrum": "times as fast as pyAgrum",
        "largest gap": "largest difference in a probability",
    },
    "ising": {
        "first answer": "seconds to the first answer",
        "warm": "seconds when warm",
        "largest gap in marginals": "largest difference from our marginals",
    },
    "ldpc": {"times ldpc": "times as fast as ldpc"},
    "scaling": _SINKHORN_SECONDS | {"times POT": "times as fast as POT"},
    "scaling-layers": _SINKHORN_SECONDS,
    "large-scaling": _SINKHORN_SECONDS | {"ratio": "times the plain loop's time"},
    "uai": {"distance": "mean total-variation distance", "log10 Z error": "error of log Z, base 10"},
    "uai-exact": {"largest error": "largest error of a probability", "peak GB": "peak memory in GB"},
    "uai-memory": {"ratio": "estimated over measured"},
    "uai-map": {
        "max-product alone": "log score, max-product alone",
        "with local search": "log score, with local search",
        "the competition's": "the competition's log score",
    },
    "operators": {"calls": "operator calls", "waits": "waits for the device"},
    "matmul-share": {
        "ms": "ms per step",
        "GFLOP/s": "the step's GFLOP/s",
        "matmul GFLOP/s": "a large product's GFLOP/s",
        "share": "the step's share of that",
    },
    "auto": _CLEAN_PIECES,
    "other-solvers": _CLEAN_PIECES,
    "bp": _CLEAN_PIECES,
    "damaged": _DAMAGED_PIECES,
    "bp-command": {"times `import torch`": "time relative to `import torch`"},
    "bags": {
        "images": "images per bag",
        "k right": "bags whose images were counted rightly",
        "seconds": "seconds per bag",
    },
    "large": {"direct": "direct accuracy", "neighbour": "neighbour accuracy", "peak GB": "peak memory in GB"},
    "tybon": {
        "missing": "pieces missing",
        "perfect": "perfect runs of 10",
        "budget": "time limit in seconds",
        "hit it": "runs that reached the limit",
    },
    "gaps": {
        "auto": "auto: direct % / neighbour %",
        "gaps": "gaps: direct % / neighbour %",
        "auto s": "auto: seconds",
        "gaps s": "gaps: seconds",
        "times": "times as fast as gaps",
    },
    "unscrambled": {"in silence": "rearranged in silence"},
    "piece-size": {"found": "share with the true piece size"},
    "grid-time": {"right": "the likeliest grid is right"},
}
Section = Sequence[Mapping[str, Any]]
# The share of its row that a group of bars fills.
_GROUP_HEIGHT = 0.8


def _with_headings(section: str, row: Mapping[str, Any]) -> dict[str, Any]:
    """The row under its columns' headings. A key that is plain enough is its own heading."""
    headings = HEADINGS.get(section, {})
    return {headings.get(key, key): value for key, value in row.items()}


def _bar_chart(rows: Sequence[str], series: Mapping[str, Sequence[float]], unit: str, scale: str = "linear") -> Figure:
    """A group of bars for each of `rows`, with one bar for each series."""
    figure = Figure(figsize=(7, 1.3 + 0.45 * len(rows)), layout="constrained")
    panel = figure.subplots()
    height = _GROUP_HEIGHT / len(series)
    places = np.arange(len(rows))
    for index, (name, values) in enumerate(series.items()):
        bars = panel.barh(places + index * height, values, height, label=name)
        panel.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    panel.set_yticks(places + (_GROUP_HEIGHT - height) / 2, rows)
    panel.set(xlabel=unit, xscale=scale)
    panel.invert_yaxis()
    panel.margins(x=0.1)
    figure.legend(loc="outside upper center", ncols=len(series), frameon=False)
    return figure


def _beside_a_peer(rows: Section, ours: str, peer: str) -> dict[str, list[float]]:
    series = {"pgm_torch": [row[ours] for row in rows]}
    if peer in rows[0]:
        series[peer] = [row[peer] for row in rows]
    return series


def _exact_sudoku(rows: Section) -> Figure:
    series = _beside_a_peer(rows, "one thread", "tdoku")
    unit = "microseconds per sudoku on one thread (less is better)"
    return _bar_chart([row["set"] for row in rows], series, unit, "log")


def _exact_inference(rows: Section) -> Figure:
    series = _beside_a_peer(rows, "ms a row", "pyAgrum")
    unit = "milliseconds per row of evidence on one thread (less is better)"
    return _bar_chart([row["network"] for row in rows], series, unit, "log")


def _damaged_jigsaws(rows: Section) -> Figure:
    """The sets of photographs are plotted. A cell holds the accuracy and the confidence, as in "91.3 / 89.3"."""
    sets = [key for key in rows[0] if f"{key} s" in rows[0]]
    rows = [row for row in rows if sets[0] in row]
    series = {_SET_NAMES[name]: [float(row[name].partition("/")[0]) for row in rows] for name in sets}
    return _bar_chart([row["case"] for row in rows], series, "% of neighbouring pieces right (more is better)")


PLOTS: dict[str, Callable[[Section], Figure]] = {
    "fused": _exact_sudoku,
    "networks": _exact_inference,
    "damaged": _damaged_jigsaws,
}


def _print_section(name: str, description: str, rows: list[dict[str, Any]]) -> None:
    """A section may hold several tables, one after another. A new one starts where the first column changes."""
    print(f"## {name}\n{description}\n")
    if not rows:
        print("Skipped: its data or peer is absent.", flush=True)
    for _, group in groupby(rows, lambda row: next(iter(row))):
        print(table([_with_headings(name, row) for row in group]), flush=True)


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
    setting = Setting(device, options.seed, options.repeats, data, options.tdoku, options.gaps, options.quick)
    sections = {}
    for name in track_progress(options.sections or BENCHMARKS, "sections"):
        measure = getattr(import_module(f"pgm_torch.benchmarks.{BENCHMARKS[name]}"), name.replace("-", "_"))
        rows = list(islice(measure(setting), 1 if options.quick else None))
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
