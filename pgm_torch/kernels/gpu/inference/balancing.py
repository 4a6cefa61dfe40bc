"""Sinkhorn's rounds on many matrices of up to 16x16, which stay in registers. All is in logs.

Races: a program takes some examples through all their groups of columns in turn. A group may share entries with the one
before it, which other threads have stored, so a barrier stands between them. Each is loaded whole before it is stored.
The backward pass has a history of its own for each program, and a barrier between writing and reading it.
"""

from functools import lru_cache
from math import ceil

import torch
import triton.language as tl
from torch import Tensor

from pgm_torch.kernels import signatures
from pgm_torch.kernels.gpu.inference.logs import INFINITY, finite_or_zero
from pgm_torch.kernels.gpu.runtime import kernel, lanes_for, launch, most_programs, step
from pgm_torch.kernels.signatures import Problem, Scaled

_SIDE = tl.constexpr(signatures.MOST_LINES_ON_A_GPU)
_ROUNDS_PER_POLL = tl.constexpr(signatures.ROUNDS_PER_POLL)
_TINY = tl.constexpr(torch.finfo(torch.float32).tiny)
_MOST_LOG = tl.constexpr(signatures.bounds_for(torch.float32).most_log)
_LANES = 8
_MOST_HISTORY = 1 << 26
# Several threads compute each sum and store it to one word. With fused multiply-adds, their last bits would differ.
_OPTIONS = {"enable_fp_fusion": False, "maxnreg": 255}


@step
def _sums(logs: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.exp(tl.minimum(logs, _MOST_LOG)), axis, keep_dims=True)


