"""How hard a puzzle is: the simplest logic that solves it."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.devices import Device, in_chunks
from pgm_torch.sudoku.api import count_solutions, solve
from pgm_torch.sudoku.arguments import as_puzzles
from pgm_torch.sudoku.exact import to_masks
from pgm_torch.sudoku.geometry import Shape, without_lowest_bit
from pgm_torch.sudoku.probabilistic import eliminate_candidates
from pgm_torch.sudoku.variants import batch_order, group_by_shape, read_rules

_CELLS_PER_CHUNK = 1 << 22


class Difficulty(IntEnum):
    """The simplest logic that solves a puzzle. Each level may use the logic of those before it.

    Attributes:
        NAKED: Naked singles: a cell has one candidate left.
        HIDDEN: Hidden singles: a digit has one place left in a row, column or box.
        LOCKED: Locked candidates: a digit's places in a box lie in one line, or its places in a line lie in one box.
            In a variant, the same goes for any two units.
        GUESSING: None of those is enough. A person might use a harder technique in place of a guess.
    """

    NAKED = 0
    HIDDEN = 1
    LOCKED = 2
    GUESSING = 3


@dataclass(frozen=True)
class Rating:
    """What `rate` found for each of B puzzles.

    Attributes:
        difficulty: uint8 `[B]`, to compare with `Difficulty`. For a puzzle with no solution, it is the simplest logic
            that shows there is none.
        guesses: long `[B]`. How many guesses the exact search needs to find a solution.
        unique: bool `[B]`. Whether the puzzle has exactly one solution. One with several always needs guessing.
    """

    difficulty: Tensor
    guesses: Tensor
    unique: Tensor


def is_decided_by(level: Difficulty, puzzles: Tensor, shape: Shape) -> Tensor:
    """Whether logic up to `level` solves each of the puzzles, or leaves a cell with no candidate: bool [B]."""
    cells = eliminate_candidates(to_masks(puzzles), shape, level.name.lower())
    return (without_lowest_bit(cells).amax(0) == 0) | (cells.amin(0) == 0)


def difficulties(puzzles: Tensor, shape: Shape) -> Tensor:
    """uint8 [B], for uint8 clues or pencilmarks."""
    levels = torch.full((len(puzzles),), Difficulty.GUESSING, dtype=torch.uint8, device=puzzles.device)
    undecided = torch.arange(len(puzzles), device=puzzles.device)
    for level in (Difficulty.NAKED, Difficulty.HIDDEN, Difficulty.LOCKED):
        is_decided = is_decided_by(level, puzzles[undecided], shape)
        levels[undecided[is_decided]] = level
        undecided = undecided[~is_decided]
    return levels


def _in_chunks(clues: Tensor, shape: Shape) -> Tensor:
    chunk = _CELLS_PER_CHUNK // shape.size**2
    return torch.cat(list(in_chunks(lambda part: difficulties(clues[part], shape), len(clues), chunk)))


def rate(
    puzzles: Any,
    *,
    box: tuple[int, int] | None = None,
    regions: Any = None,
    extra_regions: Any = None,
    device: Device = None,
) -> Rating:
    """Find the simplest logic that solves each puzzle, and how many guesses the exact search needs.

    Args:
        puzzles: Clues `[B, N, N]`, or pencilmarks `[B, N, N, N]`.
        box: As for `solve`.
        regions: As for `solve`.
        extra_regions: As for `solve`.
        device: As for `solve`.

    Example:
        >>> from pgm_torch import sudoku
        >>> rating = sudoku.rate(sudoku.generate(1, difficulty="locked"))
        >>> sudoku.Difficulty(int(rating.difficulty[0])).name
        'LOCKED'
    """
    clues = as_puzzles(puzzles, device)
    groups = group_by_shape(read_rules(len(clues), clues.shape[1], box, regions, extra_regions), clues.device)
    levels = [_in_chunks(clues[group.members], group.rules.shape) for group in groups]
    guesses = solve(clues, box=box, regions=regions, extra_regions=extra_regions).guesses
    unique = count_solutions(clues, box=box, regions=regions, extra_regions=extra_regions) == 1
    assert guesses is not None
    return Rating(torch.cat(levels)[batch_order(groups)], guesses, unique)
