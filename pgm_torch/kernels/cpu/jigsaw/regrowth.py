"""Solving whole puzzles from tables of all pairs: keep a part of the best board, grow the rest again, and repeat.

The canvas is flat, and so large that a board may grow any way from its middle. `gains` [4, V, V] holds what variant j
gains in each direction from variant i.
"""

from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.runtime import as_index, kernel, numeric_step, step

_EMPTY = -1
_CHANCE_OF_A_FRESH_START = 0.25
_CHANCE_OF_A_SHIFT = 0.3
_CHANCE_OF_FREE_GROWTH = 0.5
# In nats: the most noise in an offer, a gain that counts for nothing, and the most that a lead adds to an offer.
_NOISE = 8.0
_SAME_FITNESS = 0.01
_MOST_LEAD = 12.0
_WORST_GAIN = -1e30
_NOISE_VALUES = 1 << 12


class Budget(NamedTuple):
    patience: int
    """A search ends after so many boards in a row that are no better."""
    most_boards: int


class _Site(NamedTuple):
    canvas: np.ndarray
    """[places]: the variant in each, or -1."""
    pins: np.ndarray
    """[places]: the piece that is anchored there, or -1."""
    offers: np.ndarray
    """[places]: how sure an empty place is of its favourite."""
    favourites: np.ndarray
    """[places]: the best variant for it, or -1 if that is to be found anew."""
    frontier: np.ndarray
    """The empty places that have a neighbour. Its last entry is their number."""
    bars: np.ndarray
    """[V]: 0 for a variant that any place may take, and very low for the others."""
    sums: np.ndarray
    """[V]: room for one place's gains."""
    extent: np.ndarray
    """The top, bottom, left and right of what is placed."""
    noise: np.ndarray
    """Random numbers from 0 to 1. An offer reads a stretch of them."""
    rows: int
    cols: int
    pieces: int


@step
def _width(site: _Site) -> int:
    return 3 * site.cols


@step
def _place_of(site: _Site, row: int, col: int) -> int:
    return (row + site.rows) * _width(site) + col + site.cols


@step
def _step_to(site: _Site, direction: int) -> int:
    return (1 if direction % 2 == 0 else _width(site)) * (1 if direction < 2 else -1)


@step
def _fits(site: _Site, place: int) -> bool:
    row, col = divmod(place, _width(site))
    top, bottom, left, right = site.extent
    return max(bottom, row) - min(top, row) < site.rows and max(right, col) - min(left, col) < site.cols


@step
def _occupy(site: _Site, place: int, variant: int) -> None:
    site.canvas[place] = variant
    for turned in range(variant % site.pieces, len(site.bars), site.pieces):
        site.bars[turned] = _WORST_GAIN
    row, col = divmod(place, _width(site))
    extent = site.extent
    extent[0], extent[1] = min(extent[0], row), max(extent[1], row)
    extent[2], extent[3] = min(extent[2], col), max(extent[3], col)
    for direction in range(4):
        other = place + _step_to(site, direction)
        if site.canvas[other] == _EMPTY and site.offers[other] == np.inf:
            site.frontier[site.frontier[-1]] = other
            site.frontier[-1] += 1
            site.offers[other] = 0
        site.favourites[other] = _EMPTY


@numeric_step
def _bid(site: _Site, gains: np.ndarray, place: int, noise: float) -> None:
    """A place is the surer, the more its favourite gains and the further that leads."""
    sums, pin = site.sums, site.pins[place]
    start = np.uint64(np.random.randint(_NOISE_VALUES))
    for variant in range(np.uint64(len(sums))):
        sums[variant] = np.float32(noise) * site.noise[start + variant]
    for direction in range(4):
        neighbour = site.canvas[place - _step_to(site, direction)]
        if neighbour != _EMPTY:
            row = gains[direction, neighbour]
            for variant in range(np.uint64(len(sums))):
                sums[variant] += row[variant]
    best = second = np.float32(_WORST_GAIN)
    for variant in range(max(pin, 0), len(sums), 1 if pin < 0 else site.pieces):
        total = sums[variant] + site.bars[variant] if pin < 0 else sums[variant]
        if total > second:
            second = min(best, total)
            if total > best:
                best, site.favourites[place] = total, variant
    site.offers[place] = best + np.minimum(best - second, _MOST_LEAD)


