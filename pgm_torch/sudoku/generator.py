"""Random puzzles with exactly one solution."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.chunks import in_chunks
from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import as_tensor, random_source
from pgm_torch.sudoku.exact import complete_seeds, exact_backend, exact_chunk_size, find_solutions, random_grids
from pgm_torch.sudoku.geometry import Box, units
from pgm_torch.sudoku.rating import Difficulty
from pgm_torch.sudoku.requests import Descents, Request, generate_to_request
from pgm_torch.sudoku.variants import Rules, batch_order, group_by_shape, read_rules

# Above 9x9, a clue stays if so many guesses do not show that it can go.
_GUESSES_FOR_LARGE_GRIDS = 16


def _permutations(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Independent permutations along the last axis."""
    return rng.permuted(np.broadcast_to(np.arange(shape[-1], dtype=np.int16), shape), axis=-1)


def _line_order(rng: np.random.Generator, count: int, bands: int, lines: int) -> np.ndarray:
    """Random orders of lines [count, N] that keep each band together."""
    order = _permutations(rng, count, bands)[..., None] * lines + _permutations(rng, count, bands, lines)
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
        seeds[:, diagonal] = _permutations(rng, len(pending), *diagonal.shape) + 1
        found = complete_seeds(torch.from_numpy(seeds).view(-1, size, size), box)
        grids[pending] = found.grids.numpy()
        pending = pending[found.counts.numpy() == 0]
    # The search favours low digits in certain places; symmetries of the grid hide that.
    grids = np.take_along_axis(grids, _line_order(rng, count, box.width, box.height)[:, :, None], 1)
    grids = np.take_along_axis(grids, _line_order(rng, count, box.height, box.width)[:, None, :], 2)
    names = (_permutations(rng, count, size) + 1).astype(np.uint8)
    return np.take_along_axis(names, grids.reshape(count, size * size) - 1, 1).reshape(grids.shape)


def _variant_grids(rng: np.random.Generator, count: int, rules: Rules) -> np.ndarray:
    """Random solved grids [count, N, N] under other units than the usual ones."""
    found = random_grids(count, rules, rng)
    for index in (found.counts == 0).nonzero()[:1, 0].tolist():
        raise InputError(f"no grid fits {'these regions' if rules.regions is None else f'regions[{index}]'}")
    names = (_permutations(rng, count, rules.size) + 1).astype(np.uint8)
    return np.take_along_axis(names, found.grids.flatten(1).numpy() - 1, 1).reshape(found.grids.shape)


def _remove_clues(grids: Tensor, order: Tensor, rules: Rules) -> Tensor:
    """Try to blank the cells of grids [B, N, N] in the order [B, N * N], keeping each solution unique."""
    puzzles = grids.clone()
    cells = puzzles.flatten(1)
    max_guesses = None if rules.size <= 9 else _GUESSES_FOR_LARGE_GRIDS
    for cell in track_progress(order.split(1, 1), "removing clues"):
        cell = cell.long()
        clue = cells.gather(1, cell)
        cells.scatter_(1, cell, 0)
        found = find_solutions(puzzles, rules, "auto", limit=2, max_guesses=max_guesses)
        needed = (found.counts > 1) | found.abandoned
        cells.scatter_(1, cell, clue * needed[:, None])
    return puzzles


def _generate(count: int, rules: Rules, rng: np.random.Generator, request: Request, device: torch.device) -> Tensor:
    """On the CPU, though `device` may do the work."""

    def remove_clues(count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Full grids, the order in which their cells were tried, and the puzzles that were left."""
        shape = rules.shape
        full = _full_grids(rng, count, shape) if isinstance(shape, Box) else _variant_grids(rng, count, rules)
        grids = torch.from_numpy(np.ascontiguousarray(full))
        order = torch.from_numpy(_permutations(rng, count, shape.size**2))

        def work(part: slice) -> Tensor:
            return _remove_clues(grids[part].to(device), order[part].to(device), rules[part]).cpu()

        return grids, order, torch.cat(list(in_chunks(work, count, exact_chunk_size(grids, rules))))

    if request.clues is None and request.difficulty is None:
        return remove_clues(count)[2]
    if rules.regions is None:
        return generate_to_request(count, request, rng, lambda count: Descents.of(*remove_clues(count)))
    groups = group_by_shape(rules, torch.device("cpu"))
    parts = [
        _generate(len(torch.arange(count, device="cpu")[members]), own, rng, replace(request, shape=own.shape), device)
        for own, members in groups
    ]
    return torch.cat(parts)[batch_order(groups)]


def generate(
    count: int,
    size: int = 9,
    seed: int = 0,
    *,
    clues: int | tuple[int, int] | range | None = None,
    difficulty: str | Difficulty | None = None,
    box: tuple[int, int] | None = None,
    regions: Any = None,
    extra_regions: Any = None,
    device: Device = None,
) -> Tensor:
    """Make random puzzles that each have exactly one solution.

    Clues are removed from a random full grid in random order, as long as the solution stays unique. Up to 9x9, no
    further clue of the result could be removed. Larger grids keep a clue whose removal would be slow to justify.

    Args:
        count: How many puzzles to make.
        size: The side N of the grid.
        seed: A seed gives the same puzzles on every device.
        clues: Stop at this many clues. It may also be a range, or a pair (fewest, most) that includes both.
        difficulty: "naked", "hidden", "locked" or "guessing", or a `Difficulty`. `rate` will say this of each puzzle.
        box: As for `solve`.
        regions: As for `solve`. Their side takes the place of the default `size`.
        extra_regions: As for `solve`.
        device: Where the puzzles go. A GPU also does the work where the triton backend can.

    Returns:
        uint8 `[count, N, N]`, with 0 for a blank.

    Raises:
        InputError: Too few grids can meet the request. The message says what can be had.

    Example:
        >>> from pgm_torch import sudoku
        >>> puzzles = sudoku.generate(2, clues=30)
        >>> puzzles.count_nonzero(dim=(1, 2)).tolist()
        [30, 30]
    """
    check_integer("count", count)
    check_integer("size", size, 1)
    if regions is not None and size == 9:
        size = (size, *as_tensor(regions, "regions", "cpu").shape)[-1]
    rules = read_rules(count, size, box, regions, extra_regions)
    request = Request.of(rules.shape, clues, difficulty)
    target = resolve_device("cpu" if device is None else device)
    is_for_gpu = rules.are_plain and exact_backend("auto", target, size) == "triton"
    worker = target if is_for_gpu else torch.device("cpu")
    return _generate(count, rules, random_source(seed, "generate"), request, worker).to(target)
