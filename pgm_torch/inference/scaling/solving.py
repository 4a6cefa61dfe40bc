"""Solving a batch in chunks, by kernels or in torch, with the gradient that suits each example.

One that has converged gets the gradient of its fixed point. Any other gets that of the rounds which it ran.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import compress
from math import inf
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.devices import in_chunks
from pgm_torch.common.modes import (
    allows_own_backward,
    at_full_precision,
    is_batched,
    is_differentiated,
    is_transforming,
)
from pgm_torch.inference.logspace import finite_or_zero, safe_log
from pgm_torch.inference.scaling import fixed_point
from pgm_torch.inference.scaling.rounds import LARGE, Run, Scaling, SharingFails, cooled
from pgm_torch.kernels.gpu.guard import Guard, KernelFault, are_alike, known_weights
from pgm_torch.kernels.signatures import MOST_LINES_ON_A_GPU, Problem, Scaled, ScalingKernels, take_matrices

# Less would not repay loading a kernel, or would leave most of its lanes idle.
_FEWEST_ENTRIES_FOR_KERNELS = 1 << 12
_FEWEST_MATRICES_FOR_KERNELS = 8
_ENTRIES_IN_CACHE = 1 << 17
_ENTRIES_ON_A_GPU = 1 << 25
_ENTRIES_FOR_A_KERNEL = 1 << 29
# Each correction of a fixed point makes one more order of its derivatives right.
_ORDERS_OF_DERIVATIVE = 3


def _differentiate_rounds(problem: Problem, rounds: int, upstream: Tensor, shares: bool = False) -> tuple[Tensor, ...]:
    run = Run(problem, shares, keeps_rounds=True)
    run.advance(rounds)
    return run.gradients(upstream)


IN_TORCH = ScalingKernels(lambda problem, *stopping: Run(problem).finish(*stopping), _differentiate_rounds)  # type: ignore[arg-type]


@cache
def scaling_kernels(on_cpu: bool) -> ScalingKernels:
    if on_cpu:
        from pgm_torch.kernels.cpu.inference import balancing
    else:
        from pgm_torch.kernels.gpu.inference import balancing  # type: ignore[no-redef]
    return ScalingKernels(balancing.scale, balancing.gradients)


def try_scaling(kernels: ScalingKernels, device: torch.device, count: int = 3) -> list[Tensor]:
    """The plans, errors and gradients of known matrices, on the CPU."""
    weights, upstream = known_weights(2, count, 5, 4).permute(0, 2, 3, 1)
    rows, columns = torch.tensor([1, 2, 0, 0.5, 0.5], device="cpu"), torch.ones(1, 4, 1, device="cpu")
    problem = Problem(*(x.to(device) for x in (weights, rows.view(5, 1, 1), columns, columns, columns[:, :1] / 2)))
    upstream = upstream.exp() * (weights > -inf) * problem.rows.cpu()
    answers = *kernels.scale(problem, 0, 4), kernels.scale(problem, 1e-5, 30)[0].exp()
    return [each.cpu() for each in (*answers, *kernels.gradients(problem, 4, upstream.to(device)))]


def _check_on_gpu(device: torch.device) -> None:
    if not are_alike(try_scaling(scaling_kernels(False), device), try_scaling(IN_TORCH, torch.device("cpu"))):
        raise KernelFault("it differs from the torch form on known cases")


GUARD = Guard("Sinkhorn scaling", _check_on_gpu, instead="slower torch operations")


def _choose_kernels(problem: Problem) -> ScalingKernels:
    weights = problem.weights
    n, m, _ = weights.shape
    is_worth_it = problem.batch >= _FEWEST_MATRICES_FOR_KERNELS and n * m * problem.batch >= _FEWEST_ENTRIES_FOR_KERNELS
    if n * m > LARGE or not is_worth_it or is_transforming():
        return IN_TORCH
    if weights.is_cpu:
        return scaling_kernels(True)
    fits = weights.dtype == torch.float32 and max(n, m) <= MOST_LINES_ON_A_GPU
    return scaling_kernels(False) if fits and GUARD.allows(weights.device, False) else IN_TORCH


def _chunk(problem: Problem, rounds_kept: int = 0) -> int:
    n, m, _ = problem.weights.shape
    entries = _ENTRIES_IN_CACHE if problem.weights.is_cpu else _ENTRIES_ON_A_GPU
    return entries // (n * m + rounds_kept * (n + m) // 8)


def _solve(
    problem: Problem, tolerance: float, max_rounds: int, for_backward: bool = False
) -> tuple[Scaled, Run | None]:
    """With no gradient. Also returns the run, if it has a shared kernel or has kept its rounds."""
    (n, m, count), batch = problem.weights.shape, problem.batch
    shares = batch > 1 and count == problem.temperature.numel() == 1 and n * m > LARGE
    # A few rounds of a large matrix take less memory than it does.
    keeps_rounds = for_backward and tolerance == 0 and max_rounds * (n + m) <= n * m and (shares or batch == 1)
    if shares or keeps_rounds:
        with suppress(SharingFails):
            run = Run(problem, shares, keeps_rounds)
            return run.finish(tolerance, max_rounds), run
    kernels = _choose_kernels(problem)
    chunk = _chunk(problem) if kernels is IN_TORCH else _ENTRIES_FOR_A_KERNEL // (n * m)
    if batch <= max(chunk, 1):
        return kernels.scale(problem, tolerance, max_rounds), None
    error = problem.weights.new_empty(batch)
    whole = Scaled(error.new_empty(batch, n, m).permute(1, 2, 0), error, torch.empty_like(error, dtype=torch.long))

    def work(part: slice) -> None:
        for target, values in zip(whole, kernels.scale(problem.take(part), tolerance, max_rounds)):
            target[..., part] = values

    list(in_chunks(work, batch, chunk))
    return whole, None


def _at_fixed_point(problem: Problem, log_plan: Tensor) -> Tensor:
    """The same values, with their derivatives. Only changes are added to them, which are all exactly 0."""

    def change(values: Tensor) -> Tensor:
        return values.double() - values.detach().double()

    rows, columns = problem.rows, problem.columns
    targets = change(rows * columns / rows.sum(0, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny))
    moved = change(finite_or_zero(cooled(problem.weights, problem.temperature)))
    moved = moved + change(finite_or_zero(safe_log(rows))) + change(finite_or_zero(safe_log(columns)))
    plan = log_plan.double().exp()
    for _ in range(_ORDERS_OF_DERIVATIVE):
        moved = moved - fixed_point.correction(plan, plan * moved.expm1() - targets)
    return log_plan + moved.where(log_plan > -inf, 0).to(log_plan.dtype)


def _have_settled(solved: Scaled, tolerance: float) -> Tensor:
    """bool [B]. A tolerance of 0 asks for a fixed number of rounds."""
    return (solved.error <= tolerance) & (tolerance > 0)


def _followed_by_autograd(problem: Problem, solved: Scaled, tolerance: float, max_rounds: int) -> Tensor:
    """The log plan by plain torch operations, for the derivatives that `_Solve` cannot give."""
    has_settled = _have_settled(solved, tolerance)
    settled, others = has_settled.nonzero()[:, 0], (~has_settled).nonzero()[:, 0]
    parts = [Run(problem.take(others)).finish(0, max_rounds).log_plan] if len(others) or not len(settled) else []
    if len(settled):
        parts.append(_at_fixed_point(problem.take(settled), solved.log_plan[..., settled]))
    return torch.cat([part.permute(2, 0, 1) for part in parts])[torch.cat([others, settled]).argsort()]


class _Backward:
    """Adds up the gradients by a problem's tensors, over parts of its batch."""

    def __init__(self, problem: Problem, needed: tuple[bool, ...], upstream: Tensor) -> None:
        self._problem, self._upstream = problem, upstream
        self._has_zeros = not (problem.weights.amin() > -inf and problem.rows.all() and problem.columns.all())
        self._needed = needed
        self.totals: list[Tensor | None] = [None] * len(problem)

    def _part(self, positions: Tensor | slice) -> tuple[Problem, Tensor]:
        """A loss may send NaN back through an entry that is minus infinity."""
        part, upstream = self._problem.take(positions), take_matrices(self._upstream, positions)
        if self._has_zeros:
            upstream = upstream.where((part.weights > -inf) & (part.rows > 0) & (part.columns > 0), 0)
        return part, upstream

    def _add(self, positions: Tensor | slice, part: Problem, by_cooled: Tensor, *by_targets: Tensor) -> None:
        by_weights, by_temperature = by_cooled.div_(part.temperature), None
        if self._needed[-1]:
            by_temperature = -(by_weights * finite_or_zero(cooled(part.weights, part.temperature))).sum((0, 1), True)
        for index, values in compress(enumerate((by_weights, *by_targets, None, by_temperature)), self._needed):
            assert values is not None
            whole, total = self._problem[index], self.totals[index]
            values = values.to(whole.dtype)
            if whole.shape[2] == 1:
                values = values.sum_to_size(whole.shape)
                self.totals[index] = values if total is None else total + values
            else:
                self.totals[index] = total = torch.empty_like(whole) if total is None else total
                total.permute(2, 0, 1)[positions] = values.permute(2, 0, 1)

    def add_fixed_points(
        self, positions: Tensor | slice, differentiate: Callable[[Tensor], tuple[Tensor, ...]]
    ) -> None:
        part, upstream = self._part(positions)
        self._add(positions, part, *differentiate(upstream))

    def add_rounds(
        self, positions: Tensor | slice, differentiate: Callable[..., tuple[Tensor, ...]], rounds: int
    ) -> None:
        part, upstream = self._part(positions)
        by_cooled, by_rows, by_columns = differentiate(part, rounds, upstream)
        by_targets = (
            by_logs / x.where(x > 0, inf) for by_logs, x in ((by_rows, part.rows), (by_columns, part.columns))
        )
        self._add(positions, part, by_cooled, *by_targets)


