"""The operations in Triton kernels, for 9x9 in float32, and the check that they must pass first."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from pgm_torch.inference.backends import gpu_kernels, known_weights
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.kernels.gpu.guard import Guard, KernelFault
from pgm_torch.sudoku.geometry import Box, unit_lists
from pgm_torch.sudoku.probabilistic.decoding import Decoded
from pgm_torch.sudoku.probabilistic.fused import MessageKernels, fuse_if_possible
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, start
from pgm_torch.sudoku.probabilistic.operations import Operations, in_torch

_KNOWN_PUZZLE = "800000210050601000000300004000002900005068000076040000003000400927000000000000309"
_ALL_DIGITS = (1 << 9) - 1


def on_gpu(device: torch.device) -> Operations:
    from pgm_torch.kernels.gpu.inference.balancing import balance_columns
    from pgm_torch.kernels.gpu.inference.permanents import update_all_different
    from pgm_torch.kernels.gpu.sudoku import decoding
    from pgm_torch.kernels.gpu.sudoku.elimination import eliminate

    shape = Box(3, 3)
    units = torch.from_numpy(unit_lists(shape)).to(device)
    return Operations(
        shape,
        device,
        lambda cells, level: eliminate(cells, hidden=level != "naked", locked=level == "locked"),
        partial(fuse_if_possible, MessageKernels(update_all_different, gpu_kernels())),
        lambda log_beliefs, steps: balance_columns(log_beliefs, units, steps),
        lambda log_beliefs: Decoded(*decoding.most_likely(log_beliefs, units)),
        lambda log_beliefs: Decoded(*decoding.by_relative_probability(log_beliefs)),
    )


def _known_masks() -> Tensor:
    """Candidates [81, 1] of a puzzle that each level of elimination takes further than the one before."""
    masks = [1 << int(clue) - 1 if clue != "0" else _ALL_DIGITS for clue in _KNOWN_PUZZLE]
    return torch.tensor(masks, dtype=torch.int16, device="cpu")[:, None]


def try_operations(operations: Operations) -> list[Tensor]:
    """What each operation makes of a known puzzle, or of some fixed beliefs with zeros. All are on the CPU."""
    device = operations.device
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
    ours = try_operations(on_gpu(device))
    reference = try_operations(in_torch(Box(3, 3), torch.device("cpu")))
    if not all(torch.allclose(a.float(), b.float(), atol=1e-3) for a, b in zip(ours, reference)):
        raise KernelFault("it differs from the torch form on known cases")


GUARD = Guard("message passing", _compare_with_torch, instead="the slower torch backend")
