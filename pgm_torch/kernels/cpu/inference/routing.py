"""Adding up each variable's messages [S, R, B], which are floats or doubles, and storing a new one.

The examples fill the SIMD lanes. So do the variables of a *run*, in which each one's rows follow those of the one
before, as along a line of a grid.
"""

from collections.abc import Iterator
from functools import partial
from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.kernels.cpu.reals import Lanes, RealMemory, Reals, Slot
from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import Memory, Value, vector_code
from pgm_torch.kernels.cpu.threads import in_ranges
from pgm_torch.kernels.signatures import Blend, Lists


def pack_settings(temperature: float, blend: Blend, dtype: np.dtype, *others: float) -> np.ndarray:
    """For `Settings`."""
    limits = np.finfo(dtype)
    temperature = min(max(temperature, float(limits.tiny)), 1 / float(limits.tiny))
    return np.array([temperature, 1 / temperature, *blend, float(limits.max) ** 0.5, *others], dtype)


class Settings:
    """Each is in all lanes of a vector."""

    def __init__(self, packed: RealMemory, other_count: int = 0) -> None:
        named_count = 6
        numbers = [packed.spread(index, packed.width) for index in range(named_count + other_count)]
        self.temperature, self.coldness, self._damping, self._weight, shifts, self._bound = numbers[:named_count]
        self.shifts = shifts > 0
        self.others = numbers[named_count:]

    def blended(self, old: Reals, new: Reals) -> Reals:
        """Finite logs are bounded as by `keep_finite`."""
        logs = (old * self._damping).where(self._damping > 0, 0) + new * self._weight
        bounded = logs.maximum(self._bound * -1).minimum(self._bound)
        return bounded.where((logs.like(inf) > logs.magnitude()) & self.shifts, logs)

    def store(self, stored: RealMemory, at: Value, new: Reals, lanes: Lanes) -> None:
        stored.store(at, self.blended(stored.load(at, lanes), new), lanes)


def sum_of_rows(
    messages: RealMemory, at: Value, batch: Value, members: Memory, first: Value, stop: Value, skipped: Value,
    lanes: Lanes | int,
) -> Reals:  # fmt: skip
    """Of the rows from `members[first]` to before `members[stop]`, but for the row `skipped`."""
    total = Slot(messages.constant(0, lanes if isinstance(lanes, int) else lanes.width))
    for position in (stop - first).times():
        row = members.at(first + position)
        total.value += messages.load(at + row * batch, lanes).where(~row.equals(skipped), 0)
    return total.value


def _each_vector(memory: RealMemory, count: Value) -> Iterator[tuple[Value, Lanes | None]]:
    """The offset and the lanes of each vector that so many elements fill. A lone element needs no mask."""
    with count.equals(1).unless_zero():
        yield count.like(0), None
    with (count - 1).unless_zero():
        for vector in ((count + (memory.width - 1)) // memory.width).times():
            yield vector * memory.width, Lanes.first(memory.width, count - vector * memory.width)


@vector_code
def _add_rows(
    messages: RealMemory, at: Value, batch: Value, members: Memory, first: Value, stop: Value, skipped: Value,
    sums: RealMemory, target: Value, count: Value,
) -> None:  # fmt: skip
    for lane, lanes in _each_vector(messages, count):
        total = sum_of_rows(messages, at + lane, batch, members, first, stop, skipped, lanes or 1)
        sums.store(target + lane, total, lanes)


@vector_code
def leave_each_out(
    messages: RealMemory, at: Value, batch: Value, members: Memory, first: Value, stop: Value, cavities: RealMemory,
    target: Value, count: Value,
) -> None:  # fmt: skip
    """Each edge gets the sum of the rows before it, and then that of those after it. The first row is the evidence."""
    for lane, lanes in _each_vector(messages, count):
        total = Slot(messages.load(at + lane + members.at(first) * batch, lanes or 1))
        for position in (stop - first - 1).times():
            offset = lane + members.at(first + position + 1) * batch
            cavities.store(target + offset, total.value, lanes)
            total.value += messages.load(at + offset, lanes or 1)
        total.value = total.value.like(0)
        for position in (stop - first - 1).times():
            offset = lane + members.at(stop - position - 1) * batch
            cavities.store(target + offset, cavities.load(target + offset, lanes or 1) + total.value, lanes)
            total.value += messages.load(at + offset, lanes or 1)


@step
def _follows(starts: np.ndarray, members: np.ndarray, variable: int, before: int) -> bool:
    degree = starts[variable + 1] - starts[variable]
    follows = degree == starts[before + 1] - starts[before]
    for position in range(degree if follows else 0):
        follows &= members[starts[variable] + position] == members[starts[before] + position] + 1
    return follows


@kernel
def _sum_rows(
    messages: np.ndarray, starts: np.ndarray, members: np.ndarray, variables: np.ndarray, except_rows: np.ndarray,
    sums: np.ndarray, runs: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    states, rows, batch = messages.shape
    runs[stop - 1] = 1
    for index in range(stop - 2, start - 1, -1):
        skips_alike = except_rows[index] < 0 or except_rows[index + 1] == except_rows[index] + 1
        goes_on = skips_alike and _follows(starts, members, variables[index + 1], variables[index])
        runs[index] = 1 + runs[index + 1] if goes_on else 1
    for state in range(states):
        index = start
        while index < stop:
            first, last = starts[variables[index]], starts[variables[index] + 1]
            at, target = state * rows * batch, (state * len(variables) + index) * batch
            _add_rows(messages, at, batch, members, first, last, except_rows[index], sums, target, runs[index] * batch)
            index += runs[index]


def sum_rows(messages: Tensor, lists: Lists, variables: Tensor, except_rows: Tensor) -> Tensor:
    source = np.ascontiguousarray(messages.numpy(force=True))
    states, _, batch = source.shape
    count = len(variables)
    sums = np.empty((states, count, batch), source.dtype)
    tables = [table.numpy() for table in (*lists, variables, except_rows)]
    work = partial(_sum_rows, source, *tables, sums, np.empty(count, np.int64))
    in_ranges(work, count if batch else 0, states * batch, torch.get_num_threads())
    return torch.from_numpy(sums)


@kernel
def _all_cavities(
    messages: np.ndarray, starts: np.ndarray, members: np.ndarray, cavities: np.ndarray, runs: np.ndarray, start: int,
    stop: int,
) -> None:  # fmt: skip
    states, rows, batch = messages.shape
    runs[stop - 1] = 1
    for variable in range(stop - 2, start - 1, -1):
        runs[variable] = 1 + runs[variable + 1] if _follows(starts, members, variable + 1, variable) else 1
    for state in range(states):
        at = state * rows * batch
        target = (state * cavities.shape[1] - len(runs)) * batch  # The edges' rows follow the variables'.
        variable = start
        while variable < stop:
            first, last = starts[variable], starts[variable + 1]
            leave_each_out(messages, at, batch, members, first, last, cavities, target, runs[variable] * batch)
            variable += runs[variable]


def cavities(messages: Tensor, lists: Lists, result: Tensor) -> None:
    source = np.ascontiguousarray(messages.numpy(force=True))
    states, _, batch = source.shape
    count = len(lists.starts) - 1
    tables = (table.numpy() for table in lists)
    work = partial(_all_cavities, source, *tables, result.numpy(), np.empty(count, np.int64))
    in_ranges(work, count if batch else 0, states * batch, torch.get_num_threads())
