"""`pgm-torch check-gpu`: every kernel against the CPU, and the main jobs timed on both, in one table."""

import platform
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from textwrap import shorten
from typing import Any

import torch
from torch import Tensor

from pgm_torch import __version__, jigsaw, sudoku
from pgm_torch.benchmarks.gpu.agreement import CHECKS, Check
from pgm_torch.cli.console import summarize
from pgm_torch.cli.jigsaw.trial import sample_photograph
from pgm_torch.common.devices import parse_device, why_absent
from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress, work_clock
from pgm_torch.jigsaw.puzzle import resize_image
from pgm_torch.report.text import table

_PASSED = "ok"
# Copies of the puzzles that the exact search gets, since it is that much quicker than message passing.
_COPIES_FOR_SEARCH = 50
# Rounding differs between devices, so a share this large of a job's answers may differ too.
_TOLERATED_SHARE = 0.02

Job = Callable[[torch.device], Tensor]
"""Returns its answers, on the host."""


def _verdict(passes: Callable[[], bool]) -> str:
    """One failure must not hide the other rows, so an error becomes the verdict."""
    try:
        return _PASSED if passes() else "FAILED: it differs from the CPU"
    except Exception as error:
        return shorten(f"FAILED: {type(error).__name__}: {error}", 160)


def _kernel_row(name: str, check: Check, puzzles: Tensor, device: torch.device) -> dict[str, Any]:
    return {"kernel or job": name, "result": _verdict(partial(check, puzzles, device))}


def _jobs(puzzles: Tensor, piece_size: int, seed: int) -> dict[str, Job]:
    many = puzzles.repeat(_COPIES_FOR_SEARCH, 1, 1)
    picture = jigsaw.read_image(sample_photograph())
    pieces, (truth,) = jigsaw.scramble(picture, piece_size, seed=seed)
    rows, cols = truth.pieces.shape
    thumbnail = resize_image(
        picture[:, : rows * piece_size, : cols * piece_size], (max(rows // 2, 1), max(cols // 2, 1))
    )

    def solve_sudokus(method: str, batch: Tensor, device: torch.device) -> Tensor:
        backend = "fused" if device.type == "cpu" else "triton"  # By name, so that it cannot fall back.
        return sudoku.solve(batch, method, device, backend).grids.cpu()

    def solve_jigsaw(device: torch.device) -> Tensor:
        result = jigsaw.solve(pieces, (rows, cols), "bp", thumbnail=thumbnail, device=device)
        return result.boards[0].pieces.cpu()

    return {
        f"{len(many):,} sudokus, exact": partial(solve_sudokus, "exact", many),
        f"{len(puzzles):,} sudokus, sum-product": partial(solve_sudokus, "sum-product", puzzles),
        f"{len(puzzles):,} sudokus, sinkhorn": partial(solve_sudokus, "sinkhorn", puzzles),
        f"a jigsaw of {len(pieces):,} pieces, bp": solve_jigsaw,
    }


def _time_second_run(job: Job, device: torch.device) -> tuple[Tensor, float]:
    """The second run's answers and seconds. They include the copies to the device and back."""
    job(device)
    started = work_clock()
    return job(device), work_clock() - started


def _job_row(name: str, job: Job, device: torch.device) -> dict[str, Any]:
    times = {}

    def agrees() -> bool:
        expected, times["CPU seconds"] = _time_second_run(job, torch.device("cpu"))
        answers, times["GPU seconds"] = _time_second_run(job, device)
        times["speed-up"] = times["CPU seconds"] / times["GPU seconds"]
        return float((answers != expected).float().mean()) <= _TOLERATED_SHARE

    return {"kernel or job": name, "result": _verdict(agrees), **times}


def _machine(device: torch.device) -> dict[str, str]:
    facts = {"card": str(device)}
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        facts["card"] = f"{card.name} (sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB)"
    facts |= {"CPU": f"{platform.machine()} on {torch.get_num_threads()} threads", "pgm_torch": __version__}
    facts |= {"Python": platform.python_version(), "CUDA": str(torch.version.cuda)}
    for package in ("torch", "triton", "numba"):
        try:
            facts[package] = version(package)
        except PackageNotFoundError:
            facts[package] = "not installed"
    return facts


def run(options: Namespace) -> int:
    device = parse_device(options.device or "cuda")
    reason = "--device names the CPU" if device.type == "cpu" else why_absent(device)
    if reason:
        raise InputError(f"there is no GPU to check: {reason}")
    puzzles = sudoku.generate(options.count, seed=options.seed)
    rows = [
        _kernel_row(name, check, puzzles, device) for name, check in track_progress(CHECKS.items(), "checking kernels")
    ]
    jobs = _jobs(puzzles, options.piece_size, options.seed)
    rows += [_job_row(name, job, device) for name, job in track_progress(jobs.items(), "timing jobs")]

    machine = _machine(device)
    print(", ".join(f"{name} {value}" for name, value in machine.items()), table(rows), sep="\n\n", end="", flush=True)
    failures = sum(row["result"] != _PASSED for row in rows)
    summarize(options, f"{len(rows) - failures} of {len(rows)} rows passed", machine | {"rows": rows})
    return 1 if failures else 0
