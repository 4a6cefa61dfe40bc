"""Sinkhorn scaling: the rows and columns of matrices are rescaled in turn to given sums."""

from dataclasses import dataclass
from math import inf
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer, check_number
from pgm_torch.common.precision import at_full_precision
from pgm_torch.common.tensors import as_float, check_log_weights
from pgm_torch.inference.logspace import SUM_PRODUCT, exp_of_small, finite_or_zero, safe_log, shift_to_peak
from pgm_torch.inference.retirement import Retirement, select

ROUNDS_PER_POLL = 10
# Matrices with more entries than this are multiplied one by one; smaller ones, across the batch.
_LARGE = 1024


@dataclass(frozen=True)
class Plan:
    log_plan: Tensor
    """[..., n, m]: the log of the scaled matrix."""
    converged: Tensor
    """bool [...]: every row and column sum is within the tolerance. Never true of an infeasible matrix."""
    error: Tensor
    """[...]: the largest gap between a row or column sum and its target, relative to the largest target."""
    rounds: Tensor
    """long [...]."""


def _sums(plan: Tensor, scale: Tensor, dim: int) -> Tensor:
    """Sums along `dim` of plan [n, m, B], with `scale` applied along `dim`."""
    if plan.shape[0] * plan.shape[1] <= _LARGE:
        return (plan * scale).sum(dim, keepdim=True)
    matrices = plan.permute(2, dim, 1 - dim)
    return torch.bmm(scale.permute(2, 1 - dim, dim).contiguous(), matrices).permute(1 + dim, 2 - dim, 0)


def balance(log_plan: Tensor, rows: Tensor, columns: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """A few rounds on log_plan [n, m, B], toward sums rows [n, 1, B] and columns [1, m, B].

    The first round is in the log domain, and brings every row and column to a moderate size. The rest
    can then be plain products, whose scales are folded back into the logs.
    Returns the new log_plan, and the log scale that the columns got: [1, m, B].
    """
    log_plan = log_plan + (safe_log(rows) - finite_or_zero(SUM_PRODUCT.sum(log_plan, 1, keepdim=True)))
    shift = safe_log(columns) - finite_or_zero(SUM_PRODUCT.sum(log_plan, 0, keepdim=True))
    log_plan = log_plan + shift
    if rounds == 1:
        return log_plan, shift
    plan, column_scale = exp_of_small(log_plan), torch.ones_like(shift)
    # A scale is capped so that the entries which `exp_of_small` raised stay negligible.
    cap = torch.finfo(plan.dtype).tiny ** -0.125
    for _ in range(rounds - 1):
        row_scale = (rows / _sums(plan, column_scale, 1)).clamp(1 / cap, cap)
        column_scale = (columns / _sums(plan, row_scale, 0)).clamp(1 / cap, cap)
    return log_plan + row_scale.log() + column_scale.log(), shift + column_scale.log()


def _error(log_plan: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    plan = exp_of_small(log_plan.detach())
    gaps = (
        (plan.sum(dim, keepdim=True) - target).abs().amax((0, 1)) / target.amax((0, 1)).clamp(min=1e-12)
        for dim, target in ((1, rows.detach()), (0, columns.detach()))
    )
    return torch.maximum(*gaps)


def _marginal(given: Any, name: str, weights: Tensor, length: int) -> Tensor | None:
    if given is None:
        return None
    marginal = as_float(given, name, like=weights)
    wanted = (*weights.shape[:-2], length)
    fits = 0 < marginal.ndim <= len(wanted) and all(a in (1, b) for a, b in zip(marginal.shape[::-1], wanted[::-1]))
    if not fits or marginal.shape[-1] != length:
        raise InputError(f"{name} must have shape {list(wanted)} or [{length}]; got {list(marginal.shape)}")
    if not (marginal.isfinite() & (marginal >= 0)).all():
        raise InputError(f"{name} must be finite and not negative; got a smallest value of {marginal.min().item()}")
    return marginal.expand(wanted).reshape(-1, length).T


@at_full_precision
def sinkhorn(
    log_weights: Any,
    row_marginals: Any = None,
    column_marginals: Any = None,
    *,
    temperature: float = 1.0,
    tolerance: float | None = None,
    max_rounds: int = 1000,
    device: Device = None,
) -> Plan:
    """Scale each matrix exp(log_weights / temperature) [..., n, m] to the given row and column sums.

    The marginals, [..., n] and [..., m], are not logs. One that is left out shares the other's total
    evenly; with neither, each row sums to 1. `tolerance` defaults to 1e-5, or 1e-9 in float64, and 0
    runs all `max_rounds`.
    """
    weights = as_float(log_weights, "log_weights", device)
    if weights.ndim < 2 or 0 in weights.shape[-2:]:
        raise InputError(f"log_weights must have shape [..., n, m]; got {list(weights.shape)}")
    check_log_weights(weights, "log_weights")
    check_number("temperature", temperature, 1e-300, 1e300)
    check_integer("max_rounds", max_rounds, 1)
    tolerance = (1e-9 if weights.dtype == torch.float64 else 1e-5) if tolerance is None else tolerance
    check_number("tolerance", tolerance)

    *batch, n, m = weights.shape
    log_plan = weights.reshape(-1, n, m).permute(1, 2, 0)
    log_plan = log_plan.contiguous() if n * m <= _LARGE else log_plan
    if temperature != 1:
        log_plan = shift_to_peak(shift_to_peak(log_plan, 1), 0) / max(temperature, torch.finfo(weights.dtype).tiny)
    rows = _marginal(row_marginals, "row_marginals", weights, n)
    columns = _marginal(column_marginals, "column_marginals", weights, m)
    if rows is None:
        rows = weights.new_ones(n, log_plan.shape[2]) if columns is None else (columns.sum(0) / n).expand(n, -1)
    if columns is None:
        columns = (rows.sum(0) / m).expand(m, -1)
    rows, columns = rows[:, None].contiguous(), columns[None].contiguous()
    if row_marginals is not None or column_marginals is not None:
        # Empty rows and columns go first, or they would draw weight in the first round.
        log_plan = log_plan.masked_fill((rows == 0) | (columns == 0), -inf)

    finished, rounds = Retirement(log_plan.shape[2], weights.device), 0
    while True:
        log_plan, _ = balance(log_plan, rows, columns, min(ROUNDS_PER_POLL, max_rounds - rounds))
        rounds = min(rounds + ROUNDS_PER_POLL, max_rounds)
        if tolerance == 0 and rounds < max_rounds:
            continue
        error = _error(log_plan, rows, columns)
        leaving, staying = finished.split((error <= tolerance) | (rounds == max_rounds))
        spent = torch.full_like(leaving, rounds)
        if not len(staying):
            finished.retire(leaving, staying, log_plan, error, spent)
            break
        if len(leaving):
            finished.retire(leaving, staying, _take(log_plan, leaving), error[leaving], spent)
            log_plan, rows, columns = (
                _take(log_plan, staying),
                select(rows, staying),
                select(columns, staying),
            )
    log_plan, error, spent = finished.results()
    log_plan = log_plan.permute(2, 0, 1).reshape(weights.shape).contiguous()
    return Plan(log_plan, (error <= tolerance).view(batch), error.view(batch), spent.view(batch))


def _take(log_plan: Tensor, positions: Tensor) -> Tensor:
    """Some matrices of log_plan [n, m, B], in the memory order that it has."""
    if log_plan.is_contiguous():
        return select(log_plan, positions)
    return log_plan.permute(2, 0, 1)[positions].permute(1, 2, 0)
