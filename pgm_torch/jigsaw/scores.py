"""Scores of solved boards against the truth. A board that is turned as a whole counts as right."""

from collections import Counter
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
    to_placement,
    turn_placement,
)

# In levels of 255: a difference that cannot be seen, such as JPEG leaves in a flat colour.
_UNSEEN = 6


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


def as_placements(solved: Boards, truth: Boards) -> tuple[list[np.ndarray], list[np.ndarray], int]:
    """Both sets of boards as placements, and the number of pieces."""
    both = as_boards(solved), as_boards(truth)
    count = 1 + max(int(board.pieces.max()) for boards in both for board in boards)
    solved_placements, true_placements = ([to_placement(board, count) for board in boards] for boards in both)
    for placements in (solved_placements, true_placements):
        placed = np.concatenate([placement[placement >= 0] for placement in placements])
        uses = np.bincount(placed % count)
        if uses.max(initial=0) > 1:
            raise InputError(f"each piece may be placed once; piece {uses.argmax()} is placed {uses.max()} times")
    return solved_placements, true_placements, count


def overlay(placement: np.ndarray, true_placement: np.ndarray, origin: tuple[int, int] = (0, 0)) -> np.ndarray:
    """The truth laid over `placement` with its corner at `origin`, in the shape of `placement`."""
    margins = list(zip(origin, placement.shape))
    padded = np.pad(true_placement, margins, constant_values=-1)
    return padded[: placement.shape[0], : placement.shape[1]]


def _in_place(placement: np.ndarray, true_placement: np.ndarray, origin: tuple[int, int] = (0, 0)) -> int:
    return int(((placement == overlay(placement, true_placement, origin)) & (placement >= 0)).sum())


def upright(placement: np.ndarray, true_placement: np.ndarray, count: int) -> np.ndarray:
    """`placement` turned so that most pieces are in place, or else so that most are the right way up."""

    def agreement(turned: np.ndarray) -> tuple[int, int]:
        right_way_up = np.isin(turned[turned >= 0], true_placement)
        return _in_place(turned, true_placement), int(right_way_up.sum())

    return max((turn_placement(placement, turns, count) for turns in range(4)), key=agreement)


def _in_place_after_shift(placement: np.ndarray, true_placement: np.ndarray) -> int:
    nearest = int(np.argwhere(placement >= 0).sum(1).min(initial=sum(placement.shape)))
    origins = [(row, col) for row in range(nearest + 1) for col in range(nearest + 1 - row)]
    return max(_in_place(placement, true_placement, origin) for origin in origins)


def true_sides(placement: np.ndarray, true_placements: list[np.ndarray], count: int) -> np.ndarray:
    """bool [4, rows, cols]: whether each side has its true neighbour, or rightly none."""
    table = neighbour_table(true_placements, count, rotations=True)
    return np.stack([table[side, placement] == beside(placement, side) for side in range(4)]) & (placement >= 0)


def belongs(placement: np.ndarray, true_placement: np.ndarray, count: int) -> np.ndarray:
    return (placement >= 0) & np.isin(placement % count, true_placement[true_placement >= 0] % count)


def _appearances(pieces: Tensor, count: int) -> np.ndarray:
    """A number for each variant that only identical pictures share, and -1 at the end for an empty place."""
    if len(pieces) != count:
        raise InputError(f"the boards hold {count} pieces; got the pixels of {len(pieces)}")
    seen: dict[tuple[tuple[int, ...], int], int] = {}
    pixels = (piece for turns in range(4) for piece in np.rot90(to_numpy(pieces), turns, (2, 3)))
    return np.array([seen.setdefault((piece.shape, hash(piece.tobytes())), len(seen)) for piece in pixels] + [-1])


def visible_errors(pieces: Tensor, placement: np.ndarray, true_placement: np.ndarray) -> np.ndarray:
    """bool [rows, cols]: the places whose piece, of uint8 [P, C, h, w], looks unlike the one that belongs there."""
    expected = overlay(placement, true_placement)
    is_wrong = (placement >= 0) & (placement != expected)
    pixels = to_numpy(pieces)
    for row, col in np.argwhere(is_wrong & (expected >= 0)):
        variants = (divmod(board[row, col], len(pixels)) for board in (placement, expected))
        shown, true = (np.rot90(pixels[piece], turns, (1, 2)).astype(int) for turns, piece in variants)
        is_wrong[row, col] = shown.shape != true.shape or abs(shown - true).max() > _UNSEEN
    return is_wrong


