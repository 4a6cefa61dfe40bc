"""From clues to log weights [N, N * N, B], and what is settled before any message is passed."""

from collections.abc import Callable
from functools import lru_cache, reduce
from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.sudoku.geometry import Box, Shape, is_empty, is_single, mask_type, unit_lists

# Looking for a change makes the host wait for the device, so it looks only after so many passes.
_PASSES_PER_CHECK = 3


def log_prior(clues: Tensor) -> Tensor:
    """Hard clues [B, N, N], or soft ones or pencilmarks [B, N, N, N], as normalised log weights."""
    if clues.ndim == 3:
        digits = torch.arange(1, clues.shape[1] + 1, dtype=clues.dtype, device=clues.device)[:, None, None]
        cells = clues.flatten(1).T.contiguous()
        weights = torch.where((cells == digits) | (cells == 0), 0.0, -inf).float()
    else:
        weights = clues.flatten(1, 2).permute(2, 1, 0).contiguous()
        weights = (weights if clues.is_floating_point() else weights.float()).log()
    return SUM_PRODUCT.normalize(weights, 0)


def _once_and_twice(masks: Tensor) -> tuple[Tensor, Tensor]:
    """Of masks [N, ...], the bits that at least one has, and those that at least two have."""
    once = masks[0]
    twice = masks[0] & 0
    for mask in masks[1:]:
        once, twice = once | mask, twice | once & mask
    return once, twice


def _without_locked(cells: Tensor) -> Tensor:
    """Masks [bands, lines in a band, boxes in a band, cells in a line of a box, B], less locked candidates.

    A digit that a line has only in one box is nowhere else in that box, and the same the other way round.
    """
    crossings = _once_and_twice(cells.movedim(3, 0))[0]
    forbidden = torch.zeros_like(crossings)
    for within, across in ((1, 2), (2, 1)):
        locked = crossings & ~_once_and_twice(crossings.movedim(within, 0))[1].unsqueeze(within)
        forbidden |= _once_and_twice(locked.movedim(across, 0))[0].unsqueeze(across) & ~locked
    return cells & ~forbidden.unsqueeze(3)


@lru_cache(16)
def _units_of_cells(shape: Shape) -> np.ndarray:
    """[K, N * N]. A cell that is in fewer than K units repeats some of its own."""
    lists = unit_lists(shape)
    by_cell = [np.flatnonzero((lists == cell).any(1)) for cell in range(lists.shape[1] ** 2)]
    most = max(map(len, by_cell))
    return np.stack([np.resize(units, most) for units in by_cell], 1)


def eliminate(cells: Tensor, shape: Shape, level: str) -> Tensor:
    """Wu's elimination: a cell with one candidate left takes it from its peers, until nothing changes.

    At the level "hidden", a digit with one place left in a unit also goes there. Exact messages would find these
    zeros too, at far greater cost. "locked" adds locked candidates, which messages miss: they come from two units
    that share several cells, the graph's shortest loops. Cells are bit masks [N * N, B].
    """
    box = shape if isinstance(shape, Box) else shape.box
    members = torch.from_numpy(unit_lists(shape).T.flatten()).to(cells.device)
    units_of_cells = torch.from_numpy(_units_of_cells(shape).flatten()).to(cells.device)

    def by_unit(masks: Tensor) -> tuple[Tensor, Tensor]:
        return _once_and_twice(masks.index_select(0, members).unflatten(0, (shape.size, -1)))

    def in_any_unit(masks: Tensor) -> Tensor:
        return reduce(torch.bitwise_or, masks.index_select(0, units_of_cells).unflatten(0, (-1, shape.size**2)))

    while True:
        before = cells
        for _ in range(_PASSES_PER_CHECK):
            fixed = cells & is_single(cells)
            once, twice = by_unit(fixed)
            cells = cells & ~(in_any_unit(once) & ~fixed | in_any_unit(twice))
            if level != "naked":
                once, twice = by_unit(cells)
                needed = cells & in_any_unit(once ^ twice)
                cells = needed | cells & is_empty(needed)
        if level == "locked" and box:
            grid = _without_locked(cells.view(box.width, box.height, box.height, box.width, -1))
            cells = _without_locked(grid.permute(2, 3, 0, 1, 4)).permute(2, 3, 0, 1, 4).reshape(cells.shape)
        if torch.equal(before, cells):
            return cells


def narrow_prior(prior: Tensor, narrow: Callable[[Tensor], Tensor]) -> Tensor:
    """Log weights, less the candidates that `narrow` takes from their masks."""
    bits = (1 << torch.arange(len(prior), device=prior.device)).to(mask_type(len(prior)))[:, None, None]
    cells = ((prior > -inf) * bits).sum(0, dtype=bits.dtype)
    return SUM_PRODUCT.normalize(prior.masked_fill((narrow(cells) & bits) == 0, -inf), 0)
