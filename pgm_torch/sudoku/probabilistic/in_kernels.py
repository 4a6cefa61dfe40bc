"""The operations in kernels, for float32: Numba's on one thread, and Triton's for 9x9, which are checked first."""

from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.backends import cpu_kernels, gpu_kernels
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring
from pgm_torch.inference.model.all_different import ExactAllDifferent
from pgm_torch.inference.model.factors import Factors
from pgm_torch.kernels.gpu.guard import Guard, KernelFault, known_weights
from pgm_torch.sudoku.geometry import Box, Shape, unit_lists
from pgm_torch.sudoku.probabilistic.decoding import Decoded, peer_lists
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, start
from pgm_torch.sudoku.probabilistic.operations import (
    MessageKernels,
    Operations,
    fuse_if_possible,
    in_torch,
    suits_kernels,
)

_KNOWN_PUZZLE = "800000210050601000000300004000002900005068000076040000003000400927000000000000309"
_ALL_DIGITS = (1 << 9) - 1


@cache
def _crossings(shape: Shape) -> list[np.ndarray]:
    """For each two units that share several cells: the cells of both, of the first alone, and of the second alone."""
    units = [set(unit) for unit in unit_lists(shape).tolist()]
    pairs = [(line, box) for line, box in combinations(units, 2) if 1 < len(line & box) < shape.size]
    triples = [(line & box, line - box, box - line) for line, box in pairs]
    if not triples:
        return [np.zeros((0, 1), int)] * 3
    return [np.array([np.resize(sorted(cells), max(map(len, kind))) for cells in kind]) for kind in zip(*triples)]


def _array(tensor: Tensor) -> np.ndarray:
    """With no torch operator, each of which would hand the GIL to another thread and wait to get it back."""
    return np.ascontiguousarray(tensor.numpy(force=True))


class _AllDifferentByKernel(ExactAllDifferent):
    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        from pgm_torch.kernels.cpu.inference.permanents import update_all_different

        # The factors go into the batch. The kernel adds three rows for each variable, so two are a row of zeros.
        source = _array(torch.nn.functional.pad(incoming.flatten(2), (0, 0, 0, 1)))
        rows = np.array([[(variable, self.states, self.states, variable) for variable in range(self.states)]])
        target = np.zeros_like(source)
        update_all_different(source, target, rows, semiring == MAX_PRODUCT, 0, 1)
        return torch.from_numpy(target[:, :-1]).unflatten(2, incoming.shape[2:]), None


def _gathering_in_torch(groups: list[Factors], prior: Tensor, updates: Updates) -> MessagePassing:
    if suits_kernels(groups, updates):
        groups = [_AllDifferentByKernel(groups[0].scopes, groups[0].states), *groups[1:]]
    return MessagePassing(groups, prior, updates)


def on_cpu(shape: Shape) -> Operations:
    from pgm_torch.kernels.cpu.inference.balancing import balance_columns
    from pgm_torch.kernels.cpu.inference.permanents import update_all_different
    from pgm_torch.kernels.cpu.sudoku import decoding
    from pgm_torch.kernels.cpu.sudoku.elimination import eliminate

    units = unit_lists(shape)

    def eliminate_candidates(cells: Tensor, level: str) -> Tensor:
        masks = _array(cells).T.astype(np.int64, order="C")
        crossings = (lists if level == "locked" else lists[:0] for lists in _crossings(shape))
        eliminate(masks, units, level != "naked", *crossings)
        return torch.from_numpy(masks.T).to(cells.dtype, memory_format=torch.contiguous_format)

    def update(source: Tensor, target: Tensor, rows: Tensor, *settings: Any) -> None:
        update_all_different(source.numpy(), target.numpy(), rows.numpy(), *settings)

    def decoded(arrays: tuple[np.ndarray, np.ndarray]) -> Decoded:
        return Decoded(*map(torch.from_numpy, arrays))

    return Operations(
        shape,
        torch.device("cpu"),
        eliminate_candidates,
        partial(fuse_if_possible, MessageKernels(update, cpu_kernels())),
        lambda log_beliefs, steps: balance_columns(log_beliefs.numpy(), units, steps),
        lambda log_beliefs: decoded(decoding.most_likely(_array(log_beliefs), units)),
        lambda log_beliefs: decoded(decoding.by_relative_probability(_array(log_beliefs), units, peer_lists(shape))),
    )


def variant_on_cpu(shape: Shape) -> Operations:
    """A cell may have any number of factors, so torch gathers its messages, and only the permanents are a kernel's."""
    by_torch = in_torch(shape, torch.device("cpu"))
    return on_cpu(shape)._replace(eliminate=by_torch.eliminate, message_passing=_gathering_in_torch)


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
