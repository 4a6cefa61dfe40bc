"""Random puzzles with exactly one solution."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import check_integer
from pgm_torch.common.progress import tracked
from pgm_torch.common.tensors import random_source
from pgm_torch.sudoku.exact import find_solutions
from pgm_torch.sudoku.geometry import Box, choose_box, units


def _shuffled(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Independent permutations along the last axis."""
    return rng.permuted(np.broadcast_to(np.arange(shape[-1], dtype=np.int16), shape), axis=-1)


def _line_order(rng: np.random.Generator, count: int, bands: int, lines: int) -> np.ndarray:
    """Random orders of lines [count, N] that keep each band together."""
    order = _shuffled(rng, count, bands)[..., None] * lines + _shuffled(rng, count, bands, lines)
    return order.reshape(count, bands * lines)


def _full_grids(rng: np.random.Generator, count: int, box: Box) -> np.ndarray:
    """Random solved grids [count, N, N]."""
    size = box.size
    # Boxes on the diagonal share no unit, so any digits will do in them.
    diagonal = units(box, torch.device("cpu"))[2, :: box.height + 1][: min(box)].numpy()
    grids = np.zeros((count, size, size), np.uint8)
    pending = np.arange(count)
    while len(pending):
        seeds = np.zeros((len(pending), size * size), np.uint8)
        seeds[:, diagonal] = _shuffled(rng, len(pending), *diagonal.shape) + 1
        found = find_solutions(torch.from_numpy(seeds).view(-1, size, size), box, "fused", 1, None)
        grids[pending] = found.grids.numpy()
        pending = pending[found.counts.numpy() == 0]
    # The search favours low digits in certain places; symmetries of the grid hide that.
    grids = np.take_along_axis(grids, _line_order(rng, count, box.width, box.height)[:, :, None], 1)
    grids = np.take_along_axis(grids, _line_order(rng, count, box.height, box.width)[:, None, :], 2)
    names = (_shuffled(rng, count, size) + 1).astype(np.uint8)
    return np.take_along_axis(names, grids.reshape(count, size * size) - 1, 1).reshape(grids.shape)


def generate(
    count: int, size: int = 9, seed: int = 0, *, box: tuple[int, int] | None = None, device: Device = None
) -> Tensor:
    """Random puzzles, uint8 [count, size, size], each with exactly one solution.

    Clues leave a random full grid in random order, as long as the solution stays unique. Up to 9x9 no
    clue of the result can go; larger grids keep a clue whose removal would be slow to justify. The work
    is done on the CPU, so that a seed gives the same puzzles for every `device`.
    """
    check_integer("count", count)
    check_integer("size", size, 1)
    shape, rng = choose_box(size, box), random_source(seed, "generate")
    target = resolve_device("cpu" if device is None else device)
    puzzles = np.ascontiguousarray(_full_grids(rng, count, shape))
    cells, everyone = puzzles.reshape(count, size * size), np.arange(count)
    for cell in tracked(_shuffled(rng, count, size * size).T, "removing clues"):
        clue = cells[everyone, cell]
        cells[everyone, cell] = 0
        found = find_solutions(torch.from_numpy(puzzles), shape, "fused", 2, None if size <= 9 else 16)
        needed = ((found.counts > 1) | found.abandoned).numpy()
        cells[everyone, cell] = clue * needed
    return torch.from_numpy(puzzles).to(target)
