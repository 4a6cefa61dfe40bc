"""Forward-backward and Viterbi in logs. A program has one example, and takes its states a tile at a time.

Races: threads read the message that others stored at the step before, so a barrier ends each step.
"""

import torch
import triton.language as tl

from pgm_torch.kernels.gpu.inference.logs import INFINITY, finite_or_zero
from pgm_torch.kernels.gpu.runtime import kernel, launch, step
from pgm_torch.kernels.signatures import Goal, Links, Swept

_TILE = tl.constexpr(32)


@step
def _pair_at(
    first: tl.tensor, second: tl.tensor, state: tl.tensor, states: tl.tensor, has_second: tl.tensor
) -> tl.tensor:
    exists = state < states
    return tl.load(first + state, exists, -INFINITY) + tl.load(second + state, exists & has_second, 0.0)


@step
def _summarize(
    first: tl.tensor, second: tl.tensor, stride: tl.tensor, states: tl.tensor, has_second: tl.tensor
) -> tl.tuple:
    """Of the sum of two vectors of logs: its peak, the first state there, and its total weight over the peak's."""
    peak, best, total = -INFINITY, 0, 0.0
    start = 0
    while start < states:
        state = start + tl.arange(0, _TILE)
        logs = tl.load(first + state, state < states, -INFINITY)
        logs += tl.load(second + state * stride, (state < states) & has_second, 0.0)
        highest = tl.maximum(tl.max(logs, 0), peak)
        best = tl.where(highest > peak, tl.min(tl.where(logs == highest, state, states), 0), best)
        shift = finite_or_zero(highest)
        total = total * tl.exp(peak - shift) + tl.sum(tl.exp(logs - shift), 0)
        peak = highest
        start += _TILE
    return peak, best, total


@step
def _send(
    message: tl.tensor, evidence: tl.tensor, has_evidence: tl.tensor, table: tl.tensor, has_table: tl.tensor,
    source_stride: tl.tensor, target_stride: tl.tensor, target: tl.tensor, its_evidence: tl.tensor, states: tl.tensor,
    maximize: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """From a message and evidence, through a table, to `target`. If the first have no evidence, that gets its own.

    Returns the peak that was taken off the source.
    """
    peak, _, _ = _summarize(message, evidence, 1, states, has_evidence)
    start = 0
    while start < states:
        state = start + tl.arange(0, _TILE)[None, :]
        highest, total = tl.full((1, _TILE), -INFINITY, tl.float32), tl.zeros((1, _TILE), tl.float32)
        other_start = 0
        while other_start < states:
            other = other_start + tl.arange(0, _TILE)[:, None]
            exists = (other < states) & (state < states) & has_table
            terms = _pair_at(message, evidence, other, states, has_evidence) - finite_or_zero(peak)
            terms += tl.load(table + other * source_stride + state * target_stride, exists, 0.0)
            higher = tl.maximum(tl.max(terms, 0, keep_dims=True), highest)
            shift = finite_or_zero(higher)
            total = total * tl.exp(highest - shift) + tl.sum(tl.exp(terms - shift), 0, keep_dims=True)
            highest = higher
            other_start += _TILE
        own = tl.load(its_evidence + state, (state < states) & ~has_evidence, 0.0)
        tl.store(target + state, highest + tl.where(maximize != 0, 0.0, tl.log(total)) + own, state < states)
        start += _TILE
    tl.debug_barrier()
    return peak


@kernel
def sweep_chains(
    evidence: tl.tensor, tables: tl.tensor, which: tl.tensor, marginals: tl.tensor, path: tl.tensor, log_z: tl.tensor,
    before: tl.tensor, after: tl.tensor, length: int, states: int, table_count: int, tables_stride: int,
    which_stride: int, maximize: int,
) -> None:  # fmt: skip
    example = tl.program_id(0)
    first = example * length * states
    tables += example * tables_stride
    which += example * which_stride
    yes, no = states > 0, states < 0
    start = 0
    while start < states:
        state = start + tl.arange(0, _TILE)
        tl.store(before + first + state, tl.load(evidence + first + state, state < states), state < states)
        tl.store(after + first + (length - 1) * states + state, 0.0, state < states)
        start += _TILE
    tl.debug_barrier()
    # Kahan's sum keeps the rounding of a long chain small.
    total, lost = 0.0, 0.0
    position = 1
    while position < length:
        at, link = first + position * states, tl.load(which + position - 1)
        table = tables + link * states * states
        source = before + at - states
        peak = _send(
            source, source, no, table, link < table_count, states, 1, before + at, evidence + at, states, maximize
        )
        term = finite_or_zero(peak) - lost
        lost = (total + term - total) - term
        total += term
        position += 1
    last = before + first + (length - 1) * states
    peak, chosen, weight = _summarize(last, last, 1, states, no)
    tl.store(log_z + example, total + (peak + tl.where(maximize != 0, 0.0, tl.log(weight))))
    while position > 0:
        position -= 1
        at = first + position * states
        if position < length - 1:
            link = tl.load(which + position)
            table, has_table = tables + link * states * states, link < table_count
            later = at + states
            _send(
                after + later,
                evidence + later,
                yes,
                table,
                has_table,
                1,
                states,
                after + at,
                evidence,
                states,
                maximize,
            )
            _, chosen, _ = _summarize(before + at, table + chosen, states, states, has_table)
        peak, likeliest, weight = _summarize(before + at, after + at, 1, states, yes)
        tl.store(path + example * length + position, tl.where(maximize != 0, chosen, likeliest))
        start = 0
        while start < states:
            state = start + tl.arange(0, _TILE)
            logs = _pair_at(before + at, after + at, state, states, yes) - finite_or_zero(peak)
            tl.store(marginals + at + state, tl.exp(logs) / tl.maximum(weight, 0.5), state < states)
            start += _TILE


def sweep(links: Links, goal: Goal) -> Swept:
    evidence, tables, which = (each.contiguous() for each in links)
    batch, length, states = evidence.shape
    marginals, before, after = (torch.empty_like(evidence) for _ in range(3))
    swept = Swept(
        marginals, evidence.new_empty(batch, length, dtype=torch.long), evidence.new_empty(batch), before, after
    )
    strides = (each[0].numel() if len(each) > 1 else 0 for each in (tables, which))
    numbers = length, states, tables.shape[1], *strides, int(goal.maximizes)
    # Several threads compute each sum and store it to one word. With fused multiply-adds, their last bits would differ.
    launch(sweep_chains, batch, evidence, tables, which, *swept[:5], *numbers, enable_fp_fusion=False, maxnreg=255)
    return swept