@step
def _log_sums(logs: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """For logs of moderate size. A line that is empty gets 0."""
    sums = _sums(logs, axis)
    return tl.where(sums > _TINY, tl.log(sums), 0.0)


@step
def _peaks(logs: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    return finite_or_zero(tl.max(logs, axis, keep_dims=True))


@step
def _load_targets(lines: tl.tensor, exists: tl.tensor, n: tl.tensor, m: tl.tensor) -> tl.tuple:
    """The logs of the rows' and the columns' targets, those of the opening, and the temperature."""
    row, column = tl.arange(0, _SIDE)[:, None, None], tl.arange(0, _SIDE)[None, :, None]
    rows = tl.load(lines + row, exists & (row < n), 0.0)
    columns = tl.load(lines + n + column, exists & (column < m), 0.0)
    opening = tl.load(lines + n + m + column, exists & (column < m), 0.0)
    return tl.log(rows), tl.log(columns), tl.log(opening), tl.load(lines + n + 2 * m, exists, 1.0)


@step
def _first_round(logs: tl.tensor, rows: tl.tensor, opening: tl.tensor, temperature: tl.tensor) -> tl.tuple:
    """The logs after each of its halves. These leave out the targets."""
    logs = (logs - _peaks(logs + opening, 1)) / temperature
    halfway = logs - _log_sums(logs + opening, 1)
    logs = halfway - _peaks(halfway + rows, 0)
    return halfway, logs - _log_sums(logs + rows, 0)


@step
def _largest_gap(plan: tl.tensor, targets: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    gaps = tl.max(tl.abs(_sums(plan, axis) - tl.exp(targets)), 1 - axis, keep_dims=True)
    return gaps / tl.maximum(tl.exp(tl.max(targets, 1 - axis, keep_dims=True)), _TINY)


@kernel
def balance_matrices(
    source: tl.tensor, target: tl.tensor, groups: tl.tensor, lines: tl.tensor, errors: tl.tensor, spent: tl.tensor,
    n: int, m: int, row_stride: int, column_stride: int, source_stride: int, target_stride: int, lines_stride: int,
    batch: int, group_count: int, tolerance: float, max_rounds: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """With a tolerance below 0, no error is measured."""
    row, column = tl.arange(0, _SIDE)[:, None, None], tl.arange(0, _SIDE)[None, :, None]
    example = tl.program_id(0) * LANES + tl.arange(0, LANES)[None, None, :]
    wanted = (row < n) & (column < m)
    rows, columns, opening, temperature = _load_targets(lines + example * lines_stride, example < batch, n, m)
    group = 0
    while group < group_count:
        at = row * row_stride + tl.load(groups + group * m + column, column < m, 0) * column_stride
        is_running = example < batch
        logs = tl.load(source + at + example * source_stride, wanted & is_running, -INFINITY)
        _, logs = _first_round(logs, rows, opening, temperature)
        done = 1
        last = max_rounds + 0
        while done <= last:
            if (done == last) | ((tolerance > 0) & (done % _ROUNDS_PER_POLL == 0)):
                plan = logs + rows + columns
                stops = is_running
                if tolerance >= 0:
                    error = tl.maximum(_largest_gap(plan, rows, 1), _largest_gap(plan, columns, 0))
                    stops = is_running & ((error <= tolerance) | (done == last))
                    tl.store(errors + example, error, stops)
                    tl.store(spent + example, done + 0 * example, stops)
                    is_running = is_running & ~stops
                    last = tl.where(tl.max(is_running.to(tl.int32)) > 0, last, 0)
                tl.store(target + at + example * target_stride, plan, wanted & stops)
            if done < last:
                logs -= _log_sums(logs + columns, 1)
                logs -= _log_sums(logs + rows, 0)
            done += 1
        tl.debug_barrier()
        group += 1


@step
def _take_back(gradient: tl.tensor, logs: tl.tensor, upstream: tl.tensor, axis: tl.constexpr) -> tl.tuple:
    """Through half a round, whose shares have these logs: the gradient by the entries, and by the other side."""
    parts = tl.exp(tl.minimum(logs, 0.0)) * upstream
    return gradient - parts, -tl.sum(parts, 1 - axis, keep_dims=True)


@kernel
def differentiate_rounds(
    source: tl.tensor, gradients: tl.tensor, by_targets: tl.tensor, lines: tl.tensor, history: tl.tensor, n: int,
    m: int, source_stride: int, lines_stride: int, batch: int, rounds: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    row, column = tl.arange(0, _SIDE)[:, None, None], tl.arange(0, _SIDE)[None, :, None]
    lane = tl.arange(0, LANES)[None, None, :]
    own = history + tl.program_id(0) * rounds * 2 * _SIDE * LANES + lane
    first = tl.program_id(0) * LANES
    while first < batch:
        example = first + lane
        wanted = (row < n) & (column < m) & (example < batch)
        rows, columns, opening, temperature = _load_targets(lines + example * lines_stride, example < batch, n, m)
        weights = tl.load(source + example * source_stride + row * m + column, wanted, -INFINITY)
        halfway, logs = _first_round(weights, rows, opening, temperature)
        done = 1
        while done < rounds:
            row_shift = _log_sums(logs + columns, 1)
            column_shift = _log_sums(logs - row_shift + rows, 0)
            logs = logs - row_shift - column_shift
            tl.store(own + (2 * done * _SIDE + row) * LANES, row_shift)
            tl.store(own + ((2 * done + 1) * _SIDE + column) * LANES, column_shift)
            done += 1
        tl.debug_barrier()
        entries = gradients + (example * n + row) * m + column
        gradient = tl.load(entries, wanted, 0.0)
        on_rows, on_columns = tl.sum(gradient, 1, keep_dims=True), tl.sum(gradient, 0, keep_dims=True)
        by_rows, by_columns = tl.zeros_like(on_rows), tl.zeros_like(on_columns)
        while done > 0:
            done -= 1
            by_columns += on_columns
            gradient, more = _take_back(gradient, logs + rows, on_columns, 0)
            by_rows += on_rows + more
            logs += tl.load(own + ((2 * done + 1) * _SIDE + column) * LANES, done > 0, 0.0)
            shares = tl.where(done > 0, logs + columns, halfway + opening)
            gradient, on_columns = _take_back(gradient, shares, on_rows + more, 1)
            logs += tl.load(own + (2 * done * _SIDE + row) * LANES, done > 0, 0.0)
            on_rows = tl.zeros_like(on_rows)
        tl.store(entries, gradient, wanted)
        tl.store(by_targets + example * (n + m) + row, by_rows, (row < n) & (example < batch))
        tl.store(by_targets + example * (n + m) + n + column, by_columns, (column < m) & (example < batch))
        tl.debug_barrier()
        first += tl.num_programs(0) * LANES


def _launch_rounds(batch: int, *arguments: object) -> None:
    lanes = lanes_for(batch, _LANES, 1 << 12)
    launch(balance_matrices, ceil(batch / lanes), *arguments, LANES=lanes, **_OPTIONS)


@lru_cache(16)
def _ones(count: int, device: torch.device) -> Tensor:
    """Kept, since making them would double the launches of a sudoku's round."""
    return torch.ones(count, dtype=torch.float32, device=device)


def balance_columns(logs: Tensor, groups: Tensor, rounds: int) -> None:
    """In logs [N, columns, B], make each of groups [G, N] of columns in turn more doubly stochastic."""
    size, columns, batch = logs.shape
    ones = _ones(3 * size + 1, logs.device)
    strides = columns * batch, batch, 1, 1, 0
    _launch_rounds(
        batch, logs, logs, groups, ones, ones, groups, size, size, *strides, batch, len(groups), -1.0, rounds
    )


def _example_stride(packed: Tensor) -> int:
    return packed[0].numel() if len(packed) > 1 else 0


def scale(problem: Problem, tolerance: float, max_rounds: int) -> Scaled:
    (n, m, _), batch = problem.weights.shape, problem.batch
    weights, lines = problem.packed()
    log_plan, error = weights.new_empty(batch, n, m), weights.new_empty(batch)
    rounds = torch.empty_like(error, dtype=torch.long)
    tensors = weights, log_plan, torch.arange(m, device=weights.device), lines, error, rounds
    strides = m, 1, _example_stride(weights), n * m, _example_stride(lines)
    _launch_rounds(batch, *tensors, n, m, *strides, batch, 1, float(tolerance), min(int(max_rounds), 1 << 30))
    return Scaled(log_plan.permute(1, 2, 0), error, rounds)


def gradients(problem: Problem, rounds: int, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    n, m, batch = upstream.shape
    weights, lines = problem.packed()
    by_weights = upstream.permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
    by_targets = upstream.new_empty(batch, n + m)
    lanes = lanes_for(batch, _LANES // 2, 1 << 8)
    history = rounds * 2 * _SIDE.value * lanes
    programs = min(
        ceil(batch / lanes), most_programs(differentiate_rounds, weights.device), 1 + _MOST_HISTORY // history
    )
    tensors = weights, by_weights, by_targets, lines, weights.new_empty(programs * history)
    sizes = n, m, _example_stride(weights), _example_stride(lines), batch, int(rounds)
    launch(differentiate_rounds, programs, *tensors, *sizes, LANES=lanes, **_OPTIONS)
    return by_weights.permute(1, 2, 0), by_targets.T[:n, None], by_targets.T[None, n:]
