"""The operations in Triton kernels, for 9x9 in float32, and the check that they must pass first."""

from dataclasses import replace

import torch
from torch import Tensor

from pgm_torch.inference.backends import gpu_kernels, known_weights
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.factors import Factors
from pgm_torch.kernels.gpu.guard import Guard, KernelFault
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.probabilistic.decoding import Decoded
from pgm_torch.sudoku.probabilistic.fused import MessageKernels, fuse_if_possible
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, start
from pgm_torch.sudoku.probabilistic.operations import Operations

_KNOWN_PUZZLE = "800000210050601000000300004000002900005068000076040000003000400927000000000000309"
_ALL_DIGITS = (1 << 9) - 1


class OnGpu(Operations):
    def eliminate(self, cells: Tensor, level: str) -> Tensor:
        from pgm_torch.kernels.gpu.sudoku.elimination import eliminate

        return eliminate(cells, hidden=level != "naked", locked=level == "locked")

    def message_passing(self, groups: list[Factors], prior: Tensor, updates: Updates) -> MessagePassing:
        from pgm_torch.kernels.gpu.inference.permanents import update_all_different

        return fuse_if_possible(MessageKernels(update_all_different, gpu_kernels()), groups, prior, updates)

    def balance_units(self, log_beliefs: Tensor, rounds: int) -> None:
        from pgm_torch.kernels.gpu.inference.balancing import balance_columns

        balance_columns(log_beliefs, self.units, rounds)

    def most_likely(self, log_beliefs: Tensor) -> Decoded:
        from pgm_torch.kernels.gpu.sudoku import decoding

        return Decoded(*decoding.most_likely(log_beliefs, self.units))

    def by_relative_probability(self, log_beliefs: Tensor) -> Decoded:
        from pgm_torch.kernels.gpu.sudoku import decoding

        return Decoded(*decoding.by_relative_probability(log_beliefs))


def _known_masks() -> Tensor:
    """Candidates [81, 1] of a puzzle that each level of elimination takes further than the one before."""
    masks = [1 << int(clue) - 1 if clue != "0" else _ALL_DIGITS for clue in _KNOWN_PUZZLE]
    return torch.tensor(masks, dtype=torch.int16, device="cpu")[:, None]


def try_operations(operations: Operations) -> list[Tensor]:
    """What each operation makes of a known puzzle, or of some fixed beliefs with zeros. All are on the CPU."""
    device = operations.units.device
    prior = known_weights(9, 81, 3).to(device)
    masks = _known_masks().to(device)
    answers = [operations.eliminate(masks, level) for level in ("naked", "hidden", "locked")]
    answers += [*operations.most_likely(prior), *operations.by_relative_probability(prior)]
    answers = [answer.cpu() for answer in answers]
    for name in ("sum-product", "max-product", "sinkhorn"):
        method = start(name, prior, operations, replace(DEFAULTS[name], schedule="flooding"), 0)
        method.run_round()
        answers.append(SUM_PRODUCT.normalize(method.log_beliefs().cpu(), 0))
    return answers


def _compare_with_torch(device: torch.device) -> None:
    ours = try_operations(OnGpu(Box(3, 3), device))
    reference = try_operations(Operations(Box(3, 3), torch.device("cpu")))
    if not all(torch.allclose(a.float(), b.float(), atol=1e-3) for a, b in zip(ours, reference)):
        raise KernelFault("it differs from the torch form on known cases")


GUARD = Guard("message passing", _compare_with_torch, instead="the slower torch backend")
