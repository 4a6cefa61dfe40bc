"""The shape of a sudoku: its boxes, its units and their rule; and sets of digits as bit masks."""

from functools import lru_cache
from math import isqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.limits import MAX_GRID_SIZE

_LARGEST_SIZE_IN_16_BITS = 9
_LARGEST_SIZE_IN_32_BITS = 25


def mask_type(size: int) -> torch.dtype:
    """A signed type in which a whole unit's masks, or a cell's branching score, cannot overflow."""
    if size <= _LARGEST_SIZE_IN_16_BITS:
        return torch.int16
    if size <= _LARGEST_SIZE_IN_32_BITS:
        return torch.int32
    return torch.int64


def without_lowest_bit(masks: Tensor) -> Tensor:
    return (masks - 1).bitwise_and_(masks)


def is_empty(masks: Tensor) -> Tensor:
    """All ones where a mask is empty. Selecting with this is far cheaper than `torch.where`."""
    return (masks - 1).bitwise_right_shift_(8 * masks.element_size() - 1)


def is_single(masks: Tensor) -> Tensor:
    """All ones where a mask has at most one bit."""
    return without_lowest_bit(masks).sub_(1).bitwise_right_shift_(8 * masks.element_size() - 1)


class Box(NamedTuple):
    height: int
    width: int

    @property
    def size(self) -> int:
        return self.height * self.width


class Variant(NamedTuple):
    """A sudoku with other units than the usual ones."""

    size: int
    box: Box | None
    """None if irregular regions take the place of boxes."""
    regions: tuple[tuple[int, ...], ...]
    """The cells of each unit that is no row, column or box."""


Shape = Box | Variant


def box_shapes(size: int) -> list[Box]:
    """The usual boxes for a grid: the squarest that tile it, wide before tall."""
    heights = [height for height in range(2, isqrt(size) + 1) if size % height == 0]
    if not heights or size > MAX_GRID_SIZE:
        raise InputError(
            f"a grid's side must be a box's height times its width (4, 6, 8, 9, 12, 16, 25, ...), "
            f"at most {MAX_GRID_SIZE}; got {size}"
        )
    height = heights[-1]
    width = size // heights[-1]
    return [Box(height, width)] if height == width else [Box(height, width), Box(width, height)]


def choose_box(size: int, box: tuple[int, int] | None) -> Box:
    usual = box_shapes(size)[0]
    if box is None:
        return usual
    if not isinstance(box, tuple | list) or len(box) != 2:
        raise InputError(f"box must be (height, width); got {box!r}")
    for side in box:
        check_integer("a box's side", side, 2)
    if box[0] * box[1] != size:
        raise InputError(f"a box of {box[0]}x{box[1]} does not fit a {size}x{size} grid, which needs {size} cells")
    return Box(int(box[0]), int(box[1]))


def units(box: Box, device: torch.device) -> Tensor:
    """The cells of each row, column and box: long [3, N, N], numbered row by row."""
    size = box.size
    cells = torch.arange(size * size, device=device).view(size, size)
    boxes = cells.view(box.width, box.height, box.height, box.width).transpose(1, 2).reshape(size, size)
    return torch.stack([cells, cells.T, boxes])


@lru_cache(64)
def unit_lists(shape: Shape) -> np.ndarray:
    """The cells of every unit [U, N]: rows, columns, boxes, and then other regions."""
    if isinstance(shape, Box):
        return units(shape, torch.device("cpu")).flatten(0, 1).numpy()
    cells = np.arange(shape.size**2).reshape(shape.size, shape.size)
    usual = unit_lists(shape.box) if shape.box else np.concatenate([cells, cells.T])
    return np.concatenate([usual, np.array(shape.regions, int).reshape(-1, shape.size)])


def _by_unit(grids: Tensor, shape: Shape) -> Tensor:
    """[B, U, N]."""
    if isinstance(shape, Box):
        return grids.flatten(1)[:, units(shape, grids.device).flatten(0, 1)]
    return grids.flatten(1)[:, torch.from_numpy(unit_lists(shape)).to(grids.device)]


def broken_units(grids: Tensor, shape: Shape) -> Tensor:
    """Which units of grids [B, N, N] lack a digit: bool [B, U], in the order of `unit_lists`."""
    dtype = mask_type(shape.size)
    bits = (1 << grids.to(dtype)) >> 1
    if isinstance(shape, Box):
        boxes = bits.reshape(len(grids), shape.width, shape.height, shape.height, shape.width).sum((2, 4), dtype=dtype)
        sums = torch.cat([bits.sum(2, dtype=dtype), bits.sum(1, dtype=dtype), boxes.flatten(1)], 1)
    else:
        sums = _by_unit(bits, shape).sum(2, dtype=dtype)
    # N powers of two sum to N set bits only if they all differ.
    return sums != (1 << shape.size) - 1


def count_broken_units(grids: Tensor, shape: Shape) -> Tensor:
    """How many units of grids [B, N, N] lack a digit: [B]."""
    return broken_units(grids, shape).sum(1)


def repeats_a_digit(by_unit: Tensor) -> Tensor:
    """For digits [B, U, N]: bool [B]."""
    digits = by_unit.sort(2).values
    return ((digits[..., 1:] == digits[..., :-1]) & (digits[..., 1:] > 0)).flatten(1).any(1)


def clashes(puzzles: Tensor, shape: Shape) -> Tensor:
    """Whether some unit of puzzles [B, N, N] holds a digit twice: bool [B]."""
    return repeats_a_digit(_by_unit(puzzles, shape))


def known_digits(puzzles: Tensor) -> Tensor:
    """Clues [B, N, N] as they are, or the digits of the cells with one candidate in weights [B, N, N, N]."""
    if puzzles.ndim == 3:
        return puzzles
    possible = (puzzles > 0).to(torch.uint8)
    digits = torch.arange(1, puzzles.shape[1] + 1, dtype=torch.uint8, device=puzzles.device)
    has_one_candidate = possible.sum(3, dtype=torch.uint8) == 1
    return torch.where(has_one_candidate, (possible * digits).amax(3), 0)


def keeps_clues(grids: Tensor, puzzles: Tensor) -> Tensor:
    """Whether grids [B, N, N] keep their puzzles' clues or pencilmarks: bool [B]."""
    if puzzles.ndim == 3:
        return ((grids == puzzles) | (puzzles == 0)).flatten(1).all(1)
    chosen = (grids.long() - 1).clamp(0, puzzles.shape[1] - 1)
    allowed = puzzles.gather(3, chosen[..., None])[..., 0] > 0
    is_blank = (puzzles > 0).all(3)
    return torch.where(grids > 0, allowed, is_blank).flatten(1).all(1)


def completes(grids: Tensor, puzzles: Tensor, shape: Shape) -> Tensor:
    """Whether grids [B, N, N] keep their puzzles' clues or pencilmarks, and all the rules: bool [B]."""
    are_digits = grids.flatten(1).amax(1) <= shape.size
    keeps_rules = count_broken_units(grids, shape) == 0
    return keeps_clues(grids, puzzles) & are_digits & keeps_rules
