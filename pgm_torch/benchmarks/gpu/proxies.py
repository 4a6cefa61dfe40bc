"""CPU kernels in place of the Triton ones for message passing, so that launches can be counted on large batches.

The interpreter would take hours. Each proxy takes its kernel's arguments; tests hold both to one torch form.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pgm_torch.kernels.cpu.inference.balancing import balance_columns
from pgm_torch.kernels.cpu.inference.permanents import update_all_different
from pgm_torch.kernels.cpu.inference.sums import sum_rows
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.probabilistic.on_cpu import OnCpu

_OPERATIONS = OnCpu(Box(3, 3), torch.device("cpu"))


def _update_factors(source: Tensor, target: Tensor, rows: Tensor, *rest: Any, **constants: Any) -> None:
    damping, weight = rest[-2:]
    update_all_different(source.numpy(), target.numpy(), rows.numpy(), constants["MAXIMIZE"], damping, weight)


def _balance_matrices(logs: Tensor, groups: Tensor, *rest: int, **_: Any) -> None:
    balance_columns(logs.numpy(), groups.numpy(), rounds=rest[-1])


def _best_digits(logs: Tensor, units: Tensor, digits: Tensor, broken: Tensor, *_: Any, **__: Any) -> None:
    digits[:], broken[:] = _OPERATIONS.most_likely(logs)


def _relative_digits(logs: Tensor, digits: Tensor, broken: Tensor, *_: Any, **__: Any) -> None:
    digits[:], broken[:] = _OPERATIONS.by_relative_probability(logs)


def _add_rows(messages: Tensor, rows: Tensor, sums: Tensor, *_: Any, **__: Any) -> None:
    sum_rows(messages.numpy(), rows.numpy(), sums.numpy())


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
    "balance_matrices": _balance_matrices,
    "best_digits": _best_digits,
    "relative_digits": _relative_digits,
}
