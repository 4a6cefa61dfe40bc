"""The operations in Triton kernels, for 9x9 in float32, and the check that they must pass first."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import random_source
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.fused import MessageKernels, fuse_if_possible
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.factors import Factors
from pgm_torch.kernels.gpu.guard import Guard, KernelFault
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.probabilistic.decoding import Decoded, judged
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, start
from pgm_torch.sudoku.probabilistic.operations import Operations


class OnGpu(Operations):
    def message_passing(self, groups: list[Factors], prior: Tensor, updates: Updates) -> MessagePassing:
        from pgm_torch.kernels.gpu.inference.permanents import update_all_different

        kernels = MessageKernels(update_all_different, lambda messages, rows: messages[:, rows].sum(1))
        return fuse_if_possible(kernels, groups, prior, updates)

    def balance_units(self, log_beliefs: Tensor, rounds: int) -> None:
        from pgm_torch.kernels.gpu.inference.balancing import balance_columns

        for units in self.kinds_of_unit:
            balance_columns(log_beliefs, units, rounds)

    def most_likely(self, log_beliefs: Tensor) -> Decoded:
        from pgm_torch.kernels.gpu.sudoku import decoding

        return Decoded(*decoding.most_likely(log_beliefs, self.units))

    def by_relative_probability(self, log_beliefs: Tensor) -> Decoded:
        from pgm_torch.kernels.gpu.sudoku import decoding

        return judged(decoding.by_relative_probability(log_beliefs), self.shape)


def try_operations(operations: Operations) -> list[Tensor]:
    """What each operation makes of some fixed beliefs with zeros."""
    weights = random_source(0, "check kernels").random((9, 81, 3), np.float32)
    prior = torch.from_numpy(weights * (weights > 0.1)).to(operations.units.device).log()
    answers = [*operations.most_likely(prior), *operations.by_relative_probability(prior)]
    for name in ("sum-product", "max-product", "sinkhorn"):
        method = start(name, prior, operations, replace(DEFAULTS[name], schedule="flooding"), 0)
        method.run_round()
        answers.append(SUM_PRODUCT.normalize(method.log_beliefs(), 0))
    return answers


def _compare_with_torch(device: torch.device) -> None:
    ours, reference = (try_operations(kind(Box(3, 3), device)) for kind in (OnGpu, Operations))
    if not all(torch.allclose(a.float().cpu(), b.float().cpu(), atol=1e-3) for a, b in zip(ours, reference)):
        raise KernelFault("it differs from the torch form on known cases")


GUARD = Guard("message passing", _compare_with_torch)
