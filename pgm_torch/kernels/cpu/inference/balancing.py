"""Sinkhorn's rounds on many small matrices, with one in each SIMD lane. They stay in the cache for all their rounds.

The steps are those of the torch form. A *line* is a row or a column; side 0 has the rows, and side 1 the columns.
"""

from collections.abc import Callable, Iterator
from functools import cache
from math import exp, inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.kernels.cpu.reals import FLOAT, Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, aligned_array, vector_code
from pgm_torch.kernels.cpu.threads import in_ranges
from pgm_torch.kernels.signatures import ROUNDS_PER_POLL, Problem, Scaled, bounds_for

# A tile has a vector of each of these for each line. The backward pass has the gradients by its log scale and by the
# log of its target. A weight is a scale times the target, and the last round started from the columns' old weights.
_TARGET, _LIVE, _BY_SCALE, _BY_TARGET, _SHIFT, _SCALE, _WEIGHT, _OLD_WEIGHT, _LINE_KINDS = range(9)
# Then come these for each entry.
_LOGS, _KERNEL, _GRADIENT, _ENTRY_KINDS = range(4)
# The first vectors of a tile.
_TEMPERATURE, _ERROR, _DRIFTS, _HEAD = range(4)
# The occasions for centring. The second is a start at which all targets are 1.
_AT_START, _WITH_ONES, _AGAIN = range(3)


class _Tile:
    def __init__(self, memory: RealMemory, n: Value, m: Value) -> None:
        self.memory, self.counts = memory, (n, m)
        self.zero = memory.constant(0, memory.width)
        self.bounds = bounds_for(torch.float32 if memory.element == FLOAT else torch.float64)

    def __getitem__(self, index: Value | int) -> Reals:
        return self.memory.load(index * self.memory.width, self.memory.width)

    def __setitem__(self, index: Value | int, value: Reals) -> None:
        self.memory.store(index * self.memory.width, value)

    def line(self, kind: Value | int, side: int, number: Value) -> Value:
        n, m = self.counts
        return (n + m) * kind + n * side + number + _HEAD

    def entry(self, kind: int, side: int, own: Value, other: Value) -> Value:
        n, m = self.counts
        row, column = (other, own) if side else (own, other)
        return (n + m) * _LINE_KINDS + (n * kind + row) * m + column + _HEAD

    def entries(self) -> Iterator[tuple[Value, Value]]:
        for row in self.counts[0].times():
            for column in self.counts[1].times():
                yield row, column

    def exp(self, logs: Reals) -> Reals:
        return logs.maximum(self.bounds.least_log).minimum(self.bounds.most_log).exp()

    def log(self, values: Reals) -> Reals:
        return values.log(self.memory.element).where(values > 0, -inf)

    def shifted(self, row: Value, column: Value) -> Reals:
        logs = self[self.entry(_LOGS, 0, row, column)]
        return logs + self[self.line(_SHIFT, 0, row)] + self[self.line(_SHIFT, 1, column)]

    def line_sum(self, side: int, number: Value, kind: int) -> Reals:
        """Of the kernel, under the other side's weights. Starting above 0 keeps the CPU from denormal numbers."""
        total = Slot(self.zero.like(exp(-self.bounds.most_log)))
        for other in self.counts[1 - side].times():
            total.value += self[self.entry(_KERNEL, side, number, other)] * self[self.line(kind, 1 - side, other)]
        return total.value


