"""Rules as data, and their propagation. A cell's candidates are a bit mask.

A *group* is some cells whose digits differ, and may have to add up to a total. A unit is a group of N cells, and a
killer's cage is a smaller one. What a unit has outside the cages that lie wholly within it is a group too.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.kernels.cpu.runtime import as_index, kernel, step
from pgm_torch.kernels.cpu.simd import count_bits, lowest_bit

# Up to this size, a cage keeps the digits of the sets that fit it. Above, there are too many, and it keeps a range.
_LARGEST_SIZE_WITH_SETS = 16
NO_FAILURE = -1


@cache
def digit_sets(size: int) -> tuple[np.ndarray, np.ndarray]:
    """All sets of digits, by count and total; and [counts, totals + 1], where those of each start."""
    if size > _LARGEST_SIZE_WITH_SETS:
        return np.zeros(0, np.int64), np.zeros((0, 0), np.int64)
    has_digit = np.arange(1 << size)[:, None] >> np.arange(size) & 1
    width = size * (size + 1) // 2 + 2
    keys = has_digit.sum(1) * width + has_digit @ np.arange(1, size + 1)
    return keys.argsort(kind="stable"), np.sort(keys).searchsorted(np.arange((size + 1) * width)).reshape(-1, width)


class Groups(NamedTuple):
    """One puzzle's, with room for G."""

    members: np.ndarray
    """[G, N]."""
    lengths: np.ndarray
    totals: np.ndarray
    """0 where there is none."""
    of_cells: np.ndarray
    """[N * N, G]: the groups that each cell is in."""
    degrees: np.ndarray
    """[N * N]: how many those are."""
    queue: np.ndarray
    """A ring of the groups in which a cell has changed."""
    is_queued: np.ndarray
    ends: np.ndarray
    """How many have been taken from the ring, and how many put in."""
    sets: np.ndarray
    starts: np.ndarray


@kernel
def make_groups(size: int, units: int, sets: np.ndarray, starts: np.ndarray) -> Groups:
    area = size * size
    room = area + 2 * units
    ring = 1
    while ring <= room:
        ring *= 2
    return Groups(
        np.empty((room, size), np.uint16),
        np.zeros(room, np.int64),
        np.zeros(room, np.int64),
        np.empty((area, 2 * units + 1), np.uint16),
        np.zeros(area, np.int64),
        np.zeros(ring, np.uint16),
        np.zeros(room, np.bool_),
        np.zeros(2, np.int64),
        sets,
        starts,
    )


@step
def _join(groups: Groups, group: int, cell: int) -> None:
    groups.members[group, groups.lengths[group]] = cell
    groups.lengths[group] += 1
    groups.of_cells[cell, groups.degrees[cell]] = group
    groups.degrees[cell] += 1


@step
def _is_within(groups: Groups, unit: int, labels: np.ndarray, label: int, length: int) -> bool:
    for cell in groups.members[unit]:
        length -= labels[cell] == label
    return length == 0


@step
def _add_rest_of_unit(groups: Groups, unit: int, units: int, labels: np.ndarray, sums: np.ndarray) -> bool:
    """False if its cages leave the rest no total. A cage is the group `units` + its label."""
    size = groups.members.shape[1]
    rest = units + size * size + unit
    total = size * (size + 1) // 2
    caged = 0
    for place in range(size):
        cell = groups.members[unit, place]
        if sums[cell] and _is_within(groups, unit, labels, labels[cell], groups.lengths[units + labels[cell]]):
            caged |= 1 << place
            total -= sums[cell] * (labels[cell] == cell)
    for place in range(size if caged else 0):
        if not caged >> place & 1:
            _join(groups, rest, groups.members[unit, place])
    groups.totals[rest] = total
    return total > 0 if count_bits(caged) < size else total == 0