@step
def _surest_place(site: _Site, gains: np.ndarray, noise: float) -> int:
    """Or -1. Places that are taken, or can no longer be, leave the frontier."""
    surest = _EMPTY
    for position in range(site.frontier[-1] - 1, -1, -1):
        place = site.frontier[position]
        if site.canvas[place] != _EMPTY or not _fits(site, place):
            site.frontier[-1] -= 1
            site.frontier[position] = site.frontier[site.frontier[-1]]
            continue
        if site.favourites[place] == _EMPTY or (site.pins[place] < 0 and site.bars[site.favourites[place]] < 0):
            site.favourites[place] = _EMPTY
            _bid(site, gains, place, noise)
        if site.favourites[place] != _EMPTY and (surest == _EMPTY or site.offers[place] > site.offers[surest]):
            surest = place
    return surest


@step
def _clear(site: _Site, is_framed: bool) -> None:
    site.canvas[:] = _EMPTY
    site.offers[:] = np.inf
    site.frontier[-1] = 0
    site.bars[:] = 0
    for pin in site.pins:
        if pin >= 0:
            site.bars[pin :: site.pieces] = _WORST_GAIN
    rows, cols = site.rows, site.cols
    if is_framed:
        site.extent[0], site.extent[1], site.extent[2], site.extent[3] = rows, 2 * rows - 1, cols, 2 * cols - 1
    else:
        site.extent[0], site.extent[1], site.extent[2], site.extent[3] = 3 * rows, 0, 3 * cols, 0


@step
def _keep_part(site: _Site, board: np.ndarray, may_shift: bool) -> int:
    """Put a random window of a board on the canvas, or all but such a window. Returns the number of pieces."""
    rows, cols = site.rows, site.cols
    top, left = np.random.randint(rows), np.random.randint(cols)
    height, width = 1 + np.random.randint(rows), 1 + np.random.randint(cols)
    top, left = top - height // 2, left - width // 2
    keeps_inside = np.random.random() < 0.5
    down = right = count = 0
    if may_shift and np.random.random() < _CHANCE_OF_A_SHIFT:
        down = int(np.random.standard_normal() * (1 + rows / 8))
        right = int(np.random.standard_normal() * (1 + cols / 8))
    for row in range(max(0, -down), min(rows, rows - down)):
        for col in range(max(0, -right), min(cols, cols - right)):
            variant, place = board[row, col], _place_of(site, row + down, col + right)
            if variant != _EMPTY and (top <= row < top + height and left <= col < left + width) == keeps_inside:
                pin = site.pins[place]
                if site.bars[variant] == 0 if pin < 0 else variant % site.pieces == pin:
                    _occupy(site, place, as_index(variant))
                    count += 1
    return count


@step
def _plant(site: _Site) -> None:
    """Start from an anchored piece that is not yet placed, or else from any piece."""
    turns = len(site.bars) // site.pieces
    first = np.random.randint(len(site.pins))
    for offset in range(len(site.pins)):
        place = (first + offset) % len(site.pins)
        if site.pins[place] >= 0 and site.canvas[place] == _EMPTY:
            _occupy(site, place, site.pins[place] + site.pieces * np.random.randint(turns))
            return
    _occupy(site, _place_of(site, 0, 0), np.random.randint(len(site.bars)))


