"""Local search over boards of n tiles, each turn * n + piece: simulated annealing and tabu search.

`costs` is [2, tiles, tiles], for right and down. A call runs one chain for some steps from where it stands,
and keeps the best board seen in `best`. It returns that board's cost.
"""

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel, step

_SOLVED = 1e-3


@step
def _around(costs: np.ndarray, board: np.ndarray, cols: int, place: int, tile: int) -> float:
    """The seams that `tile` would have at `place`."""
    total = 0.0
    col = place % cols
    if col:
        total += costs[0, board[place - 1], tile]
    if col + 1 < cols:
        total += costs[0, tile, board[place + 1]]
    if place >= cols:
        total += costs[1, board[place - cols], tile]
    if place + cols < len(board):
        total += costs[1, tile, board[place + cols]]
    return total


@step
def _total(costs: np.ndarray, board: np.ndarray, cols: int) -> float:
    total = 0.0
    for place in range(len(board)):
        total += _around(costs, board, cols, place, board[place])
    return total / 2


@step
def _put(costs: np.ndarray, board: np.ndarray, cols: int, place: int, tile: int) -> float:
    """Change one place, and return the change in cost."""
    change = _around(costs, board, cols, place, tile) - _around(costs, board, cols, place, board[place])
    board[place] = tile
    return change


@step
def _try_move(
    costs: np.ndarray, board: np.ndarray, cols: int, a: int, b: int, turn_a: int, turn_b: int, limit: float
) -> float:
    """Swap two places' tiles with extra turns (or turn one, if a is b), if that costs less than `limit`."""
    old_a = board[a]
    old_b = board[b]
    tiles = costs.shape[1]
    change = _put(costs, board, cols, a, (old_b + turn_a * len(board)) % tiles)
    if a != b:
        change += _put(costs, board, cols, b, (old_a + turn_b * len(board)) % tiles)
    if change < limit:
        return change
    board[a], board[b] = old_a, old_b
    return 0.0


@kernel
def anneal(
    costs: np.ndarray, board: np.ndarray, best: np.ndarray, cols: int, temperatures: np.ndarray, seed: int
) -> float:
    """One random move at each of `temperatures`, under the Metropolis rule."""
    np.random.seed(seed)
    places = len(board)
    cost = _total(costs, board, cols)
    lowest = _total(costs, best, cols)
    for temperature in temperatures:
        if lowest < _SOLVED:
            break
        # One draw is cut into two places of 16 bits, two turns of 2 bits, and 16 bits of luck.
        bits = int(np.random.random() * 2.0**52)
        a = (bits & 0xFFFF) * places >> 16
        b = (bits >> 16 & 0xFFFF) * places >> 16
        limit = -temperature * np.log(((bits >> 36) + 0.5) / 65536)
        cost += _try_move(costs, board, cols, a, b, bits >> 32 & 3, bits >> 34 & 3, limit)
        if cost < lowest - _SOLVED:
            lowest = cost
            best[:] = board
    return lowest


@step
def _improve_pairs(costs: np.ndarray, board: np.ndarray, cols: int) -> float:
    """Take every swap or turn that helps, until none does. Returns the change in cost."""
    places = len(board)
    total = 0.0
    before = 1.0
    while total < before - _SOLVED:
        before = total
        for a in range(places):
            if _around(costs, board, cols, a, board[a]) == 0:
                continue
            for b in range(places):
                turn_a = _best_turn(costs, board, cols, a, board[b])
                turn_b = _best_turn(costs, board, cols, b, board[a])
                total += _try_move(costs, board, cols, a, b, turn_a, turn_b, -_SOLVED)
    return total


@step
def _best_turn(costs: np.ndarray, board: np.ndarray, cols: int, place: int, tile: int) -> int:
    best = 0
    lowest = np.inf
    tiles = costs.shape[1]
    for turn in range(tiles // len(board)):
        cost = _around(costs, board, cols, place, tile)
        if cost < lowest:
            best, lowest = turn, cost
        tile += len(board) if tile + len(board) < tiles else len(board) - tiles
    return best


@kernel
def tabu_search(
    costs: np.ndarray, board: np.ndarray, best: np.ndarray, cols: int, moves: np.ndarray, memory: np.ndarray,
    aspiration: float, steps: int, seed: int,
) -> float:  # fmt: skip
    """Each step swaps two lines, by one of the permutations `moves` [M, n], and then improves by pairs.

    `memory` holds the count of failures in a row, and then a FIFO list of the moves that failed.
    """
    np.random.seed(seed)
    cost = _total(costs, board, cols)
    lowest = _total(costs, best, cols)
    tabu = memory[1:]
    for _ in range(steps):
        if lowest < _SOLVED:
            break
        move = np.random.randint(len(moves))
        if (tabu == move).any() and np.random.random() >= aspiration:
            continue
        trial = board[moves[move]]
        trial_cost = _total(costs, trial, cols) + _improve_pairs(costs, trial, cols)
        if trial_cost < lowest - _SOLVED:
            lowest = trial_cost
            best[:] = trial
        if trial_cost < cost - _SOLVED:
            memory[0] = 0
        else:
            tabu[memory[0] % len(tabu)] = move
            memory[0] += 1
        if trial_cost < cost + _SOLVED or np.random.random() < aspiration:
            cost = trial_cost
            board[:] = trial
        if memory[0] > len(moves):  # Diversify.
            np.random.shuffle(board)
            cost = _total(costs, board, cols)
            memory[0] = 0
            tabu[:] = -1
    return lowest
