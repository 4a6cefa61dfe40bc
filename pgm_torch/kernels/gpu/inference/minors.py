"""Exact all-different messages for up to 9 states, and their gradients. All is in logs, so that any range is exact.

A program takes one matrix of weights at a time through the subsets of states. A thread has one subset of the present
size. `before[T]` is the weight with which the first variables take exactly the states T, and `after[T]` that with which
the later ones avoid T. The backward pass computes both again, and then sends the gradient back through each.

Races: a program has scratch memory of its own. Threads read what others wrote for the size before, so a barrier ends
each size.
"""

from functools import cache
from itertools import combinations

import torch
import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.inference.logs import INFINITY, finite_or_zero
from pgm_torch.kernels.gpu.runtime import THREADS, kernel, launch, most_programs, step

MOST_STATES = 9
# There are at most 126 subsets of one size. The rest of a row in their table is -1.
_SLOTS = tl.constexpr(THREADS)
# In a program's scratch, each of these has a number for each subset, or for each variable and state.
_BEFORE, _AFTER, _BY_BEFORE, _BY_AFTER, _WEIGHTS, _MINORS, _BY_MINORS = (tl.constexpr(512 * at) for at in range(7))
_SCRATCH = tl.constexpr(512 * 7)


@step
def _log_sum(logs: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    peak = tl.max(logs, axis, keep_dims=True)
    return peak + tl.log(tl.maximum(tl.sum(tl.exp(logs - finite_or_zero(peak)), axis, keep_dims=True), 1.0))


@step
def _share(logs: tl.tensor, total: tl.tensor) -> tl.tensor:
    """Of a term in its sum."""
    return tl.exp(tl.minimum(logs - finite_or_zero(total), 0.0))


@step
def _neighbours(subsets: tl.tensor, size: tl.tensor, states: tl.tensor, GROWS: tl.constexpr) -> tl.tuple:
    """The subsets [slots, 1] of a size; each with one state more, or one less [slots, 16]; and which of those exist."""
    subset = tl.load(subsets + size * _SLOTS + tl.arange(0, _SLOTS)[:, None])
    state = tl.arange(0, 16)[None, :]
    has_state = (subset >> state & 1) != 0
    exists = (subset >= 0) & (state < states) & (~has_state if GROWS else has_state)
    return subset, subset ^ (1 << state), exists


@step
def _of_variable(scratch: tl.tensor, variable: tl.tensor) -> tl.tensor:
    return tl.load(scratch + variable * 16 + tl.arange(0, 16)[None, :])


@step
def _both_passes(scratch: tl.tensor, subsets: tl.tensor, states: tl.tensor, arity: tl.tensor) -> None:
    """From the weights in `scratch` to `before`, `after` and the minors there."""
    last, _, _ = _neighbours(subsets, arity, states, False)
    tl.store(scratch + _BEFORE, 0.0)
    tl.store(scratch + _AFTER + last, 0.0, last >= 0)
    tl.debug_barrier()
    size = 1
    while size < arity:
        subset, smaller, exists = _neighbours(subsets, size, states, False)
        terms = tl.load(scratch + _BEFORE + smaller, exists, -INFINITY) + _of_variable(scratch + _WEIGHTS, size - 1)
        tl.store(scratch + _BEFORE + subset, _log_sum(terms, 1), subset >= 0)
        tl.debug_barrier()
        size += 1
    while size > 0:
        size -= 1
        subset, larger, exists = _neighbours(subsets, size, states, True)
        after = tl.load(scratch + _AFTER + larger, exists, -INFINITY)
        tl.store(scratch + _AFTER + subset, _log_sum(after + _of_variable(scratch + _WEIGHTS, size), 1), subset >= 0)
        minors = _log_sum(after + tl.load(scratch + _BEFORE + subset, subset >= 0, -INFINITY), 0)
        tl.store(scratch + _MINORS + size * 16 + tl.arange(0, 16)[None, :], minors)
        tl.debug_barrier()


@step
def _back_through_after(scratch: tl.tensor, subsets: tl.tensor, states: tl.tensor, arity: tl.tensor) -> None:
    """Fill the gradient by `after`, from that by the minors."""
    tl.store(scratch + _BY_AFTER, 0.0)
    tl.debug_barrier()
    size = 1
    while size < arity:
        subset, smaller, exists = _neighbours(subsets, size, states, False)
        after = tl.load(scratch + _AFTER + subset, subset >= 0, -INFINITY)
        before = tl.load(scratch + _BEFORE + smaller, exists, -INFINITY)
        in_minor = _share(before + after, _of_variable(scratch + _MINORS, size - 1))
        weights = _of_variable(scratch + _WEIGHTS, size - 1)
        in_after = _share(after + weights, tl.load(scratch + _AFTER + smaller, exists, 0.0))
        gradient = in_minor * _of_variable(scratch + _BY_MINORS, size - 1)
        gradient += in_after * tl.load(scratch + _BY_AFTER + smaller, exists, 0.0)
        tl.store(scratch + _BY_AFTER + subset, tl.sum(gradient, 1, keep_dims=True), subset >= 0)
        tl.debug_barrier()
        size += 1


@step
def _back_through_before(
    scratch: tl.tensor, subsets: tl.tensor, size: tl.tensor, states: tl.tensor, arity: tl.tensor
) -> tl.tensor:
    """Fill the gradient by `before` for one size, and return that by the next variable's weights [1, 16]."""
    subset, larger, exists = _neighbours(subsets, size, states, True)
    weights = _of_variable(scratch + _WEIGHTS, size)
    before = tl.load(scratch + _BEFORE + subset, subset >= 0, -INFINITY)
    after = tl.load(scratch + _AFTER + larger, exists, -INFINITY)
    goes_on = exists & (size + 1 < arity)
    by_before = _share(before + weights, tl.load(scratch + _BEFORE + larger, goes_on, 0.0))
    by_before *= tl.load(scratch + _BY_BEFORE + larger, goes_on, 0.0)
    by_minor = _share(before + after, _of_variable(scratch + _MINORS, size)) * _of_variable(scratch + _BY_MINORS, size)
    tl.store(scratch + _BY_BEFORE + subset, tl.sum(by_before + by_minor, 1, keep_dims=True), subset >= 0)
    by_after = _share(after + weights, tl.load(scratch + _AFTER + subset, subset >= 0, 0.0))
    by_after *= tl.load(scratch + _BY_AFTER + subset, subset >= 0, 0.0)
    tl.debug_barrier()
    return tl.sum(by_before + by_after, 0, keep_dims=True)


@kernel
def exact_minors(
    incoming: tl.tensor, upstream: tl.tensor, result: tl.tensor, memory: tl.tensor, subsets: tl.tensor, states: int,
    arity: int, columns: int, normalize: int, power: float, GRADIENT: tl.constexpr,
) -> None:  # fmt: skip
    scratch = memory + tl.program_id(0) * _SCRATCH
    variable = tl.arange(0, 16)[:, None]
    state = tl.arange(0, 16)[None, :]
    is_entry = (variable < arity) & (state < states)
    in_scratch = scratch + variable * 16 + state
    column = tl.program_id(0)
    while column < columns:
        place = (state * arity + variable) * columns + column
        logs = tl.load(incoming + place, is_entry, -INFINITY)
        peaks = finite_or_zero(tl.max(logs, 1, keep_dims=True))
        tl.store(in_scratch + _WEIGHTS, logs - peaks)
        _both_passes(scratch, subsets, states, arity)
        minors = tl.load(in_scratch + _MINORS, is_entry, -INFINITY)
        totals = _log_sum(minors, 1)
        if GRADIENT:
            by_logs = power * tl.load(upstream + place, is_entry, 0.0)
            through_total = tl.where(normalize != 0, _share(minors, totals) * tl.sum(by_logs, 1, keep_dims=True), 0.0)
            tl.store(in_scratch + _BY_MINORS, tl.where(minors > -INFINITY, by_logs - through_total, 0.0))
            _back_through_after(scratch, subsets, states, arity)
            size = arity
            while size > 0:
                size -= 1
                gradient = _back_through_before(scratch, subsets, size, states, arity)
                tl.store(result + (state * arity + size) * columns + column, gradient, state < states)
        else:
            shifts = tl.where(normalize != 0, -finite_or_zero(totals), tl.sum(peaks, 0, keep_dims=True) - peaks)
            tl.store(result + place, power * (minors + shifts), is_entry)
        tl.debug_barrier()
        column += tl.num_programs(0)


@cache
def _subsets_by_size(states: int, device: torch.device) -> Tensor:
    """Bit masks [states + 1, slots]."""
    table = [
        [sum(1 << state for state in subset) for subset in combinations(range(states), size)]
        for size in range(states + 1)
    ]
    with torch.inference_mode(False):
        return torch.tensor([row + [-1] * (THREADS - len(row)) for row in table], dtype=torch.int32, device=device)


def minors(incoming: Tensor, upstream: Tensor | None, normalize: bool, power: float) -> Tensor:
    states, arity, columns = incoming.shape
    incoming = incoming.detach().contiguous()
    result = torch.empty_like(incoming)
    programs = min(columns, most_programs(exact_minors, incoming.device))
    tensors = incoming, incoming if upstream is None else upstream.contiguous(), result
    scratch = incoming.new_empty(programs * _SCRATCH.value), _subsets_by_size(states, incoming.device)
    # Several threads compute each sum and store it to one word. With fused multiply-adds, their last bits would differ.
    # Unless it is told of all 255 registers, the assembler spills a few to fit one more program.
    constants = {"GRADIENT": upstream is not None, "enable_fp_fusion": False, "maxnreg": 255}
    launch(
        exact_minors, programs, *tensors, *scratch, states, arity, columns, int(normalize), float(power), **constants
    )
    return result
