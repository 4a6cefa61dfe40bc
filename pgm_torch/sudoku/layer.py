"""Sum-product on a sudoku as a differentiable layer of a network."""

from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.precision import at_full_precision
from pgm_torch.common.tensors import as_float
from pgm_torch.inference.engine import Updates
from pgm_torch.inference.logspace import SUM_PRODUCT, keep_finite, shift_to_peak
from pgm_torch.inference.model.all_different import BetheAllDifferent, exact_messages
from pgm_torch.inference.routing import colour
from pgm_torch.sudoku.geometry import Shape, unit_lists
from pgm_torch.sudoku.variants import batch_order, group_by_shape

# The exact message's cost doubles with each digit, so larger grids take Bethe's.
_LARGEST_EXACT_SIZE = 9
_ROUNDS_BETWEEN_GUARDS = 10


def _check(log_weights: Tensor) -> None:
    if log_weights.ndim != 4 or len(set(log_weights.shape[1:])) != 1 or not log_weights.shape[1]:
        raise InputError(f"log_weights must have shape [B, N, N, N], with digits last; got {list(log_weights.shape)}")
    is_wrong = ~log_weights.detach().amax(3).isfinite()
    if is_wrong.any():
        place = is_wrong.nonzero()[0].tolist()
        raise InputError(
            "log weights must be finite or minus infinity, and at least one in each cell finite; "
            f"got {log_weights[tuple(place)].tolist()} at log_weights{place}"
        )


class _KindOfUnit:
    """Units that share no cell, such as all the rows, and their last messages to the cells [N, N * N, B]."""

    def __init__(self, units: np.ndarray, evidence: Tensor) -> None:
        self._units = units
        self._cells = torch.from_numpy(units.T.flatten()).to(evidence.device)
        self._memory: Tensor | None = None
        self.messages = torch.zeros_like(evidence)

    def update(self, from_cells: Tensor, tempering: float) -> None:
        incoming = from_cells.index_select(1, self._cells).unflatten(1, self._units.shape[::-1])
        size = len(incoming)
        if size <= _LARGEST_EXACT_SIZE:
            outgoing = exact_messages(incoming, SUM_PRODUCT, normalize=True, lean=True)
        else:
            outgoing, self._memory = BetheAllDifferent(self._units, size).messages(incoming, self._memory, SUM_PRODUCT)
            outgoing = shift_to_peak(outgoing, 0)
        self.messages = torch.zeros_like(from_cells).index_add_(1, self._cells, outgoing.flatten(1, 2), alpha=tempering)

    def guard_overflow(self) -> None:
        self.messages = keep_finite(self.messages)
        self._memory = None if self._memory is None else keep_finite(self._memory)


def _propagate(log_weights: Tensor, shape: Shape, rounds: int, tempering: float) -> Tensor:
    """The engine's sequential schedule. The engine itself writes all messages into one tensor, whose whole
    gradient autograd would copy at every update."""
    evidence = shift_to_peak(log_weights.flatten(1, 2).permute(2, 1, 0).contiguous(), 0)
    units = unit_lists(shape)
    colours = colour(units)
    kinds = [_KindOfUnit(units[colours == kind], evidence) for kind in range(colours.max() + 1)]
    for number in range(1, rounds + 1):
        for kind in kinds:
            from_cells = sum((other.messages for other in kinds if other is not kind), evidence)
            kind.update(from_cells, tempering)
            if number % _ROUNDS_BETWEEN_GUARDS == 0 and number < rounds:
                kind.guard_overflow()
    logs = SUM_PRODUCT.log_probabilities(sum((kind.messages for kind in kinds), evidence), 0)
    logs = logs.masked_fill(logs == -inf, -inf)  # This stops the NaNs that a loss can send back through such entries.
    return logs.permute(2, 1, 0).reshape(log_weights.shape).contiguous()


@at_full_precision
def log_marginals(
    log_weights: Any,
    rounds: int = 10,
    *,
    tempering: float = 0.5,
    device: Device = None,
    box: tuple[int, int] | None = None,
    regions: Any = None,
    extra_regions: Any = None,
) -> Tensor:
    """Estimate the log probability of each digit in each cell under the rules, by sum-product. This is differentiable.

    `device`, `box`, `regions` and `extra_regions` are as for `solve`.

    Args:
        log_weights: `[B, N, N, N]`, such as a network's logits, with the digits last. A cell with equal weights is a
            blank, and minus infinity forbids a digit.
        rounds: How many rounds to run. Each passes messages from the rows, then the columns, and then the other units.
        tempering: The power to which every message is raised. Below 1, it offsets evidence that loops count twice.

    Returns:
        `[B, N, N, N]`. A cell for which the messages prove that no digit is possible has minus infinity for all.

    Example:
        >>> import torch
        >>> from pgm_torch import sudoku
        >>> logits = torch.zeros(1, 4, 4, 4)
        >>> logits[0, 0, 0, 0] = 5  # The corner is very likely a 1, so its neighbour is unlikely to be one.
        >>> int(sudoku.log_marginals(logits)[0, 0, 1].argmin()) + 1
        1
    """
    check_integer("rounds", rounds, 0, 10**6)
    updates = Updates(SUM_PRODUCT, "sequential", tempering=tempering)
    log_weights = as_float(log_weights, "log_weights", device)
    _check(log_weights)
    groups = group_by_shape(log_weights, box, regions, extra_regions)
    parts = [_propagate(log_weights[group.members], group.shape, rounds, updates.tempering) for group in groups]
    return torch.cat(parts)[batch_order(groups)]
