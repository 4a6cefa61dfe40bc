"""Exact inference on any model, by a junction tree that is planned once for each structure."""

from functools import cached_property, lru_cache
from itertools import chain
from math import ceil, prod

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import TooWide
from pgm_torch.common.progress import task
from pgm_torch.common.transforms import is_transforming, outside_transforms
from pgm_torch.inference.beliefs import Answer
from pgm_torch.inference.exact.network import Network, group_by_count
from pgm_torch.inference.exact.ordering import HOPELESS, elimination_order
from pgm_torch.inference.exact.passes import best_states, in_logs, in_probabilities
from pgm_torch.inference.exact.planning import Tree, plan_tree
from pgm_torch.inference.exact.products import product_in_kernel, product_in_torch
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring, finite_or_zero
from pgm_torch.inference.model.compiled import Model

# On the CPU, a chunk is so many rows that its typical table stays in cache, but no fewer than fill its vectors.
_CACHE_ENTRIES, _FEWEST_ROWS = 1 << 17, 64
# Less work than this would not repay loading the kernel.
_TERMS_FOR_KERNEL = 1 << 20
# Enough for a training loop over sequences of many lengths.
_PLANS_KEPT = 64

# Each group of tables as its arity and the bytes of its scopes.
Structure = tuple[tuple[int, bytes], ...]


@lru_cache(_PLANS_KEPT)
def plan_for(structure: Structure, counts: tuple[int, ...], rows: int, device: torch.device) -> Tree | None:
    """None if the model is hopelessly wide."""
    arrays = [np.frombuffer(packed, np.int64).reshape(-1, arity) for arity, packed in structure]
    scopes = [list(map(tuple, array.tolist())) for array in arrays]
    order = elimination_order(list(chain(*scopes)), list(counts), rows)
    if order is None:
        return None
    # A later call may want gradients, so the plan's tensors must be ordinary ones.
    with torch.inference_mode(False), outside_transforms():
        tree = plan_tree([group.tolist() for group in group_by_count(counts)], scopes, list(counts), order)
        tree.to(device)
    return tree


