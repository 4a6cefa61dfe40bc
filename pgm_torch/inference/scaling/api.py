"""The entry point of Sinkhorn scaling, and its arguments."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer, check_number
from pgm_torch.common.modes import at_full_precision, is_differentiated
from pgm_torch.common.tensors import as_float, check_log_weights
from pgm_torch.inference.logspace import shift_to_peak
from pgm_torch.inference.scaling.solving import solve
from pgm_torch.kernels.signatures import Problem

# Totals that differ by less than this share were meant to be equal, and were rounded in float32.
_ROUNDING = 1e-5
_ROUNDINGS_IN_A_PLAN = 256
_TOLERANCE_IN_FLOAT32 = 1e-5
_TOLERANCE_IN_FLOAT64 = 1e-9
# Marginals whose largest entry lies outside this range are solved for in other units.
_USUAL_SUMS = 1e-9, 16
_TEMPERATURES = 1e-300, 1e300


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


def _marginal(given: Any, name: str, weights: Tensor, length: int) -> Tensor | None:
    if given is None:
        return None
    marginal = as_float(given, name, like=weights)
    if marginal.shape[-1:] != (length,):
        raise InputError(f"{name} must have shape [..., {length}]; got {list(marginal.shape)}")
    if not (marginal.isfinite() & (marginal >= 0)).all():
        raise InputError(f"{name} must be finite and not negative; got a smallest value of {marginal.min().item()}")
    return marginal


def _temperature(given: Any, weights: Tensor) -> Tensor:
    """[...], within the range of the weights' type."""
    limits = torch.finfo(weights.dtype)
    if not isinstance(given, Tensor):
        check_number("temperature", given, *_TEMPERATURES)
        return weights.new_full((), min(max(given, limits.tiny), limits.max))
    temperature = as_float(given, "temperature", like=weights)
    for extreme in temperature.detach().aminmax() if temperature.numel() else ():
        check_number("temperature", extreme.item(), *_TEMPERATURES)
    if temperature.ndim >= weights.ndim and temperature.shape[-2:] == (1, 1):  # As it would divide the weights.
        temperature = temperature[..., 0, 0]
    return temperature.reshape(()) if temperature.numel() == 1 else temperature


