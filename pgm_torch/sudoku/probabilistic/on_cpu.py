"""The operations in Numba kernels, for float32. Each call uses one thread."""

from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.fused import MessageKernels, fuse_if_possible
from pgm_torch.inference.model.factors import Factors
from pgm_torch.sudoku.probabilistic.decoding import Decoded, peer_lists
from pgm_torch.sudoku.probabilistic.operations import Operations


class OnCpu(Operations):
    def message_passing(self, groups: list[Factors], prior: Tensor, updates: Updates) -> MessagePassing:
        from pgm_torch.kernels.cpu.inference.permanents import update_all_different
        from pgm_torch.kernels.cpu.inference.sums import sum_rows

        def update(source: Tensor, target: Tensor, rows: Tensor, *settings: Any) -> None:
            update_all_different(source.numpy(), target.numpy(), rows.numpy(), *settings)

        def sums(messages: Tensor, rows: Tensor) -> Tensor:
            result = messages.new_empty(len(messages), rows.shape[1], messages.shape[2])
            sum_rows(messages.numpy(), rows.numpy(), result.numpy())
            return result

        return fuse_if_possible(MessageKernels(update, sums), groups, prior, updates)

    def balance_units(self, log_beliefs: Tensor, rounds: int) -> None:
        from pgm_torch.kernels.cpu.inference.balancing import balance_columns

        balance_columns(log_beliefs.numpy(), self.units.numpy(), rounds)

    def most_likely(self, log_beliefs: Tensor) -> Decoded:
        from pgm_torch.kernels.cpu.sudoku import decoding

        return Decoded(*map(torch.from_numpy, decoding.most_likely(to_numpy(log_beliefs), self.units.numpy())))

    def by_relative_probability(self, log_beliefs: Tensor) -> Decoded:
        from pgm_torch.kernels.cpu.sudoku import decoding

        arrays = decoding.by_relative_probability(to_numpy(log_beliefs), self.units.numpy(), peer_lists(self.shape))
        return Decoded(*map(torch.from_numpy, arrays))
