"""The rows of `pgm-torch check-gpu`, the process in which they run, and their table in Markdown."""

import multiprocessing
import os
import platform
import signal
import tempfile
import threading
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from multiprocessing.connection import Connection
from textwrap import shorten
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgm_torch import __version__
from pgm_torch.cli.console import summarize
from pgm_torch.common.devices import parse_device, why_absent
from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.common.progress import track_progress, work_clock
from pgm_torch.gpu_check.jobs import JOBS, Job, Run, Sizes, puzzles_for
from pgm_torch.gpu_check.kernels import KERNELS, Check
from pgm_torch.io.output import check_outputs, is_stream, write_text
from pgm_torch.kernels.gpu.guard import FallbackWarning
from pgm_torch.sudoku.probabilistic.run import PUZZLES_PER_TRITON_CHUNK

_PASSED = "ok"
_DIFFERS = "FAILED: it differs from the CPU"
_COLUMNS = ("row", "kernel or job", "result", "CPU seconds", "GPU seconds", "speed-up")
_LONGEST_RESULT = 240
_SECONDS_TO_START = 300
_SUDOKUS_TO_WARM_UP = 200


class _Failure(Exception):
    """The work gave no result. The message says why."""


def _end_with_parent() -> None:
    """A parent that is killed cannot end this process, which would keep the GPU."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _serve(connection: Connection, folder: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent takes Ctrl-C, and ends this process.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    tempfile.tempdir = folder
    warnings.simplefilter("error", FallbackWarning)  # Else a job would be timed on other code than its row says.
    while True:
        try:
            work = connection.recv()
        except EOFError:
            return
        try:
            connection.send(work())
        except Exception as error:
            connection.send(_Failure(error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"))


class Worker:
    """One process serves until some work fails, since starting torch and CUDA takes seconds."""

    def __init__(self) -> None:
        self._process: Any = None

    @property
    def is_running(self) -> bool:
        return self._process is not None

    def call(self, work: Callable[[], Any], timeout: float) -> Any:
        """`work()`, which must be picklable. Raises `Failure`, after which the next call gets a fresh process."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, other_end = context.Pipe()
            self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._process = context.Process(target=_serve, args=(other_end, self._folder.name), daemon=True)
            self._process.start()
            other_end.close()
        try:
            self._connection.send(work)
            has_answered = self._connection.poll(timeout)
            result = self._connection.recv() if has_answered else _Failure(f"no answer within {timeout:g} s")
        except (EOFError, ConnectionError):
            self._process.join()
            result = _Failure(f"its process died with status {self._process.exitcode}")
        if isinstance(result, _Failure):
            self.close()
            raise result
        return result

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._connection.close()
            self._folder.cleanup()
            self._process = None


class Row(NamedTuple):
    title: str
    work: Callable[[torch.device], dict[str, Any]]


def _check_kernels(check: Check, sizes: Sizes, device: torch.device) -> dict[str, Any]:
    """In chunks, as the solvers call the kernels."""
    agrees = all(check(part, device) for part in puzzles_for(sizes).split(PUZZLES_PER_TRITON_CHUNK))
    return {"result": _PASSED if agrees else _DIFFERS}


def _timed(run: Run, device: torch.device) -> tuple[Tensor, float]:
    """The answers and the seconds, which include the copies to the device and back."""
    started = work_clock()
    return run(device).cpu(), work_clock() - started


def _time_job(job: Job, sizes: Sizes, device: torch.device) -> dict[str, Any]:
    """Both devices are warmed up. A small batch does for the CPU, which only has to load its kernels."""
    cpu = torch.device("cpu")
    try:
        job.prepare(sizes._replace(sudokus=min(sizes.sudokus, _SUDOKUS_TO_WARM_UP)))(cpu)
    except ModuleNotFoundError as error:
        return {"result": f"skipped: it needs {error.name}"}
    run = job.prepare(sizes)
    run(device).cpu()
    answers, on_gpu = _timed(run, device)
    expected, on_cpu = _timed(run, cpu)
    are_alike = answers.isclose(expected, 0, job.tolerance) if job.tolerance else answers == expected
    agrees = int((~are_alike).count_nonzero()) <= job.share_that_may_differ * are_alike.numel()
    times = {"CPU seconds": on_cpu, "GPU seconds": on_gpu, "speed-up": on_cpu / on_gpu}
    return {"result": _PASSED if agrees else _DIFFERS, **times}


def all_rows(sizes: Sizes) -> dict[str, Row]:
    kernels = {name: Row(each.title, partial(_check_kernels, each.check, sizes)) for name, each in KERNELS.items()}
    jobs = {name: Row(job.title.format(sizes=sizes), partial(_time_job, job, sizes)) for name, job in JOBS.items()}
    return kernels | jobs


def _chosen(rows: dict[str, Row], words: list[str]) -> dict[str, Row]:
    called = {name: {name, name.partition("-")[0]} for name in rows}
    known = set().union(*called.values())
    for word in words:
        if word not in known:
            raise InputError(f"no row is named {word!r}{nearest_hint(word, known)}; --list shows them")
    return {name: row for name, row in rows.items() if not words or called[name] & set(words)}


def _machine(device: torch.device) -> dict[str, str]:
    if reason := "--device names the CPU" if device.type == "cpu" else why_absent(device):
        raise InputError(reason)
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


def _table_line(*cells: str | float) -> str:
    texts = [cell.replace("|", "/") if isinstance(cell, str) else f"{float(f'{cell:.3g}'):,g}" for cell in cells]
    return f"| {' | '.join(texts)} |\n"


def run(options: Namespace) -> int:
    rows = _chosen(all_rows(Sizes(options.count, options.piece_size, options.seed)), options.rows)
    if options.list:
        print("\n".join(f"{name:24}{row.title}" for name, row in rows.items()))
        summarize(options, f"{len(rows)} rows", {"rows": [{"row": name} for name in rows]})
        return 0
    device = parse_device(options.device or "cuda")
    check_outputs([options.output], [options.config])
    shown: list[str] = []
    results = []

    def show(text: str) -> None:
        print(text, end="", flush=True)
        shown.append(text)
        if not is_stream(options.output):
            write_text(options.output, "".join(shown))

    with closing(Worker()) as worker:
        try:
            machine = worker.call(partial(_machine, device), _SECONDS_TO_START)
        except _Failure as failure:
            raise InputError(f"there is no GPU to check: {failure}") from None
        show(", ".join(f"{name} {value}" for name, value in machine.items()) + "\n\n")
        show(_table_line(*_COLUMNS) + "|---" * len(_COLUMNS) + "|\n")
        for name, row in track_progress(rows.items(), "rows"):
            try:
                if not worker.is_running:  # Starting is no part of a row's time.
                    worker.call(partial(_machine, device), _SECONDS_TO_START)
                found = worker.call(partial(row.work, device), options.timeout)
            except _Failure as failure:
                found = {"result": shorten(f"FAILED: {failure}", _LONGEST_RESULT)}
            results.append({"row": name, "kernel or job": row.title, **found})
            show(_table_line(*(results[-1].get(column, "") for column in _COLUMNS)))

    tally = Counter(result["result"].partition(":")[0] for result in results)
    text = f"{tally[_PASSED]} rows passed, {tally['FAILED']} failed and {tally['skipped']} were skipped"
    summarize(options, text, machine | {"rows": results})
    return int(tally["FAILED"] > 0)
