"""Exact inference and best assignments on models of the UAI 2014 competition, each in a process of its own."""

import json
from importlib.util import find_spec
from pathlib import Path

import torch

from pgm_torch import exact_inference, read_uai
from pgm_torch.benchmarks.setting import BYTES_PER_UNIT_OF_PEAK, Rows, Setting, run_python
from pgm_torch.inference.exact.costs import checked_limits
from pgm_torch.inference.exact.run import tree_solver
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.graph import compile_graph

_MEASURE_MEMORY = "import sys, pgm_torch.benchmarks.competition as section; section.print_memory(sys.argv[1])"


def _models(setting: Setting, *folders: str) -> list[Path]:
    if setting.data is None:
        return []
    return [path for folder in folders for path in sorted((setting.data / folder).glob("*.uai"))]


def _run_command(setting: Setting, path: Path, *flags: str) -> tuple[str, float, float]:
    """Status 1 says only that belief propagation did not converge."""
    arguments = ["uai", path, f"{path}.evid", "--device", setting.device, *flags]
    return run_python("-m", "pgm_torch", *arguments, statuses=(0, 1))


def uai_exact(setting: Setting) -> Rows:
    """The whole `uai` command at its defaults, beside the competition's marginals."""
    for path in _models(setting, "uai", "uai_wide"):
        output, seconds, peak = _run_command(setting, path)
        ours = output.partition("MAR\n")[2].splitlines()[0].split()
        theirs = path.with_suffix(".uai.MAR").read_text().split()[1:]
        gap = max(abs(float(a) - float(b)) for a, b in zip(ours, theirs, strict=True))
        yield {"model": path.stem, "largest error": gap, "seconds": seconds, "peak GB": peak}


def print_memory(path: str) -> None:
    """The bytes that the plan expects, and those by which running it raises the peak memory of this process."""
    import resource

    graph = read_uai(path, f"{path}.evid")
    plan = tree_solver(compile_graph(graph), SUM_PRODUCT, checked_limits(torch.device("cpu"))).plan
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    exact_inference(graph)
    print(plan.memory, BYTES_PER_UNIT_OF_PEAK * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before))


def uai_memory(setting: Setting) -> Rows:
    """The memory that exact inference expects to need on the CPU, beside what it takes."""
    if not find_spec("resource"):
        return
    for path in _models(setting, "uai_wide"):
        output, _, _ = run_python("-c", _MEASURE_MEMORY, path)
        estimated, measured = (int(word) / 1e9 for word in output.split()[-2:])
        yield {"model": path.stem, "estimated GB": estimated, "measured GB": measured, "ratio": estimated / measured}


def _reference_score(path: Path) -> float:
    graph = read_uai(path, f"{path}.evid")
    model = compile_graph(graph)
    words = path.with_suffix(".uai.MAP").read_text().split()
    states = [[int(word)] for word in words[-len(graph.cardinalities) :]]
    return float(model.log_score(model.evidence.new_tensor(states).long()))


def uai_map(setting: Setting) -> Rows:
    """Log scores of `uai --task MAP` where exact inference is out of reach, and the seconds of the whole command."""

    def score_and_seconds(path: Path, *flags: str) -> tuple[str, float]:
        output, seconds, _ = _run_command(setting, path, "--task", "MAP", "--json", *flags)
        summary = next(line for line in output.splitlines() if line.startswith("{"))
        (score,) = json.loads(summary)["runs"]["max-product"]["log_scores"]
        return "impossible" if score is None else f"{score:,.1f}", seconds

    for path in _models(setting, "uai_wide/MAP"):
        score, seconds = score_and_seconds(path)
        yield {
            "model": path.stem,
            "max-product alone": score_and_seconds(path, "--no-local-search")[0],
            "with local search": score,
            "the competition's": f"{_reference_score(path):,.1f}",
            "seconds": seconds,
        }
