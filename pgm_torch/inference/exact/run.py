"""Exact inference for a batch of evidence, in chunks of bounded memory."""

from contextlib import suppress
from functools import cached_property
from itertools import chain
from math import ceil, prod

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.chunks import in_chunks
from pgm_torch.common.devices import Device
from pgm_torch.common.errors import TooWide, check_choice, check_number
from pgm_torch.common.limits import MAX_EXACT_BYTES
from pgm_torch.common.precision import at_full_precision
from pgm_torch.common.progress import task
from pgm_torch.inference.beliefs import MODES, Beliefs, to_beliefs
from pgm_torch.inference.exact.network import Network
from pgm_torch.inference.exact.ordering import HOPELESS, elimination_order
from pgm_torch.inference.exact.passes import best_states, in_logs, in_probabilities
from pgm_torch.inference.exact.planning import Tree, plan_tree
from pgm_torch.inference.exact.products import product_in_kernel, product_in_torch
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT, Semiring, finite_or_zero
from pgm_torch.inference.model.all_different import AllDifferent
from pgm_torch.inference.model.graph import FactorGraph, Model, compile_graph, is_forest

# On the CPU, a chunk is so many rows that its typical table stays in cache, but no fewer than fill its vectors.
_CACHE_ENTRIES, _FEWEST_ROWS = 1 << 17, 64
# Less work than this would not repay loading the kernel.
_TERMS_FOR_KERNEL = 1 << 20


def _bytes_per_row(tree: Tree) -> int:
    """A message each way for every node, and the terms of the largest product with their temporaries."""
    results = sum(step.count * prod(step.form.sizes[step.form.summed :]) for step in tree.steps)
    return 8 * (2 * results + 3 * max(step.count * prod(step.form.sizes) for step in tree.steps))


def _rows_per_chunk(tree: Tree, max_memory: int, device: torch.device) -> int:
    fitting = max_memory // _bytes_per_row(tree)
    if device.type != "cpu":
        return fitting
    sizes = np.array([step.count * prod(step.form.sizes) for step in tree.steps], float)
    typical = (sizes**2).sum() / sizes.sum()
    return min(fitting, _FEWEST_ROWS * ceil(_CACHE_ENTRIES / typical / _FEWEST_ROWS))


def _plan(network: Network, rows: int, max_memory: int) -> Tree:
    scopes = [list(map(tuple, tables.scopes.tolist())) for tables in network.tables]
    order = elimination_order(list(chain(*scopes)), network.counts, rows)
    tree = (
        None
        if order is None
        else plan_tree([each.tolist() for each in network.by_count], scopes, network.counts, order)
    )
    if tree is None or _bytes_per_row(tree) > max_memory:
        needed = f"about {_bytes_per_row(tree) / 2**30:,.3g}" if tree else f"more than {8 * HOPELESS / 2**30:,.0f}"
        raise TooWide(
            f"exact inference on this model needs {needed} GiB of memory, and may use {max_memory / 2**30:.3g} GiB. "
            "Use belief_propagation (--method bp) for an estimate, or raise max_memory"
        )
    return tree


