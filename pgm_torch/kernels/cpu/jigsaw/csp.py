"""Constraint search over boards: forward checking, arc consistency, and the most constrained slot first.

A slot's domain is a bit set of variants, with one more bit, number V, for a blank.
"""

from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import count_bits, lowest_bit

PAUSED, FOUND, FINISHED = range(3)
_ONE = np.uint64(1)


class Model(NamedTuple):
    supports: np.ndarray
    """uint64 [4, V + 1, words]: the values that may lie in each direction from each value."""
    neighbours: np.ndarray
    """[slots, 4]: the slot in each direction, or -1."""
    merit: np.ndarray
    """[2, V, V]: the order in which to try values."""
    pieces: int


class Search(NamedTuple):
    """A search that can be paused: a stack of levels, one for each open choice."""

    domains: np.ndarray
    """uint64 [levels, slots, words]."""
    values: np.ndarray
    """[levels, slots]: each slot's value once it has been checked forward, else -1."""
    stale: np.ndarray
    """bool [levels, slots]: the slot's domain has changed since its neighbours were revised."""
    fullest: np.ndarray
    """[slots]: the values of the fullest consistent level so far."""
    position: np.ndarray
    """The current level, and the nodes of the last call."""


@step
def _size(domains: np.ndarray, slot: int) -> int:
    size = 0
    for word in range(domains.shape[1]):
        size += count_bits(domains[slot, word])
    return size


@step
def _remove(domains: np.ndarray, stale: np.ndarray, slot: int, value: int) -> None:
    bit = _ONE << np.uint64(value & 63)
    if domains[slot, value >> 6] & bit:
        domains[slot, value >> 6] ^= bit
        stale[slot] = True


@step
def _members(domains: np.ndarray, slot: int, members: np.ndarray) -> int:
    count = 0
    for word in range(domains.shape[1]):
        bits = domains[slot, word]
        while bits:
            members[count] = 64 * word + lowest_bit(bits)
            bits &= bits - _ONE
            count += 1
    return count


@step
def _check_forward(
    model: Model, domains: np.ndarray, values: np.ndarray, stale: np.ndarray, slot: int, value: int
) -> None:
    """A placed piece leaves every other slot, and so does the blank when the last one is placed."""
    values[slot] = value
    blank = model.merit.shape[1]
    blanks = 0
    for other in range(len(values)):
        blanks += values[other] == blank
    for other in range(len(values)):
        if values[other] < 0 and value < blank:
            for variant in range(value % model.pieces, blank, model.pieces):
                _remove(domains, stale, other, variant)
        elif values[other] < 0 and blanks == len(values) - model.pieces:
            _remove(domains, stale, other, blank)


@step
def _propagate(
    model: Model,
    domains: np.ndarray,
    values: np.ndarray,
    stale: np.ndarray,
    members: np.ndarray,
    support: np.ndarray,
) -> bool:
    """Make every arc consistent. False if some slot is left with nothing."""
    for slot in range(len(values)):  # Settled slots first: they are cheap, and shrink all the others.
        if stale[slot] and values[slot] < 0 and _members(domains, slot, members) == 1:
            _check_forward(model, domains, values, stale, slot, members[0])
    changed = True
    while changed:
        changed = False
        for slot in range(len(values)):
            if not stale[slot]:
                continue
            stale[slot] = False
            changed = True
            count = _members(domains, slot, members)
            if count == 0:
                return False
            if count == 1 and values[slot] < 0:
                _check_forward(model, domains, values, stale, slot, members[0])
            for direction in range(4):
                other = model.neighbours[slot, direction]
                if other < 0 or members[count - 1] == model.merit.shape[1]:  # A blank supports everything.
                    continue
                for word in range(len(support)):
                    support[word] = 0
                for member in range(count):
                    for word in range(len(support)):
                        support[word] |= model.supports[direction, members[member], word]
                for word in range(len(support)):
                    stale[other] |= (domains[other, word] & ~support[word]) != 0
                    domains[other, word] &= support[word]
    return True


@step
def _best_value(model: Model, values: np.ndarray, slot: int, members: np.ndarray, count: int) -> int:
    """The value that fits the placed neighbours best. The blank comes last."""
    best = members[0]
    highest = -np.inf
    blank = model.merit.shape[1]
    if members[count - 1] == blank:
        count -= 1
    for value in members[:count]:
        merit = 0.0
        for direction in range(4):
            other = model.neighbours[slot, direction]
            if other >= 0 and 0 <= values[other] < blank:
                if direction < 2:
                    merit += model.merit[direction, value, values[other]]
                else:
                    merit += model.merit[direction - 2, values[other], value]
        if merit > highest:
            best, highest = value, merit
    return best


@kernel
def resume(model: Model, search: Search, nodes: int) -> int:
    """Search on for at most `nodes` choices. After FOUND, `fullest` is a solution."""
    members = np.empty(model.supports.shape[1], np.int64)
    support = np.empty(model.supports.shape[2], np.uint64)
    for node in range(nodes):
        level = search.position[0]
        search.position[1] = node + 1
        if level < 0:
            return FINISHED
        domains = search.domains[level]
        values = search.values[level]
        stale = search.stale[level]
        if not _propagate(model, domains, values, stale, members, support):
            search.position[0] -= 1
            continue
        if (values >= 0).sum() >= (search.fullest >= 0).sum():
            search.fullest[:] = values
        slot = -1
        smallest = len(members) + 1
        for candidate in range(len(values)):
            if values[candidate] < 0 and _size(domains, candidate) < smallest:
                slot = candidate
                smallest = _size(domains, candidate)
        if slot < 0:
            search.position[0] -= 1
            return FOUND

        # The next level takes the value; this one, for when the search returns, does without it.
        value = _best_value(model, values, slot, members, _members(domains, slot, members))
        search.domains[level + 1] = domains
        search.values[level + 1] = values
        search.stale[level + 1] = stale
        search.domains[level + 1, slot] = 0
        search.domains[level + 1, slot, value >> 6] = _ONE << np.uint64(value & 63)
        search.stale[level + 1, slot] = True
        _remove(domains, stale, slot, value)
        search.position[0] += 1
    return PAUSED
