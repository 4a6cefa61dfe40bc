"""The few operations that the methods spend their time in. Those in torch are the reference for the kernels."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.routing import colour
from pgm_torch.inference.scaling.rounds import balance
from pgm_torch.sudoku.geometry import Shape, unit_lists
from pgm_torch.sudoku.probabilistic.decoding import Decoded, by_relative_probability, check_digits, most_likely
from pgm_torch.sudoku.probabilistic.elimination import eliminate


class Operations(NamedTuple):
    """One backend's, for grids of one shape on one device. Log beliefs are [N, N * N, B]."""

    shape: Shape
    device: torch.device
    eliminate: Callable[[Tensor, str], Tensor]
    """Takes bit masks [N * N, B] and a level."""
    message_passing: Callable[[list[Factors], Tensor, Updates], MessagePassing]
    balance_units: Callable[[Tensor, int], None]
    """Takes log beliefs to change, and a number of steps."""
    most_likely: Callable[[Tensor], Decoded]
    by_relative_probability: Callable[[Tensor], Decoded]


def kinds_of_unit(shape: Shape, device: torch.device) -> list[Tensor]:
    """The units in groups [K, N] that share no cell: the rows, the columns, the boxes, and then any others."""
    lists = unit_lists(shape)
    kinds = colour(lists)
    return [torch.from_numpy(lists[kinds == kind]).to(device) for kind in range(kinds.max() + 1)]


def change_units(log_beliefs: Tensor, kinds: list[Tensor], change: Callable[[Tensor], Tensor]) -> None:
    """Change the matrices [digits, cells, units * B] of each kind of unit in turn."""
    for units in kinds:
        order = units.T.flatten()
        cells = log_beliefs.index_select(1, order)
        log_beliefs.index_copy_(1, order, change(cells.view(len(cells), len(cells), -1)).reshape(cells.shape))


def in_torch(shape: Shape, device: torch.device) -> Operations:
    kinds = cache(partial(kinds_of_unit, shape, device))

    def balance_units(log_beliefs: Tensor, steps: int) -> None:
        one = log_beliefs.new_ones(1, 1, 1)
        change_units(log_beliefs, kinds(), lambda matrices: balance(matrices, one, one, steps)[0])

    return Operations(
        shape,
        device,
        lambda cells, level: eliminate(cells, shape, level),
        MessagePassing,
        balance_units,
        lambda log_beliefs: check_digits(most_likely(log_beliefs), shape),
        lambda log_beliefs: check_digits(by_relative_probability(log_beliefs, shape), shape),
    )
