"""From float32 log beliefs [9, 81, B] to uint8 digits [81, B] and broken units [B], as in the torch forms.

Races: none, as each puzzle belongs to one program, which only reads the beliefs.
"""

from math import ceil

import torch
import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.runtime import kernel, lanes_for, launch, step

_TINY = tl.constexpr(torch.finfo(torch.float32).tiny)
_INFINITY = tl.constexpr(float("inf"))
_LEAST = tl.constexpr(_TINY.value**0.5)
_UNITS = tl.constexpr(27)
_CELLS_IN_A_BAND = tl.constexpr(27)
# A unit's digits as bits add up to this when each occurs once.
_ALL_DIGITS = tl.constexpr(0b111_111_111)


@kernel
def best_digits(
    logs: tl.tensor, units: tl.tensor, digits: tl.tensor, broken: tl.tensor, batch: int, LANES: tl.constexpr
) -> None:
    """Each cell is decoded once for each of its units, which spares moving digits among threads."""
    unit = tl.arange(0, 32)[:, None, None]
    member = tl.arange(0, 16)[None, :, None]
    puzzle = tl.program_id(0) * LANES + tl.arange(0, LANES)[None, None, :]
    is_member = (unit < _UNITS) & (member < 9)
    place = tl.load(units + unit * 9 + member, is_member, 0).to(tl.int32) * batch + puzzle
    wanted = is_member & (puzzle < batch)
    best = tl.full((32, 16, LANES), -_INFINITY, tl.float32)
    chosen = tl.zeros((32, 16, LANES), tl.int32)
    for digit in range(9):
        value = tl.load(logs + digit * 81 * batch + place, wanted, -_INFINITY)
        chosen = tl.where((value >= best) & (value > -_INFINITY), digit + 1, chosen)
        best = tl.maximum(best, value)
    tl.store(digits + place, chosen.to(tl.uint8), wanted & (unit < 9))
    is_broken = (tl.sum((1 << chosen) >> 1, 1, keep_dims=True) != _ALL_DIGITS) & (unit < _UNITS)
    tl.store(broken + puzzle, tl.sum(is_broken.to(tl.int32), 0, keep_dims=True).to(tl.uint8), puzzle < batch)


@step
def _count_broken(bits: tl.tensor, unit_of_cell: tl.tensor, unit: tl.tensor) -> tl.tensor:
    """Among the nine units of one kind, from each cell's digit as a bit [LANES, 128, 1]."""
    sums = tl.sum(tl.where(unit_of_cell == unit, bits, 0), 1, keep_dims=True)
    return tl.sum(((sums != _ALL_DIGITS) & (unit < 9)).to(tl.int32), 2, keep_dims=True)


@kernel
def relative_digits(logs: tl.tensor, digits: tl.tensor, broken: tl.tensor, batch: int, LANES: tl.constexpr) -> None:
    puzzle = tl.program_id(0) * LANES + tl.arange(0, LANES)[:, None, None]
    cell = tl.arange(0, 128)[None, :, None]
    digit = tl.arange(0, 16)[None, None, :]
    is_cell = (cell < 81) & (puzzle < batch)
    values = tl.load(logs + (digit * 81 + cell) * batch + puzzle, is_cell & (digit < 9), -_INFINITY)
    beliefs = tl.where(values > -_INFINITY, tl.maximum(tl.exp(values - tl.max(values, 2, keep_dims=True)), _LEAST), 0.0)
    chosen = tl.zeros((LANES, 128, 1), tl.int32)
    for _ in range(81):
        beliefs = tl.div_rn(beliefs, tl.maximum(tl.sum(beliefs, 2, keep_dims=True), _TINY))
        certainty = tl.max(beliefs, 2, keep_dims=True)
        highest = tl.max(certainty, 1, keep_dims=True)
        surest = tl.min(tl.where(certainty == highest, cell, 128), 1, keep_dims=True)
        same_box = (cell // _CELLS_IN_A_BAND == surest // _CELLS_IN_A_BAND) & (cell % 9 // 3 == surest % 9 // 3)
        near = (cell // 9 == surest // 9) | (cell % 9 == surest % 9) | same_box
        own = tl.sum(tl.where(cell == surest, beliefs, 0.0), 1, keep_dims=True)
        share = tl.div_rn(own, tl.maximum(tl.sum(tl.where(near, beliefs, 0.0), 1, keep_dims=True), _TINY))
        likeliest = tl.min(tl.where(share == tl.max(share, 2, keep_dims=True), digit, 16), 2, keep_dims=True)
        chosen = tl.where((cell == surest) & (highest > 0), likeliest + 1, chosen)
        beliefs = tl.where((cell == surest) | near & (digit == likeliest), 0.0, beliefs)
    tl.store(digits + cell * batch + puzzle, chosen.to(tl.uint8), is_cell)
    bits = tl.where(cell < 81, (1 << chosen) >> 1, 0)
    lines = _count_broken(bits, cell // 9, digit) + _count_broken(bits, cell % 9, digit)
    boxes = _count_broken(bits, cell // _CELLS_IN_A_BAND * 3 + cell % 9 // 3, digit)
    tl.store(broken + puzzle, (lines + boxes).to(tl.uint8), puzzle < batch)


def _blank_results(logs: Tensor) -> tuple[Tensor, Tensor]:
    batch = logs.shape[2]
    return logs.new_empty(81, batch, dtype=torch.uint8), logs.new_empty(batch, dtype=torch.uint8)


def most_likely(logs: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """`units` [27, 9] lists each one's cells, the rows first."""
    batch = logs.shape[2]
    lanes = lanes_for(logs.shape[2], 8, 1 << 11)
    digits, broken = _blank_results(logs)
    launch(best_digits, ceil(batch / lanes), logs.contiguous(), units, digits, broken, batch, LANES=lanes)
    return digits, broken


def by_relative_probability(logs: Tensor) -> tuple[Tensor, Tensor]:
    batch = logs.shape[2]
    lanes = lanes_for(logs.shape[2], 1, 1 << 9)
    digits, broken = _blank_results(logs)
    launch(relative_digits, ceil(batch / lanes), logs.contiguous(), digits, broken, batch, LANES=lanes)
    return digits, broken
