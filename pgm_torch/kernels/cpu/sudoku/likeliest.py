"""The valid grid of the least total cost, by branch and bound, one puzzle at a time.

Costs are [N * N, N], and infinite for a digit that a cell cannot hold. A cell's candidates are a bit mask. No grid
costs less than the sum of each cell's cheapest candidate. That bound is taken twice: on the costs as they are given,
where it is exact as soon as only blanks are open, and on *tightened* costs, where it is far higher at the start.
"""

from heapq import heappop, heappush
from math import inf

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel, step
from pgm_torch.kernels.cpu.simd import count_bits, fetch_add, lowest_bit
from pgm_torch.kernels.cpu.sudoku.groups import NO_FAILURE, Groups, lay_out, make_groups, note_all, propagate

_GIVEN = 0
_TIGHTENED = 1
# In nats. A grid must be cheaper than the best so far by more than this, or equal grids would all be visited.
_ROUNDING = 1e-9
# Tightening stops after this many sweeps, or at a sweep that raises the bound by no more than this many nats.
_MOST_SWEEPS = 40
_LEAST_GAIN = 1e-3
# The search looks below a ceiling on the cost. When it finds nothing, the room above the bound grows by this factor.
_GROWTH_OF_ROOM = 1.5
# Added to every cell's regret, in nats, so that among blanks the one with the fewest candidates is guessed.
_LEAST_REGRET = 0.1


@kernel
def list_readings(
    cheapest: np.ndarray, order: np.ndarray, digits: np.ndarray, costs: np.ndarray, readings: np.ndarray
) -> int:
    """Fill `readings` [R, N * N] for one puzzle, and return how many rows that took.

    `cheapest` [N * N] is the first reading. `digits` and `costs` [N * N, N] rank each cell's digits from its cheapest,
    which costs 0, and `order` [N * N] ranks the cells by the cost of their second digit.

    Any other reading is an earlier one, its *base*, with one more cell changed, which lies further along `order` than
    the base's changes. Each reading then leads to at most three dearer ones, and each is reached in just one way.
    """
    area, size = costs.shape
    totals = np.zeros(len(readings))
    for cell in range(area):
        readings[0, cell] = cheapest[cell]
    # An entry is the total cost, the base's row, the changed cell's place in `order`, and its digit's rank.
    queue = [(costs[order[0], 1], 0, 0, 1)]
    count = 1
    while queue and count < len(readings):
        total, base, place, rank = heappop(queue)
        if total == inf:
            break
        for cell in range(area):
            readings[count, cell] = readings[base, cell]
        readings[count, order[place]] = digits[order[place], rank]
        totals[count] = total
        if rank + 1 < size:
            heappush(queue, (totals[base] + costs[order[place], rank + 1], base, place, rank + 1))
        if place + 1 < area:
            next_cost = costs[order[place + 1], 1]
            heappush(queue, (total + next_cost, count, place + 1, 1))
            if rank == 1:
                heappush(queue, (totals[base] + next_cost, base, place + 1, 1))
        count += 1
    return count


@step
def _propagate(cells: np.ndarray, groups: Groups) -> bool:
    """False on a contradiction."""
    for cell in range(len(cells)):
        if not cells[cell]:
            return False
    note_all(groups)
    return propagate(cells, groups) == NO_FAILURE


@step
def _cheapest(costs: np.ndarray, mask: int) -> tuple[int, float]:
    """The cheapest digit of a mask, and its cost."""
    best = 0
    least = inf
    while mask:
        digit = lowest_bit(mask)
        mask &= mask - 1
        if costs[digit] < least:
            best = digit
            least = costs[digit]
    return best, least


@step
def _bound(costs: np.ndarray, cells: np.ndarray) -> float:
    total = 0.0
    for cell in range(len(cells)):
        total += _cheapest(costs[cell], cells[cell])[1]
    return total


@step
def _shift_digit(costs: np.ndarray, cells: np.ndarray, unit: np.ndarray, digit: int) -> float:
    """Change a digit's cost by one amount throughout a unit, so that it is the cheapest in just one cell.

    Every grid has the digit once in the unit, so all grids change alike. Returns what they lost.
    """
    lowest = second = inf
    for cell in unit:
        if cells[cell] >> digit & 1:
            margin = costs[cell, digit] - _cheapest(costs[cell], cells[cell] ^ (1 << digit))[1]
            second = min(second, max(lowest, margin))
            lowest = min(lowest, margin)
    if lowest == -inf or second == inf:
        return 0.0
    amount = (lowest + second) / 2
    for cell in unit:
        costs[cell, digit] -= amount
    return amount


@step
def _tighten(costs: np.ndarray, cells: np.ndarray, units: np.ndarray) -> None:
    """Raise the bound and leave every valid grid's cost as it is: coordinate ascent on the Lagrangian dual."""
    size = costs.shape[1]
    bound = _bound(costs, cells)
    for _ in range(_MOST_SWEEPS):
        lost = 0.0
        for unit in units:
            for digit in range(size):
                lost += _shift_digit(costs, cells, unit, digit)
        for digit in range(size):
            costs[0, digit] += lost
        before = bound
        bound = _bound(costs, cells)
        if bound - before <= _LEAST_GAIN:
            return


