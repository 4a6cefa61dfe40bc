"""Sinkhorn's rounds in torch, and the gradient of a fixed number of them. The batch is the last axis.

Rounds are plain products with a *kernel*, the exponential of the logs. The logs are *centred* first, so that every row
and column has a moderate size, and again whenever a scale would pass its cap. A plan is the kernel times the scales of
its rows and columns, times their target sums. So a target of 0 is no special case.
"""

from collections.abc import Iterator
from math import exp, inf, log, sqrt
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.common.modes import is_differentiated, is_transforming
from pgm_torch.common.progress import track_progress
from pgm_torch.inference.logspace import finite_or_zero, safe_log
from pgm_torch.inference.retirement import Retirement, select
from pgm_torch.kernels.signatures import ROUNDS_PER_POLL, Problem, Scaled, bounds_for, take_matrices

# Matrices with more entries than this are multiplied one by one; smaller ones, across the batch.
LARGE = 1024
# A matrix with more entries does not stay in the CPU's cache from one half of a round to the other.
_BEYOND_CACHE = 1 << 20
# Working on so many rows of a matrix at a time spares a copy of all of it.
ROWS_AT_ONCE = 256


def sums(matrices: Tensor, scale: Tensor, dim: int) -> Tensor:
    """Sums along `dim` of matrices [n, m, B or 1], with `scale` applied along `dim`."""
    if matrices.shape[2] == 1:
        return (matrices[..., 0].transpose(0, 1 - dim) @ scale.squeeze(1 - dim)).unsqueeze(dim)
    if matrices.shape[0] * matrices.shape[1] <= LARGE:
        return (matrices * scale).sum(dim, keepdim=True)
    by_example = matrices.permute(2, dim, 1 - dim)
    return torch.bmm(scale.permute(2, 1 - dim, dim).contiguous(), by_example).permute(1 + dim, 2 - dim, 0)


def there_and_back(
    kernel: Tensor, by_column: Tensor, factors: Tensor, offsets: Tensor | None = None, cap: float = 0
) -> tuple[Tensor, Tensor]:
    """The sums s of the rows, and then those of the columns under row weights `offsets + factors * s`.

    With a `cap`, the weights have 1 / s in the place of s, and that is kept between 1 / cap and cap.
    """
    is_one_matrix = kernel.shape[2] == by_column.shape[2] == 1 and kernel.is_contiguous()
    is_plain = not is_transforming() and not any(map(is_differentiated, (kernel, by_column, factors)))
    if kernel.is_cpu and is_one_matrix and kernel.numel() > _BEYOND_CACHE and is_plain:
        from pgm_torch.kernels.cpu.inference import large_matrices

        offsets = torch.zeros_like(factors) if offsets is None else offsets
        return large_matrices.there_and_back(kernel[..., 0], by_column, offsets, factors, cap)
    row_sums = sums(kernel, by_column, 1)
    by_row = factors / row_sums.clamp(1 / cap, cap) if cap else factors * row_sums
    return row_sums, sums(kernel, by_row if offsets is None else by_row + offsets, 0)


def multiply_by_outer_sums(kernel: Tensor, lefts: list[Tensor], rights: list[Tensor]) -> Tensor:
    """In place, by the sum of products of [n, 1, B] and [1, m, B]. A shared kernel gets the sum over the batch too.

    Entries that were raised to the least size count as 0.
    """
    formula = "nrb,rmb->nm" if kernel.shape[2] == 1 else "nrb,rmb->nmb"
    right = torch.cat(rights)
    least = 2 * exp(bounds_for(kernel.dtype).least_log)
    for part, left in zip(kernel.split(ROWS_AT_ONCE), torch.cat(lefts, 1).split(ROWS_AT_ONCE)):
        torch.threshold_(part, least, 0).mul_(torch.einsum(formula, left, right).reshape(part.shape))
    return kernel