def _scaled(log_values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """A leaf's tensor as probabilities that peak at 1, and the log [B] of what its `count` nodes were divided by."""
    peaks = finite_or_zero(log_values.detach().amax(tuple(range(log_values.ndim - 2))))
    return (log_values - peaks).exp(), peaks.expand(count, -1).sum(0)


def _for_rows(leaf: Tensor, rows: Tensor) -> Tensor:
    return leaf if leaf.shape[-1] == 1 else leaf[..., rows]


class TreeSolver:
    """Raises `TooWide` if one row needs more than `max_memory` bytes. `as_tree` says that the model has no loop."""

    def __init__(self, model: Model, semiring: Semiring, max_memory: int, as_tree: bool) -> None:
        self._model, self._semiring, self._max_memory = model, semiring, max_memory
        rows = model.evidence.shape[2]
        with task("planning"):
            self.network = Network(model, as_tree)
            structure = tuple(
                (tables.scopes.shape[1], tables.scopes.astype(np.int64).tobytes()) for tables in self.network.tables
            )
            similar_rows = 1 << max(rows - 1, 0).bit_length()  # Batches of nearly one size share a plan.
            tree = plan_for(structure, tuple(self.network.counts), similar_rows, model.evidence.device)
        if tree is None:
            raise self._refusal(f"more than {8 * HOPELESS / 2**30:,.0f}")
        self.tree = tree
        self._terms = [step.count * prod(step.form.sizes) for step in tree.steps]
        if self.bytes_per_row > max_memory:
            raise self._refusal(f"about {self.bytes_per_row / 2**30:,.3g}")
        is_large = rows * sum(self._terms) > _TERMS_FOR_KERNEL
        suits_kernel = model.evidence.is_cpu and is_large and not model.needs_gradient and not is_transforming()
        self._product = product_in_kernel if suits_kernel else product_in_torch
        self._shared_tables: dict[int, tuple[Tensor, Tensor]] = {}

    def _refusal(self, needed: str) -> TooWide:
        return TooWide(
            f"exact inference on this model needs {needed} GiB of memory, and may use {self._max_memory / 2**30:.3g} "
            "GiB. Use belief_propagation (--method bp) for an estimate, or raise max_memory"
        )

    @cached_property
    def bytes_per_row(self) -> int:
        """A message each way for every node; and the largest product and the row's own tables, with temporaries."""
        results = sum(step.count * prod(step.form.sizes[step.form.summed :]) for step in self.tree.steps)
        own_tables = sum(
            len(tables.scopes) * prod(tables.log_values.shape[:-2])
            for tables in self.network.tables
            if tables.differs_by_row
        )
        return 8 * (2 * results + 3 * max(self._terms) + 3 * own_tables)

    @property
    def rows_per_chunk(self) -> int:
        fitting = self._max_memory // self.bytes_per_row
        if not self._model.evidence.is_cpu:
            return fitting
        sizes = np.array(self._terms, float)
        typical = (sizes**2).sum() / sizes.sum()
        return min(fitting, _FEWEST_ROWS * ceil(_CACHE_ENTRIES / typical / _FEWEST_ROWS))

    def log_tables(self, rows: slice) -> list[Tensor]:
        """The leaves that follow those of the evidence: the tables, and then a constant."""
        constant = self._model.evidence.new_zeros(1, 1, dtype=torch.float64)
        return [*(tables.for_rows(rows) for tables in self.network.tables), constant]

    def _scaled_tables(self, rows: slice) -> list[tuple[Tensor, Tensor]]:
        """`log_tables` through `_scaled`. Those that all rows share are scaled once."""
        scaled = []
        for number, tables in enumerate(self.network.tables):
            scaled.append(self._shared_tables.get(number) or _scaled(tables.for_rows(rows), len(tables.scopes)))
            if not tables.differs_by_row:
                self._shared_tables[number] = scaled[-1]
        zero = self._model.evidence.new_zeros(1, dtype=torch.float64)
        return [*scaled, (zero.exp()[None], zero)]

    def _log_beliefs(self, evidence: list[Tensor], log_tables: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        messages, log_z = in_logs(self.tree, evidence + log_tables, self._semiring)
        return [own + rest for own, rest in zip(evidence, messages)], self._semiring.cool(log_z)

    def _in_logs(self, evidence: list[Tensor], log_tables: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        log_beliefs, log_z = self._log_beliefs(evidence, log_tables)
        return [self._semiring.probabilities(part, 0) for part in log_beliefs], log_z

    def _marginals(self, evidence: list[Tensor], rows: slice) -> tuple[list[Tensor], Tensor]:
        """Probabilities [S, G, B] for each tensor of log evidence, and log Z [B]."""
        if self._semiring != SUM_PRODUCT:
            return self._in_logs(evidence, self.log_tables(rows))
        leaves, log_scales = zip(*(_scaled(part, part.shape[1]) for part in evidence), *self._scaled_tables(rows))
        messages, log_z, sound = in_probabilities(self.tree, list(leaves), self._product)
        marginals, log_z = [own * rest for own, rest in zip(leaves, messages)], sum(log_scales, log_z)
        unsound = (~sound).nonzero()[:, 0]
        if not len(unsound):
            return marginals, log_z
        if self._model.needs_gradient:  # Their NaNs would reach the other rows' gradients.
            return self._in_logs(evidence, self.log_tables(rows))
        their_tables = [_for_rows(leaf, unsound) for leaf in self.log_tables(rows)]
        redone, log_z[unsound] = self._in_logs([part[..., unsound] for part in evidence], their_tables)
        for whole, part in zip(marginals, redone):
            whole[..., unsound] = part
        return marginals, log_z

    def answer(self, rows: slice, into: Answer) -> None:
        evidence = self.network.log_evidence(rows)
        marginals, into.log_z[rows] = self._marginals(evidence, rows)
        self.network.write(into.marginals, marginals, rows)
        if self._semiring == MAX_PRODUCT:
            states = best_states(self.tree, evidence + self.log_tables(rows))
        else:
            states = [part.max(0, keepdim=True).indices for part in marginals]
        self.network.write(into.assignment[None], states, rows)

    def log_marginals(self, rows: slice, into: Tensor) -> None:
        log_beliefs, _ = self._log_beliefs(self.network.log_evidence(rows), self.log_tables(rows))
        self.network.write(into, [self._semiring.log_probabilities(part, 0) for part in log_beliefs], rows)
