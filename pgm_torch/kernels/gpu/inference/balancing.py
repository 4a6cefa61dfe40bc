"""Sinkhorn balancing of many 9x9 matrices of logs, step for step as in the torch form.

Races: the matrices of a launch share no entry, and each is loaded whole before it is stored.
"""

from math import ceil, log

import torch
import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.inference.permanents import finite_or_zero
from pgm_torch.kernels.gpu.runtime import kernel, lanes_for, launch, step

_TINY = torch.finfo(torch.float32).tiny
_FLOOR, _CAP, _INFINITY = tl.constexpr(log(_TINY) / 2), tl.constexpr(_TINY**-0.125), tl.constexpr(float("inf"))


@step
def _normalized(logs: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    shifted = logs - finite_or_zero(tl.max(logs, axis, keep_dims=True))
    return shifted - tl.log(tl.maximum(tl.sum(tl.exp(shifted), axis, keep_dims=True), 1.0))


@step
def _scale(plan: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    return tl.minimum(tl.maximum(1 / tl.sum(plan, axis, keep_dims=True), 1 / _CAP), _CAP)


@kernel
def balance_matrices(
    log_values: tl.tensor, groups: tl.tensor, columns: int, batch: int, count: int, rounds: int, LANES: tl.constexpr
) -> None:
    row, column = tl.arange(0, 16)[:, None, None], tl.arange(0, 16)[None, :, None]
    matrix = tl.program_id(0) * LANES + tl.arange(0, LANES)[None, None, :]
    is_column = (column < 9) & (matrix < count * batch)
    member = tl.load(groups + matrix // batch * 9 + column, is_column, 0)
    entries = log_values + (row * columns + member) * batch + matrix % batch
    wanted = is_column & (row < 9)
    logs = _normalized(_normalized(tl.load(entries, wanted, -_INFINITY), 1), 0)
    plan = tl.where(wanted, tl.exp(tl.maximum(logs, _FLOOR)), 0.0)
    by_row, by_column = tl.full((16, 1, LANES), 1.0, tl.float32), tl.full((1, 16, LANES), 1.0, tl.float32)
    while rounds > 1:
        by_row = _scale(plan * by_column, 1)
        by_column = _scale(plan * by_row, 0)
        rounds -= 1
    tl.store(entries, logs + tl.log(by_row) + tl.log(by_column), wanted)


def balance_columns(logs: Tensor, groups: Tensor, rounds: int) -> None:
    """In float32 logs [9, columns, B], make each of groups [G, 9] more doubly stochastic. They share no column."""
    _, columns, batch = logs.shape
    lanes = lanes_for(len(groups) * batch, 8, 1 << 12)
    programs = ceil(len(groups) * batch / lanes)
    launch(balance_matrices, programs, logs, groups, columns, batch, len(groups), rounds, LANES=lanes)
