"""Sinkhorn balancing of many 9x9 matrices of logs, step for step as in the torch form.

Races: a program takes some elements of the batch through all the matrices in turn. A matrix may share entries with the
one before it, which other threads have stored, so a barrier stands between them. Each is loaded whole before it is
stored.
"""

from math import ceil, log

import torch
import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.inference.logs import finite_or_zero
from pgm_torch.kernels.gpu.runtime import kernel, lanes_for, launch, step

_TINY = torch.finfo(torch.float32).tiny
_FLOOR = tl.constexpr(log(_TINY) / 2)
_CAP = tl.constexpr(_TINY**-0.125)
_INFINITY = tl.constexpr(float("inf"))


@step
def _normalize_logs(logs: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    shifted = logs - finite_or_zero(tl.max(logs, axis, keep_dims=True))
    return shifted - tl.log(tl.maximum(tl.sum(tl.exp(shifted), axis, keep_dims=True), 1.0))


@step
def _scale(plan: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    return tl.minimum(tl.maximum(1 / tl.sum(plan, axis, keep_dims=True), 1 / _CAP), _CAP)


@step
def _balance_logs(logs: tl.tensor, wanted: tl.tensor, rounds: tl.tensor, LANES: tl.constexpr) -> tl.tensor:
    logs = _normalize_logs(_normalize_logs(logs, 1), 0)
    plan = tl.where(wanted, tl.exp(tl.maximum(logs, _FLOOR)), 0.0)
    by_row = tl.full((16, 1, LANES), 1.0, tl.float32)
    by_column = tl.full((1, 16, LANES), 1.0, tl.float32)
    while rounds > 1:
        by_row = _scale(plan * by_column, 1)
        by_column = _scale(plan * by_row, 0)
        rounds -= 1
    return logs + tl.log(by_row) + tl.log(by_column)


@kernel
def balance_matrices(
    log_values: tl.tensor, groups: tl.tensor, columns: int, batch: int, count: int, rounds: int, LANES: tl.constexpr
) -> None:
    row = tl.arange(0, 16)[:, None, None]
    column = tl.arange(0, 16)[None, :, None]
    element = tl.program_id(0) * LANES + tl.arange(0, LANES)[None, None, :]
    wanted = (row < 9) & (column < 9) & (element < batch)
    group = 0
    while group < count:
        member = tl.load(groups + group * 9 + column, column < 9, 0)
        entries = log_values + (row * columns + member) * batch + element
        tl.store(entries, _balance_logs(tl.load(entries, wanted, -_INFINITY), wanted, rounds, LANES), wanted)
        tl.debug_barrier()
        group += 1


def balance_columns(logs: Tensor, groups: Tensor, rounds: int) -> None:
    """In float32 logs [9, columns, B], make each of groups [G, 9] in turn more doubly stochastic."""
    _, columns, batch = logs.shape
    lanes = lanes_for(batch, 8, 1 << 12)
    # Several threads compute each sum and store it to one word. With fused multiply-adds, their last bits would differ.
    constants = {"LANES": lanes, "enable_fp_fusion": False}
    launch(balance_matrices, ceil(batch / lanes), logs, groups, columns, batch, len(groups), rounds, **constants)
