"""Scores of solved boards against the truth. A board that is turned as a whole counts as right."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import (
    DOWN,
    RIGHT,
    Boards,
    as_boards,
    as_pieces,
    beside,
    components,
    neighbour_table,
    to_grid,
    turn_grid,
)


@dataclass(frozen=True)
class Scores:
    """How well one true puzzle was solved, on the board that suits each score best. All shares are from 0 to 1.

    Attributes:
        direct: The share of pieces that are in their true place and turn.
        neighbour: The share of truly adjacent pairs of pieces that are adjacent in the same way.
        perfect: Whether every piece is in its true place and turn.
        largest_component: The share of pieces in the largest region that true seams hold together.
        edas: Hammoudeh's direct score, which also counts other puzzles' pieces on the board as errors.
        sedas: The same, from the best origin that is no further from the corner than the nearest piece is.
        enas: His neighbour score: the share of sides that have their true neighbour, or that rightly have none.
        direct_by_appearance: As `direct`, but pieces with the same pixels may change places. It needs the pieces.
    """

    direct: float
    neighbour: float
    perfect: bool
    largest_component: float
    edas: float
    sedas: float
    enas: float
    direct_by_appearance: float | None


@dataclass(frozen=True)
class BuddyScores:
    """Counts of the sides that have a best buddy, which is a side whose best match they are, and that is theirs.

    Attributes:
        correct: The buddy is the true neighbour.
        interior_errors: The side has a true neighbour, and its buddy is another.
        exterior_errors: The side is at the border or by a hole, so any buddy is wrong.
    """

    correct: int
    interior_errors: int
    exterior_errors: int

    @property
    def accuracy(self) -> float:
        """The share of the buddies that are correct."""
        return self.correct / max(self.correct + self.interior_errors + self.exterior_errors, 1)


def as_grids(solved: Boards, truth: Boards) -> tuple[list[np.ndarray], list[np.ndarray], int]:
    """Both sets of boards as grids, and the number of pieces."""
    both = as_boards(solved), as_boards(truth)
    count = 1 + max(int(board.pieces.max()) for boards in both for board in boards)
    solved_grids, true_grids = ([to_grid(board, count) for board in boards] for boards in both)
    for grids in (solved_grids, true_grids):
        if (uses := np.bincount(np.concatenate([grid[grid >= 0] % count for grid in grids]))).max(initial=0) > 1:
            raise InputError(f"each piece may be placed once; piece {uses.argmax()} is placed {uses.max()} times")
    return solved_grids, true_grids, count


def overlay(grid: np.ndarray, true_grid: np.ndarray, origin: tuple[int, int] = (0, 0)) -> np.ndarray:
    """The truth laid over `grid` with its corner at `origin`, in the shape of `grid`."""
    padded = np.pad(true_grid, [(start, length) for start, length in zip(origin, grid.shape)], constant_values=-1)
    return padded[: grid.shape[0], : grid.shape[1]]


def _in_place(grid: np.ndarray, true_grid: np.ndarray, origin: tuple[int, int] = (0, 0)) -> int:
    return int(((grid == overlay(grid, true_grid, origin)) & (grid >= 0)).sum())


def upright(grid: np.ndarray, true_grid: np.ndarray, count: int) -> np.ndarray:
    """`grid` turned so that most pieces are in place, or else so that most are the right way up."""

    def agreement(turned: np.ndarray) -> tuple[int, int]:
        right_way_up = np.isin(turned[turned >= 0], true_grid)
        return _in_place(turned, true_grid), int(right_way_up.sum())

    return max((turn_grid(grid, turns, count) for turns in range(4)), key=agreement)


def _in_place_after_shift(grid: np.ndarray, true_grid: np.ndarray) -> int:
    nearest = int(np.argwhere(grid >= 0).sum(1).min(initial=sum(grid.shape)))
    return max(_in_place(grid, true_grid, (r, c)) for r in range(nearest + 1) for c in range(nearest + 1 - r))


def true_sides(grid: np.ndarray, true_grids: list[np.ndarray], count: int) -> np.ndarray:
    """bool [4, rows, cols]: whether each side has its true neighbour, or rightly none."""
    table = neighbour_table(true_grids, count, rotations=True)
    return np.stack([table[side, grid] == beside(grid, side) for side in range(4)]) & (grid >= 0)


def belongs(grid: np.ndarray, true_grid: np.ndarray, count: int) -> np.ndarray:
    return (grid >= 0) & np.isin(grid % count, true_grid[true_grid >= 0] % count)


def _appearances(pieces: Tensor, count: int) -> np.ndarray:
    """A number for each variant that only identical pictures share, and -1 at the end for an empty place."""
    if len(pieces) != count:
        raise InputError(f"the boards hold {count} pieces; got the pixels of {len(pieces)}")
    seen: dict[tuple[tuple[int, ...], int], int] = {}
    pixels = (piece for turns in range(4) for piece in np.rot90(to_numpy(pieces), turns, (2, 3)))
    return np.array([seen.setdefault((piece.shape, hash(piece.tobytes())), len(seen)) for piece in pixels] + [-1])


def _score_on_board(grid: np.ndarray, true_grid: np.ndarray, count: int, looks: np.ndarray | None) -> dict[str, Any]:
    size, own = int((true_grid >= 0).sum()), belongs(grid, true_grid, count)
    with_strangers = size + int((grid >= 0).sum() - own.sum())
    turns = [turn_grid(grid, k, count) for k in range(4)]
    in_place = max(_in_place(turned_board, true_grid) for turned_board in turns)
    sides = true_sides(grid, [true_grid], count) & own
    kept = np.stack([sides[d] & (beside(grid, d) >= 0) for d in (RIGHT, DOWN)])
    pairs = sum(int(((true_grid >= 0) & (beside(true_grid, d) >= 0)).sum()) for d in (RIGHT, DOWN))
    alike = (
        None
        if looks is None
        else max(_in_place(looks[turned_board], looks[true_grid]) for turned_board in turns) / size
    )
    return {
        "direct": in_place / size,
        "neighbour": int(kept.sum()) / pairs if pairs else 1.0,
        "perfect": in_place == with_strangers,
        "largest_component": int(np.bincount(components(grid, kept)[own]).max(initial=0)) / size,
        "edas": in_place / with_strangers,
        "sedas": max(_in_place_after_shift(turned_board, true_grid) for turned_board in turns) / with_strangers,
        "enas": int(sides.sum()) / (4 * with_strangers),
        "direct_by_appearance": alike,
    }


def score(solved: Boards, truth: Boards, pieces: Any = None) -> list[Scores]:
    """Score solved boards against the truth from `scramble`, with one result for each true puzzle.

    Pieces count by their identity, as in the literature, even if they look alike. Give the `pieces` `[P, C, h, w]` to
    get `direct_by_appearance` too.
    """
    grids, true_grids, count = as_grids(solved, truth)
    looks = None if pieces is None else _appearances(as_pieces(pieces, False), count)
    results = []
    for true_grid in true_grids:
        per_board = [_score_on_board(grid, true_grid, count, looks) for grid in grids]
        best = {key: max((one[key] for one in per_board), key=lambda value: value or 0) for key in per_board[0]}
        results.append(Scores(**best))
    return results


def buddy_verdicts(buddies: Tensor, true_grids: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each side [4, P] of the pieces as given: has a buddy, has a true neighbour, and they are the same."""
    count = buddies.shape[-1]
    neighbour = neighbour_table(true_grids, count, rotations=True)[:, :count]
    table = to_numpy(buddies)
    side, piece = np.indices(neighbour.shape)
    turns, other = np.divmod(neighbour, count)
    if table.ndim == 3:
        return np.asarray(table.any(2)), neighbour >= 0, table[side, piece, other] & (turns == 0)
    return (
        np.asarray(table.any((1, 3))),
        neighbour >= 0,
        table[side, (side + 2 + turns) % 4, piece, other] & (neighbour >= 0),
    )


def score_buddies(buddies: Tensor, truth: Boards) -> BuddyScores:
    """Count how many of `best_buddies`, `[4, P, P]` or `[4, 4, P, P]`, are true neighbours."""
    _, true_grids, count = as_grids(truth, truth)
    shapes = ([4, count, count], [4, 4, count, count])
    if not isinstance(buddies, Tensor) or buddies.dtype != torch.bool or list(buddies.shape) not in shapes:
        raise InputError(f"buddies must be a bool tensor of shape {shapes[0]} or {shapes[1]}; got {np.shape(buddies)}")
    has_buddy, has_neighbour, correct = buddy_verdicts(buddies, true_grids)
    wrong = has_buddy & ~correct
    return BuddyScores(int(correct.sum()), int((wrong & has_neighbour).sum()), int((wrong & ~has_neighbour).sum()))
