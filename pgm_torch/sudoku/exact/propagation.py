"""Boolean message passing on sudokus, as torch ops.

A cell's message is the bit mask of its candidates. Cells are [N * N, B]: with the batch last, every op
runs over long contiguous rows. A *segment* is one row or one column of a box.
"""

from functools import reduce

import torch
from torch import Tensor

from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.masks import is_empty, is_single, mask_type, without_lowest_bit

_BAND, _ROW, _STACK, _COLUMN = range(4)


def to_masks(puzzles: Tensor) -> Tensor:
    """Clues [B, N, N] or pencilmarks [B, N, N, N] as candidates [N * N, B]."""
    size = puzzles.shape[1]
    if puzzles.ndim == 4:
        bits = 1 << torch.arange(size, dtype=mask_type(size), device=puzzles.device)
        return (puzzles.flatten(1, 2) * bits).sum(2, dtype=bits.dtype).T.contiguous()
    digits = puzzles.flatten(1).T.contiguous().to(mask_type(size))
    of_clues = (torch.ones_like(digits) << digits) >> 1
    of_blanks = is_empty(digits) & ((1 << size) - 1)
    return of_clues | of_blanks


def to_digits(cells: Tensor) -> Tensor:
    """Settled cells [N * N, B] as digits, uint8 [B, N * N]."""
    return torch.frexp(cells.T.float()).exponent.to(torch.uint8)


def _not(masks: Tensor) -> Tensor:
    return masks ^ -1  # Torch vectorises this on the CPU, but not `~`.


def _view_by_boxes(cells: Tensor, box: Box) -> Tensor:
    return cells.view(box.width, box.height, box.height, box.width, cells.shape[1])


def _union(masks: Tensor, dim: int) -> Tensor:
    return reduce(torch.bitwise_or, masks.split(1, dim))


def _others(masks: Tensor, dim: int) -> Tensor:
    """For each mask, the union of the other masks along `dim`."""
    count = masks.shape[dim]
    twice_round = torch.cat([masks, masks], dim)
    return reduce(torch.bitwise_or, (twice_round.narrow(dim, shift, count) for shift in range(1, count)))


def _locked_candidates(segments: Tensor, lines: int, boxes: int) -> tuple[Tensor, Tensor]:
    """The digits that each segment may keep, and those that its box can then put nowhere else."""
    only_in_box = _not(_others(segments, lines)).bitwise_and_(segments)
    keeps = _not(_others(only_in_box, boxes)).bitwise_and_(segments)
    only_in_line = _not(_others(keeps, boxes)).bitwise_and_(keeps)
    keeps &= _not(_others(only_in_line, lines))
    return keeps, _not(_others(keeps, lines)).bitwise_and_(keeps)


def sweep(cells: Tensor, box: Box) -> Tensor:
    """One pass of naked singles, locked candidates and hidden singles over cells [N * N, B]."""
    grid = _view_by_boxes(cells, box)
    fixed = is_single(grid).bitwise_and_(grid)
    grid = (grid & _not(_union(_union(fixed, _ROW), _COLUMN))).bitwise_or_(fixed)

    row_keeps, only_row = _locked_candidates(_union(grid, _COLUMN), _ROW, _STACK)
    grid &= row_keeps
    column_keeps, only_column = _locked_candidates(_union(grid, _ROW), _COLUMN, _BAND)
    grid &= column_keeps

    hidden = only_row & only_column
    return grid.bitwise_and_(is_empty(hidden).bitwise_or_(hidden)).view_as(cells)


def has_contradiction(cells: Tensor, box: Box) -> Tensor:
    """Whether a cell is empty, or a box has lost a digit or holds one twice: bool [B]."""
    grid = _view_by_boxes(cells, box)
    fixed = is_single(grid).bitwise_and_(grid)
    total = reduce(torch.add, reduce(torch.add, fixed.split(1, _ROW)).split(1, _COLUMN))
    repeated = total ^ _union(_union(fixed, _ROW), _COLUMN)
    lost = _union(_union(grid, _ROW), _COLUMN) ^ ((1 << box.size) - 1)
    return ((repeated | lost).flatten(0, 3).amax(0) != 0) | (cells.amin(0) == 0)


def choose_cell(cells: Tensor, box: Box) -> tuple[Tensor, Tensor]:
    """The cell to guess, long [B], and whether any is open, bool [B].

    Cells with two candidates come first, then three, then more; among equals, the most open peers.
    """
    area = box.size**2
    second = without_lowest_bit(_view_by_boxes(cells, box))
    third = without_lowest_bit(second)
    is_open = is_empty(second).add_(1)
    in_row = reduce(torch.add, is_open.split(1, _COLUMN))
    in_column = reduce(torch.add, is_open.split(1, _ROW))
    row = reduce(torch.add, in_row.split(1, _STACK))
    column = reduce(torch.add, in_column.split(1, _BAND))
    whole = reduce(torch.add, in_row.split(1, _ROW))
    step = 3 * box.size + 1
    minus_rank = is_single(third).add_(is_empty(third))
    score = (row + whole + column).sub_(minus_rank, alpha=step).mul_(is_open).view_as(cells)
    # The index rides in the low digits, since amax is several times faster than argmax.
    index = torch.arange(area, dtype=cells.dtype, device=cells.device)[:, None]
    best = torch.add(index, score, alpha=area).amax(0)
    return (best % area).long(), best >= area


def fixed_point(cells: Tensor, box: Box) -> Tensor:
    """Sweep cells [N * N, B] until nothing changes."""
    while True:
        swept = sweep(sweep(cells, box), box)
        if torch.equal(swept, cells):
            return cells
        cells = swept
