"""Putting pieces [C, h, w] together again, from their very pixels."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.jigsaw.puzzle import Board, Grid

MOST_UNEVENNESS = 3
"""In pixels: pieces whose sizes differ by no more count as having one size."""


def are_even(pieces: Sequence[Tensor]) -> bool:
    return bool(np.ptp([piece.shape[1:] for piece in pieces], axis=0).max() <= MOST_UNEVENNESS)


def trim_to_one_size(pieces: Sequence[Tensor], names: Sequence[str]) -> Tensor:
    """[P, C, h, w] from pieces that differ by a few pixels. Each loses lines from its middle, and keeps its edges."""
    sizes = np.array([piece.shape[1:] for piece in pieces])
    if not are_even(pieces):
        usual = np.median(sizes, 0).astype(int)
        odd = int(abs(sizes - usual).max(1).argmax())
        raise InputError(
            f"{names[odd]}: all pieces must have one size, "
            f"to within {MOST_UNEVENNESS} px; this is {sizes[odd, 0]}x{sizes[odd, 1]} px, "
            f"and most are {usual[0]}x{usual[1]}"
        )
    height, width = sizes.min(0).tolist()

    def shorten_piece(piece: Tensor, axis: int, length: int) -> Tensor:
        spare = piece.shape[axis] - length
        first, _, last = piece.split([length // 2, spare, length - length // 2], axis)
        return torch.cat([first, last], axis) if spare else piece

    return torch.stack([shorten_piece(shorten_piece(piece, 1, height), 2, width) for piece in pieces])


def _pieces_by_place(pieces: Sequence[Tensor], board: Board, filler: Tensor | None) -> list[list[Tensor | None]]:

    def upright(piece: int, turn: int) -> Tensor | None:
        if piece < 0:
            return filler
        return pieces[piece].rot90(turn, (1, 2)) if turn else pieces[piece]

    rows = zip(board.pieces.tolist(), board.turns.tolist())
    return [list(map(upright, numbers, turns)) for numbers, turns in rows]


def fit_together(pieces: Sequence[Tensor], board: Board) -> bool:
    """Whether the pieces of each row have one height, and those of each column one width."""
    rows = _pieces_by_place(pieces, board, None)
    heights = [[piece.shape[1] for piece in row if piece is not None] for row in rows]
    widths = [[piece.shape[2] for piece in column if piece is not None] for column in zip(*rows)]
    return all(np.ptp(sizes) <= MOST_UNEVENNESS for sizes in heights + widths if sizes)


def paste_board(pieces: Sequence[Tensor], board: Board, filler: Tensor | None) -> Tensor:
    """The board alone. Each row and column is as large as its smallest piece. Holes show `filler`, or are black."""
    rows = _pieces_by_place(pieces, board, filler)

    def extent(line: Sequence[Tensor | None], axis: int) -> int:
        return min((piece.shape[axis] for piece in line if piece is not None), default=pieces[0].shape[axis])

    tops = np.cumsum([0, *(extent(row, 1) for row in rows)]).tolist()
    lefts = np.cumsum([0, *(extent(column, 2) for column in zip(*rows))]).tolist()
    picture = pieces[0].new_zeros(len(pieces[0]), tops[-1], lefts[-1])
    for row, top, bottom in zip(rows, tops, tops[1:]):
        for piece, left, right in zip(row, lefts, lefts[1:]):
            if piece is not None:
                picture[:, top:bottom, left:right] = piece[:, : bottom - top, : right - left]
    return picture


def pasted_in_frame(image: Tensor, grid: Grid, board: Board, filler: Tensor | None) -> Tensor:
    """The whole of `image` [C, H, W], with its pieces moved."""
    rows = _pieces_by_place(grid.cut(image).unbind(), board, filler)
    return grid.paste(image, [piece for row in rows for piece in row])
