"""The derivative of a plan that meets its targets, which does not depend on the rounds that led to it.

Given a matrix G, find u and v such that the plan times u_i + v_j has the row and column sums of G. For G the gradient
by the log plan, G less that product is the gradient by the log weights, and u and v are those by the targets.
Eliminating u leaves the Laplacian of a graph on the columns. All is in float64, and the batch is the last axis.
"""

from math import log
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.inference.scaling.rounds import ROWS_AT_ONCE, Scaling, multiply_by_outer_sums, sums, there_and_back

# Up to so many columns, elimination is as quick as conjugate gradients.
_MOST_COLUMNS_TO_ELIMINATE = 32
_MOST_COLUMNS_WHERE_NEEDED = 256
_TINY = torch.finfo(torch.float64).tiny
# All columns are linked by so much, so that a plan which falls into blocks is no special case.
_LEAST_LINK = _TINY**0.5
# The same for the solvers that subtract, as a share of each column's sum.
_RIDGE = 1e-13
_WEAKEST_LINK = 1e4 * _RIDGE
_STEPS_PER_POLL = 5
_MOST_STEPS_PER_COLUMN = 10


class Solution(NamedTuple):
    of_rows: Tensor
    of_columns: Tensor
    of_entries: Tensor | None
    """The sum of both, where that was found without adding them up."""

    def transposed(self) -> "Solution":
        return Solution(*(each if each is None else each.transpose(0, 1) for each in (self[1], self[0], self[2])))  # type: ignore[arg-type]


def _differences(links: Tensor, flows: Tensor) -> Tensor:
    """v_j - v_k [m, m, B], given the links between columns and what must flow along them.

    This is the elimination of Grassmann, Taksar and Heyman. It never subtracts a strong link from a sum of links, and
    never adds a weak flow to a strong one. So it is accurate however nearly the plan is a permutation.
    """
    steps = []
    while len(links) > 1:
        own_links, own_flows = links[-1, :-1], flows[-1, :-1]
        degree = own_links.sum(0)
        shares = (own_links / degree)[:, None]
        steps.append((own_flows.sum(0) / degree, shares))
        links = torch.addcmul(links[:-1, :-1], shares, own_links)
        rerouted = shares * own_flows
        flows = flows[:-1, :-1] + (rerouted - rerouted.transpose(0, 1))
    differences = torch.zeros_like(flows)
    for excess, shares in reversed(steps):
        new = excess + (shares * differences).sum(0)
        last_row = torch.cat([new, torch.zeros_like(new[:1])])
        differences = torch.cat([torch.cat([differences, -new[:, None]], 1), last_row[None]])
    return differences


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Of matrices [a, k, B] and [k, b, B]. For a short k, a batched matmul is far slower."""
    if len(right) > _MOST_COLUMNS_TO_ELIMINATE // 2:
        return torch.einsum("akx,kbx->abx", left, right)
    total = left[:, 0, None] * right[0]
    for inner in range(1, len(right)):
        total = torch.addcmul(total, left[:, inner, None], right[inner])
    return total


def _by_elimination(plan: Tensor, matrix: Tensor) -> Solution:
    row_sums, column_sums = plan.sum(1, keepdim=True).clamp(min=_TINY), plan.sum(0, keepdim=True)
    shares = plan / row_sums
    flows = _product(matrix.transpose(0, 1), shares)
    differences = _differences(_product(plan.transpose(0, 1), shares) + _LEAST_LINK, flows - flows.transpose(0, 1))
    own = matrix.sum(1, keepdim=True) / row_sums
    of_columns = (differences * column_sums).sum(1)[None] / column_sums.sum(1, keepdim=True).clamp(min=_TINY)
    return Solution(own - (shares * of_columns).sum(1, keepdim=True), of_columns, own - _product(shares, differences))


def _line_sums(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """In float64, with no copy of all of it."""
    parts = [
        (part.sum(1, keepdim=True), part.sum(0, keepdim=True))
        for part in map(Tensor.double, matrix.split(ROWS_AT_ONCE))
    ]
    of_rows, of_columns = zip(*parts)
    return torch.cat(of_rows), torch.cat(of_columns).sum(0, keepdim=True)


class _Laplacian:
    """Its columns are scaled by the roots of their sums, so that its eigenvalues lie between 0 and 1."""

    def __init__(self, plan: Scaling, matrix: Tensor) -> None:
        self._plan = plan
        self._row_sums = self._times(torch.ones_like(plan.by_column), 1).clamp(min=_TINY)
        self._column_sums = self._times(torch.ones_like(plan.by_row), 0).clamp(min=_TINY)
        self._roots = self._column_sums.sqrt()
        self._on_rows, self._on_columns = _line_sums(matrix)
        self.right_side = (self._on_columns - self._times(self._on_rows / self._row_sums, 0)) / self._roots

    def _times(self, vector: Tensor, dim: int) -> Tensor:
        kernel, *scales = self._plan
        return scales[1 - dim] * sums(kernel, scales[dim] * vector, dim)

    def __call__(self, vector: Tensor) -> Tensor:
        kernel, by_row, by_column = self._plan
        scale = by_column / self._roots
        return (1 + _RIDGE) * vector - scale * there_and_back(kernel, scale * vector, by_row**2 / self._row_sums)[1]

    def dense(self) -> Tensor:
        """[B, m, m]."""
        kernel, by_row, by_column = self._plan
        scaled = (kernel * (by_row / self._row_sums.sqrt()) * (by_column / self._roots)).permute(2, 0, 1)
        return torch.diag_embed(torch.full_like(self._roots[0].T, 1 + _RIDGE)) - scaled.mT @ scaled

    def solution(self, vector: Tensor) -> Solution:
        """The columns are found again from the rows, since those with tiny sums had no say in the vector's error."""
        of_rows = (self._on_rows - self._times(vector / self._roots, 1)) / self._row_sums
        return Solution(of_rows, (self._on_columns - self._times(of_rows, 0)) / self._column_sums, None)


