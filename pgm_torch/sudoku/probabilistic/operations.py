"""The few operations that the methods spend their time in, in torch: the reference for the kernels."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.routing import colour
from pgm_torch.inference.scaling.rounds import balance
from pgm_torch.sudoku.geometry import Shape, unit_lists
from pgm_torch.sudoku.probabilistic.decoding import Decoded, by_relative_probability, check_digits, most_likely
from pgm_torch.sudoku.probabilistic.elimination import eliminate


class Operations:
    """For grids of one shape on one device. Log beliefs are [N, N * N, B]."""

    def __init__(self, shape: Shape, device: torch.device) -> None:
        self.shape = shape
        self.units = torch.from_numpy(unit_lists(shape)).to(device)

    @cached_property
    def kinds_of_unit(self) -> list[Tensor]:
        """The units in groups [K, N] that share no cell: the rows, the columns, the boxes, and then any others."""
        lists = unit_lists(self.shape)
        kinds = colour(lists)
        return [torch.from_numpy(lists[kinds == kind]).to(self.units.device) for kind in range(kinds.max() + 1)]

    def eliminate(self, cells: Tensor, level: str) -> Tensor:
        return eliminate(cells, self.shape, level)

    def message_passing(self, groups: list[Factors], prior: Tensor, updates: Updates) -> MessagePassing:
        return MessagePassing(groups, prior, updates)

    def each_kind_of_unit(self, log_beliefs: Tensor, change: Callable[[Tensor], Tensor]) -> None:
        """Change the matrices [digits, cells, units * B] of each kind of unit in turn."""
        for units in self.kinds_of_unit:
            order = units.T.flatten()
            cells = log_beliefs.index_select(1, order)
            log_beliefs.index_copy_(1, order, change(cells.view(len(cells), len(cells), -1)).reshape(cells.shape))

    def balance_units(self, log_beliefs: Tensor, rounds: int) -> None:
        one = log_beliefs.new_ones(1, 1, 1)
        self.each_kind_of_unit(log_beliefs, lambda matrices: balance(matrices, one, one, rounds)[0])

    def most_likely(self, log_beliefs: Tensor) -> Decoded:
        return check_digits(most_likely(log_beliefs), self.shape)

    def by_relative_probability(self, log_beliefs: Tensor) -> Decoded:
        return check_digits(by_relative_probability(log_beliefs, self.shape), self.shape)
