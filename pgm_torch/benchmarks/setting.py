"""What all benchmarks share: where data and peers are, and how things are timed."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from pgm_torch import sudoku
from pgm_torch.cli.jigsaw.trial import sample_photograph
from pgm_torch.io.images import list_images

Result = TypeVar("Result")
Rows = Iterator[dict[str, Any]]
BYTES_PER_UNIT_OF_PEAK = 1 if sys.platform == "darwin" else 1024
"""The unit in which the system gives the peak memory of a process."""


@dataclass(frozen=True)
class Setting:
    """Without `data`, generated puzzles and one sample photograph stand in, and rows say so."""

    device: torch.device
    seed: int
    repeats: int
    data: Path | None
    tdoku: str | None
    gaps: str | None
    is_quick: bool = False
    """Only to show that a section runs."""

    def size(self, usual: int, when_quick: int) -> int:
        return when_quick if self.is_quick else usual

    def sudokus(self, *names: str) -> dict[str, Tensor]:
        if self.data is None:
            return {"generated": sudoku.generate(self.size(10_000, 20), seed=self.seed)}
        return {name: sudoku.read(self.data / "sudoku" / f"{name}.txt") for name in names}

    def photographs(self, *names: str) -> dict[str, list[Path]]:
        if self.data is None:
            return {"sample": [sample_photograph()]}
        return {name: list_images(self.data / "jigsaw" / name, lambda _: None) for name in names}

    def result_and_seconds(self, run: Callable[[], Result]) -> tuple[Result, float]:
        started = time.perf_counter()
        result = run()
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return result, time.perf_counter() - started

    def seconds(self, run: Callable[[], object]) -> float:
        return self.result_and_seconds(run)[1]

    def race(self, runs: Mapping[str, Callable[[], object]], laps: int = 1) -> dict[str, float]:
        """Each run's best seconds, after a warm-up. They take turns, so that a busy machine slows all alike."""
        if self.is_quick:
            return {name: self.seconds(run) for name, run in runs.items()}
        for run in runs.values():
            self.seconds(run)
        best = dict.fromkeys(runs, inf)
        for _ in range(laps * self.repeats):
            for name, run in runs.items():
                best[name] = min(best[name], self.seconds(run))
        return best


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import subprocess, sys, time
started = time.perf_counter()
status = subprocess.run(sys.argv[1:]).returncode
seconds = time.perf_counter() - started
try:
    import resource
    print(seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
except ImportError:
    print(seconds, "nan")
sys.exit(status)
"""


def run_python(*arguments: object, statuses: Collection[int] = (0,), **environment: str) -> tuple[str, float, float]:
    """A fresh interpreter's output with its errors, its seconds, and its peak memory in GB (NaN on Windows).

    It must exit with one of `statuses`.
    """
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=os.environ | environment
    )
    if done.returncode not in statuses:
        raise ChildProcessError(f"{' '.join(command[4:8])} failed: {done.stdout[:600]}")
    output, _, measured = done.stdout.rstrip().rpartition("\n")
    seconds, peak = measured.split()
    return output, float(seconds), float(peak) * BYTES_PER_UNIT_OF_PEAK / 1e9
