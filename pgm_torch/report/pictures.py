"""Pictures of jigsaws: the sheet of a solved puzzle, and doubtful seams.

They are drawn without matplotlib and torchvision, each of which takes longer to import than most puzzles take to solve.
"""

import numpy as np
import torch
from PIL import Image, ImageColor, ImageDraw, ImageFont
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw import Board, render
from pgm_torch.jigsaw.puzzle import in_order, to_board
from pgm_torch.jigsaw.scores import as_placements, overlay, upright
from pgm_torch.report.colours import BAD

# All sizes are in pixels.
_LONGEST_SIDE = 900
_PANEL_WIDTH = 450
_MOST_PANEL_HEIGHT = 630
_MARGIN = 10
_LINE_HEIGHT = 26
_FONT_SIZE = 18
# How opaque the mark on a misplaced piece is, out of 255.
_MARK_OPACITY = 204
# A seam's mark reaches this fraction of a piece to either side.
_PIECE_WIDTHS_PER_MARK = 14


def _resize_to_fit(image: Tensor, width: int, height: int) -> Image.Image:
    """A uint8 image [3, H, W] at the largest size that fits, in its own proportions."""
    picture = Image.fromarray(to_numpy(image.permute(1, 2, 0)))
    scale = min(width / picture.width, height / picture.height)
    size = max(1, round(scale * picture.width)), max(1, round(scale * picture.height))
    return picture.resize(size, Image.Resampling.BILINEAR)


def _as_tensor(picture: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1)


def shrunk(image: Tensor) -> Tensor:
    """A uint8 image [3, H, W], reduced if it is too large for an animation."""
    if max(image.shape[1:]) <= _LONGEST_SIDE:
        return image
    return _as_tensor(_resize_to_fit(image, _LONGEST_SIDE, _LONGEST_SIDE))


def _with_marks(picture: Image.Image, is_marked: np.ndarray) -> Image.Image:
    """A pale copy of `picture`, with the places that `is_marked` [rows, cols] names in red."""
    pale = picture.point(lambda level: level // 2 + 128)
    mask = Image.fromarray(np.where(is_marked, _MARK_OPACITY, 0).astype(np.uint8))
    pale.paste(BAD, mask=mask.resize(picture.size, Image.Resampling.NEAREST))
    return pale


def _side_by_side(panels: dict[str, Image.Image], caption: str) -> Image.Image:
    """The panels in a row, each under its title, and all under the caption."""
    top = _MARGIN + 2 * _LINE_HEIGHT
    pitch = _PANEL_WIDTH + _MARGIN
    height = max(panel.height for panel in panels.values())
    page = Image.new("RGB", (_MARGIN + len(panels) * pitch, top + height + _MARGIN), "white")
    pen = ImageDraw.Draw(page)
    font = ImageFont.load_default(_FONT_SIZE)
    pen.text((page.width // 2, _MARGIN), caption, "black", font, anchor="ma")
    for column, (title, panel) in enumerate(panels.items()):
        middle = _MARGIN + column * pitch + _PANEL_WIDTH // 2
        pen.text((middle, _MARGIN + _LINE_HEIGHT), title, "black", font, anchor="ma")
        page.paste(panel, (middle - panel.width // 2, top))
    return page


def sheet(pieces: Tensor, solved: Board, truth: Board, caption: str) -> Tensor:
    """One picture [3, H, W] of uint8 pieces [P, 3, h, w]: scrambled, solved, original, and with errors marked."""

    def panel(board: Board) -> Image.Image:
        return _resize_to_fit(render(pieces, board), _PANEL_WIDTH, _MOST_PANEL_HEIGHT)

    (placement,), (true_placement,), count = as_placements(solved, truth)
    placement = upright(placement, true_placement, count)
    is_wrong = (placement >= 0) & (placement != overlay(placement, true_placement))
    panels = {
        "scrambled": panel(in_order(count, true_placement.shape[1], pieces.device)),
        "solved": panel(to_board(placement, count, pieces.device)),
        "original": panel(truth),
    }
    panels[f"errors: {is_wrong.sum()} of {count} pieces"] = _with_marks(panels["solved"], is_wrong)
    return _as_tensor(_side_by_side(panels, caption))


def _tint_upright_seams(picture: Tensor, confidence: Tensor, has_piece: Tensor) -> None:
    """Redden `picture` [3, H, W] in place. `confidence` [rows, cols] is that of each piece's right-hand seam."""
    height = picture.shape[1] // has_piece.shape[0]
    width = picture.shape[2] // has_piece.shape[1]
    is_seam = has_piece[:, :-1] & has_piece[:, 1:]
    doubt = torch.where(is_seam, 1 - confidence[:, :-1], 0).repeat_interleave(height, 0)
    red = torch.tensor(ImageColor.getrgb(BAD))[:, None, None]
    reach = max(1, width // _PIECE_WIDTHS_PER_MARK)
    for offset in range(-reach, reach):
        lines = picture[:, :, width + offset :: width][:, :, : doubt.shape[1]]
        lines.copy_(lines * (1 - doubt) + red * doubt)


def doubts(pieces: Tensor, board: Board) -> Tensor:
    """The solved picture [3, H, W], with each seam the redder the less sure it is."""
    assert board.confidence is not None
    picture = render(pieces, board).cpu()
    has_piece = (board.pieces >= 0).cpu()
    to_the_right, below = board.confidence.cpu()
    _tint_upright_seams(picture, to_the_right, has_piece)
    _tint_upright_seams(picture.mT, below.T, has_piece.T)
    return picture
