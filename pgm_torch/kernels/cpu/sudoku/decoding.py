"""From float32 log beliefs [N, N * N, B] to digits [N * N, B], and the units [B] that those break."""

from math import ceil, inf, log
from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.reals import Lanes, RealMemory, Slot
from pgm_torch.kernels.cpu.runtime import as_index, kernel, numeric_step, step
from pgm_torch.kernels.cpu.simd import REGISTER_BYTES, Memory, Value, count_bits, lowest_bit, vector_code

_WIDTH = REGISTER_BYTES // 4
_MOST_BROKEN = np.iinfo(np.uint8).max
# As in the torch form, a digit that is possible keeps at least this weight.
_FLOOR = log(np.finfo(np.float32).tiny) / 2


@vector_code
def _check_unit(digits: Memory, cells: Memory, size: Value, stride: Value, first: Value, broken: Memory) -> None:
    counts = broken.load(first, _WIDTH).resize(64)
    seen = Slot(counts.like(0))
    for index in size.times():
        seen.value |= counts.like(1) << digits.load(cells.at(index) * stride + first, _WIDTH).resize(64)
    every_digit = counts.spread((size.like(2) << size) - 2)
    broken.store(first, (counts + (seen.value ^ every_digit).minimum(1)).minimum(_MOST_BROKEN).resize(8))


@vector_code
def _best_digits(
    logs: RealMemory, size: Value, start: Value, stride: Value, count: Value, digits: Memory, target: Value
) -> None:
    """The last of equals wins, and a cell with no candidate gets 0."""
    lanes = Lanes.first(_WIDTH, count)
    chosen = Slot(digits.load(target, _WIDTH).resize(32).like(0))
    best = Slot(logs.constant(float(np.finfo(np.float32).min), _WIDTH))
    for digit in size.times():
        value = logs.load(start + digit * stride, lanes)
        chosen.value = (value >= best.value).resize(32).if_zero(chosen.value, chosen.value.spread(digit + 1))
        best.value = best.value.maximum(value)
    digits.store(target, chosen.value.resize(8))


@step
def _count_broken(digits: np.ndarray, units: np.ndarray, broken: np.ndarray) -> None:
    broken[:] = 0
    for unit in units:
        for first in range(0, len(broken), _WIDTH):
            _check_unit(digits, unit, len(unit), len(broken), first, broken)


@kernel
def _most_likely(logs: np.ndarray, units: np.ndarray, digits: np.ndarray, broken: np.ndarray) -> None:
    size, area, batch = logs.shape
    for cell in range(area):
        for first in range(0, batch, _WIDTH):
            _best_digits(
                logs, size, cell * batch + first, area * batch, batch - first, digits, cell * len(broken) + first
            )
    _count_broken(digits, units, broken)


