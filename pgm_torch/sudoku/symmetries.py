"""Random symmetries of sudokus, which change how a puzzle looks and not how it is solved."""

from typing import Any, NamedTuple, overload

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.devices import Device, in_chunks
from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import random_source
from pgm_torch.sudoku.arguments import as_puzzles
from pgm_torch.sudoku.geometry import Box, choose_box

# Symmetries are drawn for this many puzzles at a time, so a seed's meaning depends on it.
_PUZZLES_PER_DRAW = 1 << 15
# Fewer would not repay loading the kernel.
_PUZZLES_FOR_KERNEL = 1 << 12
_CELLS_PER_GATHER = 1 << 24


class Symmetries(NamedTuple):
    """The cell (r, c) of a new grid comes from the old one's cell number rows[r] + columns[c]."""

    rows: np.ndarray
    """uint16 [B, N]."""
    columns: np.ndarray
    names: np.ndarray
    """uint8 [B, N + 1]: each digit's new name. That of a blank is 0."""


def _permutations(random: np.random.Generator, length: int, *batch: int) -> np.ndarray:
    """uint8 [length, *batch]. With the batch last, this is several times quicker than NumPy's shuffle."""
    values = np.zeros((length, *batch), np.uint8)
    for place in range(1, length):
        values[place] = random.integers(place + 1, size=batch, dtype=np.uint8)
        values[:place] += values[:place] >= values[place]  # The earlier values make room for the new one.
    return values


def _line_order(random: np.random.Generator, bands: int, lines: int, count: int) -> np.ndarray:
    """Orders [N, count] of rows or columns that keep each band together."""
    order = _permutations(random, bands, count) * np.uint16(lines) + _permutations(random, lines, bands, count)
    return order.swapaxes(0, 1).reshape(bands * lines, count)


def draw_symmetries(random: np.random.Generator, box: Box, count: int) -> Symmetries:
    rows = _line_order(random, box.width, box.height, count)
    columns = _line_order(random, box.height, box.width, count)
    row_step = np.full(count, box.size, np.uint16)
    column_step = np.ones(count, np.uint16)
    if box.height == box.width:  # Transposing would turn other boxes on their side.
        transposed = random.integers(2, size=count, dtype=bool)
        row_step, column_step = np.where(transposed, column_step, row_step), np.where(transposed, row_step, column_step)
    names = np.concatenate([np.zeros((1, count), np.uint8), _permutations(random, box.size, count) + 1])
    return Symmetries(*(np.ascontiguousarray(part.T) for part in (rows * row_step, columns * column_step, names)))


def transform_in_torch(grids: Tensor, symmetries: Symmetries, into: Tensor) -> None:
    """For uint8 grids [B, N * N]."""
    rows, columns, names = (torch.from_numpy(part.astype(np.int16)).to(grids.device) for part in symmetries)

    def work(part: slice) -> None:
        cells = (rows[part, :, None] + columns[part, None, :]).flatten(1)
        into[part] = names[part].gather(1, grids[part].gather(1, cells.long()).long())

    list(in_chunks(work, len(grids), _CELLS_PER_GATHER // grids.shape[1]))


def transform_in_kernel(grids: Tensor, symmetries: Symmetries, into: Tensor) -> None:
    from pgm_torch.kernels.cpu.sudoku.symmetries import transform

    transform(grids.numpy(), *symmetries, into.numpy())


def _as_digits(grids: Any, name: str, device: Device) -> Tensor:
    digits = as_puzzles(grids, device)
    if digits.ndim != 3:
        raise InputError(f"augment takes {name} of digits [B, N, N]; got pencilmarks {list(digits.shape)}")
    return digits


@overload
def augment(
    puzzles: Any, solutions: None = None, seed: int = 0, *, box: tuple[int, int] | None = None, device: Device = None
) -> Tensor: ...
@overload
def augment(
    puzzles: Any, solutions: Any, seed: int = 0, *, box: tuple[int, int] | None = None, device: Device = None
) -> tuple[Tensor, Tensor]: ...
def augment(
    puzzles: Any, solutions: Any = None, seed: int = 0, *, box: tuple[int, int] | None = None, device: Device = None
) -> Tensor | tuple[Tensor, Tensor]:
    """Give each puzzle a random symmetry of its own, and its solution the same one.

    A symmetry renames the digits. It shuffles the rows of boxes, the rows within each of those, and the columns in
    the same way. If boxes are square, it transposes the grid half of the time.

    Args:
        puzzles: Clues `[B, N, N]`.
        solutions: Their solutions `[B, N, N]`, or None.
        seed: A seed means the same on any device, so pass a new one at each step of training.
        box: As for `solve`.
        device: As for `solve`.

    Returns:
        The new puzzles as uint8 `[B, N, N]`, or the pair of puzzles and solutions if those were given.

    Example:
        >>> from pgm_torch import sudoku
        >>> puzzles = sudoku.generate(3)
        >>> puzzles, solutions = sudoku.augment(puzzles, sudoku.solve(puzzles).grids, seed=1)
        >>> sudoku.check(puzzles, solutions).valid.tolist()
        [True, True, True]
    """
    given = [_as_digits(puzzles, "puzzles", device)]
    if solutions is not None:
        given.append(_as_digits(solutions, "solutions", given[0].device))
        if given[1].shape != given[0].shape:
            raise InputError(
                f"solutions must have the puzzles' shape {list(given[0].shape)}; got {list(given[1].shape)}"
            )
    count, size, _ = given[0].shape
    shape = choose_box(size, box)
    random = random_source(seed, "augment")
    transform = transform_in_kernel if given[0].is_cpu and count >= _PUZZLES_FOR_KERNEL else transform_in_torch
    results = [torch.empty_like(grids) for grids in given]
    for start in range(0, count, _PUZZLES_PER_DRAW):
        part = slice(start, min(start + _PUZZLES_PER_DRAW, count))
        symmetries = draw_symmetries(random, shape, part.stop - start)
        for grids, result in zip(given, results):
            transform(grids[part].flatten(1), symmetries, result[part].flatten(1))
    return results[0] if solutions is None else (results[0], results[1])
