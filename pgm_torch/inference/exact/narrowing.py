"""Between a network and a narrower one, in which each variable has only some of its states.

Pruning, slicing and holding variables fixed all narrow a network. Which states are kept is given as long
[S', V, B]: the original state that each narrow state stands for, with 1 for B if all rows keep the same.
"""

from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.axes import select_tables
from pgm_torch.inference.exact.network import Leaves, Network
from pgm_torch.inference.exact.structure import Alike, Structure, group_by_count


def _join_groups(parts: list[Tensor], groups: list[Tensor], states: int) -> Tensor:
    """Logs [S, G, B] for each group of variables as one tensor [states, V, B], padded with minus infinity."""
    whole = parts[0].new_full((states, sum(map(len, groups)), max(part.shape[2] for part in parts)), -inf)
    for part, variables in zip(parts, groups):
        whole[: len(part), variables] = part
    return whole


class Narrowing:
    def __init__(self, network: Network, structure: Structure) -> None:
        def on_device(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(network.device)

        self._wide_groups = list(map(on_device, network.by_count))
        self._wide_counts = sorted(set(network.counts))
        self._narrow_groups = list(map(on_device, group_by_count(structure.counts)))
        self._narrow_counts = sorted(set(structure.counts))
        self._alike = list(structure.alike_tables())
        self._members = [on_device(alike.members) for alike in self._alike]
        self._scopes = [on_device(network.tables[alike.source].scopes[alike.members]) for alike in self._alike]

    def _narrow_tables(self, values: Tensor, alike: Alike, members: Tensor, scopes: Tensor, kept: Tensor) -> Tensor:
        """Some of the tables [c1, ..., cA, F, B] at the states that are kept."""
        is_shared = values.shape[-2] == 1
        if list(values.shape[:-2]) == alike.shape:
            return values if is_shared else select_tables(values, members)
        entries = members.new_zeros(1, 1, 1)
        for count, narrow_count, variables in zip(values.shape, alike.shape, scopes.T):
            entries = (entries[:, None] * count + kept[: max(narrow_count, 1), variables]).flatten(0, 1)
        factors = torch.zeros_like(members) if is_shared else members
        rows = torch.arange(values.shape[-1], device=values.device)
        narrow = values.flatten(0, -3)[entries, factors[:, None], rows]
        return narrow.view(*filter(None, alike.shape), *narrow.shape[1:])

    def narrow(self, leaves: Leaves, kept: Tensor) -> Leaves:
        whole = _join_groups(leaves.evidence, self._wide_groups, self._wide_counts[-1])
        at_kept = whole.gather(0, kept.expand(-1, -1, whole.shape[2]))
        evidence = [at_kept[:count, variables] for count, variables in zip(self._narrow_counts, self._narrow_groups)]
        tables = [
            self._narrow_tables(leaves.tables[alike.source], alike, members, scopes, kept)
            for alike, members, scopes in zip(self._alike, self._members, self._scopes)
        ]
        return Leaves(evidence, tables)

    def widen_logs(self, parts: list[Tensor], kept: Tensor) -> list[Tensor]:
        """Logs [S, G, B] for each tensor of narrow evidence, as the same for the network's."""
        narrow = _join_groups(parts, self._narrow_groups, len(kept))
        empty = narrow.new_full((self._wide_counts[-1], *narrow.shape[1:]), -inf)
        whole = empty.scatter(0, kept.expand_as(narrow), narrow)
        return [whole[:count, variables] for count, variables in zip(self._wide_counts, self._wide_groups)]

    def widen_states(self, parts: list[Tensor], kept: Tensor) -> list[Tensor]:
        """The same for states [1, G, B]."""
        narrow = parts[0].new_empty(1, kept.shape[1], parts[0].shape[2])
        for part, variables in zip(parts, self._narrow_groups):
            narrow[:, variables] = part
        whole = kept.expand(-1, -1, narrow.shape[2]).gather(0, narrow)
        return [whole[:, variables] for variables in self._wide_groups]
