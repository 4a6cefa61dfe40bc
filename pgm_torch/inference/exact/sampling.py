"""Exact draws from a factor graph, given its evidence."""

from contextlib import suppress
from functools import partial
from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device
from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.limits import MAX_EXACT_BYTES, MAX_SAMPLED_STATES
from pgm_torch.common.modes import at_full_precision
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import random_source
from pgm_torch.inference.axes import entry_numbers
from pgm_torch.inference.beliefs import with_batch_first
from pgm_torch.inference.exact.chains.backends import is_worth_a_kernel
from pgm_torch.inference.exact.chains.solver import chain_solver
from pgm_torch.inference.exact.passes.messages import draw_from
from pgm_torch.inference.exact.passes.slicing import ENTRIES_PER_CHUNK_OF_DRAWS, entries_per_draw
from pgm_torch.inference.exact.plan.costs import Limits, checked_limits
from pgm_torch.inference.exact.run import tree_solver
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.bayesian import Family, NotBayesian, conditionals_of, families_of, parents_first
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.graph import FactorGraph, compile_graph

# Rows that sum to 1 this closely are taken as they are. Others leave a graph that is not quite a Bayesian network.
_ROUNDING = 1e-6
_SEEDS = 1 << 62


def _chunks(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _draw_parents_first(families: list[Family], states: Tensor, random: np.random.Generator) -> None:
    """Fill states [count, V] from a Bayesian network with no evidence, however wide it is."""
    conditionals = conditionals_of(families)
    for variable in track_progress(parents_first(families), "drawing variables"):
        parents, table = conditionals[variable]
        cumulative = torch.from_numpy(table.cumsum(-1).reshape(-1, table.shape[-1])).to(states.device)
        for draws in _chunks(len(states), ENTRIES_PER_CHUNK_OF_DRAWS // table.shape[-1]):
            rows = cumulative[entry_numbers(table.shape, (states[draws, parent] for parent in parents))]
            states[draws, variable] = draw_from(rows.expand(draws.stop - draws.start, -1).T, random)


def _check_possible(model: Model, log_z: Tensor, rows: slice) -> None:
    impossible = (log_z == -inf).nonzero()
    if len(impossible):
        element = [int(index) for index in np.unravel_index(rows.start + int(impossible[0, 0]), model.batch_shape)]
        where = f" for element {element} of the batch" if element else ""
        raise InputError(f"there is nothing to draw: the model and its evidence allow no assignment{where}")


def _draw_from_tree(model: Model, states: Tensor, limits: Limits, random: np.random.Generator) -> None:
    """Fill states [count, V, B]. Sums go up the junction tree once, and each draw is chosen on the way down."""
    solver = tree_solver(model, SUM_PRODUCT, limits, for_draws=True)
    count = len(states)
    rows_per_draw = ENTRIES_PER_CHUNK_OF_DRAWS // entries_per_draw(solver.plan.tree)
    rows_per_chunk = min(limits.memory // solver.bytes_per_row, rows_per_draw)
    for rows in track_progress(_chunks(states.shape[2], rows_per_chunk), "drawing"):
        parts, log_z = solver.inference.draw(solver.network.leaves(rows), count, random)
        _check_possible(model, log_z, rows)
        # With the draws as the first axis, they are written as states are.
        by_draw = [part[0].unflatten(1, (count, len(log_z))).transpose(0, 1) for part in parts]
        solver.network.write(states, by_draw, rows)


@at_full_precision
@torch.no_grad()
def sample(
    graph: FactorGraph,
    count: int,
    seed: int | None = 0,
    *,
    max_memory: int = MAX_EXACT_BYTES,
    max_work: float | None = None,
    device: Device = None,
) -> Tensor:
    """Draw exact, independent samples of all variables, given the evidence.

    The cost and its limits are as for `exact_inference`, except that a Bayesian network with no evidence may be of
    any width. A seed gives the same draws on any device, and for that the default `max_memory` is 3 GiB on all.
    With a seed of None, the draws follow torch's own generator, which `torch.manual_seed` sets.

    Returns:
        long `[count, ..., V]`, where `...` is the graph's batch. A variable that is masked out gets -1.

    Raises:
        InputError: The evidence is impossible.

    Example:
        >>> from pgm_torch import FactorGraph, sample
        >>> pair = FactorGraph([2, 2]).add_all_different([[0, 1]]).observe(0, 1)
        >>> sample(pair, 2).tolist()
        [[1, 0], [1, 0]]
    """
    check_integer("count", count)
    model = compile_graph(graph, device, for_chains=True)
    limits = checked_limits(model.evidence.device, max_memory, max_work)
    random = random_source(int(torch.randint(_SEEDS, (), device="cpu")) if seed is None else seed, "sample")
    if count * model.evidence[0].numel() > MAX_SAMPLED_STATES:
        raise InputError(
            f"{count:,} draws of {model.evidence[0].numel():,} states each pass the limit of {MAX_SAMPLED_STATES:,} "
            "states in one call; make several calls, each with its own seed"
        )
    states = torch.zeros(count, *model.evidence.shape[1:], dtype=torch.long, device=model.evidence.device)
    chain = chain_solver(model, SUM_PRODUCT, limits)
    if chain and is_worth_a_kernel(len(model.cardinalities), model.evidence.numel()):
        for rows in track_progress(_chunks(states.shape[2], chain.rows_per_chunk), "drawing"):
            chain.draw(rows, states, random, partial(_check_possible, model, rows=rows))
        return with_batch_first(model, states)
    families = None
    with suppress(NotBayesian):
        families = families_of(model, _ROUNDING)
    if families and all(family.tables.sum(-1).all() for family in families):
        _draw_parents_first(families, states[..., 0], random)
    else:
        _draw_from_tree(model, states, limits, random)
    return with_batch_first(model, states)
