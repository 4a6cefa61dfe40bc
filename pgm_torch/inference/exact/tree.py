"""Exact inference on any model, by a junction tree that is planned once for each structure."""

from math import ceil, prod

import numpy as np
from torch import Tensor

from pgm_torch.common.errors import TooWide
from pgm_torch.common.modes import is_transforming
from pgm_torch.common.progress import task
from pgm_torch.inference.beliefs import Answer
from pgm_torch.inference.exact.passes.products import (
    FEWEST_ROWS_FOR_VECTORS,
    Product,
    product_in_kernel,
    product_in_torch,
)
from pgm_torch.inference.exact.passes.slicing import SlicedTree, WholeTree
from pgm_torch.inference.exact.plan.costs import WORK_OF_A_TERM_IN_LOGS, WORK_OF_A_TERM_IN_MATMUL, Limits
from pgm_torch.inference.exact.plan.planner import Job, Plan, first_plan, searched_plan
from pgm_torch.inference.exact.structure.network import Network, Scope, bytes_for_copies
from pgm_torch.inference.exact.structure.pruning import Pruned, prune
from pgm_torch.inference.logspace import SUM_PRODUCT, Semiring
from pgm_torch.inference.model.compiled import Model

# On the CPU, a chunk is so many rows that its typical table stays in cache, but no fewer than fill its vectors.
_CACHE_ENTRIES = 1 << 17
_FEWEST_ROWS = 64
# Narrowing the tables of every chunk takes time too, which a smaller share of states or axes does not repay.
_LEAST_WORTH_PRUNING = 0.04
# Less work than this would not repay loading the kernel.
_TERMS_FOR_KERNEL = 1 << 20


def _plan(network: Network, job: Job, limits: Limits) -> tuple[Plan, Pruned | None]:
    """The plan, and what pruning found if the plan is for a narrower network."""
    first = first_plan(job)
    fitting = first.plan if first.plan and first.plan.is_within(limits) else None
    if fitting and not first.is_worth_a_search:
        return fitting, None
    pruned = prune(network)
    try:
        if fitting and pruned.share_removed < _LEAST_WORTH_PRUNING:
            plan = searched_plan(job, limits)
            if not plan.sliced:
                return plan, None
        plan = searched_plan(job._replace(structure=pruned.structure), limits)
    except TooWide:
        if fitting:  # The search looks for less work, which may take more memory.
            return fitting, None
        raise
    return plan, pruned if plan.structure.is_narrowed else None


class TreeSolver:
    """Raises `TooWide` if one row cannot be answered within the limits.

    `as_tree` says that the model has no loop, and `for_draws` that the plan should suit sampling, which works in logs.
    The posterior of the variables `joint` can be asked for.
    """

    def __init__(
        self,
        model: Model,
        semiring: Semiring,
        limits: Limits,
        as_tree: bool,
        for_draws: bool = False,
        joint: Scope = (),
    ) -> None:
        self._model = model = model._replace(evidence=model.evidence.contiguous())
        self._limits = limits
        rows = model.evidence.shape[2]
        similar_rows = 1 << max(rows - 1, 0).bit_length()  # Batches of nearly one size share a plan.
        by_matmul = semiring == SUM_PRODUCT and not for_draws
        work_of_a_term = WORK_OF_A_TERM_IN_MATMUL if by_matmul else WORK_OF_A_TERM_IN_LOGS
        with task("planning"):
            self.network = Network(model, as_tree, limits.memory, joint=joint)
            job = Job(self.network.structure, similar_rows, work_of_a_term, model.evidence.device, bool(joint))
            self.plan, pruned = _plan(self.network, job, limits)
        self._terms = [step.count * step.form.terms for step in self.plan.tree.steps]
        self.inference: WholeTree | SlicedTree
        if pruned:
            narrow_tree = WholeTree(self.plan.tree, semiring, self._product())
            self.inference = SlicedTree(self.network, pruned, self.plan, narrow_tree)
        else:
            constant = {number for number, tables in enumerate(self.network.tables) if not tables.differs_by_row}
            self.inference = WholeTree(self.plan.tree, semiring, self._product(), constant)

    def _product(self) -> Product:
        rows = self._model.evidence.shape[2]
        is_large = rows >= FEWEST_ROWS_FOR_VECTORS and rows * sum(self._terms) > _TERMS_FOR_KERNEL
        if self._model.evidence.is_cpu and is_large and not self._model.needs_gradient and not is_transforming():
            return product_in_kernel
        return product_in_torch

    @property
    def bytes_per_row(self) -> int:
        """In a chunk of many rows, where a product may store all its terms."""
        own_tables = sum(
            len(tables.scopes) * prod(tables.log_values.shape[:-2])
            for tables in self.network.tables
            if tables.differs_by_row
        )
        return self.plan.memory + bytes_for_copies(own_tables + max(self._terms))

    @property
    def rows_per_chunk(self) -> int:
        fitting = max(1, self._limits.memory // self.bytes_per_row)
        if not self._model.evidence.is_cpu:
            return fitting
        sizes = np.array(self._terms, float)
        typical = (sizes**2).sum() / sizes.sum()
        return min(fitting, _FEWEST_ROWS * ceil(_CACHE_ENTRIES / typical / _FEWEST_ROWS))

    def answer(self, rows: slice, into: Answer) -> None:
        marginals, into.log_z[rows], states = self.inference.solve(self.network.leaves(rows))
        self.network.write(into.marginals, marginals, rows)
        self.network.write(into.assignment[None], states, rows)

    def log_marginals(self, rows: slice, into: Tensor) -> None:
        self.network.write(into, self.inference.solve_in_logs(self.network.leaves(rows)).marginals, rows)

    def joint(self, rows: slice) -> tuple[Tensor, Tensor]:
        """Its probabilities [entries, B], and log Z [B]."""
        marginals, log_z, _ = self.inference.solve(self.network.leaves(rows))
        return marginals[0][:, 0], log_z