@vector_code
def _centre(occasion: int, memory: RealMemory, n: Value, m: Value) -> None:
    """In the lanes that drift. At the start that is in all, and the shifts go into the logs."""
    tile = _Tile(memory, n, m)
    at_start = occasion != _AGAIN

    def log_of(values: Reals) -> Reals:
        return tile.zero.like(-0.0) if occasion == _WITH_ONES else tile.log(values)

    def move(at: Value, new: Reals) -> None:
        tile[at] = new if at_start else new.where(tile[_DRIFTS] > 0, tile[at])

    # The scales' places hold the logs under which the other side seeks its peaks.
    for column in m.times():
        old_shift = tile.zero.like(-0.0) if at_start else tile[tile.line(_SHIFT, 1, column)]
        tile[tile.line(_SCALE, 1, column)] = old_shift + log_of(tile[tile.line(_OLD_WEIGHT, 1, column)])
    for side in range(2):
        for number in tile.counts[side].times():
            peak = Slot(tile.zero.like(-inf))
            for other in tile.counts[1 - side].times():
                under = tile[tile.line(_SCALE, 1 - side, other)]
                peak.value = (tile[tile.entry(_LOGS, side, number, other)] + under).maximum(peak.value)
            tile[tile.line(_LIVE, side, number)] = peak.value
        for number in tile.counts[side].times():
            best = tile[tile.line(_LIVE, side, number)]
            shift, target = tile.zero - best.finite_or_zero(), tile[tile.line(_TARGET, side, number)]
            move(tile.line(_SHIFT, side, number), shift)
            tile[tile.line(_LIVE, side, number)] = target.where(best > -inf, 0)
            if side:
                logs = tile[tile.line(_SCALE, 1, number)] - shift
                most = tile.bounds.most_log
                weight = logs.maximum(-most).minimum(most).exp().where(logs > -most, 0)
                move(tile.line(_OLD_WEIGHT, 1, number), weight)
            else:
                tile[tile.line(_SCALE, 0, number)] = shift + log_of(target)
    for row, column in tile.entries():
        tile[tile.entry(_LOGS if at_start else _KERNEL, 0, row, column)] = tile.shifted(row, column)
    for index in (n * m).times():
        logs = tile[tile.entry(_LOGS if at_start else _KERNEL, 0, n.like(0), index)]
        tile[tile.entry(_KERNEL, 0, n.like(0), index)] = tile.exp(logs)
    if at_start:
        for number in (n + m).times():
            tile[tile.line(_SHIFT, 0, number)] = tile.zero
        for column in m.times():
            tile[tile.line(_WEIGHT, 1, column)] = tile[tile.line(_OLD_WEIGHT, 1, column)]


@vector_code
def _try_round(is_retry: int, memory: RealMemory, n: Value, m: Value) -> Value:
    """Returns the lanes that drift: those in which a live line has met the cap."""
    tile = _Tile(memory, n, m)
    cap = tile.bounds.cap
    drifts = Slot(tile.zero)
    if not is_retry:
        for column in m.times():
            tile[tile.line(_OLD_WEIGHT, 1, column)] = tile[tile.line(_WEIGHT, 1, column)]
    for side in range(2):
        # Short loops let the processor work on many lines at once.
        for number in tile.counts[side].times():
            tile[tile.line(_SCALE, side, number)] = tile.line_sum(side, number, _WEIGHT if side else _OLD_WEIGHT)
        for number in tile.counts[side].times():
            total = tile[tile.line(_SCALE, side, number)]
            bounded = total.maximum(1 / cap).minimum(cap)
            drifts.value += tile[tile.line(_LIVE, side, number)].where(bounded.differs(total), 0)
            tile[tile.line(_SCALE, side, number)] = scale = total.like(1) / bounded
            tile[tile.line(_WEIGHT, side, number)] = scale * tile[tile.line(_TARGET, side, number)]
    tile[_DRIFTS] = drifts.value
    return (drifts.value > 0).nonzero_lanes()


@step
def _run_round(tile: np.ndarray, n: int, m: int) -> bool:
    """Returns whether it had to centre again."""
    drifts = _try_round(0, tile, n, m) != 0
    if drifts:
        _centre(_AGAIN, tile, n, m)
        _try_round(1, tile, n, m)
    return drifts


