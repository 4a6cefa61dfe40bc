"""The operations in Numba kernels, for float32. Each call uses one thread."""

from functools import cache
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
from pgm_torch.sudoku.probabilistic.operations import Operations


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


class OnCpu(Operations):
    def eliminate(self, cells: Tensor, level: str) -> Tensor:
        from pgm_torch.kernels.cpu.sudoku.elimination import eliminate

        masks = _array(cells).T.astype(np.int64, order="C")
        crossings = (lists if level == "locked" else lists[:0] for lists in _crossings(self.shape))
        eliminate(masks, self.units.numpy(), level != "naked", *crossings)
        return torch.from_numpy(masks.T).to(cells.dtype, memory_format=torch.contiguous_format)

    def message_passing(self, groups: list[Factors], prior: Tensor, updates: Updates) -> MessagePassing:
        from pgm_torch.kernels.cpu.inference.permanents import update_all_different

        def update(source: Tensor, target: Tensor, rows: Tensor, *settings: Any) -> None:
            update_all_different(source.numpy(), target.numpy(), rows.numpy(), *settings)

        return fuse_if_possible(MessageKernels(update, cpu_kernels()), groups, prior, updates)

    def balance_units(self, log_beliefs: Tensor, rounds: int) -> None:
        from pgm_torch.kernels.cpu.inference.balancing import balance_columns

        balance_columns(log_beliefs.numpy(), self.units.numpy(), rounds)

    def most_likely(self, log_beliefs: Tensor) -> Decoded:
        from pgm_torch.kernels.cpu.sudoku import decoding

        return Decoded(*map(torch.from_numpy, decoding.most_likely(_array(log_beliefs), self.units.numpy())))

    def by_relative_probability(self, log_beliefs: Tensor) -> Decoded:
        from pgm_torch.kernels.cpu.sudoku import decoding

        arrays = decoding.by_relative_probability(_array(log_beliefs), self.units.numpy(), peer_lists(self.shape))
        return Decoded(*map(torch.from_numpy, arrays))


class _AllDifferentByKernel(ExactAllDifferent):
    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        from pgm_torch.kernels.cpu.inference.permanents import update_all_different

        # The factors go into the batch. The kernel adds three rows for each variable, so two are a row of zeros.
        source = _array(torch.nn.functional.pad(incoming.flatten(2), (0, 0, 0, 1)))
        rows = np.array([[(variable, self.states, self.states, variable) for variable in range(self.states)]])
        target = np.zeros_like(source)
        update_all_different(source, target, rows, semiring == MAX_PRODUCT, 0, 1)
        return torch.from_numpy(target[:, :-1]).unflatten(2, incoming.shape[2:]), None


class VariantOnCpu(OnCpu):
    """A cell may be in any number of units, so torch gathers its messages, and only the permanents are a kernel's."""

    def eliminate(self, cells: Tensor, level: str) -> Tensor:
        return Operations.eliminate(self, cells, level)

    def message_passing(self, groups: list[Factors], prior: Tensor, updates: Updates) -> MessagePassing:
        if suits_kernels(groups, updates):
            groups = [_AllDifferentByKernel(groups[0].scopes, groups[0].states), *groups[1:]]
        return MessagePassing(groups, prior, updates)