def _gradients(
    problem: Problem, needed: tuple[bool, ...], solved: Scaled, run: Run | None, upstream: Tensor,
    tolerance: float, max_rounds: int,
) -> list[Tensor | None]:  # fmt: skip
    backward = _Backward(problem, needed, upstream.permute(1, 2, 0))
    kernels = _choose_kernels(problem)
    shared = run.scaling if run and run.is_shared else None

    def at_fixed_points(positions: Tensor | slice) -> None:
        if shared:
            plan = Scaling(shared.kernel, shared.by_row[..., positions], shared.by_column[..., positions])
            backward.add_fixed_points(positions, partial(fixed_point.shared_gradients, plan))
        else:
            backward.add_fixed_points(
                positions, partial(fixed_point.gradients, take_matrices(solved.log_plan, positions))
            )

    def after_rounds(positions: Tensor | slice) -> None:
        differentiate = partial(_differentiate_rounds, shares=True) if shared else kernels.gradients
        backward.add_rounds(positions, differentiate, max_rounds)

    if run and run.keeps_rounds:
        backward.add_rounds(slice(None), lambda _, __, upstream: run.gradients(upstream), max_rounds)
        return backward.totals
    has_settled = _have_settled(solved, tolerance)
    rounds_kept = max_rounds if kernels is IN_TORCH else 0
    for is_chosen, work, kept in ((has_settled, at_fixed_points, 0), (~has_settled, after_rounds, rounds_kept)):
        _for_chosen(work, is_chosen, problem.batch if shared else _chunk(problem, kept))
    return backward.totals