def _batch_of(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        got = [list(shape) for shape in shapes if shape]
        raise InputError(f"log_weights, the marginals and the temperature must fit one batch; got {got}") from None


def _targets(weights: Tensor, rows: Tensor | None, columns: Tensor | None, rounding: float) -> tuple[Tensor, Tensor]:
    """The sums that rows [..., n] and columns [..., m] should have."""
    n, m = weights.shape[-2:]
    if rows is not None and columns is not None:
        return rows, _with_total_of(rows, columns, rounding)
    if rows is None:
        rows = weights.new_ones(n) if columns is None else _shared_evenly(columns, n)
    return rows, _shared_evenly(rows, m) if columns is None else columns


def _shared_evenly(sums: Tensor, count: int) -> Tensor:
    return (sums.sum(-1, keepdim=True) / count).expand(*sums.shape[:-1], count)


def _with_total_of(rows: Tensor, columns: Tensor, rounding: float) -> Tensor:
    """`columns`, rescaled where their total differs from that of `rows` only by rounding."""
    wanted, given = torch.broadcast_tensors(
        rows.sum(-1, keepdim=True, dtype=torch.float64), columns.sum(-1, keepdim=True, dtype=torch.float64)
    )
    differs = (wanted - given).abs() > rounding * wanted
    if differs.any():
        totals = f"{wanted[differs][0].item():.7g} and {given[differs][0].item():.7g}"
        warnings.warn(
            f"row_marginals and column_marginals have different totals, {totals}, so no plan can meet both",
            stacklevel=5,
        )
    stays = differs | (given == 0)
    ratio = wanted.masked_fill(stays, 1) / given.masked_fill(stays, 1)
    return columns * ratio.to(columns.dtype)


def _off_zero(sums: Tensor, is_moved: Tensor | bool = True) -> Tensor:
    """No gradient can pass through minus infinity, so a 0 that needs one becomes a number far below any rounding."""
    if not is_differentiated(sums):
        return sums
    least = sums.detach().amax(-1, keepdim=True) * torch.finfo(sums.dtype).eps ** 3
    return sums + least * (sums == 0) * is_moved


def _around_zeros(
    solve_for: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
    rows: Tensor,
    columns: Tensor,
    batch: tuple[int, ...],
    tolerance: float,
) -> tuple[Tensor, ...]:
    """Far from convergence, even that number can change a plan. Such a plan keeps its zeros, with no gradient."""
    solved = log_plan, error, _ = solve_for(_off_zero(rows), _off_zero(columns))
    has_moved = any(is_differentiated(sums) and (sums == 0).any() for sums in (rows, columns))
    if not has_moved or (error <= tolerance).all():
        return solved
    with torch.no_grad():
        exact = solve_for(rows.detach(), columns.detach())[0].exp()
        rounding = _ROUNDINGS_IN_A_PLAN * torch.finfo(exact.dtype).eps * exact.amax((1, 2))
        is_alike = ((log_plan.exp() - exact).abs().amax((1, 2)) <= rounding) | (error <= tolerance)
    if is_alike.all():
        return solved
    warnings.warn(
        "a plan is so far from convergence that its gradient by a marginal of 0 has no useful bound, "
        "and is given as 0; raise max_rounds or the temperature",
        stacklevel=4,
    )
    return solve_for(*(_off_zero(sums, is_alike.view(*batch, 1)) for sums in (rows, columns)))


def _batch_last(values: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Matrices [..., a, b] as [a, b, B], or [a, b, 1] if all examples share one."""
    shape = values.shape[-2:]
    is_shared = prod(values.shape[:-2]) == 1
    return (values if is_shared else values.expand(*batch, *shape)).reshape(-1, *shape).permute(1, 2, 0)


@at_full_precision
def sinkhorn(
    log_weights: Any,
    row_marginals: Any = None,
    column_marginals: Any = None,
    *,
    temperature: float | Tensor = 1.0,
    tolerance: float | None = None,
    max_rounds: int = 1000,
    device: Device = None,
) -> Plan:
    """Scale the rows and columns of each matrix to given sums.

    A plan that has converged has the gradient of its fixed point. Any other, and any with a tolerance of 0, has that of
    the rounds that ran. Neither keeps those rounds in memory.

    Leading axes broadcast, so one matrix may take a batch of marginals. If one of the marginals is left out, it
    shares the other's total evenly. With neither, each row sums to 1.

    Args:
        log_weights: `[..., n, m]`. The matrix that is scaled is `exp(log_weights / temperature)`.
        row_marginals: `[..., n]`. The sum that each row should have. These are not logs.
        column_marginals: `[..., m]`. The same for the columns.
        temperature: A lower one brings the result closer to the best assignment. It may be a tensor `[...]` or
            `[..., 1, 1]`.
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
    check_integer("max_rounds", max_rounds, 1)
    if tolerance is None:
        tolerance = _TOLERANCE_IN_FLOAT64 if weights.dtype == torch.float64 else _TOLERANCE_IN_FLOAT32
    check_number("tolerance", tolerance)

    n, m = weights.shape[-2:]
    given = (
        _marginal(row_marginals, "row_marginals", weights, n),
        _marginal(column_marginals, "column_marginals", weights, m),
    )
    heat = _temperature(temperature, weights)
    batch = _batch_of(weights.shape[:-2], heat.shape, *(sums.shape[:-1] for sums in given if sums is not None))
    floats = [each for each in (row_marginals, column_marginals) if torch.is_tensor(each) and each.is_floating_point()]
    rows, columns = _targets(weights, *given, max([_ROUNDING, *(torch.finfo(each.dtype).eps for each in floats)]))
    if (heat < torch.finfo(heat.dtype).tiny ** 0.5).any():  # A whole column might overflow.
        weights = shift_to_peak(shift_to_peak(weights, -1), -2)
    unit = None
    largest = rows.detach().amax(-1, keepdim=True)
    if (largest.clamp(*_USUAL_SUMS) != largest).any():
        unit = largest.where(largest > 0, 1)
        rows, columns = rows / unit, columns / unit

    def solve_for(row_sums: Tensor, column_sums: Tensor) -> tuple[Tensor, ...]:
        lines = row_sums[..., None], column_sums[..., None, :], (columns > 0).to(heat.dtype)[..., None, :]
        problem = Problem(*(_batch_last(each, batch) for each in (weights, *lines, heat[..., None, None])))
        return solve(problem, tolerance, max_rounds)

    log_plan, error, spent = _around_zeros(solve_for, rows, columns, batch, tolerance)
    log_plan = log_plan.reshape(*batch, n, m).contiguous()
    if unit is not None:
        log_plan = log_plan + unit.log()[..., None]
    return Plan(log_plan, (error <= tolerance).view(batch), error.view(batch), spent.view(batch))
