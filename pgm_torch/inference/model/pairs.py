"""Pairs of variables that share one matrix, which a weight may multiply pair by pair."""

from dataclasses import dataclass
from functools import partial
from math import inf, log

import torch
from torch import Tensor

from pgm_torch.common.modes import is_differentiated, outside_transforms, recomputed_in_backward, unwrap_tensor
from pgm_torch.common.tensors import add_rows_at, check_log_weights, to_numpy
from pgm_torch.inference.logspace import Semiring, exp_of_small, finite_or_zero
from pgm_torch.inference.model.factors import Factors, TableFactors, Update, pad_messages, split_columns
from pgm_torch.kernels.signatures import Entries, Lists

# In torch, a listed entry costs about as much as this many terms of a dense product.
_TERMS_PER_LISTED_ENTRY = 4
# A matmul beats the kernels on rows with more listed entries than this; and on a GPU, on more states than this.
_MOST_ENTRIES_PER_ROW_FOR_KERNEL = 32
_MOST_STATES_FOR_GPU_KERNEL = 64


def weighted(logs: Tensor, weights: Tensor | None) -> Tensor:
    """`logs` times `weights`. A hard zero stays one, whatever its weight."""
    if weights is None:
        return logs
    finite = finite_or_zero(logs)
    return finite * weights + (logs - finite).detach()


class Matrix:
    """A log matrix, and what is known of its values. All parts of a group share it."""

    def __init__(self, log_values: Tensor, name: str, has_negative_weight: bool) -> None:
        self.log_values = log_values
        lowest, highest = to_numpy(torch.stack(log_values.detach().aminmax())).tolist()
        if not highest < inf:
            check_log_weights(log_values, name)
        self.spread = inf if lowest == -inf else highest - lowest
        self.floor = -inf if has_negative_weight else lowest
        """No weighted entry is below this times its weight."""
        self._listed_count: int | None = None
        self._entries: Entries | None = None

    @property
    def listed_count(self) -> int:
        """Of the entries above the floor."""
        if self._listed_count is None:
            self._listed_count = int((self.log_values.detach() > self.floor).count_nonzero())
        return self._listed_count

    @property
    def entries(self) -> Entries:
        if self._entries is None:
            with outside_transforms():
                self._entries = _list_entries(unwrap_tensor(self.log_values).detach(), self.floor)
        return self._entries


def _list_entries(matrix: Tensor, floor: float) -> Entries:
    row_count, column_count = matrix.shape
    rows, columns = (matrix > floor).nonzero().T
    by_column = columns.argsort(stable=True)
    owners = torch.cat([rows, row_count + columns[by_column]])
    starts = torch.searchsorted(owners, torch.arange(row_count + column_count + 1, device=matrix.device))
    values = matrix[rows, columns]
    lists = Lists(starts.int(), torch.cat([columns, rows[by_column]]).int())
    return Entries(floor, lists, torch.cat([values, values[by_column]]), row_count)