def _for_chosen(work: Callable[[Tensor | slice], None], is_chosen: Tensor, chunk: int) -> None:
    count = int(is_chosen.sum())
    if count == len(is_chosen):
        list(in_chunks(work, count, chunk))
    elif count:
        positions = is_chosen.nonzero()[:, 0]
        list(in_chunks(lambda part: work(positions[part]), count, chunk))


class _Solve(torch.autograd.Function):
    """Its backward pass keeps no round."""

    @staticmethod
    def forward(context: Any, tolerance: float, max_rounds: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        solved, context.run = _solve(Problem(*tensors), tolerance, max_rounds, for_backward=True)
        context.save_for_backward(*tensors)
        context.stopping = tolerance, max_rounds
        # The caller may change the results in place, and they are then computed again.
        context.solved, context.versions = solved, [each._version for each in solved]
        log_plan, error, rounds = (each.detach() for each in (solved.log_plan.permute(2, 0, 1), *solved[1:]))
        context.mark_non_differentiable(error, rounds)
        return log_plan, error, rounds

    @staticmethod
    @at_full_precision
    def backward(context: Any, upstream: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        problem, needed = Problem(*context.saved_tensors), context.needs_input_grad[2:]
        solved, run, context.solved, context.run = context.solved, context.run, None, None
        if not problem.batch:
            return None, None, *map(torch.zeros_like, problem)
        if solved is None or [each._version for each in solved] != context.versions:
            with torch.no_grad():
                solved, run = _solve(problem, *context.stopping)
        is_differentiated_again = torch.is_grad_enabled()
        if not is_differentiated_again and not is_batched(upstream):
            return None, None, *_gradients(problem, needed, solved, run, upstream, *context.stopping)
        with torch.enable_grad():
            # Each gets a view of its own, since one target may have been computed from the other.
            problem = Problem(*(each.view_as(each) for each in problem))
            log_plan = _followed_by_autograd(problem, solved, *context.stopping)
        inputs = list(compress(problem, needed))
        found = iter(torch.autograd.grad(log_plan, inputs, upstream, create_graph=is_differentiated_again))
        return None, None, *(next(found) if is_needed else None for is_needed in needed)


def solve(problem: Problem, tolerance: float, max_rounds: int) -> tuple[Tensor, ...]:
    """The log plan [B, n, m], the error [B] and the rounds [B]."""
    is_followed = is_transforming() or any(map(is_differentiated, problem))
    if is_followed and all(map(allows_own_backward, problem)):
        return _Solve.apply(tolerance, max_rounds, *problem)
    solved, _ = _solve(Problem(*(each.detach() for each in problem)), tolerance, max_rounds)
    if is_followed:
        return _followed_by_autograd(problem, solved, tolerance, max_rounds), *solved[1:]
    return solved.log_plan.permute(2, 0, 1), *solved[1:]
