"""The form of measure whose cost for all pairs is a few matmuls.

An edge is described in *bands*. In each, it gives a value for every pixel of the seam, and the precision with
which it expects that value from its neighbour. A band costs the log of its weighted squared error, as under a
Student's t of unknown scale, so costs add up in nats and no one band can veto a match.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.jigsaw.puzzle import by_puzzle


class Band(NamedTuple):
    weight: float
    floor: float
    """Added to the squared error, so that no match is infinitely good."""
    shortlists: bool
    """It takes part in the cheap first pass that finds likely neighbours in a large puzzle."""


class Edges(NamedTuple):
    """One band of one side of V variants."""

    values: Tensor
    """[V, channels, K]."""
    precisions: Tensor
    """[V, 1, K], divided by K."""


@dataclass(frozen=True)
class Description:
    """The four sides of every variant of `count` pieces."""

    bands: list[Band]
    sides: list[list[Edges]]
    """By side, and then by band."""
    count: int
    offsets: Tensor | None = None
    """[4, V]: a cost that a side adds to each of its seams."""
    puzzles: int | None = None
    """If the pieces are those of a batch, one puzzle after another, how many puzzles it has."""
    scales: Tensor | None = None
    """[puzzles, bands]: what each puzzle multiplies the bands' weights by."""

    @property
    def variants(self) -> int:
        return len(self.sides[0][0].values)

    @property
    def rotations(self) -> bool:
        return self.variants > self.count


def as_judge(edges: Edges, floor: float = 0.0) -> Tensor:
    """With `as_judged`, factors whose product is the squared error under these edges' precisions."""
    weighted = edges.precisions * edges.values
    constant_term = (weighted * edges.values).sum((1, 2))[:, None] + floor
    return torch.cat([edges.precisions[:, 0], -2 * weighted.flatten(1), constant_term], 1)


def as_judged(edges: Edges) -> Tensor:
    values = edges.values
    return torch.cat([values.square().sum(1), values.flatten(1), torch.ones_like(values[:, 0, :1])], 1)


class AllPairs:
    """The cost of every seam in one direction, in nats, some rows at a time. A batch gets a table for each puzzle."""

    def __init__(self, description: Description, direction: int) -> None:
        puzzles = description.puzzles
        shape = (puzzles, description.count // puzzles) if puzzles else (description.count,)
        self._terms: list[tuple[Band, list[Tensor]]] = []
        for band, a, b in zip(description.bands, description.sides[direction], description.sides[direction ^ 2]):
            factors = as_judge(a, band.floor), as_judged(b), as_judged(a), as_judge(b, band.floor)
            self._terms.append((band, [by_puzzle(factor, shape) for factor in factors]))
        offsets = description.offsets
        self._offsets = (
            None if offsets is None else [by_puzzle(offsets[side], shape) for side in (direction, direction ^ 2)]
        )
        self._scales = description.scales

    def __call__(self, rows: slice) -> Tensor:
        total = None
        for index, (band, (a_judges, b_judged, a_judged, b_judges)) in enumerate(self._terms):
            both = (a_judges[..., rows, :] @ b_judged.mT).mul_(a_judged[..., rows, :] @ b_judges.mT)
            cost = both.clamp_(min=band.floor**2).log_()
            if self._scales is not None:
                cost *= self._scales[:, index, None, None]
            total = cost.mul_(band.weight) if total is None else total.add_(cost, alpha=band.weight)
        assert total is not None
        if self._offsets is None:
            return total
        return total.add_(self._offsets[0][..., rows, None]).add_(self._offsets[1][..., None, :])