def commonest_shift(placement: np.ndarray, true_placement: np.ndarray) -> tuple[int, int]:
    """The rows down and the columns to the right by which most pieces are out of place, going round the board."""
    places = {piece: place for place, piece in np.ndenumerate(true_placement) if piece >= 0}
    halves = np.array(placement.shape) // 2
    moves = [np.subtract(at, places[piece]) for at, piece in np.ndenumerate(placement) if piece in places]
    votes = Counter(tuple(((move + halves) % placement.shape - halves).tolist()) for move in moves)
    return max(votes, key=votes.__getitem__, default=(0, 0))


def _score_on_board(
    placement: np.ndarray, true_placement: np.ndarray, count: int, looks: np.ndarray | None
) -> dict[str, Any]:
    size = int((true_placement >= 0).sum())
    own = belongs(placement, true_placement, count)
    with_strangers = size + int((placement >= 0).sum() - own.sum())
    turns = [turn_placement(placement, k, count) for k in range(4)]
    in_place = max(_in_place(turned, true_placement) for turned in turns)
    sides = true_sides(placement, [true_placement], count) & own
    kept = np.stack([sides[d] & (beside(placement, d) >= 0) for d in (RIGHT, DOWN)])
    pairs = sum(int(((true_placement >= 0) & (beside(true_placement, d) >= 0)).sum()) for d in (RIGHT, DOWN))
    alike = None
    if looks is not None:
        alike = max(_in_place(looks[turned], looks[true_placement]) for turned in turns) / size
    return {
        "direct": in_place / size,
        "neighbour": int(kept.sum()) / pairs if pairs else 1.0,
        "perfect": in_place == with_strangers,
        "largest_component": int(np.bincount(components(placement, kept)[own]).max(initial=0)) / size,
        "edas": in_place / with_strangers,
        "sedas": max(_in_place_after_shift(turned, true_placement) for turned in turns) / with_strangers,
        "enas": int(sides.sum()) / (4 * with_strangers),
        "direct_by_appearance": alike,
    }


def score(solved: Boards, truth: Boards, pieces: Any = None) -> list[Scores]:
    """Score solved boards against the truth from `scramble`, with one result for each true puzzle.

    Pieces count by their identity, as in the literature, even if they look alike. Give the `pieces` `[P, C, h, w]` to
    get `direct_by_appearance` too.
    """
    placements, true_placements, count = as_placements(solved, truth)
    looks = None if pieces is None else _appearances(as_pieces(pieces, False), count)
    results = []
    for true_placement in true_placements:
        per_board = [_score_on_board(placement, true_placement, count, looks) for placement in placements]
        best = {key: max((one[key] for one in per_board), key=lambda value: value or 0) for key in per_board[0]}
        results.append(Scores(**best))
    return results


def buddy_verdicts(buddies: Tensor, true_placements: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each side [4, P] of the pieces as given: has a buddy, has a true neighbour, and they are the same."""
    count = buddies.shape[-1]
    neighbour = neighbour_table(true_placements, count, rotations=True)[:, :count]
    table = to_numpy(buddies)
    side, piece = np.indices(neighbour.shape)
    turns, other = np.divmod(neighbour, count)
    has_neighbour = neighbour >= 0
    if table.ndim == 3:
        has_buddy = table.any(2)
        is_right = table[side, piece, other] & (turns == 0)
    else:
        has_buddy = table.any((1, 3))
        facing_side = (side + 2 + turns) % 4
        is_right = table[side, facing_side, piece, other] & has_neighbour
    return np.asarray(has_buddy), has_neighbour, is_right


def score_buddies(buddies: Tensor, truth: Boards) -> BuddyScores:
    """Count how many of `best_buddies`, `[4, P, P]` or `[4, 4, P, P]`, are true neighbours."""
    _, true_placements, count = as_placements(truth, truth)
    shapes = ([4, count, count], [4, 4, count, count])
    if not isinstance(buddies, Tensor) or buddies.dtype != torch.bool or list(buddies.shape) not in shapes:
        raise InputError(f"buddies must be a bool tensor of shape {shapes[0]} or {shapes[1]}; got {np.shape(buddies)}")
    has_buddy, has_neighbour, correct = buddy_verdicts(buddies, true_placements)
    wrong = has_buddy & ~correct
    return BuddyScores(int(correct.sum()), int((wrong & has_neighbour).sum()), int((wrong & ~has_neighbour).sum()))
