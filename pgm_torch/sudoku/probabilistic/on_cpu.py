"""The operations in Numba kernels, for float32. Each call uses one thread."""

from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.backends import cpu_kernels
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.logspace import MAX_PRODUCT, Semiring
from pgm_torch.inference.model.all_different import ExactAllDifferent
from pgm_torch.inference.model.factors import Factors
from pgm_torch.sudoku.geometry import Shape, unit_lists
from pgm_torch.sudoku.probabilistic.decoding import Decoded, peer_lists
from pgm_torch.sudoku.probabilistic.fused import MessageKernels, fuse_if_possible, suits_kernels
from pgm_torch.sudoku.probabilistic.operations import Operations, in_torch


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
