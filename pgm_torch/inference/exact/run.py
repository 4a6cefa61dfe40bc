"""Exact inference for a batch of evidence, in chunks of bounded memory."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf

import torch
from torch import Tensor

from pgm_torch.common.devices import Device, in_chunks
from pgm_torch.common.errors import TooWide, check_choice
from pgm_torch.common.modes import at_full_precision
from pgm_torch.common.progress import task
from pgm_torch.inference.beliefs import MODES, Answer, Beliefs, to_beliefs, with_bound
from pgm_torch.inference.exact.chains.solver import ChainSolver, chain_solver
from pgm_torch.inference.exact.plan.costs import Limits, checked_limits
from pgm_torch.inference.exact.structure.network import Scope
from pgm_torch.inference.exact.tree import TreeSolver
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring, safe_log
from pgm_torch.inference.model.all_different import AllDifferent
from pgm_torch.inference.model.compiled import Model, is_forest
from pgm_torch.inference.model.graph import FactorGraph, compile_graph

# A marginal of at least this has lost nothing to underflow, and the gradient of its log is far from overflow.
_LEAST_FOR_PLAIN_LOG = 1e-15

Solver = ChainSolver | TreeSolver


def tree_solver(
    model: Model, semiring: Semiring, limits: Limits, for_draws: bool = False, joint: Scope = ()
) -> TreeSolver:
    """In a model with no loop, all-different factors become chains, which are far smaller than their pairs."""
    if any(isinstance(group, AllDifferent) for group in model.groups) and is_forest(model):
        with suppress(TooWide):
            return TreeSolver(model, semiring, limits, as_tree=True, for_draws=for_draws, joint=joint)
    return TreeSolver(model, semiring, limits, as_tree=False, for_draws=for_draws, joint=joint)


def _solver(model: Model, semiring: Semiring, limits: Limits, only_as_tree: bool) -> Solver:
    if chain := chain_solver(model, semiring, limits):
        return chain
    if only_as_tree:
        return TreeSolver(model, semiring, limits, as_tree=True)
    return tree_solver(model, semiring, limits)


def for_all_rows(work: Callable[[slice], None], count: int, rows_per_chunk: int) -> None:
    def counted_work(rows: slice) -> None:
        work(rows)
        counted.done = rows.stop

    with task("rows", count) as counted:
        if count:
            list(in_chunks(counted_work, count, rows_per_chunk))


def _log_marginals(model: Model, compute: Callable[[], Tensor], make_solver: Callable[[], Solver]) -> Tensor:
    """[S, V, B]. If a marginal that the evidence allows is tiny, inference runs again, in logs."""
    marginals = compute()
    if ((marginals >= _LEAST_FOR_PLAIN_LOG) | (model.evidence == -inf)).all():
        return safe_log(marginals)
    solver = make_solver()
    logs = torch.full_like(marginals, -inf)
    for_all_rows(partial(solver.log_marginals, into=logs), logs.shape[2], solver.rows_per_chunk)
    return logs


def _batch_last(compute: Callable[[], Tensor]) -> Tensor:
    return compute().permute(2, 1, 0)


def _answer(model: Model, solver: Solver) -> tuple[Callable[[], Tensor], Tensor, Tensor]:
    """A function that gives the marginals [S, V, B]; the assignment [V, B]; and log Z [B]."""
    count = model.evidence.shape[2]
    if isinstance(solver, ChainSolver) and 0 < count <= solver.rows_per_chunk:
        compute, states, log_z = solver.answer_later(slice(0, count))
        return partial(_batch_last, compute), states.T, log_z
    marginals = torch.zeros_like(model.evidence)
    answer = Answer(marginals, torch.zeros_like(marginals[0], dtype=torch.long), marginals.new_zeros(count))
    for_all_rows(partial(solver.answer, into=answer), count, solver.rows_per_chunk)
    return partial(torch.positive, marginals), answer.assignment, answer.log_z


def infer_exactly(model: Model, semiring: Semiring, limits: Limits, only_as_tree: bool = False) -> Beliefs:
    """`only_as_tree` says that the model has no loop, and that none may be made by expanding its factors."""
    make_solver = partial(_solver, model, semiring, limits, only_as_tree)
    marginals, assignment, log_z = _answer(model, make_solver())
    rounds = torch.full_like(log_z, 2, dtype=torch.long)
    log_marginals = partial(_log_marginals, model, marginals, make_solver)
    beliefs = to_beliefs(model, marginals, log_marginals, assignment, log_z, rounds, rounds > 0, exact=True)
    return with_bound(beliefs, beliefs.log_z) if semiring == MAX_PRODUCT else beliefs


@at_full_precision
def exact_inference(
    graph: FactorGraph,
    mode: str = "sum-product",
    *,
    max_memory: int | None = None,
    max_work: float | None = None,
    device: Device = None,
) -> Beliefs:
    """Find the exact marginals and log Z, or a best assignment and its score. This is differentiable.

    Time and memory grow exponentially with the graph's treewidth.

    Args:
        graph: The model and its evidence, for a batch `...` of examples.
        mode: "sum-product" for the marginals, or "max-product" for a best assignment.
        max_memory: In bytes. If one example needs more, it is answered in slices, which takes more work. The default
            is 3 GiB, or about half of a GPU's free memory.
        max_work: The work for one example. Two CPU cores do about 5e7 units a second. The default is 5e9, and grows in
            proportion if `max_memory` is above 3 GiB.
        device: Where to compute. By default, that is where the graph's weights are.

    Returns:
        The marginals `[..., V, S]`, the assignment `[..., V]` and log Z `[...]`.

    Raises:
        InputError: The graph cannot be answered within both limits. The message says how much it needs.

    Example:
        >>> from pgm_torch import FactorGraph, exact_inference
        >>> chain = FactorGraph([2, 2, 2]).add_pairwise([[0, 1], [1, 2]], [[1.0, 0], [0, 1]])
        >>> exact_inference(chain.observe(0, 1)).marginal(2)
        tensor([0.3932, 0.6068])
    """
    check_choice("mode", mode, MODES)
    model = compile_graph(graph, device, for_chains=True)
    limits = checked_limits(model.evidence.device, max_memory, max_work)
    semiring = SUM_PRODUCT if mode == "sum-product" else MAX_PRODUCT
    return infer_exactly(model, semiring, limits)
