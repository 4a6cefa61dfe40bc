"""Regions, which are sets of pieces with fixed places relative to each other: making, joining and splitting them."""

import numpy as np

from pgm_torch.jigsaw.puzzle import STEPS
from pgm_torch.kernels.cpu.jigsaw.joins import Regions, unite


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