@dataclass(frozen=True)
class PairwiseFactors(Factors):
    """A message is a product of the matrix and a vector, which takes the cheapest of three ways."""

    matrix: Matrix
    weights: Tensor | None = None
    """[F, B], with 1 for B if the examples share them."""

    parameters = ("weights",)

    def as_tables(self) -> TableFactors:
        return TableFactors(self.scopes, self.states, weighted(self.matrix.log_values[..., None, None], self.weights))

    def tensors(self) -> list[Tensor]:
        return [self.matrix.log_values, *super().tensors()]

    def log_values(self, assignment: Tensor) -> Tensor:
        matrix = self.matrix.log_values
        entries = assignment[1].add(assignment[0], alpha=matrix.shape[1])
        return weighted(matrix.flatten().index_select(0, entries.flatten()).view(entries.shape), self.weights)

    def update_kernel(self, semiring: Semiring, like: Tensor) -> Update | None:
        if self.kernels is None or self._is_quicker_by_matmul(semiring):
            return None
        log_matrix = self.matrix.log_values
        weights = log_matrix.new_ones(()) if self.weights is None else self.weights.detach()
        by_column = weights.expand(len(self.scopes), like.shape[-1]).contiguous().view(-1)
        return partial(self.kernels.update_pairs, self.matrix.entries, by_column, semiring.temperature)

    def _is_quicker_by_matmul(self, semiring: Semiring) -> bool:
        if not self._matmul_type(semiring) or self.states <= _MOST_ENTRIES_PER_ROW_FOR_KERNEL:
            return False
        if not self.matrix.log_values.is_cpu and self.states > _MOST_STATES_FOR_GPU_KERNEL:
            return True
        return self.matrix.listed_count > _MOST_ENTRIES_PER_ROW_FOR_KERNEL * self.states

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        log_matrix = self.matrix.log_values
        rows, columns = log_matrix.shape
        sources = incoming[:columns, 1].flatten(1), incoming[:rows, 0].flatten(1)
        weights = None if self.weights is None else self.weights.expand(incoming.shape[2:]).flatten()
        if dtype := self._matmul_type(semiring):
            lowest = log_matrix.detach().amin()
            matrix = ((log_matrix - lowest).to(dtype) / semiring.temperature).exp()
            both = [self._by_matmul(side, lowest, each, semiring) for side, each in zip((matrix, matrix.T), sources)]
        elif self._is_worth_listing():
            both = [
                _by_entries(self.matrix.entries, side, each, weights, semiring) for side, each in enumerate(sources)
            ]
        else:
            both = [
                _term_by_term(side, each, weights, semiring) for side, each in zip((log_matrix, log_matrix.T), sources)
            ]
        return pad_messages([message.view(len(message), *incoming.shape[2:]) for message in both], self.states), None

    def _is_worth_listing(self) -> bool:
        """Never under a gradient by the matrix, in which each entry on the floor has its own."""
        log_matrix = self.matrix.log_values
        if is_differentiated(log_matrix):
            return False
        return _TERMS_PER_LISTED_ENTRY * self.matrix.listed_count <= log_matrix.numel()

    def _depth(self, dtype: torch.dtype, semiring: Semiring) -> float:
        """How far below its peak a message's entry can still change a rounded product."""
        return self.matrix.spread / semiring.temperature + log(self.states / torch.finfo(dtype).eps)

    def _matmul_type(self, semiring: Semiring) -> torch.dtype | None:
        """A type in which no term that matters underflows, if there is one, and if all pairs have the same terms."""
        if self.weights is None and semiring.temperature:
            for dtype in (self.matrix.log_values.dtype, torch.float64):
                if self._depth(dtype, semiring) < -log(torch.finfo(dtype).tiny):
                    return dtype
        return None

    def _by_matmul(self, matrix: Tensor, offset: Tensor, message: Tensor, semiring: Semiring) -> Tensor:
        peak = message.detach().amax(0)
        temperature = semiring.temperature
        shifted = (message - finite_or_zero(peak)).to(matrix.dtype)
        shifted = shifted if temperature == 1 else shifted / temperature
        product = matrix @ shifted.clamp_(min=-self._depth(matrix.dtype, semiring)).exp_()
        return torch.add(peak + offset, product.log_().to(peak.dtype), alpha=temperature)


def _term_by_term(log_matrix: Tensor, message: Tensor, weights: Tensor | None, semiring: Semiring) -> Tensor:
    """The semiring's product of a matrix [n, m] and columns [m, K], in chunks of bounded size."""

    def product(chunk: Tensor, own_weights: Tensor | None) -> Tensor:
        return semiring.sum(weighted(log_matrix[:, :, None], own_weights) + chunk, 1)

    chunks = split_columns(message, log_matrix.numel())
    if len(chunks) == 1:
        return product(message, weights)
    by_chunk = [None] * len(chunks) if weights is None else split_columns(weights, log_matrix.numel())
    return torch.cat([recomputed_in_backward(partial(product, *each)) for each in zip(chunks, by_chunk)], 1)


def _by_entries(entries: Entries, side: int, message: Tensor, weights: Tensor | None, semiring: Semiring) -> Tensor:
    """The same for the first variable (side 0) or the second: the floor's share, and what the entries add to it."""
    starts, members = entries.lists
    count = len(members) // 2
    own = slice(side * count, (side + 1) * count)
    lengths = starts.diff().tensor_split([entries.rows])[side]
    targets = torch.repeat_interleave(lengths.long(), output_size=count)
    floor = weighted(message.new_full((), entries.floor), weights)

    at_entries = message.index_select(0, members[own])
    terms = at_entries + weighted(entries.values[own, None], weights)
    from_floor = (message.amax(0) + floor).expand(len(lengths), -1)
    peaks = from_floor.scatter_reduce(0, targets[:, None].expand_as(terms), terms, "amax")
    if not semiring.temperature:
        return peaks
    shifts = finite_or_zero(peaks.detach())

    def share(logs: Tensor, shift: Tensor) -> Tensor:
        return exp_of_small(semiring.cool(logs - shift))

    at_targets = shifts.index_select(0, targets)
    above_floor = share(terms, at_targets) - share(at_entries + floor, at_targets)
    total = add_rows_at(share(semiring.sum(message, 0) + floor, shifts).clone(), targets, above_floor)
    return semiring.warm(total.log()) + peaks.detach()
