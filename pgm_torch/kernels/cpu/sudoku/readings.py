"""The readings of a puzzle's clues, from the cheapest on. A reading gives each clue one digit."""

from heapq import heappop, heappush
from math import inf

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel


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