def _scaled(log_values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """A leaf's tensor as probabilities that peak at 1, and the log [B] of what its `count` nodes were divided by."""
    peaks = finite_or_zero(log_values.detach().amax(tuple(range(log_values.ndim - 2))))
    return (log_values - peaks).exp(), peaks.expand(count, -1).sum(0)


class _Solver:
    def __init__(self, network: Network, tree: Tree, semiring: Semiring, model: Model) -> None:
        like = model.evidence
        self._network, self._tree, self._semiring = network, tree, semiring
        self._log_tables = [
            *(tables.log_values for tables in network.tables),
            like.new_zeros(1, 1, dtype=torch.float64),
        ]
        is_large = like.shape[2] * sum(step.count * prod(step.form.sizes) for step in tree.steps) > _TERMS_FOR_KERNEL
        suits_kernel = like.is_cpu and is_large and not model.needs_gradient
        self._product = product_in_kernel if suits_kernel else product_in_torch

    @cached_property
    def _scaled_tables(self) -> list[tuple[Tensor, Tensor]]:
        scaled = [_scaled(tables.log_values, len(tables.scopes)) for tables in self._network.tables]
        return [*scaled, (self._log_tables[-1].exp(), self._log_tables[-1][0])]

    def _in_logs(self, evidence: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        messages, log_z = in_logs(self._tree, evidence + self._log_tables, self._semiring)
        marginals = [self._semiring.probabilities(own + rest, 0) for own, rest in zip(evidence, messages)]
        return marginals, self._semiring.cool(log_z)

    def marginals(self, evidence: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Probabilities [S, G, B] for each tensor of log evidence, and log Z [B]."""
        if self._semiring != SUM_PRODUCT:
            return self._in_logs(evidence)
        leaves, log_scales = zip(*(_scaled(each, each.shape[1]) for each in evidence), *self._scaled_tables)
        messages, log_z, sound = in_probabilities(self._tree, list(leaves), self._product)
        marginals, log_z = [own * rest for own, rest in zip(leaves, messages)], sum(log_scales, log_z)
        unsound = (~sound).nonzero()[:, 0]
        if len(unsound) and log_z.requires_grad:  # Their NaNs would reach the other rows' gradients.
            return self._in_logs(evidence)
        if len(unsound):
            redone, log_z[unsound] = self._in_logs([each[..., unsound] for each in evidence])
            for whole, part in zip(marginals, redone):
                whole[..., unsound] = part
        return marginals, log_z

    def best_states(self, evidence: list[Tensor]) -> list[Tensor]:
        return best_states(self._tree, evidence + self._log_tables)


def infer_exactly(model: Model, semiring: Semiring, max_memory: int, as_tree: bool) -> Beliefs:
    """`as_tree` says that the model has no loop."""
    count = model.evidence.shape[2]
    with task("planning"):
        network = Network(model, as_tree)
        tree = _plan(network, count, max_memory)
        tree.to(model.evidence.device)
    solver, marginals = _Solver(network, tree, semiring, model), torch.zeros_like(model.evidence)
    assignment, log_z = torch.zeros_like(marginals[:1], dtype=torch.long), marginals.new_zeros(count)

    def work(rows: slice) -> None:
        evidence = network.log_evidence(rows)
        probabilities, log_z[rows] = solver.marginals(evidence)
        network.write(marginals[..., rows], probabilities)
        if semiring == MAX_PRODUCT:
            network.write(assignment[..., rows], solver.best_states(evidence))
        else:
            network.write(assignment[..., rows], [each.max(0, keepdim=True).indices for each in probabilities])
        counted.done = rows.stop

    with task("rows", count) as counted:
        list(in_chunks(work, count, _rows_per_chunk(tree, max_memory, marginals.device)) if count else ())
    rounds = torch.full_like(assignment[0, 0], 2)
    return to_beliefs(model, marginals, assignment[0], log_z, rounds, converged=rounds > 0, exact=True)


@at_full_precision
def exact_inference(
    graph: FactorGraph, mode: str = "sum-product", *, max_memory: int = MAX_EXACT_BYTES, device: Device = None
) -> Beliefs:
    """Exact marginals and log Z ("sum-product"), or a best assignment with its score ("max-product").

    Time and memory grow exponentially with the graph's treewidth. A graph that needs more than `max_memory`
    bytes for one element of the batch raises `InputError`, which says how much it needs.
    """
    check_choice("mode", mode, MODES)
    check_number("max_memory", max_memory, 0, 2.0**62)
    model, semiring = compile_graph(graph, device), SUM_PRODUCT if mode == "sum-product" else MAX_PRODUCT
    if any(isinstance(group, AllDifferent) for group in model.groups) and is_forest(model):
        with suppress(TooWide):
            return infer_exactly(model, semiring, int(max_memory), as_tree=True)
    return infer_exactly(model, semiring, int(max_memory), as_tree=False)
