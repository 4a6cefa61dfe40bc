"""Sinkhorn scaling: the rows and columns of matrices are rescaled in turn to given sums."""

import warnings
from dataclasses import dataclass
from math import inf, log
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer, check_number
from pgm_torch.common.precision import at_full_precision
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import as_float, check_log_weights
from pgm_torch.inference.logspace import SUM_PRODUCT, exp_of_small, finite_or_zero, safe_log, shift_to_peak
from pgm_torch.inference.retirement import Retirement, select

ROUNDS_PER_POLL = 10
# Matrices with more entries than this are multiplied one by one; smaller ones, across the batch.
_LARGE = 1024
# Totals that differ by less than this share were meant to be equal, and were rounded in float32.
_ROUNDING = 1e-5
_TOLERANCE_IN_FLOAT32 = 1e-5
_TOLERANCE_IN_FLOAT64 = 1e-9


@dataclass(frozen=True)
class Plan:
    """What `sinkhorn` made of a batch of n by m matrices.

    Attributes:
        log_plan: `[..., n, m]`. The log of the scaled matrix.
        converged: bool `[...]`. Whether every row and column sum is within the tolerance of its target. It is never
            true of a matrix that cannot reach its targets.
        error: `[...]`. The largest gap between a row or column sum and its target, relative to the largest target.
        rounds: long `[...]`. How many rounds were run.
    """

    log_plan: Tensor
    converged: Tensor
    error: Tensor
    rounds: Tensor


def _sums(plan: Tensor, scale: Tensor, dim: int) -> Tensor:
    """Sums along `dim` of plan [n, m, B], with `scale` applied along `dim`."""
    if plan.shape[0] * plan.shape[1] <= _LARGE:
        return (plan * scale).sum(dim, keepdim=True)
    matrices = plan.permute(2, dim, 1 - dim)
    return torch.bmm(scale.permute(2, 1 - dim, dim).contiguous(), matrices).permute(1 + dim, 2 - dim, 0)


class _Scaling(NamedTuple):
    """Matrices [n, m, B] that are `plan` times the scales of their rows [n, 1, B] and columns [1, m, B]."""

    log_plan: Tensor
    plan: Tensor
    by_row: Tensor
    by_column: Tensor

    @property
    def cap(self) -> float:
        """On a scale, so that the entries which `exp_of_small` raised stay negligible."""
        return torch.finfo(self.plan.dtype).tiny ** -0.125

    def after(self, rounds: int, rows: Tensor, columns: Tensor) -> "_Scaling":
        by_row, by_column = self.by_row, self.by_column
        for _ in range(rounds):
            by_row = (rows / _sums(self.plan, by_column, 1)).clamp(1 / self.cap, self.cap)
            by_column = (columns / _sums(self.plan, by_row, 0)).clamp(1 / self.cap, self.cap)
        return self._replace(by_row=by_row, by_column=by_column)

    def has_drifted(self, rows: Tensor, columns: Tensor) -> bool:
        """Whether a scale is half-way to its cap, empty rows and columns aside. This waits for the device."""
        drifts = [
            torch.where(target > 0, scale.detach().log().abs(), 0).flatten()
            for scale, target in ((self.by_row, rows), (self.by_column, columns))
        ]
        return bool((torch.cat(drifts) > log(self.cap) / 2).any())

    def logs(self) -> Tensor:
        return (self.log_plan + self.by_row.log()).add_(self.by_column.log())

    @torch.no_grad()
    def error(self, rows: Tensor, columns: Tensor) -> Tensor:
        sums = self.by_row * _sums(self.plan, self.by_column, 1), self.by_column * _sums(self.plan, self.by_row, 0)
        gaps = (
            (have - want).abs().amax((0, 1)) / want.amax((0, 1)).clamp(min=1e-12)
            for have, want in zip(sums, (rows, columns))
        )
        return torch.maximum(*gaps)


