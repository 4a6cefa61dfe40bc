"""Local search for a good assignment, where the best one is out of reach.

Thermal cycling (Möbius et al. 1997) alternates simulated annealing with the partition crossover of Tinós, Whitley and
Chicano, which joins the best parts of two assignments.

In each *cycle*, copies of the best assignment are heated, each to its own temperature, and cooled again by Gibbs
sampling. Whatever parts of them have become better are taken over.

C assignments, called *chains*, are a tensor of states [V, C]. All tables lie end to end in one vector, and the
*entries* [F, C] of the chains are the positions in it that their states select.
"""

from contextlib import suppress
from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import TooWide
from pgm_torch.common.limits import MAX_EXACT_BYTES
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import add_rows_at, random_source, to_numpy
from pgm_torch.inference.exact.structure.network import Leaves, Network
from pgm_torch.inference.model.compiled import Model

# A smaller gain in the log score may be rounding.
_LEAST_GAIN = 1e-9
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


class Links(NamedTuple):
    """One for each variable of each table, as arrays [L]."""

    tables: Tensor
    variables: Tensor
    strides: Tensor
    """How far the table's entry moves when the variable's state grows by one."""


class Colour(NamedTuple):
    """Variables that share no table, and so can change at once."""

    variables: Tensor
    """[N]."""
    links: Links
    """Its `variables` are positions among the colour's own."""
    offsets: Tensor
    """[L, S, 1]: how far each state moves each link's entry."""
    evidence: Tensor
    """[N, S, 1]."""


