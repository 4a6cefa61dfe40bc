"""What every solver asks about a bag of pieces: the cost of any seam, and each side's best matches."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch._chunks import fill_in_chunks
from pgm_torch._tensors import to_numpy
from pgm_torch.jigsaw import _bands
from pgm_torch.jigsaw._board import DOWN, RIGHT, beside, turned
from pgm_torch.jigsaw._dissimilarity import PAIRS_PER_CHUNK, check_table_fits, forbid_self, one_direction, whole_table
from pgm_torch.jigsaw._measures import MEASURES
from pgm_torch.kernels.jigsaw_seams import Costs, pair_costs
from pgm_torch.kernels.runtime import thread_map

MEASURE_NAMES = ("adaptive", *MEASURES)
CANDIDATES = 24
# What having a seam at all is worth, in nats, so that a poor neighbour beats none.
SEAM_WORTH = 8.0
# With more variants than this, the adaptive measure keeps no table.
_MAX_TABLED = 2400
_SHORTLIST = 64
# Doubling the differences across a seam costs about this many nats, times log 2, under the adaptive
# measure. The others are put on the same scale.
_NATS = 16
# Every field of `Costs` but the table, empty.
_NO_BANDS = [
    np.zeros((0,) * axes, kind) for axes, kind in zip((4, 1, 1, 1, 2, 2), ("f4", "i8", "f4", "f4", "i8", "i8"))
]


@dataclass(frozen=True)
class Seams:
    """Costs are in nats. Arrays are on the host, where the growth kernel runs."""

    count: int
    costs: Costs
    candidates: np.ndarray
    """int32 [4, V, K]: each side's cheapest neighbours, best first."""
    candidate_costs: np.ndarray
    table: Tensor | None = None
    """[2, V, V] on the pieces' device, for right and down, if it is kept."""

    @property
    def variants(self) -> int:
        return self.candidates.shape[1]

    @property
    def rotations(self) -> bool:
        return self.variants > self.count

    @cached_property
    def standards(self) -> np.ndarray:
        """The cost of each side's second-best match, against which its matches are judged: [4, V]."""
        return np.ascontiguousarray(self.candidate_costs[..., min(1, self.candidates.shape[2] - 1)])

    def scores(self, direction: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """[N, K]: how far first [N] with each of second [N, K] beats the standards. 0 for a variant of -1."""
        first, second = (np.ascontiguousarray(each, np.int32) for each in (first, second))
        standards = (self.standards[direction, first][:, None] + self.standards[direction ^ 2, second]) / 2
        present = (first[:, None] >= 0) & (second >= 0)
        return standards * present - pair_costs(self.costs, direction, first, second)

    def score_table(self) -> Tensor:
        """[2, V, V]: `scores` of all pairs, for right and down."""
        assert self.table is not None
        standards = torch.from_numpy(self.standards / 2).to(self.table)
        return (standards[:2, :, None] + standards[2:, None, :]).sub_(self.table)

    def grid_scores(self, grid: np.ndarray) -> np.ndarray:
        """[2, rows, cols]: the seams to the right and below; NaN where there is none."""
        others = np.stack([beside(grid, direction) for direction in (RIGHT, DOWN)])
        scores = [self.scores(d, grid.ravel(), others[d].reshape(-1, 1)).reshape(grid.shape) for d in (RIGHT, DOWN)]
        return np.where((grid >= 0) & (others >= 0), scores, np.nan)

    def fitness(self, grid: np.ndarray) -> float:
        return float(np.nansum(self.grid_scores(grid) + SEAM_WORTH))


def _other_turns(candidates: np.ndarray, costs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Lists [4, V, K] from those for the right [V, K]: any side is the right one of another variant."""
    owners = [turned(np.arange(4 * count), side, count) for side in range(4)]
    lists = [turned(candidates[owner], -side, count) for side, owner in enumerate(owners)]
    return np.stack(lists).astype(np.int32), np.stack([costs[owner] for owner in owners])


def _assemble(lists: list[tuple[np.ndarray, np.ndarray]], count: int, costs: Costs) -> Seams:
    if len(lists) == 1:
        return Seams(count, costs, *_other_turns(*lists[0], count))
    return Seams(
        count,
        costs,
        np.stack([each[0] for each in lists]).astype(np.int32),
        np.stack([each[1] for each in lists]),
    )


def from_tables(tables: list[Tensor], count: int) -> Seams:
    """From costs [V, V] for right and down, or with rotations for the right alone."""
    right, rotations = forbid_self(tables[0], count), len(tables) == 1
    table = torch.stack([right, right.roll((-count, -count), (0, 1)) if rotations else forbid_self(tables[1], count)])
    width = min(CANDIDATES, len(right) - len(right) // count)
    best = [side.topk(width, largest=False) for side in ([right] if rotations else [*table, *table.mT.contiguous()])]
    costs = Costs(to_numpy(table), *_NO_BANDS)
    seams = _assemble([(to_numpy(each.indices), to_numpy(each.values)) for each in best], count, costs)
    return replace(seams, table=table)


def _shortlist(
    first: list[_bands.Edges], second: list[_bands.Edges], bands: tuple[_bands.Band, ...], count: int
) -> np.ndarray:
    """Likely neighbours [V, S] by one matmul: the levels alone, as the first side judges them."""
    levels = [index for index, band in enumerate(bands) if not band.slope]
    judges = torch.cat([_bands.as_judge(first[i]) * (bands[i].weight / bands[i].floor) for i in levels], 1)
    judged = torch.cat([_bands.as_judged(second[i]) for i in levels], 1).T
    own = torch.arange(len(judges), device=judges.device)[:, None] % count
    own = own + torch.arange(0, len(judges), count, device=judges.device)

    def best(rows: slice) -> Tensor:
        with _bands.full_precision(judges):
            errors = (judges[rows] @ judged).scatter_(1, own[rows], inf)
        return errors.topk(_SHORTLIST, largest=False, sorted=False).indices

    listed = judges.new_empty(len(judges), _SHORTLIST, dtype=torch.int32)
    return to_numpy(fill_in_chunks(listed, best, max(128, 16 * PAIRS_PER_CHUNK // len(judges))))


def _on_demand(sides: list[list[_bands.Edges]], bands: tuple[_bands.Band, ...], count: int, rotations: bool) -> Seams:
    lengths = [max(edges.values[0].numel() for edges in band) for band in zip(*sides)]
    ends = np.cumsum([-(-length // 16) * 16 for length in lengths])  # Whole vectors; the padding weighs nothing.
    packed = np.zeros((4, len(sides[0][0].values), 2, ends[-1]), np.float32)
    for side, described in zip(packed, sides):
        for start, edges in zip([0, *ends], described):
            both = torch.stack(torch.broadcast_tensors(*edges), 1).flatten(2)
            side[:, :, start : start + both.shape[2]] = to_numpy(both)
    weights, floors = np.array([(band.weight, band.floor) for band in bands], np.float32).T.copy()
    brightness = packed[:, :, 0, : ends[0]].sum(2)
    order = brightness.argsort(1, kind="stable")
    like = np.stack([np.searchsorted(brightness[d ^ 2, order[d ^ 2]], brightness[d]) for d in range(4)])
    costs = Costs(np.zeros((0, 0, 0), np.float32), packed, ends, weights, floors, order, like)

    directions = range(1 if rotations else 4)
    shortlists = [_shortlist(sides[d], sides[d ^ 2], bands, count) for d in directions]

    def rescore(direction: int) -> tuple[np.ndarray, np.ndarray]:
        listed = shortlists[direction]
        exact = pair_costs(costs, direction, np.arange(len(listed), dtype=np.int32), listed)
        order = exact.argsort(1, kind="stable")[:, :CANDIDATES]
        return np.take_along_axis(listed, order, 1), np.take_along_axis(exact, order, 1)

    return _assemble(thread_map(rescore, directions, torch.get_num_threads()), count, costs)


def by_bands(pieces: Tensor, rotations: bool, bands: tuple[_bands.Band, ...], tabled: bool = False) -> Seams:
    """Under the adaptive measure. A table is kept if it is small, or if `tabled` demands one."""
    sides = _bands.describe_sides(pieces, rotations, bands)
    variants = len(pieces) * (4 if rotations else 1)
    if tabled:
        check_table_fits(len(pieces), rotations, "this method")
    elif variants > _MAX_TABLED:
        return _on_demand(sides, bands, len(pieces), rotations)
    pairs = [_bands.AllPairs(sides[d], sides[d ^ 2], bands) for d in range(1 if rotations else 2)]
    return from_tables([whole_table(each, sides[0][0].values) for each in pairs], len(pieces))


def by_measure(pieces: Tensor, rotations: bool, measure: str) -> Seams:
    """Under one of the literature's measures, as logs, so that ratios to the second best are differences."""
    chosen, tables = MEASURES[measure], []
    for direction in range(1 if rotations else 2):
        table = one_direction(pieces, measure, direction, rotations)
        if not chosen.symmetric:
            table += one_direction(pieces, measure, direction ^ 2, rotations).T
        tables.append(table.pow_(1 / chosen.power).clamp_(max=1e30).add_(0.5).log_().mul_(_NATS))
    return from_tables(tables, len(pieces))
