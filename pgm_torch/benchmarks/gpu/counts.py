"""Counting launches, waits and steps. For Triton's kernels, its interpreter must be on."""

import io
import json
import sys
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from pgm_torch import belief_propagation, sudoku
from pgm_torch.benchmarks.gpu.proxies import PROXIES
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.cli import main
from pgm_torch.common import devices
from pgm_torch.gpu_check import jobs
from pgm_torch.sudoku.exact.backends import exact_backend
from pgm_torch.sudoku.probabilistic.run import probabilistic_backend

_SAMPLE = 256
_H100_BYTES = 78 << 30
_TRAINING_JOBS = ("sudoku-layer", "crf")
_MOST_PUZZLES = 10_000


def skip_overflow_checks() -> None:
    """The interpreter spends a third of its time on them, and then drops their verdict."""
    from triton.runtime.interpreter import interpreter_builder

    interpreter_builder.options = replace(interpreter_builder.options, sanitize_overflow=False)


def count_operations(name: str, work: Callable[[], object]) -> dict[str, Any]:
    with second_device(**PROXIES) as device:
        work()
    return {
        "work": name,
        "launches": device.launches.total(),
        "waits": device.waits.total(),
        "MB copied": device.bytes_copied / 1e6,
    }


def run_command(command: str, *flags: str) -> None:
    """Quietly, on the stand-in device."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        if main([*flags, "--device", DEVICE.type], command):
            raise RuntimeError(errors.getvalue())


def launches(name: str, puzzles: Tensor) -> list[dict[str, Any]]:
    """A row of counts for each of the main sudoku jobs."""
    puzzles = puzzles[:_MOST_PUZZLES]
    works: dict[str, Callable[[], object]] = {
        "the search's first checks, once in a process": partial(exact_backend, "triton", DEVICE, 9),
        "the demo's 10,000 puzzles": partial(run_command, "sudoku solve", "--backend", "triton"),
        "message passing's first checks, once": partial(probabilistic_backend, "triton", DEVICE, 9),
    }
    for method in ("sum-product", "sinkhorn"):
        works[f"{method}, {len(puzzles):,} of {name}"] = partial(sudoku.solve, puzzles, method, DEVICE, "triton")
    return [count_operations(label, work) for label, work in works.items()]


def engine_launches() -> list[dict[str, Any]]:
    """For one round, as the difference between two runs; and for jobs of `check-gpu`."""

    def count(work: Callable[[], object]) -> np.ndarray:
        with second_device(**PROXIES) as device, mock.patch.object(devices, "free_memory", lambda _: _H100_BYTES):
            work()
        return np.array([device.launches.total(), device.traffic / 1e9])

    sizes = jobs.Sizes(_MOST_PUZZLES, 0, 0)
    counts = {}
    for name, graph in (("grid", jobs.grid_graph(sizes)), ("code", jobs.code_graph(sizes))):
        run = partial(belief_propagation, graph, tolerance=0, device=DEVICE)
        _, fewer, more = (count(partial(run, max_rounds=rounds)) for rounds in (1, 1, 2))
        counts[f"one round of the job `{name}`"] = more - fewer
    for name in _TRAINING_JOBS:
        work = partial(jobs.JOBS[name].prepare(sizes), DEVICE)
        count(work)  # The first run has the kernels checked.
        counts[f"the job `{name}`"] = count(work)
    return [{"work": name, "launches": int(number), "GB of traffic": size} for name, (number, size) in counts.items()]


def steps(sets: dict[str, Tensor]) -> list[dict[str, Any]]:
    """How many steps the search's kernel takes for a sample of each set."""
    from pgm_torch.kernels.gpu.sudoku import records
    from pgm_torch.kernels.gpu.sudoku.search import MOST, Search

    samples = {name: puzzles[:: max(1, len(puzzles) // _SAMPLE)][:_SAMPLE] for name, puzzles in sets.items()}
    search = Search(torch.cat(list(samples.values())), 1, MOST, False)
    while (search.records[:, records.OUTCOME.value] == records.SEARCHING.value).any():
        search.advance()
    by_set = search.records[:, records.STEPS.value].split([len(sample) for sample in samples.values()])
    return [
        {"set": name, "puzzles": len(taken), "mean steps": float(taken.double().mean()), "worst": int(taken.max())}
        for name, taken in zip(samples, by_set)
    ]


if __name__ == "__main__":
    skip_overflow_checks()
    files = {Path(path).stem: sudoku.read(path) for path in sys.argv[2:]}
    files = files or {"generated": sudoku.generate(_SAMPLE)}
    if sys.argv[1] == "launches":
        print(json.dumps(launches(*files.popitem()) + engine_launches()))
    else:
        print(json.dumps(steps(files)))
