"""Adding up each variable's messages [S, R, B], which are floats or doubles. Nothing is ever subtracted.

A large batch fills the SIMD lanes, and a small one goes element by element.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from pgm_torch.kernels.cpu.reals import Lanes, RealMemory, Slot
from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, vector_code
from pgm_torch.kernels.cpu.threads import in_ranges
from pgm_torch.kernels.messages import Lists

_FEWEST_FOR_VECTORS = 2


@vector_code
def _add_rows(
    is_vector: int, messages: RealMemory, at: Value, batch: Value, members: Memory, first: Value, stop: Value,
    skipped: Value, sums: RealMemory, target: Value, left: Value,
) -> None:  # fmt: skip
    width = messages.width if is_vector else 1
    lanes = Lanes.first(width, left) if is_vector else None
    total = Slot(messages.constant(0, width))
    for position in (stop - first).times():
        row = members.at(first + position)
        total.value += messages.load(at + row * batch, lanes or 1).where(~row.equals(skipped), 0)
    sums.store(target, total.value, lanes)


@kernel
def _sum_rows(
    messages: np.ndarray, starts: np.ndarray, members: np.ndarray, variables: np.ndarray, except_rows: np.ndarray,
    sums: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    states, rows, batch = messages.shape
    for state in range(states):
        for index in range(start, stop):
            first, last = starts[variables[index]], starts[variables[index] + 1]
            at, target = state * rows * batch, (state * len(variables) + index) * batch
            if batch < _FEWEST_FOR_VECTORS:
                _add_rows(0, messages, at, batch, members, first, last, except_rows[index], sums, target, 1)
                continue
            for lane in range(0, batch, REGISTER_BYTES // messages.itemsize):
                skipped, left = except_rows[index], batch - lane
                _add_rows(1, messages, at + lane, batch, members, first, last, skipped, sums, target + lane, left)


def sum_rows(messages: Tensor, lists: Lists, variables: Tensor, except_rows: Tensor) -> Tensor:
    source = np.ascontiguousarray(messages.numpy(force=True))
    states, _, batch = source.shape
    sums = np.empty((states, len(variables), batch), source.dtype)
    tables = [table.numpy() for table in (*lists, variables, except_rows)]
    if batch:
        in_ranges(partial(_sum_rows, source, *tables, sums), len(variables), states * batch, torch.get_num_threads())
    return torch.from_numpy(sums)


@vector_code
def _leave_each_out(
    is_vector: int, messages: RealMemory, at: Value, batch: Value, members: Memory, first: Value, stop: Value,
    cavities: RealMemory, target: Value, left: Value,
) -> None:  # fmt: skip
    """Each edge gets the sum of the rows before it, and then that of those after it. The first row is the evidence."""
    width = messages.width if is_vector else 1
    lanes = Lanes.first(width, left) if is_vector else None
    total = Slot(messages.load(at + members.at(first) * batch, lanes or 1))
    for position in (stop - first - 1).times():
        offset = members.at(first + position + 1) * batch
        cavities.store(target + offset, total.value, lanes)
        total.value += messages.load(at + offset, lanes or 1)
    total.value = messages.constant(0, width)
    for position in (stop - first - 1).times():
        offset = members.at(stop - position - 1) * batch
        cavities.store(target + offset, cavities.load(target + offset, lanes or 1) + total.value, lanes)
        total.value += messages.load(at + offset, lanes or 1)


@kernel
def _all_cavities(
    messages: np.ndarray, starts: np.ndarray, members: np.ndarray, cavities: np.ndarray, start: int, stop: int
) -> None:
    states, rows, batch = messages.shape
    for state in range(states):
        at = state * rows * batch
        target = (state * cavities.shape[1] - (len(starts) - 1)) * batch  # The edges' rows follow the variables'.
        for variable in range(start, stop):
            first, last = starts[variable], starts[variable + 1]
            if batch < _FEWEST_FOR_VECTORS:
                _leave_each_out(0, messages, at, batch, members, first, last, cavities, target, 1)
                continue
            for lane in range(0, batch, REGISTER_BYTES // messages.itemsize):
                _leave_each_out(
                    1, messages, at + lane, batch, members, first, last, cavities, target + lane, batch - lane
                )


def cavities(messages: Tensor, lists: Lists) -> Tensor:
    source = np.ascontiguousarray(messages.numpy(force=True))
    states, rows, batch = source.shape
    variable_count = len(lists.starts) - 1
    result = np.empty((states, rows - variable_count - 1, batch), source.dtype)
    work = partial(_all_cavities, source, lists.starts.numpy(), lists.members.numpy(), result)
    if batch:
        in_ranges(work, variable_count, states * batch, torch.get_num_threads())
    return torch.from_numpy(result)
