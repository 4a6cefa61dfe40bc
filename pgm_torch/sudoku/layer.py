"""Sum-product on a sudoku as a differentiable layer of a network."""

from math import inf
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.modes import at_full_precision
from pgm_torch.common.tensors import as_float
from pgm_torch.inference.backends import choose_kernels
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.sudoku.geometry import unit_lists
from pgm_torch.sudoku.variants import Rules, batch_order, group_by_shape, read_rules

# With little tempering, log messages grow several times over in each round. Once their rounding errors were whole nats,
# the gradient would be NaN.
_ROUNDS_BEFORE_BOUNDING = 10
_LARGEST_LOG = 1e5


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


def _propagate(log_weights: Tensor, rules: Rules, rounds: int, updates: Updates) -> Tensor:
    evidence = log_weights.flatten(1, 2).permute(2, 1, 0).contiguous()
    graph = FactorGraph([rules.size] * rules.size**2).add_all_different(unit_lists(rules.shape))
    groups = compile_graph(graph).groups
    of_cages = rules.cages.factors(rules.size) if rules.cages else []
    engine = MessagePassing([*of_cages, *groups], evidence, updates, kernels=choose_kernels(groups, evidence))
    messages = engine.start(evidence - evidence.detach().amax(0))
    for _ in range(rounds):
        if messages.rounds >= _ROUNDS_BEFORE_BOUNDING:
            messages = engine.bounded(messages, _LARGEST_LOG)
        messages = engine.run_round(messages)
    log_beliefs = engine.log_beliefs(messages)
    is_impossible = log_beliefs == -inf
    # The second mask also stops the NaNs that a loss can send back through such entries.
    logs = log_beliefs.masked_fill(is_impossible.all(0), 0).log_softmax(0).masked_fill(is_impossible, -inf)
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
    cages: Any = None,
    cage_sums: Any = None,
) -> Tensor:
    """Estimate the log probability of each digit in each cell under the rules, by sum-product. This is differentiable.

    `device` and the keywords from `box` on are as for `solve`.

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
    rules = read_rules(len(log_weights), log_weights.shape[1], box, regions, extra_regions, cages, cage_sums)
    groups = group_by_shape(rules, log_weights.device)
    if len(groups) == 1:
        return _propagate(log_weights, groups[0].rules, rounds, updates)
    parts = [_propagate(log_weights[group.members], group.rules, rounds, updates) for group in groups]
    return torch.cat(parts)[batch_order(groups)]
