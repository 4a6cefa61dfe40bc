"""Judging and making joins between regions, which are sets of pieces with fixed places relative to each other.

A join is a row (host, guest, down, right): it lays the guest region's corner that far from the host's corner.
Regions are numbered from the largest, and the host has the lower number.
"""

from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.jigsaw.seams import Costs, seam_cost
from pgm_torch.kernels.cpu.runtime import kernel, step

_DOWN_BY = (0, 1, 0, -1)
_RIGHT_BY = (1, 0, -1, 0)


class Regions(NamedTuple):
    """V variants, each in one of R regions."""

    labels: np.ndarray
    """[V]: each variant's region."""
    places: np.ndarray
    """[V, 2]: its row and column there."""
    neighbours: np.ndarray
    """[4, V]: the variant on each of its sides, or -1."""
    shapes: np.ndarray
    """[R, 2]: the rows and columns that each region spans."""
    placements: np.ndarray
    """All regions' placements, flat and end to end. Empty places hold -1."""
    placement_starts: np.ndarray
    """[R + 1]."""
    rims: np.ndarray
    """The variants that have a free side, region by region."""
    rim_starts: np.ndarray
    """[R + 1]."""


@step
def _variant_at(regions: Regions, region: int, row: int, col: int) -> int:
    rows = regions.shapes[region, 0]
    cols = regions.shapes[region, 1]
    if 0 <= row < rows and 0 <= col < cols:
        return regions.placements[regions.placement_starts[region] + row * cols + col]
    return -1


@step
def _list_seams(regions: Regions, join: np.ndarray, seams: np.ndarray) -> int:
    """Write a join's new seams to `seams`, as (direction, guest's variant, host's variant), and count them.

    A join that would lay one piece on another has none.
    """
    host = join[0]
    guest = join[1]
    count = 0
    for index in range(regions.rim_starts[guest], regions.rim_starts[guest + 1]):
        variant = regions.rims[index]
        row = regions.places[variant, 0] + join[2]
        col = regions.places[variant, 1] + join[3]
        if _variant_at(regions, host, row, col) >= 0:
            return 0
        for direction in range(4):
            if regions.neighbours[direction, variant] >= 0:
                continue
            other = _variant_at(regions, host, row + _DOWN_BY[direction], col + _RIGHT_BY[direction])
            if other >= 0:
                seams[count, 0] = direction
                seams[count, 1] = variant
                seams[count, 2] = other
                count += 1
    return count


@kernel
def _add_gains(
    costs: Costs, standards: np.ndarray, worst: float, regions: Regions, joins: np.ndarray, seams: np.ndarray,
    gains: np.ndarray,
) -> None:  # fmt: skip
    for index in range(len(joins)):
        for seam in range(_list_seams(regions, joins[index], seams)):
            direction = seams[seam, 0]
            variant = seams[seam, 1]
            other = seams[seam, 2]
            standard = (standards[direction, variant] + standards[direction ^ 2, other]) / 2
            gains[index] += max(worst, standard - seam_cost(costs.table, costs.bands, direction, variant, other))


@kernel
def _find_leads(
    regions: Regions, joins: np.ndarray, gains: np.ndarray, seams: np.ndarray, claims: np.ndarray, leads: np.ndarray
) -> None:
    for index in range(len(joins)):
        rival = 0.0
        count = _list_seams(regions, joins[index], seams)
        for seam in range(count):
            direction = seams[seam, 0]
            variant = seams[seam, 1]
            other = seams[seam, 2]
            for side, owner in ((direction, variant), (direction ^ 2, other)):
                earlier = claims[side, owner]
                if earlier < 0:
                    claims[side, owner] = index
                else:
                    rival = max(rival, gains[earlier])
                    leads[earlier] = min(leads[earlier], gains[earlier] - gains[index])
        leads[index] = gains[index] - rival


def _room_for_seams(regions: Regions) -> np.ndarray:
    return np.empty((4 * np.diff(regions.rim_starts).max(), 3), np.int64)


def join_gains(costs: Costs, standards: np.ndarray, worst: float, regions: Regions, joins: np.ndarray) -> np.ndarray:
    """[J]: how far the seams of each of joins [J, 4] beat `standards` [4, V] in all. No seam counts below `worst`."""
    gains = np.zeros(len(joins))
    _add_gains(costs, standards, worst, regions, joins, _room_for_seams(regions), gains)
    return gains


def join_leads(regions: Regions, joins: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """[J]: how far each join's gain exceeds that of any join that needs one of the same sides, or else 0.

    The joins must come in the order of their gains [J], best first.
    """
    claims = np.full(regions.neighbours.shape, -1)
    leads = np.zeros(len(joins))
    _find_leads(regions, joins, gains, _room_for_seams(regions), claims, leads)
    return leads


@kernel
def _unite(joins: np.ndarray, hosts: np.ndarray, offsets: np.ndarray) -> None:
    """Union-find, in which each region also keeps its offset from its host."""
    for index in range(len(joins)):
        host = joins[index, 0]
        guest = joins[index, 1]
        down = joins[index, 2]
        right = joins[index, 3]
        while hosts[host] != host:
            down = down + offsets[host, 0]
            right = right + offsets[host, 1]
            host = hosts[host]
        while hosts[guest] != guest:
            down = down - offsets[guest, 0]
            right = right - offsets[guest, 1]
            guest = hosts[guest]
        if guest < host:
            host, guest, down, right = guest, host, -down, -right
        if host != guest:
            hosts[guest] = host
            offsets[guest, 0] = down
            offsets[guest, 1] = right
    for guest in range(len(hosts)):  # Hosts come first, so theirs are final already.
        host = hosts[guest]
        hosts[guest] = hosts[host]
        offsets[guest, 0] += offsets[host, 0]
        offsets[guest, 1] += offsets[host, 1]


def unite(count: int, joins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """After joins [J, 4] among `count` regions: the region [R] that each is part of, and its offset [R, 2] there.

    A join between regions that earlier joins have connected is skipped.
    """
    hosts = np.arange(count)
    offsets = np.zeros((count, 2), np.int64)
    _unite(joins, hosts, offsets)
    return hosts, offsets