def _take(values: Tensor, positions: Tensor) -> Tensor:
    """Some elements of a batch, in the memory order that they have. What the batch shares stays shared."""
    if values.shape[2] == 1:
        return values
    if values.is_contiguous():
        return select(values, positions)
    return take_matrices(values, positions)


class Scaling(NamedTuple):
    """Plans that are `kernel` [n, m, B or 1] times `by_row` [n, 1, B] and `by_column` [1, m, B]."""

    kernel: Tensor
    by_row: Tensor
    by_column: Tensor

    def take(self, positions: Tensor) -> "Scaling":
        return Scaling(*(_take(values, positions) for values in self))


class _Centre(NamedTuple):
    """What is added to the logs' rows and columns. A row or column is *live* if it can carry any weight."""

    row_shift: Tensor
    column_shift: Tensor
    live_rows: Tensor
    live_columns: Tensor

    def shifted(self, logs: Tensor) -> Tensor:
        return (logs + self.row_shift).add_(self.column_shift)


@torch.no_grad()
def _find_centre(logs: Tensor, rows: Tensor, column_logs: Tensor) -> _Centre:
    """Each row then peaks at 0 under the columns' log weights, and each column under the rows' targets."""
    room = logs.detach() + column_logs.detach()
    row_peaks = room.amax(1, keepdim=True)
    row_shift = -finite_or_zero(row_peaks)
    column_peaks = room.copy_(logs.detach()).add_(row_shift + rows.detach().log()).amax(0, keepdim=True)
    return _Centre(row_shift, -finite_or_zero(column_peaks), row_peaks > -inf, column_peaks > -inf)


def _exp_within_bounds(logs: Tensor) -> Tensor:
    bounds = bounds_for(logs.dtype)
    return logs.clamp(bounds.least_log, bounds.most_log).exp_()


def _reweighted(by_column: Tensor, shift: Tensor) -> Tensor:
    """The columns' weights, once their logs have lost `shift`."""
    return by_column * shift.clamp(max=bounds_for(shift.dtype).most_log).exp()


class _Round(NamedTuple):
    """Scales, without the targets in them."""

    of_rows: Tensor
    of_columns: Tensor


def _run_rounds(kernel: Tensor, by_column: Tensor, rows: Tensor, columns: Tensor, count: int) -> Iterator[_Round]:
    cap = _cap(kernel)
    for _ in range(count):
        both = there_and_back(kernel, by_column, rows, cap=cap)
        of_rows, of_columns = (each.clamp(1 / cap, cap).reciprocal() for each in both)
        by_column = columns * of_columns
        yield _Round(of_rows, of_columns)


def _cap(kernel: Tensor) -> float:
    """The first round after centring may need as much as the number of rows or columns."""
    return max(bounds_for(kernel.dtype).cap, 4.0 * max(kernel.shape[:2]))


