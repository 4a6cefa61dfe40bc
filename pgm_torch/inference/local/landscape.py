"""The log score of one row of a model, arranged for many assignments that each change a few variables at a time.

C assignments, called *chains*, are a tensor of states [V, C]. All tables lie end to end in one vector, and the
*entries* [F, C] of the chains are the positions in it that their states select.
"""

from math import inf, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import add_rows_at
from pgm_torch.inference.exact.network import Leaves, Network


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