def _log_round(log_plan: Tensor, rows: Tensor, columns: Tensor) -> tuple[_Scaling, Tensor]:
    """One round in logs, which brings every row and column to a moderate size; and the columns' log scale."""
    log_plan = log_plan + (safe_log(rows) - finite_or_zero(SUM_PRODUCT.sum(log_plan, 1, keepdim=True)))
    shift = safe_log(columns) - finite_or_zero(SUM_PRODUCT.sum(log_plan, 0, keepdim=True))
    log_plan = log_plan + shift
    return _Scaling(log_plan, exp_of_small(log_plan), torch.ones_like(log_plan[:, :1]), torch.ones_like(shift)), shift


def balance(log_plan: Tensor, rows: Tensor, columns: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """A few rounds on log_plan [n, m, B], toward sums rows [n, 1, B] and columns [1, m, B].

    The first is in logs, and the rest are plain products, whose scales are folded back into the logs.
    Returns the new log_plan, and the log scale that the columns got: [1, m, B].
    """
    scaling, shift = _log_round(log_plan, rows, columns)
    scaling = scaling.after(rounds - 1, rows, columns)
    return scaling.logs(), shift + scaling.by_column.log()


def _marginal(given: Any, name: str, weights: Tensor, length: int) -> Tensor | None:
    if given is None:
        return None
    marginal = as_float(given, name, like=weights)
    if marginal.shape[-1:] != (length,):
        raise InputError(f"{name} must have shape [..., {length}]; got {list(marginal.shape)}")
    if not (marginal.isfinite() & (marginal >= 0)).all():
        raise InputError(f"{name} must be finite and not negative; got a smallest value of {marginal.min().item()}")
    return marginal


def _targets(weights: Tensor, row_marginals: Any, column_marginals: Any) -> tuple[Tensor, Tensor]:
    """The sums that rows [..., n] and columns [..., m] should have, for the whole batch."""
    n, m = weights.shape[-2:]
    rows = _marginal(row_marginals, "row_marginals", weights, n)
    columns = _marginal(column_marginals, "column_marginals", weights, m)
    batches = [weights.shape[:-2], *(sums.shape[:-1] for sums in (rows, columns) if sums is not None)]
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(f"log_weights and the marginals must fit one batch; got {list(map(list, batches))}") from None
    if rows is not None and columns is not None:
        return rows.expand(*batch, n), _with_total_of(rows, columns).expand(*batch, m)
    if rows is None:
        rows = weights.new_ones(n) if columns is None else columns.sum(-1, keepdim=True) / n
    rows = rows.expand(*batch, n)
    return rows, (rows.sum(-1, keepdim=True) / m if columns is None else columns).expand(*batch, m)


def _with_total_of(rows: Tensor, columns: Tensor) -> Tensor:
    """`columns`, rescaled where their total differs from that of `rows` only by rounding."""
    wanted, given = torch.broadcast_tensors(
        rows.sum(-1, keepdim=True, dtype=torch.float64), columns.sum(-1, keepdim=True, dtype=torch.float64)
    )
    differs = (wanted - given).abs() > _ROUNDING * wanted
    if differs.any():
        totals = f"{wanted[differs][0].item():.7g} and {given[differs][0].item():.7g}"
        warnings.warn(
            f"row_marginals and column_marginals have different totals, {totals}, so no plan can meet both",
            stacklevel=5,
        )
    stays = differs | (given == 0)
    ratio = wanted.masked_fill(stays, 1) / given.masked_fill(stays, 1)
    return columns * ratio.to(columns.dtype)


def _settle(log_plan: Tensor, rows: Tensor, columns: Tensor, tolerance: float, max_rounds: int) -> list[Tensor]:
    """The logs [n, m, B], the error [B] and the rounds [B]. It goes back to the logs only when the scales drift."""
    finished = Retirement(log_plan.shape[2], log_plan.device)
    scaling = None
    for done in track_progress(range(0, max_rounds, ROUNDS_PER_POLL), "scaling"):
        rounds = min(done + ROUNDS_PER_POLL, max_rounds)
        if scaling is None or scaling.has_drifted(rows, columns):
            scaling = _log_round(log_plan if scaling is None else scaling.logs(), rows, columns)[0]
            done += 1
        scaling = scaling.after(rounds - done, rows, columns)
        if tolerance == 0 and rounds < max_rounds:
            continue
        error = scaling.error(rows, columns)
        leaving, staying = finished.split((error <= tolerance) | (rounds == max_rounds))
        spent = torch.full_like(leaving, rounds)
        if not len(staying):
            finished.retire(leaving, staying, scaling.logs(), error, spent)
            break
        if len(leaving):
            finished.retire(leaving, staying, _take(scaling, leaving).logs(), error[leaving], spent)
            scaling = _take(scaling, staying)
            rows = select(rows, staying)
            columns = select(columns, staying)
    return finished.results()


def _take(scaling: _Scaling, positions: Tensor) -> _Scaling:
    """Some of the matrices, in the memory order that they have."""

    def take(values: Tensor) -> Tensor:
        if values.is_contiguous():
            return select(values, positions)
        return values.permute(2, 0, 1)[positions].permute(1, 2, 0)

    return _Scaling(*map(take, scaling))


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
    """Scale the rows and columns of each matrix to given sums. This is differentiable.

    Leading axes broadcast, so one matrix may take a batch of marginals. If one of the marginals is left out, it
    shares the other's total evenly. With neither, each row sums to 1.

    Args:
        log_weights: `[..., n, m]`. The matrix that is scaled is `exp(log_weights / temperature)`.
        row_marginals: `[..., n]`. The sum that each row should have. These are not logs.
        column_marginals: `[..., m]`. The same for the columns.
        temperature: A lower one brings the result closer to the best assignment.
        tolerance: Stop when every sum is this close to its target. The default is 1e-5, or 1e-9 in float64, and 0 runs
            all the rounds.
        max_rounds: The most rounds to run.
        device: Where to compute. By default, that is where the input is.

    Example:
        >>> import torch
        >>> from pgm_torch import sinkhorn
        >>> sinkhorn(torch.tensor([[1.0, 1], [1, 4]]).log()).log_plan.exp()
        tensor([[0.6667, 0.3333],
                [0.3333, 0.6667]])
    """
    weights = as_float(log_weights, "log_weights", device)
    if weights.ndim < 2 or 0 in weights.shape[-2:]:
        raise InputError(f"log_weights must have shape [..., n, m]; got {list(weights.shape)}")
    check_log_weights(weights, "log_weights")
    check_number("temperature", temperature, 1e-300, 1e300)
    check_integer("max_rounds", max_rounds, 1)
    if tolerance is None:
        tolerance = _TOLERANCE_IN_FLOAT64 if weights.dtype == torch.float64 else _TOLERANCE_IN_FLOAT32
    check_number("tolerance", tolerance)

    rows, columns = _targets(weights, row_marginals, column_marginals)
    batch = rows.shape[:-1]
    n, m = weights.shape[-2:]
    if temperature != 1:
        shifted = shift_to_peak(shift_to_peak(weights, -1), -2)
        weights = shifted.div_(max(temperature, torch.finfo(weights.dtype).tiny))
    log_plan = weights.expand(*batch, n, m).reshape(-1, n, m).permute(1, 2, 0)
    log_plan = log_plan.contiguous() if n * m <= _LARGE else log_plan
    rows = rows.reshape(-1, n).T[:, None].contiguous()
    columns = columns.reshape(-1, m).T[None].contiguous()
    if (row_marginals is not None or column_marginals is not None) and not (rows.all() and columns.all()):
        # Empty rows and columns go first, or they would draw weight in the first round.
        log_plan = log_plan.masked_fill((rows == 0) | (columns == 0), -inf)

    log_plan, error, spent = _settle(log_plan, rows, columns, tolerance, max_rounds)
    log_plan = log_plan.permute(2, 0, 1).reshape(*batch, n, m).contiguous()
    return Plan(log_plan, (error <= tolerance).view(batch), error.view(batch), spent.view(batch))