def balance(logs: Tensor, rows: Tensor, columns: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """A few rounds on logs [n, m, B], toward sums rows [n, 1, B] and columns [1, m, B]. It never waits for the device.

    Returns the new logs, and the log scale that the columns got: [1, m, B].
    """
    centre = _find_centre(logs, rows, torch.zeros_like(columns))
    logs = centre.shifted(logs)
    *_, last = _run_rounds(_exp_within_bounds(logs), centre.column_shift.neg().exp(), rows, columns, rounds)
    column_logs = (columns * last.of_columns).log()
    return (logs + (rows * last.of_rows).log()).add_(column_logs), centre.column_shift + column_logs


def cooled(logs: Tensor, temperature: Tensor) -> Tensor:
    """A new tensor. Its rows are shifted first, so that no temperature makes a peak overflow."""
    shifted = logs - finite_or_zero(logs.detach().amax(1, keepdim=True))
    if is_differentiated(temperature):
        return (finite_or_zero(shifted) / temperature).where(shifted > -inf, -inf)
    return shifted.div_(temperature) if temperature.numel() == 1 else shifted / temperature


class _Stretch(NamedTuple):
    """The rounds from one centring to the next."""

    centre: _Centre
    opening: Tensor
    """The columns' weights before the first."""
    rounds: list[_Round]


class SharingFails(Exception):
    """The examples that share a matrix need scales that are too far apart."""


class Run:
    """Rounds on a batch. Autograd can follow them. With `keeps_rounds`, `gradients` is quicker and leaner than that.

    With `shares`, all examples have one matrix and one kernel, which is then in float64, for the range.
    """

    def __init__(self, problem: Problem, shares: bool = False, keeps_rounds: bool = False) -> None:
        self._dtype = problem.weights.dtype
        self.is_shared = shares
        self._batch = problem.batch
        logs, lines = problem.weights, (problem.rows, problem.columns, problem.opening)
        if self.is_shared:
            logs, lines = logs.double(), tuple(line.double() for line in lines)  # type: ignore[assignment]
        else:
            logs = logs.expand(-1, -1, self._batch)
            logs = logs.contiguous() if len(logs) * logs.shape[1] <= LARGE else logs
        self._rows, self._columns, opening = (line.expand(-1, -1, self._batch).contiguous() for line in lines)
        logs = cooled(logs, problem.temperature)
        weights = (logs.new_ones(()),) * 2 if self.is_shared else (self._rows, opening)
        centre = _find_centre(logs, weights[0], weights[1].log())
        self._all_logs = self._logs = logs.add_(centre.row_shift).add_(centre.column_shift)
        opening = _reweighted(opening, -centre.column_shift)
        self._centre = _Centre(torch.zeros_like(self._rows), torch.zeros_like(opening), *centre[2:])
        self.scaling = Scaling(_exp_within_bounds(self._logs), self._rows, opening)
        self._stretches = [_Stretch(self._centre, opening, [])]
        self.keeps_rounds = keeps_rounds
        self._is_centred = True
        self._was_moved = False

    def _centre_again(self) -> None:
        if self.is_shared:
            raise SharingFails
        old, by_column = self._centre, self.scaling.by_column
        del self.scaling
        self._centre = _find_centre(self._logs, self._rows, old.column_shift + by_column.log())
        opening = _reweighted(by_column, old.column_shift - self._centre.column_shift)
        self.scaling = Scaling(_exp_within_bounds(self._centre.shifted(self._logs)), self._rows, opening)
        if self.keeps_rounds:
            self._stretches.append(_Stretch(self._centre, opening, []))
        self._is_centred = self._was_moved = True

    @torch.no_grad()
    def _count_sound(self, rounds: list[_Round]) -> int:
        """Those before the first in which a live row or column met its cap. This waits for the device."""
        limit = log(_cap(self.scaling.kernel) / sqrt(2))
        is_live = self._centre.live_rows & (self._rows > 0), self._centre.live_columns & (self._columns > 0)
        meets_cap = [
            ((torch.stack(scales).detach().log().abs() > limit) & live).flatten(1).any(1)
            for scales, live in zip(zip(*rounds), is_live)
        ]
        count = [*(meets_cap[0] | meets_cap[1]).tolist(), True].index(True)
        return max(count, self._is_centred and not self.is_shared)

    def advance(self, count: int) -> None:
        at_once = count
        while count:
            kernel, _, by_column = self.scaling
            rounds = list(_run_rounds(kernel, by_column, self._rows, self._columns, min(at_once, count)))
            sound = rounds[: self._count_sound(rounds)]
            if sound:
                self.scaling = Scaling(kernel, self._rows * sound[-1].of_rows, self._columns * sound[-1].of_columns)
                self._is_centred = False
            if self.keeps_rounds:
                self._stretches[-1].rounds.extend(sound)
            del kernel
            if len(sound) < len(rounds):
                self._centre_again()
            count -= len(sound)
            at_once = 2 * len(sound) + 1

    @torch.no_grad()
    def _error(self) -> Tensor:
        kernel, by_row, by_column = self.scaling
        have = by_row * sums(kernel, by_column, 1), by_column * sums(kernel, by_row, 0)
        gaps = (
            (got - want).abs().amax((0, 1)) / want.amax((0, 1)).clamp(min=torch.finfo(want.dtype).tiny)
            for got, want in zip(have, (self._rows, self._columns))
        )
        return torch.maximum(*gaps).to(self._dtype)

    def _keep(self, positions: Tensor) -> None:
        self.scaling = self.scaling.take(positions)
        self._centre = _Centre(*(_take(values, positions) for values in self._centre))
        self._logs, self._rows, self._columns = (_take(x, positions) for x in (self._logs, self._rows, self._columns))

    def finish(self, tolerance: float, max_rounds: int) -> Scaled:
        """Each example stops by itself. Only a shared kernel is kept, with all examples' last scales."""
        finished = Retirement(self._batch, self._logs.device)
        for done in track_progress(range(0, max_rounds, ROUNDS_PER_POLL), "scaling"):
            rounds = min(done + ROUNDS_PER_POLL, max_rounds)
            self.advance(rounds - done)
            if tolerance == 0 and rounds < max_rounds:
                continue
            error = self._error()
            leaving, staying = finished.split((error <= tolerance) | (rounds == max_rounds))
            if len(leaving) or not len(staying):
                results = *self._centre[:2], *self.scaling[1:], error, torch.full_like(finished.active, rounds)
                finished.retire(leaving, staying, *(select(each, leaving) for each in results))
                if not len(staying):
                    break
                self._keep(staying)
        row_shift, column_shift, by_row, by_column, error, spent = finished.results()
        self.scaling = Scaling(self.scaling.kernel if self.is_shared else error.new_empty(0), by_row, by_column)
        logs = (self._all_logs + row_shift).add_(column_shift) if self._was_moved else self._all_logs
        logs, row_logs, column_logs = (
            each.to(self._dtype).permute(2, 0, 1) for each in (logs, safe_log(by_row), safe_log(by_column))
        )
        log_plan = (logs + row_logs.contiguous()).add_(column_logs.contiguous())
        return Scaled(log_plan.contiguous().permute(1, 2, 0), error, spent)

    def gradients(self, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From that by the log plan, those by the cooled weights and by the logs of both targets."""
        on_rows, on_columns = (upstream.sum(dim, keepdim=True).to(self._logs.dtype) for dim in (1, 0))
        by_rows, by_columns = torch.zeros_like(on_rows), torch.zeros_like(on_columns)
        by_weights = upstream.sum(2, keepdim=True) if self.is_shared else upstream
        for centre, opening, rounds in reversed([stretch for stretch in self._stretches if stretch.rounds]):
            kernel = _exp_within_bounds(centre.shifted(self._logs) if self._was_moved else self._logs)
            before = [opening, *(self._columns * each.of_columns for each in rounds[:-1])]
            lefts: list[Tensor] = []
            rights: list[Tensor] = []
            for (of_rows, of_columns), by_column in zip(rounds[::-1], before[::-1]):
                by_columns += on_columns
                by_row, scaled = self._rows * of_rows, of_columns * on_columns
                row_sums, column_sums = there_and_back(kernel, scaled, -of_rows * by_row, of_rows * on_rows)
                on_rows = on_rows - by_row * row_sums
                by_rows += on_rows
                lefts += by_row, of_rows * on_rows
                rights += scaled, by_column
                on_rows, on_columns = torch.zeros_like(on_rows), -by_column * column_sums
            by_weights = multiply_by_outer_sums(kernel, lefts, rights).neg_().add_(by_weights)
        return by_weights.to(self._dtype), by_rows.to(self._dtype), by_columns.to(self._dtype)
