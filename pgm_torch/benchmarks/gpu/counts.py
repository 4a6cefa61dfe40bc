"""Counting launches, waits and steps. For Triton's kernels, its interpreter must be on.

On large batches, CPU kernels stand in for those of message passing.

The interpreter would take hours. Each proxy takes its kernel's arguments; tests hold both to one torch form.
"""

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
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.cli import main
from pgm_torch.common import devices
from pgm_torch.gpu_check import jobs
from pgm_torch.inference.backends import cpu_kernels
from pgm_torch.kernels.cpu.inference import balancing, chains
from pgm_torch.kernels.cpu.inference.permanents import update_all_different
from pgm_torch.kernels.signatures import Blend, Entries, Goal, Links, Lists, Problem
from pgm_torch.sudoku.exact.backends import exact_backend
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.probabilistic.in_kernels import on_cpu
from pgm_torch.sudoku.probabilistic.run import probabilistic_backend

_OPERATIONS = on_cpu(Box(3, 3))
_SAMPLE = 256
_H100_BYTES = 78 << 30
_TRAINING_JOBS = ("sudoku-layer", "crf")
_MOST_PUZZLES = 10_000


def _update_factors(source: Tensor, target: Tensor, rows: Tensor, *rest: Any, **constants: Any) -> None:
    damping, weight = rest[-2:]
    update_all_different(source.numpy(), target.numpy(), rows.numpy(), constants["MAXIMIZE"], damping, weight)


def _problem(weights: Tensor, lines: Tensor, n: int, m: int) -> Problem:
    rows, *others = lines.T.split([n, m, m, 1])
    return Problem(weights.permute(1, 2, 0), rows[:, None], *(each[None] for each in others))


def _balance_matrices(source: Tensor, target: Tensor, groups: Tensor, lines: Tensor, *rest: Any, **_: Any) -> None:
    errors, spent, n, m, *_strides, tolerance, rounds = rest
    if tolerance < 0:
        balancing.balance_columns(source.numpy(), groups.numpy(), rounds)
    else:
        target.permute(1, 2, 0)[:], errors[:], spent[:] = balancing.scale(
            _problem(source, lines, n, m), tolerance, rounds
        )


def _differentiate_rounds(
    weights: Tensor, gradients: Tensor, by_targets: Tensor, lines: Tensor, *rest: Any, **_: Any
) -> None:
    _history, n, m, *_strides, rounds = rest
    upstream = gradients.permute(1, 2, 0)
    upstream[:], by_rows, by_columns = balancing.gradients(_problem(weights, lines, n, m), rounds, upstream)
    by_targets.T[:] = torch.cat([by_rows[:, 0], by_columns[0]])


def _sweep_chains(evidence: Tensor, tables: Tensor, which: Tensor, *rest: Any, **_: Any) -> None:
    goal = Goal.MAX_MARGINALS if rest[-1] else Goal.LOG_MARGINALS
    for target, values in zip(rest, chains.sweep(Links(evidence, tables, which), goal)[:5]):
        target[:] = values


def _best_digits(logs: Tensor, units: Tensor, digits: Tensor, broken: Tensor, *_: Any, **__: Any) -> None:
    digits[:], broken[:] = _OPERATIONS.most_likely(logs)


def _relative_digits(logs: Tensor, digits: Tensor, broken: Tensor, *_: Any, **__: Any) -> None:
    digits[:], broken[:] = _OPERATIONS.by_relative_probability(logs)


def _add_rows(messages: Tensor, starts: Tensor, members: Tensor, *rest: Any, **_: Any) -> None:
    variables, except_rows, sums = rest[:3]
    sums[:] = cpu_kernels().sum_rows(messages, Lists(starts, members), variables, except_rows)


def _leave_each_out(messages: Tensor, starts: Tensor, members: Tensor, cavities: Tensor, *_: Any, **__: Any) -> None:
    cpu_kernels().cavities(messages, Lists(starts, members), cavities)


def _by_factor(memory: Tensor, stride: int, states: int, arity: int, columns: int) -> Tensor:
    return memory.as_strided((states, arity, columns, 1), (stride, columns, 1, 1))


def _send_along_pairs(incoming: Tensor, stored: Tensor, scratch: Tensor, *rest: Any, **_: Any) -> None:
    starts, members, values, weights, source_stride, target_stride, rows, other_rows, columns, *numbers = rest
    floor, temperature, *blend, maximize = numbers
    shape = max(rows, other_rows), 2, columns
    messages = _by_factor(incoming, source_stride, *shape), _by_factor(stored, target_stride, *shape)
    entries = Entries(floor, Lists(starts, members), values, rows)
    cpu_kernels().update_pairs(entries, weights, 0 if maximize else temperature, *messages, Blend(*blend))


def _send_to_bits(incoming: Tensor, stored: Tensor, scratch: Tensor, odd: Tensor, *rest: Any, **_: Any) -> None:
    source_stride, target_stride, arity, columns, temperature, *blend, maximize = rest
    messages = (
        _by_factor(incoming, source_stride, 2, arity, columns),
        _by_factor(stored, target_stride, 2, arity, columns),
    )
    cpu_kernels().update_parity(odd, 0 if maximize else temperature, *messages, Blend(*blend))


def _exact_minors(incoming: Tensor, upstream: Tensor, result: Tensor, *rest: Any, **constants: Any) -> None:
    normalize, power = rest[-2:]
    result[:] = cpu_kernels().minors(incoming, upstream if constants["GRADIENT"] else None, bool(normalize), power)


def _eliminate_candidates(masks: Tensor, narrowed: Tensor, batch: int, hidden: int, locked: int, **_: Any) -> None:
    if locked:
        level = "locked"
    elif hidden:
        level = "hidden"
    else:
        level = "naked"
    narrowed[:] = _OPERATIONS.eliminate(masks, level)


PROXIES: dict[str, Callable[..., None]] = {
    "eliminate_candidates": _eliminate_candidates,
    "update_factors": _update_factors,
    "add_rows": _add_rows,
    "leave_each_out": _leave_each_out,
    "send_along_pairs": _send_along_pairs,
    "send_to_bits": _send_to_bits,
    "exact_minors": _exact_minors,
    "balance_matrices": _balance_matrices,
    "differentiate_rounds": _differentiate_rounds,
    "sweep_chains": _sweep_chains,
    "best_digits": _best_digits,
    "relative_digits": _relative_digits,
}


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
    from pgm_torch.kernels.gpu.sudoku import search as kernel
    from pgm_torch.kernels.gpu.sudoku.search import MOST, Search

    samples = {name: puzzles[:: max(1, len(puzzles) // _SAMPLE)][:_SAMPLE] for name, puzzles in sets.items()}
    search = Search(torch.cat(list(samples.values())), 1, MOST, False)
    while (search.records[:, kernel.OUTCOME.value] == kernel.SEARCHING.value).any():
        search.advance()
    by_set = search.records[:, kernel.STEPS.value].split([len(sample) for sample in samples.values()])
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