def _greedy_colours(count: int, tables: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """A colour [V] for each variable, such that no table has one twice."""
    tables_of: list[list[int]] = [[] for _ in range(count)]
    for table, variable in zip(tables.tolist(), variables.tolist()):
        tables_of[variable].append(table)
    colours_in: list[set[int]] = [set() for _ in range(tables.max() + 1)]
    colours = np.zeros(count, int)
    for variable, own_tables in enumerate(tables_of):
        taken = set[int]().union(*(colours_in[table] for table in own_tables))
        colours[variable] = colour = min(set(range(len(taken) + 1)) - taken)
        for table in own_tables:
            colours_in[table].add(colour)
    return colours


def _raised_to_finite(tables: Tensor) -> Tensor:
    """Tables [F, entries] in which minus infinity has become the least finite value of its table."""
    least = tables.masked_fill(tables == -inf, inf).amin(1, keepdim=True)
    return torch.maximum(tables, least.nan_to_num(posinf=0))


class Landscape:
    """The network must have a table, and the leaves must be of one row."""

    def __init__(self, network: Network, leaves: Leaves) -> None:
        self.device = network.device
        self._counts = torch.tensor(network.counts, device=network.device)
        self.evidence = leaves.evidence[0].new_full((max(network.counts), len(network.counts)), -inf)
        """[S, V]."""
        for variables, part in zip(network.by_count, leaves.evidence):
            self.evidence[: len(part), torch.from_numpy(variables).to(self.device)] = part[..., 0]
        values, starts, links = [], [], []
        entry_count = table_count = 0
        for group, log_values in zip(network.tables, leaves.tables):
            *shape, distinct, _ = log_values.shape
            members = np.arange(len(group.scopes))
            values.append(log_values[..., 0].movedim(-1, 0).flatten(1))
            starts.append(entry_count + prod(shape) * (members % distinct))
            for axis, variables in enumerate(group.scopes.T):
                links.append([table_count + members, variables, np.full_like(members, prod(shape[axis + 1 :]))])
            entry_count += values[-1].numel()
            table_count += len(members)
        joined = np.concatenate(links, 1)
        self.links = Links(*torch.from_numpy(joined).to(self.device))
        self._starts = torch.from_numpy(np.concatenate(starts)).to(self.device)
        largest = max(float(part.nan_to_num(neginf=0).abs().max()) for part in [*values, self.evidence])
        self.full_penalty = 1 + 2 * largest * (table_count + len(network.counts))
        """It outweighs all else, so that breaking fewer constraints always scores better."""
        self._is_forbidden = torch.cat([part.flatten() for part in values]) == -inf
        self._finite_values = torch.cat([_raised_to_finite(part).flatten() for part in values])
        self.set_penalty(self.full_penalty)
        colours = torch.from_numpy(_greedy_colours(len(network.counts), joined[0], joined[1])).to(self.device)
        self.colours = [self._colour(colours == colour) for colour in range(int(colours.max()) + 1)]

    def _colour(self, is_member: Tensor) -> Colour:
        variables = is_member.nonzero()[:, 0]
        own = is_member[self.links.variables]
        tables, linked, strides = (array[own] for array in self.links)
        states = torch.arange(int(self._counts[variables].max()), device=self.device)
        # A state that a variable lacks is forbidden by its evidence, so any entry of the table will do for it.
        offsets = torch.minimum(states, self._counts[linked, None] - 1) * strides[:, None]
        links = Links(tables, torch.searchsorted(variables, linked), strides)
        return Colour(variables, links, offsets[..., None], self.evidence.T[variables, : len(states), None])

    def set_penalty(self, penalty: float) -> None:
        """From now on, an entry that a table forbids scores this much less than the worst that it allows."""
        self._values = torch.where(self._is_forbidden, self._finite_values - penalty, self._finite_values)

    def entries(self, states: Tensor) -> Tensor:
        moves = states[self.links.variables] * self.links.strides[:, None]
        return self._starts[:, None].repeat(1, states.shape[1]).index_add_(0, self.links.tables, moves)

    def scores(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The log values of each variable's evidence [V, C] and of each table [F, C]."""
        return self.evidence.T.gather(1, states), self._values[self.entries(states)]

    def scores_of_changes(self, colour: Colour, states: Tensor, entries: Tensor) -> Tensor:
        """[N, S, C]: up to a constant for each variable, the log score if it alone took each state."""
        tables, variables, strides = colour.links
        own_states = states.index_select(0, colour.variables).index_select(0, variables)
        at_first_state = entries.index_select(0, tables).addcmul_(own_states, strides[:, None], value=-1)
        positions = at_first_state[:, None] + colour.offsets
        values = self._values.index_select(0, positions.flatten()).view_as(positions)
        scores = colour.evidence.expand(-1, -1, states.shape[1]).clone(memory_format=torch.contiguous_format)
        return add_rows_at(scores, variables, values)

    def change(self, colour: Colour, new_states: Tensor, states: Tensor, entries: Tensor) -> None:
        """Give the colour's variables `new_states` [N, C], in place."""
        tables, variables, strides = colour.links
        growth = new_states - states.index_select(0, colour.variables)
        moves = growth.index_select(0, variables) * strides[:, None]
        entries.scatter_add_(0, tables[:, None].expand_as(moves), moves)
        states.index_copy_(0, colour.variables, new_states)


def crossover(landscape: Landscape, first: Tensor, second: Tensor) -> Tensor:
    """States [V] that score at least as well as both `first` and `second` [V].

    The variables on which they differ fall into *blocks* that share no table. Each block takes the better side.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    scores = torch.cat(landscape.scores(torch.stack([first, second], 1)))
    gains = to_numpy(scores[:, 1] - scores[:, 0])
    count = len(first)
    differs = (first != second)[landscape.links.variables]
    # The nodes of this graph are the variables, followed by the tables.
    ends = to_numpy(landscape.links.variables[differs]), count + to_numpy(landscape.links.tables[differs])
    _, blocks = connected_components(coo_array((np.ones(len(ends[0])), ends), (len(gains),) * 2), directed=False)
    is_better = np.bincount(blocks, gains) > _LEAST_GAIN
    return torch.where(torch.from_numpy(is_better[blocks[:count]]).to(first.device), second, first)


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
