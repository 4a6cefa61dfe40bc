"""Guides for assembling a real jigsaw: pictures of its pieces, with each one's place written on it."""

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.images import from_pillow, to_pillow
from pgm_torch.jigsaw import Board, Restored, render

_SURE, _UNSURE, _LEFT_OUT = "white", "#F0E442", "#D55E00"
# In pixels: the least and the most size at which a piece is drawn, and the most that a guide has on that account.
_SIZES_OF_A_PIECE = (110, 200)
_MOST_PIXELS = 24_000_000
# As shares of a piece's size.
_LETTER_HEIGHT = 0.2
_LINE_WIDTH = 0.025
_ARROW = np.array([0.5, 0.24 + 0.1j, 0.24 - 0.1j])
_CROSS = 0.3 * np.array([[-1 - 1j, 1 + 1j], [-1 + 1j, 1 - 1j]])
_LETTERS_OF_A_NAME = 14


class _Sheet:
    """A copy of a uint8 picture [3, H, W], at a scale that suits pieces of this size. Points are column + row * 1j."""

    def __init__(self, picture: Tensor, size: float) -> None:
        self._scale = min(np.clip(size, *_SIZES_OF_A_PIECE) / size, np.sqrt(_MOST_PIXELS / picture[0].numel()))
        self._size = size * self._scale
        image = to_pillow(picture)
        self._image = image.resize([round(length * self._scale) for length in image.size], Image.Resampling.BILINEAR)
        self._pen = ImageDraw.Draw(self._image)
        self._line = max(round(_LINE_WIDTH * self._size), 1)

    def _points(self, centre: complex, offsets: np.ndarray) -> list[float]:
        return (centre * self._scale + offsets * self._size).view(float).tolist()

    def write(self, centre: complex, text: str, colour: str, height: float = _LETTER_HEIGHT) -> None:
        font = ImageFont.load_default(max(height * self._size, 1))
        at = centre.real * self._scale, centre.imag * self._scale
        self._pen.text(at, text, colour, font, "mm", align="center", stroke_width=self._line, stroke_fill="black")

    def point(self, centre: complex, towards: complex, colour: str) -> None:
        self._pen.polygon(self._points(centre, _ARROW * towards), colour, "black")

    def cross(self, centre: complex) -> None:
        for stroke in _CROSS:
            self._pen.line(self._points(centre, stroke), _LEFT_OUT, 2 * self._line)

    def pixels(self) -> Tensor:
        return from_pillow(self._image)


def _places(board: Board) -> list[tuple[int, int, int, int]]:
    """The row, column, number and turns of each piece."""
    pieces, turns = to_numpy(board.pieces), to_numpy(board.turns)
    return [(row, col, pieces[row, col], turns[row, col]) for row, col in np.argwhere(pieces >= 0)]


def photograph_guide(picture: Tensor, source: int, restored: Restored) -> Tensor:
    """The picture of that number, with "row,column" and an arrow for up on each piece, and crosses on what is left."""
    table, boards = restored.tabletop, restored.result.boards
    assert table is not None and restored.centres is not None
    sizes = table.sizes[table.sources == source]
    sheet = _Sheet(picture, float((sizes if len(sizes) else table.sizes).median()))
    for number, board in enumerate(boards):
        for row, col, piece, turns in _places(board):
            if table.sources[piece] == source:
                centre = complex(*restored.centres[piece].flip(0))
                colour, doubt = (_SURE, "") if table.sure[piece] else (_UNSURE, "?")
                sheet.point(centre, np.exp(1j * np.radians(float(table.angles[piece]) + 90 * (turns - 1))), colour)
                sheet.write(centre, f"{f'{number + 1}:' if len(boards) > 1 else ''}{row + 1},{col + 1}{doubt}", colour)
    for each in table.left_out:
        if each.source == source and each.size:
            sheet.cross(complex(each.col, each.row))
    return sheet.pixels()


def board_guide(restored: Restored, board: Board, names: Sequence[str]) -> Tensor:
    """For pieces that have a picture each: all of them upright in their places, under their files' `names`."""
    assert restored.tabletop is not None
    width = int(min(_SIZES_OF_A_PIECE[1], np.sqrt(_MOST_PIXELS / board.pieces.numel())))
    pieces = torch.nn.functional.interpolate(restored.pieces, (width, width), mode="bilinear", antialias=True)
    sheet = _Sheet(render(pieces, board), width)
    for row, col, piece, _ in _places(board):
        colour, doubt = (_SURE, "") if restored.tabletop.sure[piece] else (_UNSURE, "?")
        name = PurePath(names[piece]).stem
        lines = [name[start : start + _LETTERS_OF_A_NAME] for start in range(0, len(name), _LETTERS_OF_A_NAME)]
        text = "\n".join([f"{row + 1},{col + 1}{doubt}", *lines])
        sheet.write(width * complex(col + 0.5, row + 0.5), text, colour, _LETTER_HEIGHT / 2)
    return sheet.pixels()
