"""Improving an assignment by thermal cycling (Möbius et al. 1997).

In each *cycle*, copies of the best assignment are heated, each to its own temperature, and cooled again by Gibbs
sampling. Whatever parts of them have become better are taken over.
"""

from contextlib import suppress
from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import TooWide
from pgm_torch.common.limits import MAX_EXACT_BYTES
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import random_source
from pgm_torch.inference.exact.network import Network
from pgm_torch.inference.local.crossover import crossover
from pgm_torch.inference.local.landscape import Landscape
from pgm_torch.inference.model.compiled import Model

_CHAINS = 32
_MOST_CYCLES = 8
_CYCLES_WITHOUT_GAIN = 4
# The chains start at these shares of the typical cost of changing one variable, and cool to the last share.
_HOTTEST_START = 10.0
_COOLEST_START = 0.2
_COLDEST = 0.07
# In every other cycle, breaking a hard constraint costs only so many times that cost. A chain can then cross
# between assignments that no single change connects, as when two variables must swap their states.
_MILD_PENALTY = 3.0
# Work is counted in entries that are read, not in time, so that a seed always gives the same answer.
_WORK_OF_A_CYCLE = 6e7
_WORK_OF_A_COLOUR = 2.5e4
_WORK_OF_A_DRAW = 4
_FEWEST_SWEEPS = 5
_MOST_SWEEPS = 200
# These last sweeps of a cycle take each variable's best state.
_GREEDY_SWEEPS = 2
_MOST_ENTRIES_AT_ONCE = 1 << 24
# A parity or a sum is one table up to this size, since a partial total would have to change along with its variables.
_MOST_ENTRIES_FOR_A_TOTAL = 1 << 12


def _typical_cost(landscape: Landscape, best: Tensor) -> float:
    """The median gap in log score between a variable's best state and its next best, or 1 if there are no gaps."""
    states = best[:, None]
    gaps = []
    entries = landscape.entries(states)
    for colour in landscape.colours:
        scores = landscape.scores_of_changes(colour, states, entries)
        below_best = scores.amax(1, keepdim=True) - scores
        gaps.append(below_best.masked_fill(below_best == 0, inf).amin(1).flatten())
    all_gaps = torch.cat(gaps)
    soft_gaps = all_gaps[all_gaps < landscape.full_penalty / 2]
    return float(soft_gaps.median()) if len(soft_gaps) else 1.0


def _sweep(
    landscape: Landscape, states: Tensor, entries: Tensor, temperatures: Tensor, random: np.random.Generator
) -> None:
    """Draw every variable of the chains anew, in place, at `temperatures` [C]."""
    for colour in landscape.colours:
        scores = landscape.scores_of_changes(colour, states, entries)
        # The best state under Gumbel noise is a draw in proportion to exp(score / temperature).
        waits = torch.from_numpy(random.standard_exponential(scores.shape, np.float32)).to(scores.device)
        noisy = scores - temperatures * waits.clamp_(min=torch.finfo(waits.dtype).tiny).log_()
        landscape.change(colour, noisy.max(1).indices, states, entries)


def _anneal_assignments(
    landscape: Landscape, best: Tensor, cooling: Tensor, may_break_constraints: bool, random: np.random.Generator
) -> Tensor:
    """States [V, C] of chains that start from `best` [V]. `cooling` [sweeps, C] is in shares of the typical cost."""
    states = best[:, None].repeat(1, cooling.shape[1])
    cost = _typical_cost(landscape, best)
    entries = landscape.entries(states)
    if may_break_constraints:
        landscape.set_penalty(_MILD_PENALTY * cost)
    for shares in cooling:
        _sweep(landscape, states, entries, cost * shares, random)
    landscape.set_penalty(landscape.full_penalty)
    for _ in range(_GREEDY_SWEEPS):
        _sweep(landscape, states, entries, torch.zeros_like(cooling[0]), random)
    return states


def _search(landscape: Landscape, best: Tensor, random: np.random.Generator) -> Tensor:
    reads = [colour.offsets.numel() + _WORK_OF_A_DRAW * colour.evidence.numel() for colour in landscape.colours]
    chains = int(np.clip(_MOST_ENTRIES_AT_ONCE // max(reads), 1, _CHAINS))
    work_of_a_sweep = chains * sum(reads) + _WORK_OF_A_COLOUR * len(reads)
    sweeps = int(np.clip(_WORK_OF_A_CYCLE / work_of_a_sweep, _FEWEST_SWEEPS, _MOST_SWEEPS))
    first_shares = np.geomspace(_HOTTEST_START, _COOLEST_START, chains)
    cooling = torch.from_numpy(np.geomspace(first_shares, _COLDEST, sweeps)).to(best.device)
    cycles_without_gain = 0
    for cycle in track_progress(range(_MOST_CYCLES), "cycles of local search"):
        before = best
        for chain in _anneal_assignments(landscape, best, cooling, cycle % 2 == 0, random).T:
            best = crossover(landscape, best, chain)
        cycles_without_gain = cycles_without_gain + 1 if best.equal(before) else 0
        if cycles_without_gain == _CYCLES_WITHOUT_GAIN:
            break
    return best


def _improve_row(row: Model, assignment: Tensor, seed: int) -> Tensor:
    network = Network(row, as_tree=False, memory=MAX_EXACT_BYTES, most_entries_for_a_total=_MOST_ENTRIES_FOR_A_TOTAL)
    if not network.tables:
        return assignment
    landscape = Landscape(network, network.leaves(slice(None)))
    # The network's own variables are partial totals, or copies of observed ones, whose evidence leaves them one state.
    start = landscape.evidence.argmax(0)
    is_allowed = landscape.evidence.gather(0, assignment[None])[0] > -inf
    start[: len(assignment)] = torch.where(is_allowed, assignment, start[: len(assignment)])
    return _search(landscape, start, random_source(seed, "local search"))[: len(assignment)]


@torch.no_grad()
def improve_assignment(model: Model, assignment: Tensor, seed: int) -> Tensor:
    """States [V, B] that score at least as well as `assignment` [V, B]. The rows are searched one after another."""
    improved = assignment.clone()
    has_states = (model.evidence > -inf).any(0).all(0)
    with suppress(TooWide):  # An all-different factor of thousands of states has no tables.
        for row in has_states.nonzero():
            improved[:, row] = _improve_row(model.select(row), assignment[:, row][:, 0], seed)[:, None]
    return torch.where(model.log_score(improved) >= model.log_score(assignment), improved, assignment)