def _by_conjugate_gradients(plan: Scaling, matrix: Tensor) -> Solution:
    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(1, keepdim=True)

    laplacian = _Laplacian(plan, matrix)
    direction = residual = laplacian.right_side
    vector, square = torch.zeros_like(residual), dot(residual, residual)
    enough = square * max(10 * torch.finfo(matrix.dtype).eps, 10 * _RIDGE) ** 2
    for step in range(_MOST_STEPS_PER_COLUMN * vector.shape[1]):
        goes_on = square > enough
        if step % _STEPS_PER_POLL == 0 and not goes_on.any():
            break
        image = laplacian(direction)
        length = torch.where(goes_on, square / dot(direction, image), 0)
        vector, residual = vector + length * direction, residual - length * image
        square, old_square = dot(residual, residual), square
        direction = residual + torch.where(goes_on, square / old_square, 0) * direction
    return laplacian.solution(vector)


def _is_small(plan: Tensor) -> bool:
    return min(plan.shape[:2]) <= _MOST_COLUMNS_TO_ELIMINATE


def _falls_apart(log_plan: Tensor) -> bool:
    """Whether some plan is so nearly a permutation that the ridge would outweigh its links."""
    if min(log_plan.shape[:2]) > _MOST_COLUMNS_WHERE_NEEDED:
        return False
    is_near_peak = log_plan > log_plan.amax(1, keepdim=True) + log(_WEAKEST_LINK)
    return bool((is_near_peak.sum(1) == 1).all(0).any())


def _as_scaling(plan: Tensor) -> Scaling:
    return Scaling(plan, torch.ones_like(plan[:, :1]), torch.ones_like(plan[:1]))


def _solve_small(plan: Tensor, matrix: Tensor) -> Solution:
    if len(plan) < plan.shape[1]:
        return _solve_small(plan.transpose(0, 1), matrix.transpose(0, 1)).transposed()
    return _by_elimination(plan.contiguous(), matrix.double().contiguous())


def correction(plan: Tensor, matrix: Tensor) -> Tensor:
    """u_i + v_j, by operations that every kind of automatic differentiation can follow back to `matrix`."""
    if _is_small(plan):
        total = _solve_small(plan, matrix).of_entries
        assert total is not None
    else:
        laplacian = _Laplacian(_as_scaling(plan), matrix)
        vector = torch.linalg.solve(laplacian.dense(), laplacian.right_side.permute(2, 1, 0))
        total = torch.add(*laplacian.solution(vector.permute(2, 1, 0))[:2])
    return total.where(plan > 0, 0)


def _plan_of(log_plan: Tensor) -> Tensor:
    return log_plan.to(torch.float64, copy=True).exp_()


def gradients(log_plan: Tensor, upstream: Tensor) -> tuple[Tensor, ...]:
    """From that by the log plan, those by the cooled weights and by both targets."""
    if _is_small(log_plan) or _falls_apart(log_plan):
        plan = _plan_of(log_plan.contiguous())
        of_rows, of_columns, of_entries = _solve_small(plan, upstream)
        assert of_entries is not None
        return upstream - plan.mul_(of_entries).to(upstream.dtype), of_rows, of_columns
    of_rows, of_columns, _ = _by_conjugate_gradients(_as_scaling(_plan_of(log_plan)), upstream)
    by_weights = upstream.clone()
    for part, logs, own in zip(*(each.split(ROWS_AT_ONCE) for each in (by_weights, log_plan, of_rows))):
        part -= _plan_of(logs).mul_(own + of_columns)
    return by_weights, of_rows, of_columns


def shared_gradients(plan: Scaling, upstream: Tensor) -> tuple[Tensor, ...]:
    """The same for plans with one kernel, which gets the sum over the batch."""
    kernel, by_row, by_column = plan
    of_rows, of_columns, _ = _by_conjugate_gradients(plan, upstream)
    product = multiply_by_outer_sums(kernel.clone(), [by_row * of_rows, by_row], [by_column, by_column * of_columns])
    return upstream.sum(2, keepdim=True).sub_(product), of_rows, of_columns