def _log_plan(tile: _Tile) -> Iterator[tuple[Value, Value, Reals]]:
    """A loop over the entries. It uses up the scales."""
    for number in (tile.counts[0] + tile.counts[1]).times():
        tile[tile.line(_SCALE, 0, number)] = tile.log(tile[tile.line(_WEIGHT, 0, number)])
    for row, column in tile.entries():
        by_row, by_column = tile[tile.line(_SCALE, 0, row)], tile[tile.line(_SCALE, 1, column)]
        yield row, column, tile.shifted(row, column) + by_row + by_column


@vector_code
def _load_unit(
    tile_memory: RealMemory, n: Value, logs: RealMemory, cells: Memory, stride: Value, first: Value, count: Value
) -> None:
    tile = _Tile(tile_memory, n, n)
    for number in (n + n).times():
        tile[tile.line(_TARGET, 0, number)] = tile.zero.like(1)
    lanes = Lanes.first(logs.width, count)
    for row, column in tile.entries():
        tile[tile.entry(_LOGS, 0, row, column)] = logs.load(first + cells.at(column) + row * stride, lanes)


@vector_code
def _store_unit(
    tile_memory: RealMemory,
    n: Value,
    logs: RealMemory,
    cells: Memory,
    stride: Value,
    first: Value,
    count: Value,
) -> None:
    lanes = Lanes.first(logs.width, count)
    for row, column, value in _log_plan(_Tile(tile_memory, n, n)):
        logs.store(first + cells.at(column) + row * stride, value, lanes)


def _vectors(count: int, dtype: np.dtype) -> np.ndarray:
    return aligned_array(count * REGISTER_BYTES // dtype.itemsize, dtype).reshape(
        count, REGISTER_BYTES // dtype.itemsize
    )


def _new_tile(n: int, m: int, dtype: np.dtype) -> np.ndarray:
    return _vectors(_HEAD + _LINE_KINDS * (n + m) + _ENTRY_KINDS * n * m, dtype)


@cache
def _compile_for_units(size: int) -> Callable[..., None]:
    """With the size as a constant, the loops unroll."""

    @kernel
    def balance_in_turn(logs: np.ndarray, offsets: np.ndarray, rounds: int, tile: np.ndarray) -> None:
        _, columns, batch = logs.shape
        for first in range(0, batch, tile.shape[1]):
            for cells in offsets:
                _load_unit(tile, size, logs, cells, columns * batch, first, batch - first)
                _centre(_WITH_ONES, tile, size, size)
                for _ in range(rounds):
                    _run_round(tile, size, size)
                _store_unit(tile, size, logs, cells, columns * batch, first, batch - first)

    return balance_in_turn


def balance_columns(logs: np.ndarray, groups: np.ndarray, rounds: int) -> None:
    """In logs [N, columns, B], make each of groups [G, N] of columns in turn more doubly stochastic."""
    size = len(logs)
    _compile_for_units(size)(logs, groups * logs.shape[2], rounds, _new_tile(size, size, logs.dtype))


@vector_code
def _cool(memory: RealMemory, n: Value, m: Value) -> None:
    tile = _Tile(memory, n, m)
    for row in n.times():
        peak = Slot(tile.zero.like(-inf))
        for column in m.times():
            peak.value = tile[tile.entry(_LOGS, 0, row, column)].maximum(peak.value)
        for column in m.times():
            at = tile.entry(_LOGS, 0, row, column)
            tile[at] = (tile[at] - peak.value.finite_or_zero()) / tile[_TEMPERATURE]


@step
def _start_tile(
    weights: np.ndarray, lines: np.ndarray, first: int, stop: int, tile: np.ndarray, n: int, m: int
) -> None:
    """Lanes past the end repeat the last example."""
    logs, opening = tile[_HEAD + _LINE_KINDS * (n + m) :], tile[_HEAD + _OLD_WEIGHT * (n + m) + n :]
    targets = tile[_HEAD:]
    for lane in range(tile.shape[1]):
        example = min(first + lane, stop - 1)
        own_weights, own_lines = weights[min(example, len(weights) - 1)], lines[min(example, len(lines) - 1)]
        for entry in range(len(own_weights)):
            logs[entry, lane] = own_weights[entry]
        for number in range(n + m):
            targets[number, lane] = own_lines[number]
        for column in range(m):
            opening[column, lane] = own_lines[n + m + column]
        tile[_TEMPERATURE, lane] = own_lines[-1]
    _cool(tile, n, m)
    _centre(_AT_START, tile, n, m)


