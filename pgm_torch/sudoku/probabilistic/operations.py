"""The few operations that the methods spend their time in, in torch: the reference for the kernels."""

from collections.abc import Callable

import torch
from torch import Tensor

from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.scaling import balance
from pgm_torch.sudoku.geometry import Box, units
from pgm_torch.sudoku.probabilistic.decoding import Decoded, by_relative_probability, judged, most_likely


class Operations:
    """For grids of one shape on one device. Log beliefs are [N, N * N, B]."""

    def __init__(self, box: Box, device: torch.device) -> None:
        self.box, self.units = box, units(box, device).contiguous()

    def message_passing(self, groups: list[Factors], prior: Tensor, updates: Updates) -> MessagePassing:
        return MessagePassing(groups, prior, updates)

    def each_kind_of_unit(self, log_beliefs: Tensor, change: Callable[[Tensor], Tensor]) -> None:
        """Change the matrices [digits, cells, units * B] of the rows, then of the columns, then of the boxes."""
        for order in self.units.transpose(1, 2).flatten(1):
            matrices = log_beliefs.index_select(1, order).view(self.box.size, self.box.size, -1)
            log_beliefs.index_copy_(1, order, change(matrices).reshape(log_beliefs.shape))

    def balance_units(self, log_beliefs: Tensor, rounds: int) -> None:
        one = log_beliefs.new_ones(1, 1, 1)
        self.each_kind_of_unit(log_beliefs, lambda matrices: balance(matrices, one, one, rounds)[0])

    def most_likely(self, log_beliefs: Tensor) -> Decoded:
        return judged(most_likely(log_beliefs), self.box)

    def by_relative_probability(self, log_beliefs: Tensor) -> Decoded:
        return judged(by_relative_probability(log_beliefs, self.box), self.box)
