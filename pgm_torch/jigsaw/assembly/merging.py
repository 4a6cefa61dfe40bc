"""Assembling a large puzzle by merging *regions*, surest first. Their pieces have fixed places among themselves.

Growth adds one piece at a time, so in a sky it must trust single faint seams. A join of two regions is judged by
all the seams that it makes, and it waits until no rival for those sides comes close.
"""

from functools import partial

import numpy as np
import torch

from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, STEPS
from pgm_torch.jigsaw.seams import Seams
from pgm_torch.kernels.cpu.jigsaw.joins import Regions, join_gains, join_leads, unite
from pgm_torch.kernels.cpu.threads import thread_map

# All scores are in nats. These constants were chosen on training pictures that were enlarged and saved as JPEG.
# Each free side proposes joins with this many of its best matches that are free too.
_PROPOSALS = 4
# A seam gains what it costs less than its sides' last listed matches, and this much more.
_SEAM_BONUS = 1.0
_WORST_SEAM = -15.0
# A pass first splits the regions at seams that score less than its first number, to undo early mistakes.
# It then asks less and less of a lead of the joins that it makes, from its second number down to its third.
_PASSES = ((0, 16, 2), (6, 40, 3), (4, 40, 2), (3, 40, 1))
_ROUNDS_PER_PASS = 16


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.append(0, lengths.cumsum())


def make_regions(labels: np.ndarray, places: np.ndarray) -> Regions:
    """From any labels [V] and places [V, 2]. Regions are renumbered from the largest, and moved to start at 0."""
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    by_size = np.argsort(-sizes, kind="stable")
    labels = by_size.argsort()[labels]
    members = labels.argsort(kind="stable")
    first_members = _starts(sizes[by_size])[:-1]
    places = places - np.minimum.reduceat(places[members], first_members)[labels]
    shapes = np.maximum.reduceat(places[members], first_members) + 1

    placement_starts = _starts(shapes.prod(1))
    rows, cols = places.T
    heights, widths = shapes[labels].T
    cells = placement_starts[labels] + rows * widths + cols
    placements = np.full(placement_starts[-1], -1)
    placements[cells] = np.arange(len(labels))

    neighbours = np.full((4, len(labels)), -1)
    for direction, (down, right) in enumerate(STEPS):
        is_inside = (rows + down >= 0) & (rows + down < heights) & (cols + right >= 0) & (cols + right < widths)
        neighbours[direction, is_inside] = placements[(cells + down * widths + right)[is_inside]]
    rims = members[neighbours.min(0)[members] < 0]
    rim_starts = _starts(np.bincount(labels[rims]))
    return Regions(labels, places, neighbours, shapes, placements, placement_starts, rims, rim_starts)


def single_pieces(variants: int) -> Regions:
    return make_regions(np.arange(variants), np.zeros((variants, 2), np.int64))


def make_joins(regions: Regions, joins: np.ndarray) -> Regions:
    """The regions after joins [J, 4]. Where two guests want one place, the smaller one's piece comes loose."""
    hosts, offsets = unite(len(regions.shapes), joins)
    labels = hosts[regions.labels]
    places = regions.places + offsets[regions.labels]
    order = np.lexsort((regions.labels, *places.T, labels))
    claims = np.column_stack([labels, places])[order]
    displaced = order[1:][(claims[1:] == claims[:-1]).all(1)]
    labels[displaced] = len(hosts) + np.arange(len(displaced))
    return make_regions(labels, places)


def split_regions(regions: Regions, holds: np.ndarray) -> Regions:
    """The parts that stay together if only the seams to the right and below that `holds` [2, V] marks are kept."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    directions, variants = np.nonzero(holds & (regions.neighbours[:2] >= 0))
    ends = variants, regions.neighbours[directions, variants]
    graph = coo_array((np.ones(len(variants)), ends), (len(regions.labels),) * 2)
    return make_regions(connected_components(graph, directed=False)[1], regions.places)


def _distinct_rows(joins: np.ndarray) -> np.ndarray:
    """As `np.unique` along axis 0, which is many times slower."""
    lowest = joins.min(0, initial=0)
    extents = joins.max(0, initial=0) - lowest + 1
    keys = np.sort(np.ravel_multi_index((joins - lowest).T, extents))
    distinct = keys[np.diff(keys, prepend=-1) > 0]
    return np.column_stack(np.unravel_index(distinct, extents)) + lowest


def _proposals(regions: Regions, seams: Seams) -> np.ndarray:
    """Joins [J, 4] that put a free side beside one of its best matches."""
    # A region must not join itself, nor a turned copy of itself.
    families = np.tile(regions.labels.reshape(-1, seams.count).min(0), seams.variants // seams.count)
    is_free = regions.neighbours < 0
    joins = []
    for direction, step in enumerate(STEPS):
        free = np.flatnonzero(is_free[direction])
        matches = seams.candidates[direction, free]
        is_open = is_free[direction ^ 2][matches] & (families[matches] != families[free, None])
        rows, ranks = np.nonzero(is_open & (is_open.cumsum(1, dtype=np.int8) <= _PROPOSALS))
        first = free[rows]
        second = matches[rows, ranks]
        offsets = regions.places[first] + step - regions.places[second]
        labels = regions.labels[first], regions.labels[second]
        offsets[labels[0] > labels[1]] *= -1
        joins.append(np.column_stack([np.minimum(*labels), np.maximum(*labels), offsets]))
    return _distinct_rows(np.concatenate(joins))


def _merge_once(regions: Regions, seams: Seams, standards: np.ndarray, least_lead: float) -> Regions:
    joins = _proposals(regions, seams)
    threads = torch.get_num_threads()
    judge = partial(join_gains, seams.costs, standards, _WORST_SEAM, regions)
    gains = np.concatenate(thread_map(judge, np.array_split(joins, 4 * threads), threads))
    gaining = np.flatnonzero(gains > 0)
    gaining = gaining[np.argsort(-gains[gaining], kind="stable")]
    leads = join_leads(regions, joins[gaining], gains[gaining])
    return make_joins(regions, joins[gaining[leads > least_lead]])


def _split_weak_seams(regions: Regions, seams: Seams, least_score: float) -> Regions:
    variants = np.arange(seams.variants)
    scores = [seams.scores(side, variants, regions.neighbours[side, :, None])[:, 0] for side in (RIGHT, DOWN)]
    return split_regions(regions, np.stack(scores) > least_score)


def merged_neighbours(seams: Seams) -> np.ndarray:
    """[4, V]: the variant on each side of each variant once the regions are merged, or -1."""
    regions = single_pieces(seams.variants)
    standards = seams.candidate_costs[..., -1] + np.float32(_SEAM_BONUS)
    for least_score, first_lead, last_lead in track_progress(_PASSES, "merging regions"):
        regions = _split_weak_seams(regions, seams, least_score)
        for least_lead in np.geomspace(first_lead, last_lead, _ROUNDS_PER_PASS):
            regions = _merge_once(regions, seams, standards, least_lead)
    return regions.neighbours
