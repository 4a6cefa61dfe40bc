"""CPU kernels in place of the Triton ones for message passing, so that launches can be counted on large batches.

The interpreter would take hours. Each proxy takes its kernel's arguments; tests hold both to one torch form.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pgm_torch.inference.backends import cpu_kernels
from pgm_torch.kernels.chains import Goal, Links
from pgm_torch.kernels.cpu.inference import balancing, chains
from pgm_torch.kernels.cpu.inference.permanents import update_all_different
from pgm_torch.kernels.messages import Blend, Entries, Lists
from pgm_torch.kernels.scaling import Problem
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.probabilistic.on_cpu import on_cpu

_OPERATIONS = on_cpu(Box(3, 3))


def _update_factors(source: Tensor, target: Tensor, rows: Tensor, *rest: Any, **constants: Any) -> None:
    damping, weight = rest[-2:]
    update_all_different(source.numpy(), target.numpy(), rows.numpy(), constants["MAXIMIZE"], damping, weight)


def _problem(weights: Tensor, lines: Tensor, n: int, m: int) -> Problem:
    rows, *others = lines.T.split([n, m, m, 1])
    return Problem(weights.permute(1, 2, 0), rows[:, None], *(each[None] for each in others))


def _balance_matrices(source: Tensor, target: Tensor, groups: Tensor, lines: Tensor, *rest: Any, **_: Any) -> None:
    errors, spent, n, m, *_strides, tolerance, rounds = rest
    if tolerance < 0:
        balancing.balance_columns(source.numpy(), groups.numpy(), rounds)
    else:
        target.permute(1, 2, 0)[:], errors[:], spent[:] = balancing.scale(
            _problem(source, lines, n, m), tolerance, rounds
        )


def _differentiate_rounds(
    weights: Tensor, gradients: Tensor, by_targets: Tensor, lines: Tensor, *rest: Any, **_: Any
) -> None:
    _history, n, m, *_strides, rounds = rest
    upstream = gradients.permute(1, 2, 0)
    upstream[:], by_rows, by_columns = balancing.gradients(_problem(weights, lines, n, m), rounds, upstream)
    by_targets.T[:] = torch.cat([by_rows[:, 0], by_columns[0]])


def _sweep_chains(evidence: Tensor, tables: Tensor, which: Tensor, *rest: Any, **_: Any) -> None:
    goal = Goal.MAX_MARGINALS if rest[-1] else Goal.LOG_MARGINALS
    for target, values in zip(rest, chains.sweep(Links(evidence, tables, which), goal)[:5]):
        target[:] = values


def _best_digits(logs: Tensor, units: Tensor, digits: Tensor, broken: Tensor, *_: Any, **__: Any) -> None:
    digits[:], broken[:] = _OPERATIONS.most_likely(logs)


def _relative_digits(logs: Tensor, digits: Tensor, broken: Tensor, *_: Any, **__: Any) -> None:
    digits[:], broken[:] = _OPERATIONS.by_relative_probability(logs)


def _add_rows(messages: Tensor, starts: Tensor, members: Tensor, *rest: Any, **_: Any) -> None:
    variables, except_rows, sums = rest[:3]
    sums[:] = cpu_kernels().sum_rows(messages, Lists(starts, members), variables, except_rows)


def _leave_each_out(messages: Tensor, starts: Tensor, members: Tensor, cavities: Tensor, *_: Any, **__: Any) -> None:
    cpu_kernels().cavities(messages, Lists(starts, members), cavities)


def _by_factor(memory: Tensor, stride: int, states: int, arity: int, columns: int) -> Tensor:
    return memory.as_strided((states, arity, columns, 1), (stride, columns, 1, 1))


def _send_along_pairs(incoming: Tensor, stored: Tensor, scratch: Tensor, *rest: Any, **_: Any) -> None:
    starts, members, values, weights, source_stride, target_stride, rows, other_rows, columns, *numbers = rest
    floor, temperature, *blend, maximize = numbers
    shape = max(rows, other_rows), 2, columns
    messages = _by_factor(incoming, source_stride, *shape), _by_factor(stored, target_stride, *shape)
    entries = Entries(floor, Lists(starts, members), values, rows)
    cpu_kernels().update_pairs(entries, weights, 0 if maximize else temperature, *messages, Blend(*blend))


def _send_to_bits(incoming: Tensor, stored: Tensor, scratch: Tensor, odd: Tensor, *rest: Any, **_: Any) -> None:
    source_stride, target_stride, arity, columns, temperature, *blend, maximize = rest
    messages = (
        _by_factor(incoming, source_stride, 2, arity, columns),
        _by_factor(stored, target_stride, 2, arity, columns),
    )
    cpu_kernels().update_parity(odd, 0 if maximize else temperature, *messages, Blend(*blend))


def _exact_minors(incoming: Tensor, upstream: Tensor, result: Tensor, *rest: Any, **constants: Any) -> None:
    normalize, power = rest[-2:]
    result[:] = cpu_kernels().minors(incoming, upstream if constants["GRADIENT"] else None, bool(normalize), power)


def _eliminate_candidates(masks: Tensor, narrowed: Tensor, batch: int, hidden: int, locked: int, **_: Any) -> None:
    if locked:
        level = "locked"
    elif hidden:
        level = "hidden"
    else:
        level = "naked"
    narrowed[:] = _OPERATIONS.eliminate(masks, level)


PROXIES: dict[str, Callable[..., None]] = {
    "eliminate_candidates": _eliminate_candidates,
    "update_factors": _update_factors,
    "add_rows": _add_rows,
    "leave_each_out": _leave_each_out,
    "send_along_pairs": _send_along_pairs,
    "send_to_bits": _send_to_bits,
    "exact_minors": _exact_minors,
    "balance_matrices": _balance_matrices,
    "differentiate_rounds": _differentiate_rounds,
    "sweep_chains": _sweep_chains,
    "best_digits": _best_digits,
    "relative_digits": _relative_digits,
}