@step
def _fitness(gains: np.ndarray, board: np.ndarray) -> float:
    total = 0.0
    rows, cols = board.shape
    for row in range(rows):
        for col in range(cols):
            if board[row, col] != _EMPTY:
                if col + 1 < cols and board[row, col + 1] != _EMPTY:
                    total += gains[0, board[row, col], board[row, col + 1]]
                if row + 1 < rows and board[row + 1, col] != _EMPTY:
                    total += gains[1, board[row, col], board[row + 1, col]]
    return total


@step
def _is_sound(site: _Site, board: np.ndarray) -> bool:
    """Whether it has pieces, and every anchored one is in its place."""
    for row in range(site.rows):
        for col in range(site.cols):
            pin = site.pins[_place_of(site, row, col)]
            if pin >= 0 and (board[row, col] == _EMPTY or board[row, col] % site.pieces != pin):
                return False
    return board.max() != _EMPTY


@step
def _regrow(site: _Site, guides: np.ndarray, parent: np.ndarray, is_anchored: bool, child: np.ndarray) -> None:
    is_fresh = np.random.random() < _CHANCE_OF_A_FRESH_START or parent.max() == _EMPTY
    is_framed = is_anchored or not (is_fresh or np.random.random() < _CHANCE_OF_FREE_GROWTH)
    _clear(site, is_framed)
    count = 0 if is_fresh else _keep_part(site, parent, is_framed)
    noise = _NOISE * np.random.random() ** 2
    for _ in range(count, site.pieces):
        place = _surest_place(site, guides, noise)
        if place == _EMPTY:
            _plant(site)
        else:
            _occupy(site, place, site.favourites[place])
    for row in range(site.rows):
        for col in range(site.cols):
            child[row, col] = site.canvas[(site.extent[0] + row) * _width(site) + site.extent[2] + col]


@kernel
def _search(
    site: _Site, gains: np.ndarray, guides: np.ndarray, anchors: np.ndarray, budget: Budget, seed: int,
    boards: np.ndarray, grown: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    for puzzle in range(start, stop):
        np.random.seed(seed)
        for row in range(site.rows):
            for col in range(site.cols):
                site.pins[_place_of(site, row, col)] = anchors[puzzle, row, col]
        is_anchored = anchors[puzzle].max() >= 0
        board = boards[puzzle]
        best = _fitness(gains[puzzle], board) if _is_sound(site, board) else -np.inf
        idle = 0
        for number in range(budget.most_boards):
            child = grown[number % len(grown)]
            _regrow(site, guides[puzzle], board, is_anchored, child)
            fitness = _fitness(gains[puzzle], child)
            idle = 0 if fitness > best + _SAME_FITNESS else idle + 1
            if not idle:
                best = fitness
                for row in range(site.rows):
                    for col in range(site.cols):
                        board[row, col] = child[row, col]
            if idle >= budget.patience:
                break


def search(
    gains: np.ndarray, guides: np.ndarray, anchors: np.ndarray, pieces: int, budget: Budget, seed: int,
    boards: np.ndarray, start: int, stop: int, kept: int = 1,
) -> np.ndarray:  # fmt: skip
    """Improve some of `boards` [B, rows, cols] in place, which may start empty. Returns the last `kept` that it grew.

    Growth follows `guides`, and boards are judged by `gains`, both [B, 4, V, V]. `anchors` [B, rows, cols] holds the
    piece that a place must have, or -1.
    """
    rows, cols = boards.shape[1:]
    variants, places = gains.shape[2], (3 * rows + 1) * 3 * cols
    canvas, pins, favourites, frontier = np.full((4, places), _EMPTY)
    bars, sums = np.zeros((2, variants), np.float32)
    noise = np.random.default_rng(seed).random(_NOISE_VALUES + variants, np.float32)
    offers, extent = np.zeros(places, np.float32), np.zeros(4, np.int64)
    site = _Site(canvas, pins, offers, favourites, frontier, bars, sums, extent, noise, rows, cols, pieces)
    grown = np.full((kept, rows, cols), _EMPTY)
    _search(site, gains, guides, anchors, budget, seed, boards, grown, start, stop)
    return grown
