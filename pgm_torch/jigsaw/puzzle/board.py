"""What a solver is given, and the boards and results that it returns.

Sides and directions are numbered clockwise from the right. Inside the solvers a piece with its turn is
one number, a *variant*: turn * P + piece. A *placement* is an array of variants, -1 where it is empty.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy

RIGHT, DOWN, LEFT, UP = range(4)
STEPS = ((0, 1), (1, 0), (0, -1), (-1, 0))
Shape = tuple[int, int]


@dataclass(frozen=True)
class Board:
    """Where each piece of one puzzle goes.

    Attributes:
        pieces: long `[rows, cols]`. The index of the piece in each place, or -1 for an empty place.
        turns: long `[rows, cols]`. The k of `torch.rot90(piece, k, (1, 2))` that sets the piece upright.
        confidence: `[2, rows, cols]`, from the method "auto". The chance that the neighbour to the right, and the one
            below, is the true one. It is 0 where there is no neighbour.
    """

    pieces: Tensor
    turns: Tensor
    confidence: Tensor | None = None


@dataclass(frozen=True)
class Result:
    """What `solve` made of some pieces. A field that the method does not produce is None.

    Attributes:
        boards: One board for each puzzle. Every piece is on exactly one of them, once.
        confidence: From "auto". The mean confidence of all seams, which estimates the share of right neighbours.
        satisfied: From Tybon's search methods. Whether every seam joins two edges that may meet. From any
            method it is False if your own measure gives some seam an infinite score.
        exhausted: From the same methods. Whether the budget ran out. If "csp" is neither exhausted nor satisfied, it
            has proved that there is no solution.
        history: From "bp", the energy `[K]` of each board that it decoded. From "genetic", the best and the mean cost
            `[K, 2]` of each generation.
        history_rounds: long `[K]`. How many rounds or generations had run at each entry of `history`. "bp" decodes
            after every second round from the sixth, and after its last. "genetic" starts at generation 0.
    """

    boards: tuple[Board, ...]
    confidence: float | None = None
    satisfied: bool | None = None
    exhausted: bool | None = None
    history: Tensor | None = None
    history_rounds: Tensor | None = None


Boards = Result | Board | Sequence[Board]


def as_boards(boards: Boards) -> Sequence[Board]:
    if isinstance(boards, Board):
        return [boards]
    found = boards.boards if isinstance(boards, Result) else boards
    if not isinstance(found, Sequence) or not found or not all(isinstance(board, Board) for board in found):
        raise InputError(f"expected a Result, a Board or a list of boards; got {type(boards).__name__}")
    return found


def to_placement(board: Board, count: int) -> np.ndarray:
    pieces = to_numpy(board.pieces)
    return np.where(pieces < 0, -1, to_numpy(board.turns) % 4 * count + pieces)


def to_board(placement: np.ndarray, count: int, device: torch.device, confidence: np.ndarray | None = None) -> Board:
    variants = torch.from_numpy(placement.astype(np.int64, order="C")).to(device)
    pieces = torch.where(variants < 0, -1, variants % count)
    sureness = None if confidence is None else torch.from_numpy(confidence.astype(np.float32)).to(device)
    return Board(pieces, variants.clamp(min=0) // count, sureness)


def turn_variants(variants: np.ndarray, turns: int | np.ndarray, count: int) -> np.ndarray:
    """The same pieces, each turned further."""
    return np.where(variants < 0, -1, (variants + turns * count) % (4 * count))


def turn_placement(placement: np.ndarray, turns: int, count: int) -> np.ndarray:
    """A placement turned as a whole."""
    return turn_variants(np.rot90(placement, turns, (-2, -1)), turns, count)


def beside(placement: np.ndarray, direction: int) -> np.ndarray:
    """What lies next to each place of placements [..., rows, cols] in `direction`, -1 past the border."""
    down, right = STEPS[direction]
    *batch, rows, cols = placement.shape
    padded = np.full((*batch, rows + 2, cols + 2), -1, placement.dtype)
    padded[..., 1:-1, 1:-1] = placement
    return padded[..., 1 + down : 1 + down + rows, 1 + right : 1 + right + cols]


def has_seams(placement: np.ndarray) -> np.ndarray:
    """bool [2, ..., rows, cols]: the places that have a seam to the right, and those that have one below."""
    return (placement >= 0) & (np.stack([beside(placement, RIGHT), beside(placement, DOWN)]) >= 0)


def mean_over_seams(values: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """[...], of values [2, ..., rows, cols] for the seams to the right and below. It is 0 if there is no seam."""
    is_seam, axes = has_seams(placement), (0, -2, -1)
    return np.where(is_seam, values, 0).sum(axes) / is_seam.sum(axes).clip(1)


def neighbour_table(placements: list[np.ndarray], count: int, rotations: bool) -> np.ndarray:
    """Each variant's neighbour in each direction, or -1: [4, V]. With `rotations`, for all four turns."""
    table = np.full((4, 4 * count if rotations else count), -1, np.int32)
    for placement in placements:
        placed = placement >= 0
        for direction in range(4):
            own = placement[placed]
            other = beside(placement, direction)[placed]
            table[direction, own] = other
            for turns in range(1, 4) if rotations else ():
                table[(direction - turns) % 4, turn_variants(own, turns, count)] = turn_variants(other, turns, count)
    return table


def components(placement: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Labels [rows, cols] of the regions that seams `joined` [2, rows, cols] hold together; -1 if empty."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    right, down = (np.flatnonzero(seams) for seams in joined)
    ends = np.concatenate([right, down]), np.concatenate([right + 1, down + placement.shape[1]])
    links = coo_array((np.ones(len(ends[0])), ends), (placement.size, placement.size))
    _, labels = connected_components(links, directed=False)
    return np.where(placement < 0, -1, labels.reshape(placement.shape))


@dataclass(frozen=True)
class Problem:
    pieces: Tensor
    """[P, 3, H, W]; or, for the methods that take them, edge labels [P, 4]."""
    shape: Shape | None
    rotations: bool
    puzzles: int | None
    """None if it is to be estimated."""
    thumbnail: Tensor | None
    rng: np.random.Generator
    progress: Callable[[Board], None] | None

    @property
    def count(self) -> int:
        return len(self.pieces)

    def board(self, placement: np.ndarray, confidence: np.ndarray | None = None) -> Board:
        return to_board(placement, self.count, self.pieces.device, confidence)

    def show(self, placement: np.ndarray) -> None:
        if self.progress:
            self.progress(self.board(placement))

    def fit_to_board(self, placement: np.ndarray) -> np.ndarray:
        """`placement` turned and padded to the board's shape, if that is known."""
        if self.shape is None:
            return placement
        if any(have > wanted for have, wanted in zip(placement.shape, self.shape)):
            placement = turn_placement(placement, 1, self.count)
        margins = [(0, wanted - have) for have, wanted in zip(placement.shape, self.shape)]
        return np.pad(placement, margins, constant_values=-1)