def _blank_results(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Digits and counts of broken units, with the batch padded to whole vectors.

    They are left empty, since `np.zeros` lets go of the GIL, and getting it back from another thread is slow.
    """
    padded = ceil(logs.shape[2] / _WIDTH) * _WIDTH
    return np.empty((logs.shape[1], padded), np.uint8), np.empty(padded, np.uint8)


def most_likely(logs: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`units` [3N, N] lists each unit's cells."""
    digits, broken = _blank_results(logs)
    _most_likely(logs, units, digits, broken)
    return digits[:, : logs.shape[2]], broken[: logs.shape[2]]


@vector_code
def _load_cell(
    logs: RealMemory, size: Value, start: Value, stride: Value, count: Value, weights: RealMemory, cell: Value,
    candidates: Memory, totals: RealMemory,
) -> None:  # fmt: skip
    """One cell of some puzzles: its weights, which peak at 1, their total, and its candidates as a bit mask."""
    lanes = Lanes.first(_WIDTH, count)
    peak = Slot(logs.constant(-inf, _WIDTH))
    for digit in size.times():
        peak.value = peak.value.maximum(logs.load(start + digit * stride, lanes))
    total = Slot(logs.constant(0, _WIDTH))
    masks = cell * _WIDTH
    candidates.store(masks, candidates.load(masks, _WIDTH).like(0))
    for digit in size.times():
        value = logs.load(start + digit * stride, lanes)
        weight = (value - peak.value).maximum(_FLOOR).exp().where(value > -inf, 0)
        weights.store((cell * size + digit) * _WIDTH, weight)
        total.value += weight
        mask = candidates.load(masks, _WIDTH)
        candidates.store(masks, mask | (value > -inf).resize(64) << mask.spread(digit))
    totals.store(masks, total.value)


class _Grid(NamedTuple):
    """One puzzle while it is decoded. A cell's probabilities are its weights over their total."""

    candidates: np.ndarray
    totals: np.ndarray
    certainties: np.ndarray
    """Each open cell's largest probability, and 0 for the others."""
    certain: np.ndarray
    """Bit sets of the cells where that is 1, as it mostly is, which spares looking through them all."""


@step
def _set_certainty(grid: _Grid, cell: int, certainty: np.float32) -> None:
    word = cell >> 5
    bit = cell & 31
    grid.certainties[cell] = certainty
    grid.certain[word] = grid.certain[word] & ~(1 << bit) | (certainty >= 1) << bit


@step
def _weigh(grid: _Grid, weights: np.ndarray, cell: int) -> None:
    total = best = np.float32(0)
    digits = grid.candidates[cell]
    while digits:
        weight = weights[cell, lowest_bit(digits)]
        total = total + weight
        best = max(best, weight)
        digits = digits & digits - 1
    grid.totals[cell] = total if total else 1
    _set_certainty(grid, cell, best / grid.totals[cell])


@step
def _surest(grid: _Grid) -> int:
    for word, cells in enumerate(grid.certain):
        if cells:
            return 32 * word + lowest_bit(cells)
    surest = 0
    highest = grid.certainties[0]
    for cell, certainty in enumerate(grid.certainties):
        if certainty > highest:
            surest, highest = cell, certainty
    return surest


@numeric_step
def _relatively_likeliest(grid: _Grid, weights: np.ndarray, cell: int, peers: np.ndarray) -> int:
    best = 0
    best_share = np.float32(-1)
    digits = grid.candidates[cell]
    while digits:
        digit = lowest_bit(digits)
        digits = digits & digits - 1
        own = weights[cell, digit] / grid.totals[cell]
        rivals = np.float32(0)
        for peer in peers:
            is_rival = grid.candidates[peer] >> digit & (peer != cell)
            rivals += weights[peer, digit] * np.float32(is_rival) / grid.totals[peer]
        if own / (own + rivals) > best_share:
            best = digit
            best_share = own / (own + rivals)
    return best


@step
def _decode(grid: _Grid, weights: np.ndarray, peers: np.ndarray, digits: np.ndarray) -> None:
    for _ in range(len(digits)):
        cell = _surest(grid)
        candidates = grid.candidates[cell]
        if not candidates:
            return
        is_forced = count_bits(candidates) == 1
        digit = lowest_bit(candidates) if is_forced else _relatively_likeliest(grid, weights, cell, peers[cell])
        digits[cell] = digit + 1
        grid.candidates[cell] = 0
        _set_certainty(grid, cell, np.float32(0))
        for peer in peers[cell]:
            if grid.candidates[peer] >> digit & 1:
                grid.candidates[peer] ^= 1 << digit
                _weigh(grid, weights, as_index(peer))


@kernel
def _by_relative_probability(
    logs: np.ndarray, units: np.ndarray, peers: np.ndarray, digits: np.ndarray, broken: np.ndarray,
    weights: np.ndarray, candidates: np.ndarray, totals: np.ndarray, grid: _Grid,
) -> None:  # fmt: skip
    size, area, batch = logs.shape
    for first in range(0, batch, _WIDTH):
        for cell in range(area):
            _load_cell(logs, size, cell * batch + first, area * batch, batch - first, weights, cell, candidates, totals)
        for lane in range(min(_WIDTH, batch - first)):
            for cell in range(area):
                grid.candidates[cell] = candidates[cell, lane]
                grid.totals[cell] = max(totals[cell, lane], 1)
                _set_certainty(grid, cell, np.float32(totals[cell, lane] > 0) / grid.totals[cell])
            _decode(grid, weights[:, :, lane], peers, digits[:, first + lane])
    _count_broken(digits, units, broken)


def by_relative_probability(logs: np.ndarray, units: np.ndarray, peers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`peers` [N * N, P] lists the cells that share a unit with each, padded with the cell itself."""
    size, area, batch = logs.shape
    digits, broken = _blank_results(logs)
    digits.fill(0)
    weights = np.empty((area, size, _WIDTH), np.float32)
    totals = np.empty((area, _WIDTH), np.float32)
    grid = _Grid(
        np.empty(area, np.int64),
        np.empty(area, np.float32),
        np.empty(area, np.float32),
        np.zeros(ceil(area / 32), np.int64),
    )
    candidates = np.zeros((area, _WIDTH), np.int64)
    _by_relative_probability(logs, units, peers, digits, broken, weights, candidates, totals, grid)
    return digits[:, :batch], broken[:batch]
