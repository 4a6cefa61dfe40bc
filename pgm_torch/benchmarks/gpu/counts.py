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

import torch
from torch import Tensor

from pgm_torch import sudoku
from pgm_torch.benchmarks.gpu.proxies import PROXIES
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.cli import main
from pgm_torch.sudoku.exact.backends import exact_backend
from pgm_torch.sudoku.probabilistic.run import probabilistic_backend

_SAMPLE = 256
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
    jobs: dict[str, Callable[[], object]] = {
        "the search's first checks, once in a process": partial(exact_backend, "triton", DEVICE, 9),
        "the demo's 10,000 puzzles": partial(run_command, "sudoku solve", "--backend", "triton"),
        "message passing's first checks, once": partial(probabilistic_backend, "triton", DEVICE, 9),
    }
    for method in ("sum-product", "sinkhorn"):
        jobs[f"{method}, {len(puzzles):,} of {name}"] = partial(sudoku.solve, puzzles, method, DEVICE, "triton")
    return [count_operations(label, job) for label, job in jobs.items()]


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
        print(json.dumps(launches(*files.popitem())))
    else:
        print(json.dumps(steps(files)))