@step
def lay_out(groups: Groups, shared: np.ndarray, own: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> bool:
    """From units [U, N] and [R, N], and cages [N * N], which may be empty. False if no grid can fit the cages.

    Each cell has the number of its cage's first cell as its label, and that cage's total or 0.
    """
    size = shared.shape[1]
    units = len(shared) + len(own)
    for group in range(len(groups.lengths)):
        groups.lengths[group] = groups.totals[group] = 0
    for cell in range(size * size):
        groups.degrees[cell] = 0
    for unit in range(units):
        for place in range(size):
            _join(groups, unit, shared[unit, place] if unit < len(shared) else own[unit - len(shared), place])
    for cell in range(len(labels)):
        if groups.lengths[units + labels[cell]] == size:
            return False
        _join(groups, units + labels[cell], cell)
        groups.totals[units + labels[cell]] = sums[cell]
    fits = True
    for unit in range(units if len(labels) else 0):
        fits &= _add_rest_of_unit(groups, unit, units, labels, sums)
    return fits


@step
def _enqueue(groups: Groups, group: int) -> None:
    groups.queue[groups.ends[1] & (len(groups.queue) - 1)] = group
    groups.ends[1] += not groups.is_queued[group]
    groups.is_queued[group] = True


@step
def note_change(groups: Groups, cell: int) -> None:
    for place in range(groups.degrees[cell]):
        _enqueue(groups, groups.of_cells[cell, place])


@step
def note_all(groups: Groups) -> None:
    for group in range(len(groups.lengths)):
        if groups.lengths[group]:
            _enqueue(groups, group)


@step
def _fitting_sets(
    cells: np.ndarray, groups: Groups, group: int, count: int, total: int, available: int
) -> tuple[int, int]:
    """The digits in any, and those in all, of the sets that the `count` open cells could hold."""
    in_any, in_all = 0, -1
    if not 0 < total < groups.starts.shape[1] - 1:
        return in_any, in_all
    for index in range(groups.starts[count, total], groups.starts[count, total + 1]):
        digits = groups.sets[index]
        if digits & ~available:
            continue
        fits = True
        for place in range(groups.lengths[group]):
            mask = cells[groups.members[group, place]]
            fits &= (mask & digits != 0) | (mask & (mask - 1) == 0)
        if fits:
            in_any |= digits
            in_all &= digits
    return in_any, in_all


@step
def _fitting_range(count: int, total: int, available: int) -> int:
    """The digits that leave a total which `count` - 1 others could reach."""
    least = most = 0
    digits = available
    for rank in range(count_bits(available)):
        least += (lowest_bit(digits) + 1) * (rank < count - 1)
        most += (lowest_bit(digits) + 1) * (count_bits(digits) < count)
        digits &= digits - 1
    kept = 0
    for digit in range(max(total - most, 1), min(total - least, MAX_GRID_SIZE) + 1):
        kept |= 1 << (digit - 1)
    return kept & available


@step
def _total_of(digits: int) -> int:
    total = 0
    while digits:
        total += lowest_bit(digits) + 1
        digits &= digits - 1
    return total


@step
def _narrow(cells: np.ndarray, groups: Groups, group: int) -> bool:
    """False on a contradiction."""
    length = groups.lengths[group]
    fixed = repeated = once = twice = 0
    for place in range(length):
        mask = cells[groups.members[group, place]]
        single = 0 if mask & (mask - 1) else mask
        repeated |= fixed & single
        fixed |= single
        twice |= once & mask
        once |= mask
    count = length - count_bits(fixed)
    allowed = once & ~fixed
    if repeated or count_bits(allowed) < count:
        return False
    required = allowed if count_bits(allowed) == count else 0
    if groups.totals[group]:
        total = groups.totals[group] - _total_of(fixed)
        if not count:
            return total == 0
        if len(groups.sets):
            allowed, required = _fitting_sets(cells, groups, group, count, total, allowed)
        else:
            allowed = _fitting_range(count, total, allowed)
    hidden = required & ~twice
    for place in range(length if count else 0):
        cell = groups.members[group, place]
        mask = cells[cell]
        kept = mask & allowed
        kept = kept & hidden if kept & hidden else kept
        if (kept != mask) & (mask & (mask - 1) != 0):
            if not kept or count_bits(kept & hidden) > 1:
                return False
            cells[cell] = kept
            note_change(groups, cell)
    return True


@step
def propagate(cells: np.ndarray, groups: Groups) -> int:
    """Narrow the queued groups to a fixed point. Returns the one that failed, or NO_FAILURE. No cell may be empty."""
    failed = NO_FAILURE
    while groups.ends[0] < groups.ends[1]:
        group = groups.queue[groups.ends[0] & (len(groups.queue) - 1)]
        groups.ends[0] += 1
        groups.is_queued[group] = False
        if failed == NO_FAILURE and not _narrow(cells, groups, group):
            failed = as_index(group)
    return failed
