"""The exact sum-product message of an all-different factor, and its gradient, in CPU kernels.

A quick kernel works in plain doubles. Matrices in which underflow may have mattered, and shapes that it does not take,
go to a slower one whose numbers have an unlimited range. That one runs the passes of `minors_in_torch` as a program.
"""

from functools import cache
from itertools import count
from math import comb, inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.model.all_different import subset_tables

# The quick kernel is compiled for each size, which smaller matrices would not repay.
_SMALLEST_QUICK_SIZE = 8
# A thread claims this many matrices at a time, which is a whole number of vectors.
_MATRICES_PER_CLAIM = 288


class _Join(NamedTuple):
    """Numbers `targets` [T] are each a sum of products of numbers `first` and `second` [terms, T]."""

    targets: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def instructions(self) -> np.ndarray:
        factors = np.stack([self.first.T, self.second.T], 2).reshape(len(self.targets), -1)
        return np.column_stack([self.targets, np.full(len(self.targets), len(self.first)), factors]).ravel()

    def derivative(self, offset: int) -> "_Join":
        """By the product rule, where each number's derivative lies `offset` after it."""
        first = np.concatenate([self.first + offset, self.first])
        second = np.concatenate([self.second, self.second + offset])
        return _Join(self.targets + offset, first, second)


class _Programs(NamedTuple):
    values: np.ndarray
    derivatives: np.ndarray
    numbers: int
    """How many numbers `values` uses: the weights [S, A], the minors [S, A], the number 1, and sums over subsets."""


@cache
def _programs(states: int, arity: int) -> _Programs:
    weights, minors = np.arange(2 * states * arity).reshape(2, states, arity)
    one = 2 * states * arity
    joins = []
    used = one + 1

    def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        nonlocal used
        targets = used + np.arange(first.shape[1])
        joins.append(_Join(targets, first, second))
        used += len(targets)
        return targets

    tables = [subset_tables(states, size) for size in range(arity)]
    before = [np.array([one])]
    for k, (smaller, state, *_) in enumerate(tables[:-1]):
        before.append(join(before[-1][smaller], weights[state, k]))
    after = np.full(comb(states, arity), one)
    for k in reversed(range(arity)):
        *_, larger, state, step_from, step_to = tables[k]
        joins.append(_Join(minors[:, k], before[k][step_from], after[step_to]))
        after = join(after[larger], weights[state, k])
    values = np.concatenate([step.instructions() for step in joins])
    derivatives = np.concatenate([step.derivative(used).instructions() for step in joins])
    return _Programs(values.astype(np.int32), derivatives.astype(np.int32), used)


def _in_wide_range(logs: np.ndarray, upstream: np.ndarray | None) -> np.ndarray:
    """As `_minors_or_gradient` with no normalising, by the slower kernel."""
    from pgm_torch.kernels.cpu.inference.minors import EXPONENT, LANES, MANTISSA, log_minors, log_minors_gradient
    from pgm_torch.kernels.cpu.simd import aligned_array

    states, arity, columns = logs.shape
    programs = _programs(states, arity)
    result = np.empty((states * arity, columns))
    numbers = aligned_array(2 * programs.numbers * 2 * LANES, np.dtype(float)).reshape(-1, 2, LANES)
    one, its_derivative = numbers[2 * states * arity :: programs.numbers]
    one[MANTISSA], one[EXPONENT] = 1, 0
    its_derivative[MANTISSA] = 0
    its_derivative[EXPONENT] = -inf
    weights = np.ascontiguousarray(logs, float).reshape(result.shape)
    if upstream is None:
        log_minors(weights, programs.values, numbers, result)
    else:
        by_messages = np.ascontiguousarray(upstream, float).reshape(result.shape)
        log_minors_gradient(weights, by_messages, programs.values, programs.derivatives, numbers, result)
    return result.reshape(logs.shape)


def _normalized_in_wide_range(logs: np.ndarray, upstream: np.ndarray | None) -> np.ndarray:
    minors = _in_wide_range(logs, None)
    totals = np.logaddexp.reduce(minors)
    normalized = minors - np.where(totals > -inf, totals, 0)
    if upstream is None:
        return normalized
    return _in_wide_range(logs, upstream - np.exp(normalized) * upstream.sum(0))


def _minors_or_gradient(logs: np.ndarray, upstream: np.ndarray | None, normalize: bool) -> np.ndarray:
    """The log minors of log weights [S, A, C]; or, given the gradient by those, the gradient by the log weights."""
    from pgm_torch.kernels.cpu.inference.minors import minors_or_gradient
    from pgm_torch.kernels.cpu.threads import side_by_side

    states, arity, columns = logs.shape
    result = np.empty_like(logs)
    doubts = np.ones(columns)
    is_quick = arity == states >= _SMALLEST_QUICK_SIZE
    starts = count(0, _MATRICES_PER_CLAIM)
    slowly = _normalized_in_wide_range if normalize else _in_wide_range

    def work_on_next() -> bool:
        start = next(starts)
        stop = min(start + _MATRICES_PER_CLAIM, columns)
        if is_quick:
            minors_or_gradient(logs, logs[:0] if upstream is None else upstream, normalize, start, stop, result, doubts)
        if doubts[start:stop].any():
            redone = np.s_[..., start + np.flatnonzero(doubts[start:stop])]
            result[redone] = slowly(logs[redone], None if upstream is None else upstream[redone])
        return stop < columns

    side_by_side(lambda: work_on_next, max(1, min(torch.get_num_threads(), columns // _MATRICES_PER_CLAIM)))
    return result


def minors_on_cpu(incoming: Tensor, upstream: Tensor | None, normalize: bool, power: float) -> Tensor:
    """As `Kernels.minors`."""
    result = _minors_or_gradient(to_numpy(incoming), None if upstream is None else to_numpy(upstream), normalize)
    result *= power
    return torch.from_numpy(result)