@vector_code
def _measure(memory: RealMemory, n: Value, m: Value) -> None:
    tile = _Tile(memory, n, m)
    error = tile.zero
    for side in range(2):
        gap, largest = Slot(tile.zero), Slot(tile.zero.like(1e-37))
        for number in tile.counts[side].times():
            target = tile[tile.line(_TARGET, side, number)]
            have = tile.line_sum(side, number, _WEIGHT) * tile[tile.line(_WEIGHT, side, number)]
            gap.value = (have - target).magnitude().maximum(gap.value)
            largest.value = target.maximum(largest.value)
        error = error.maximum(gap.value / largest.value)
    tile[_ERROR] = error


@vector_code
def _write_plan(memory: RealMemory, n: Value, m: Value, plan: RealMemory) -> None:
    for row, column, value in _log_plan(_Tile(memory, n, m)):
        plan.store((row * m + column) * plan.width, value)


@kernel
def _scale_range(
    weights: np.ndarray, lines: np.ndarray, n: int, m: int, tolerance: float, max_rounds: int, log_plan: np.ndarray,
    error: np.ndarray, rounds: np.ndarray, tile: np.ndarray, plan: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    for first in range(start, stop, tile.shape[1]):
        _start_tile(weights, lines, first, stop, tile, n, m)
        left = count = min(tile.shape[1], stop - first)
        done = 0
        while left:
            _run_round(tile, n, m)
            done += 1
            if done < max_rounds and (tolerance == 0 or done % ROUNDS_PER_POLL):
                continue
            _measure(tile, n, m)
            _write_plan(tile, n, m, plan)
            for lane in range(count):
                if not rounds[first + lane] and (tile[_ERROR, lane] <= tolerance or done == max_rounds):
                    error[first + lane], rounds[first + lane] = tile[_ERROR, lane], done
                    own = log_plan[first + lane]
                    for entry in range(len(own)):
                        own[entry] = plan[entry, lane]
                    left -= 1


def _in_tiles(
    run: Callable[..., None], problem: Problem, rounds: int, scratch_counts: list[int], *rest: object
) -> None:
    n, m, _ = problem.weights.shape
    weights, lines = (each.flatten(1).numpy() for each in problem.packed())

    def work(start: int, stop: int) -> None:
        scratch = (_vectors(count, lines.dtype) for count in scratch_counts)
        run(weights, lines, n, m, *rest, _new_tile(n, m, lines.dtype), *scratch, start, stop)

    in_ranges(work, problem.batch, n * m * min(rounds, 10 * ROUNDS_PER_POLL) // 16, torch.get_num_threads())


def scale(problem: Problem, tolerance: float, max_rounds: int) -> Scaled:
    (n, m, _), batch = problem.weights.shape, problem.batch
    dtype = problem.rows.numpy(force=True).dtype
    arrays = np.empty((batch, n * m), dtype), np.empty(batch, dtype), np.zeros(batch, np.int64)
    _in_tiles(_scale_range, problem, max_rounds, [n * m], float(dtype.type(tolerance)), int(max_rounds), *arrays)
    log_plan, error, rounds = map(torch.from_numpy, arrays)
    return Scaled(log_plan.view(batch, n, m).permute(1, 2, 0), error, rounds)


@vector_code
def _start_back(memory: RealMemory, n: Value, m: Value) -> None:
    tile = _Tile(memory, n, m)
    for number in (n + m).times():
        tile[tile.line(_BY_SCALE, 0, number)] = tile[tile.line(_BY_TARGET, 0, number)] = tile.zero
    for row, column in tile.entries():
        for at in (tile.line(_BY_SCALE, 0, row), tile.line(_BY_SCALE, 1, column)):
            tile[at] += tile[tile.entry(_GRADIENT, 0, row, column)]


@vector_code
def _copy_lines(keeps: int, memory: RealMemory, n: Value, m: Value, history: RealMemory, done: Value) -> None:
    """What a round has used and made goes into the history, or comes back from there."""
    tile, past = _Tile(memory, n, m), _Tile(history, n, m)
    for index in ((n + m) * (_LINE_KINDS - _SHIFT)).times():
        own, kept = tile.line(_SHIFT, 0, index), done * (n + m) * (_LINE_KINDS - _SHIFT) + index
        if keeps:
            past[kept] = tile[own]
        else:
            tile[own] = past[kept]


@vector_code
def _restore_kernel(memory: RealMemory, n: Value, m: Value) -> None:
    """Entries that were raised to the least size count as 0."""
    tile = _Tile(memory, n, m)
    for row, column in tile.entries():
        logs = tile.shifted(row, column)
        tile[tile.entry(_KERNEL, 0, row, column)] = tile.exp(logs).where(logs > tile.bounds.least_log, 0)


@vector_code
def _take_back_round(memory: RealMemory, n: Value, m: Value) -> None:
    tile = _Tile(memory, n, m)
    for side in (1, 0):
        for number in tile.counts[side].times():
            upstream = tile[tile.line(_BY_SCALE, side, number)]
            tile[tile.line(_BY_SCALE, side, number)] = tile.zero
            tile[tile.line(_BY_TARGET, side, number)] += upstream
            scaled = upstream * tile[tile.line(_SCALE, side, number)]
            for other in tile.counts[1 - side].times():
                weight = tile[tile.line(_WEIGHT if side else _OLD_WEIGHT, 1 - side, other)]
                part = tile[tile.entry(_KERNEL, side, number, other)] * weight * scaled
                tile[tile.entry(_GRADIENT, side, number, other)] -= part
                tile[tile.line(_BY_SCALE, 1 - side, other)] -= part


@kernel
def _differentiate_range(
    weights: np.ndarray, lines: np.ndarray, n: int, m: int, rounds: int, gradients: np.ndarray, by_targets: np.ndarray,
    tile: np.ndarray, history: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    entries, on_lines = tile[len(tile) - n * m :], tile[_HEAD + _BY_TARGET * (n + m) :]
    has_moved = np.empty(rounds, np.bool_)
    for first in range(start, stop, tile.shape[1]):
        _start_tile(weights, lines, first, stop, tile, n, m)
        for done in range(rounds):
            has_moved[done] = _run_round(tile, n, m)
            _copy_lines(1, tile, n, m, history, done)
        count = min(tile.shape[1], stop - first)
        for lane in range(tile.shape[1]):
            own = gradients[min(first + lane, stop - 1)]
            for entry in range(len(entries)):
                entries[entry, lane] = own[entry]
        _start_back(tile, n, m)
        for done in range(rounds - 1, -1, -1):
            _copy_lines(0, tile, n, m, history, done)
            if done == rounds - 1 or has_moved[done + 1]:
                _restore_kernel(tile, n, m)
            _take_back_round(tile, n, m)
        for lane in range(count):
            for entry in range(len(entries)):
                gradients[first + lane, entry] = entries[entry, lane]
            for number in range(n + m):
                by_targets[first + lane, number] = on_lines[number, lane]


def gradients(problem: Problem, rounds: int, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    n, m, batch = upstream.shape
    by_weights = upstream.permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
    by_targets = upstream.new_empty(batch, n + m)
    arrays = by_weights.flatten(1).numpy(), by_targets.numpy()
    _in_tiles(_differentiate_range, problem, rounds, [rounds * (n + m) * (_LINE_KINDS - _SHIFT)], int(rounds), *arrays)
    return by_weights.permute(1, 2, 0), by_targets.T[:n, None], by_targets.T[None, n:]