@step
def _drop_dear_digits(costs: np.ndarray, cells: np.ndarray, ceiling: float) -> tuple[bool, float]:
    """Remove each candidate that would take the bound above the ceiling.

    Returns whether any went, and the lowest bound among those that did.
    """
    bound = _bound(costs, cells)
    changed = False
    lowest_refused = inf
    if bound > ceiling:
        cells[0] = 0
        return True, bound
    for cell in range(len(cells)):
        mask = cells[cell]
        if not mask & (mask - 1):
            continue
        of_other_cells = bound - _cheapest(costs[cell], mask)[1]
        while mask:
            digit = lowest_bit(mask)
            mask &= mask - 1
            if of_other_cells + costs[cell, digit] > ceiling:
                cells[cell] ^= 1 << digit
                changed = True
                lowest_refused = min(lowest_refused, of_other_cells + costs[cell, digit])
    return changed, lowest_refused


@step
def _narrow(costs: np.ndarray, cells: np.ndarray, groups: Groups, ceiling: float) -> tuple[bool, float]:
    """Apply the rules and the ceiling until nothing changes. Returns whether a grid may remain, and as above."""
    lowest_refused = inf
    while _propagate(cells, groups):
        changed, refused = _drop_dear_digits(costs[_TIGHTENED], cells, ceiling)
        if not changed:
            changed, refused = _drop_dear_digits(costs[_GIVEN], cells, ceiling)
        if not changed:
            return True, lowest_refused
        lowest_refused = min(lowest_refused, refused)
    return False, lowest_refused


@step
def _regret(costs: np.ndarray, mask: int) -> float:
    """How much more the second cheapest candidate costs than the cheapest."""
    best, least = _cheapest(costs, mask)
    return _cheapest(costs, mask ^ (1 << best))[1] - least


@step
def _choose_cell(costs: np.ndarray, cells: np.ndarray) -> int:
    """The open cell with the most regret for the fewest candidates, or -1 if none is open."""
    chosen = -1
    best_score = 0.0
    for cell in range(len(cells)):
        count = count_bits(cells[cell])
        if count == 1:
            continue
        regret = _LEAST_REGRET
        if _regret(costs[_GIVEN, cell], cells[cell]) > 0:  # A blank's tightened costs say little.
            regret += _regret(costs[_TIGHTENED, cell], cells[cell])
        if regret / count**2 > best_score:
            chosen = cell
            best_score = regret / count**2
    return chosen


@kernel
def search_cheapest(
    given: np.ndarray,
    rules: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    sets: tuple[np.ndarray, np.ndarray],
    most_guesses: int,
    grid: np.ndarray,
    stop: np.ndarray,
) -> tuple[int, bool]:
    """Write the cheapest grid into `grid` [N * N], which stays as it is if there is none. `rules` are for `lay_out`.

    Returns the number of guesses, and whether the search ended within `most_guesses` and before `stop` was set.
    """
    area, size = given.shape
    costs = np.empty((2, area, size))
    root = np.zeros(area, np.int64)
    for cell in range(area):
        for digit in range(size):
            costs[_GIVEN, cell, digit] = costs[_TIGHTENED, cell, digit] = given[cell, digit]
            if given[cell, digit] < inf:
                root[cell] |= 1 << digit
    units = len(rules[0]) + len(rules[1])
    groups = make_groups(size, units, *sets)
    if not lay_out(groups, rules[0], rules[1], rules[2], rules[3]) or not _propagate(root, groups):
        return 0, True
    _tighten(costs[_TIGHTENED], root, groups.members[:units])

    stack = np.empty((area + 1, area), np.int64)
    guesses = 0
    bound = ceiling = _bound(costs[_TIGHTENED], root) + _ROUNDING
    while True:
        found = False
        lowest_refused = inf
        depth = 0
        for cell in range(area):
            stack[0, cell] = root[cell]
        while depth >= 0:
            cells = stack[depth]
            is_open, refused = _narrow(costs, cells, groups, ceiling)
            lowest_refused = min(lowest_refused, refused)
            chosen = _choose_cell(costs, cells) if is_open else -1
            if chosen >= 0:
                if guesses >= most_guesses or fetch_add(stop, 0):
                    return guesses, False
                for cell in range(area):
                    stack[depth + 1, cell] = cells[cell]
                guess = 1 << _cheapest(costs[_TIGHTENED, chosen], cells[chosen])[0]
                stack[depth + 1, chosen] = guess
                cells[chosen] ^= guess
                guesses += 1
                depth += 1
                continue
            if is_open:
                found = True
                ceiling = _bound(costs[_GIVEN], cells) - _ROUNDING
                for cell in range(area):
                    grid[cell] = lowest_bit(cells[cell]) + 1
            depth -= 1
        if found or lowest_refused == inf:
            return guesses, True
        ceiling = max(lowest_refused + _ROUNDING, bound + _GROWTH_OF_ROOM * (ceiling - bound))
