"""The shape of a network of tables, without their values. It is hashable, so that plans can be kept."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pgm_torch.inference.exact.contraction import Scope

DROPPED = -1
"""In a scope, it stands for an axis that pruning has taken off the table."""


def group_by_count(counts: Sequence[int]) -> list[np.ndarray]:
    """The variables that have each number of states."""
    array = np.array(counts)
    return [np.flatnonzero(array == count) for count in np.unique(array)]


class Alike(NamedTuple):
    """Tables that come from one tensor and have one shape, and so make one tensor of leaves."""

    source: int
    members: np.ndarray
    """[F]: their positions in that tensor."""
    shape: list[int]
    """The states along each axis, with 0 for one that is dropped."""


class Structure(NamedTuple):
    counts: tuple[int, ...]
    packed: tuple[tuple[int, bytes], ...]
    """For each tensor of tables, their arity and the bytes of their scopes."""
    is_narrowed: bool
    """Whether some states were taken away, so that the tables of a tensor may differ in shape."""

    @classmethod
    def of(cls, counts: Sequence[int], scopes: list[np.ndarray], is_narrowed: bool = False) -> "Structure":
        packed = tuple((array.shape[1], array.astype(np.int64).tobytes()) for array in scopes)
        return cls(tuple(counts), packed, is_narrowed)

    def arrays(self) -> list[np.ndarray]:
        """The scopes [F, A] of each tensor of tables."""
        return [np.frombuffer(scopes, np.int64).reshape(-1, arity) for arity, scopes in self.packed]

    def scopes(self) -> list[Scope]:
        """Of all tables, one tensor after another."""
        rows = [row for array in self.arrays() for row in array.tolist()]
        if not self.is_narrowed:
            return list(map(tuple, rows))
        return [tuple(variable for variable in row if variable != DROPPED) for row in rows]

    def with_one_state(self, variables: Sequence[int]) -> "Structure":
        if not variables:
            return self
        counts = np.array(self.counts)
        counts[list(variables)] = 1
        return Structure(tuple(counts.tolist()), self.packed, is_narrowed=True)

    def variables_by_count(self) -> list[list[int]]:
        return [group.tolist() for group in group_by_count(self.counts)]

    def alike_tables(self) -> Iterator[Alike]:
        counts = np.array(self.counts)
        for source, scopes in enumerate(self.arrays()):
            if not self.is_narrowed:
                yield Alike(source, np.arange(len(scopes)), counts[scopes[0]].tolist())
                continue
            shapes, which = np.unique(np.where(scopes == DROPPED, 0, counts[scopes]), axis=0, return_inverse=True)
            for index, shape in enumerate(shapes.tolist()):
                yield Alike(source, np.flatnonzero(which.ravel() == index), shape)

    def tables_by_leaf(self) -> list[list[int]]:
        """The tables of each tensor of leaves, by their positions in `scopes`."""
        starts = np.cumsum([0, *map(len, self.arrays())])
        return [(starts[alike.source] + alike.members).tolist() for alike in self.alike_tables()]
