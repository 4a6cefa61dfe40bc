"""Backtracking under any groups, one puzzle at a time.

It guesses the cell with the fewest candidates for each failure that its groups have had (Boussemart's dom/wdeg).
"""

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import count_bits, fetch_add, lowest_bit
from pgm_torch.kernels.cpu.sudoku.groups import (
    NO_FAILURE,
    Groups,
    digit_sets,
    lay_out,
    make_groups,
    note_all,
    note_change,
    propagate,
)
from pgm_torch.kernels.cpu.threads import until_interrupted

_GUESSES_PER_POLL = 64
# Park and Miller's generator.
_MULTIPLIER, _MODULUS = 48271, 2**31 - 1


@step
def _choose_cell(cells: np.ndarray, weights: np.ndarray) -> int:
    """-1 if none is open."""
    chosen, its_count, its_weight = -1, 1, 0
    for cell in range(len(cells)):
        count = count_bits(cells[cell])
        if (count > 1) & (count * its_weight < its_count * weights[cell]):
            chosen, its_count, its_weight = cell, count, weights[cell]
    return chosen


@step
def _search(
    stack: np.ndarray,
    groups: Groups,
    weights: np.ndarray,
    grid: np.ndarray,
    settings: tuple[int, int, bool],
    seed: int,
    stop: np.ndarray,
) -> tuple[int, int, bool]:
    """From the candidates in `stack[0]`. Returns the solutions, the guesses, and whether it gave up."""
    limit, patience, renew = settings
    solutions = guesses = guesses_before = depth = 0
    note_all(groups)
    while True:
        cells = stack[depth]
        failed = propagate(cells, groups)
        chosen = _choose_cell(cells, weights) if failed == NO_FAILURE else -1
        if chosen >= 0:
            if guesses - guesses_before >= patience or (guesses % _GUESSES_PER_POLL == 0 and fetch_add(stop, 0)):
                return solutions, guesses, True
            options = cells[chosen]
            seed = seed * _MULTIPLIER % _MODULUS
            for _ in range(seed % count_bits(options) if seed else 0):
                options &= options - 1
            for cell in range(len(cells)):
                stack[depth + 1, cell] = cells[cell]
            stack[depth + 1, chosen] = options & -options
            cells[chosen] ^= options & -options
            stack[-1, depth] = chosen
            guesses += 1
            depth += 1
            note_change(groups, chosen)
            continue
        if failed == NO_FAILURE:
            for cell in range(0 if solutions else len(cells)):
                grid[cell] = lowest_bit(cells[cell]) + 1
            solutions += 1
            guesses_before = guesses if renew else 0
        else:
            for place in range(groups.lengths[failed]):
                weights[groups.members[failed, place]] += 1
        depth -= 1
        if depth < 0 or solutions == limit:
            return solutions, guesses, False
        note_change(groups, stack[-1, depth])


@kernel
def _search_all(
    masks: np.ndarray,
    rules: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    sets: tuple[np.ndarray, np.ndarray],
    settings: tuple[int, int, bool],
    seeds: np.ndarray,
    grids: np.ndarray,
    tallies: np.ndarray,
    counter: np.ndarray,
    stop: np.ndarray,
) -> None:
    shared, own, labels, sums = rules
    area = masks.shape[1]
    groups = make_groups(shared.shape[1], len(shared) + own.shape[1], *sets)
    stack = np.empty((area + 2, area), np.int64)  # Its last row is the cell that was guessed at each depth.
    weights = np.empty(area, np.int64)
    while not fetch_add(stop, 0):
        index = fetch_add(counter, 1)
        if index >= len(masks):
            return
        is_possible = lay_out(groups, shared, own[index], labels[index], sums[index])
        for cell in range(area):
            stack[0, cell] = masks[index, cell]
            weights[cell] = groups.degrees[cell]
            is_possible &= masks[index, cell] != 0
        if is_possible:
            found = _search(stack, groups, weights, grids[index], settings, seeds[index], stop)
            tallies[0, index], tallies[1, index], tallies[2, index] = found


def search(
    masks: np.ndarray,
    rules: tuple[np.ndarray, ...],
    limit: int,
    patience: int,
    renew: bool,
    threads: int,
    seeds: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Search int64 candidates [B, N * N] for up to `limit` solutions each.

    `rules` are the arguments of `lay_out`, of which all but the first have an axis for the batch. A puzzle is abandoned
    after `patience` guesses, counted from its last solution if `renew` is set. With `seeds` [B], digits are tried at
    random. Returns the first solution (if any) [B, N, N], solutions found [B], guesses [B] and abandoned [B].
    """
    count, size = len(masks), rules[0].shape[1]
    grids, tallies = np.zeros(masks.shape, np.uint8), np.zeros((3, count), np.int64)
    seeds = np.zeros(count, np.int64) if seeds is None else seeds % (_MODULUS - 1) + 1
    arguments = masks, rules, digit_sets(size), (limit, patience, renew), seeds, grids, tallies, np.zeros(1, np.int64)
    until_interrupted(lambda stop: _search_all(*arguments, stop), min(threads, count))
    return grids.reshape(count, size, size), tallies[0], tallies[1], tallies[2].astype(bool)
