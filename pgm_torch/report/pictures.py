"""Pictures of jigsaws: the sheet of a solved puzzle, doubtful seams, and Hammoudeh's three maps.

The colours are Okabe and Ito's, which colour-blind readers can tell apart.

They are drawn without matplotlib and torchvision, each of which takes longer to import than most puzzles take to solve.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image, ImageColor, ImageDraw, ImageFont
from torch import Tensor

from pgm_torch.io.images import from_pillow, to_pillow
from pgm_torch.jigsaw import Board, render
from pgm_torch.jigsaw.puzzle import DOWN, LEFT, RIGHT, UP, Boards, in_order, to_board
from pgm_torch.jigsaw.scores import as_placements, belongs, buddy_verdicts, overlay, true_sides, upright, visible_errors

_GOOD = "#009E73"
_BAD = "#D55E00"
_TURNED = "#F0E442"
_FOREIGN = "#0072B2"
_NEUTRAL = "#E8E8E8"
EMPTY = "black"
# The side of one piece in a map, in pixels.
_CELL = 24
# In inches.
_INCHES_OF_A_MAP = 4.5
_LEGEND_HEIGHT = 0.6
# A panel's height over its width follows the board's, within these limits.
_FLATTEST = 0.4
_TALLEST = 1.4
_SIDES = 4
_WHITE = 1

Legend = Mapping[str, str]
"""The colour of each label."""

_BUDDY_LEGEND = {"adjacent buddy": _GOOD, "non-adjacent buddy": _BAD, "no buddy": _NEUTRAL, "no piece": EMPTY}
_DIRECT_LEGEND = {
    "correct": _GOOD,
    "wrong location": _BAD,
    "wrong rotation": _TURNED,
    "wrong puzzle": _FOREIGN,
    "no piece": EMPTY,
}
_NEIGHBOUR_LEGEND = {"correct neighbour": _GOOD, "wrong neighbour": _BAD, "wrong puzzle": _FOREIGN, "no piece": EMPTY}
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


def _three_panels(shape: Sequence[int]) -> tuple[Figure, list[Axes]]:
    aspect = min(max(shape[0] / shape[1], _FLATTEST), _TALLEST)
    figure = Figure(figsize=(3 * _INCHES_OF_A_MAP, _INCHES_OF_A_MAP * aspect + _LEGEND_HEIGHT), layout="constrained")
    panels = list(figure.subplots(1, 3))
    for panel in panels:
        panel.set_axis_off()
    return figure, panels


def _nearest_sides() -> np.ndarray:
    """For each pixel of a piece [_CELL, _CELL], the side that it is nearest to."""
    down, right = np.indices((_CELL, _CELL)) - (_CELL - 1) / 2
    left_or_right = np.where(right > 0, RIGHT, LEFT)
    top_or_bottom = np.where(down > 0, DOWN, UP)
    return np.where(abs(right) > abs(down), left_or_right, top_or_bottom)


def _draw_map(panel: Axes, labels: np.ndarray, legend: Legend, title: str) -> None:
    """Draw each side of each piece as a triangle, in the colour of its label in `labels` [4, rows, cols]."""
    colours = np.empty((*labels.shape, 3), np.float32)
    for label, colour in legend.items():
        colours[labels == label] = to_rgb(colour)
    pixels = colours[_nearest_sides()]  # [_CELL, _CELL, rows, cols, 3]
    # A white line along each piece's top and left parts it from its neighbours.
    pixels[0] = _WHITE
    pixels[:, 0] = _WHITE
    panel.imshow(pixels.transpose(2, 0, 3, 1, 4).reshape(_CELL * labels.shape[1], -1, 3))
    panel.set_title(title)
    patches = [Patch(facecolor=colour, edgecolor="grey", label=label) for label, colour in legend.items()]
    panel.legend(handles=patches, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=8)


def _first_that_holds(conditions: Mapping[str, np.ndarray], otherwise: str, shape: Sequence[int]) -> np.ndarray:
    """A label for each side [4, rows, cols]. A condition is given for each side, or for each piece [rows, cols]."""
    labels = np.select(list(conditions.values()), list(conditions), otherwise)
    return np.broadcast_to(labels, (_SIDES, *shape))


def _buddy_labels(truth: np.ndarray, has_buddy: np.ndarray, is_adjacent: np.ndarray) -> np.ndarray:
    """`has_buddy` and `is_adjacent` [4, P] describe the sides of the pieces before they are turned."""
    turns, pieces = np.divmod(truth, has_buddy.shape[1])
    unturned_sides = (np.arange(_SIDES)[:, None, None] + turns) % _SIDES
    conditions = {
        "no piece": truth < 0,
        "adjacent buddy": is_adjacent[unturned_sides, pieces],
        "non-adjacent buddy": has_buddy[unturned_sides, pieces],
    }
    return _first_that_holds(conditions, "no buddy", truth.shape)


def _direct_labels(placement: np.ndarray, truth: np.ndarray, count: int) -> np.ndarray:
    expected = overlay(placement, truth)
    conditions = {
        "no piece": placement < 0,
        "wrong puzzle": ~belongs(placement, truth, count),
        "correct": placement == expected,
        "wrong rotation": (expected >= 0) & (placement % count == expected % count),
    }
    return _first_that_holds(conditions, "wrong location", placement.shape)


def _neighbour_labels(placement: np.ndarray, truth: np.ndarray, count: int) -> np.ndarray:
    conditions = {
        "no piece": placement < 0,
        "wrong puzzle": ~belongs(placement, truth, count),
        "correct neighbour": true_sides(placement, [truth], count),
    }
    return _first_that_holds(conditions, "wrong neighbour", placement.shape)


def accuracy_maps(solved: Board, truth: Boards, buddies: Tensor) -> Figure:
    """Best buddies on the true board, then direct and neighbour accuracy on the solved one.

    With several true puzzles, the maps are for the one that has most pieces on `solved`.
    """
    (placement,), true_placements, count = as_placements(solved, truth)
    true_placement = max(true_placements, key=lambda candidate: belongs(placement, candidate, count).sum())
    placement = upright(placement, true_placement, count)
    has_buddy, _, is_adjacent = buddy_verdicts(buddies, true_placements)

    figure, (left, middle, right) = _three_panels(placement.shape)
    _draw_map(left, _buddy_labels(true_placement, has_buddy, is_adjacent), _BUDDY_LEGEND, "best buddies")
    _draw_map(middle, _direct_labels(placement, true_placement, count), _DIRECT_LEGEND, "direct accuracy")
    _draw_map(right, _neighbour_labels(placement, true_placement, count), _NEIGHBOUR_LEGEND, "neighbour accuracy")
    return figure


def _resize_to_fit(image: Tensor, width: int, height: int) -> Image.Image:
    """A uint8 image [3, H, W] at the largest size that fits, in its own proportions."""
    picture = to_pillow(image)
    scale = min(width / picture.width, height / picture.height)
    size = max(1, round(scale * picture.width)), max(1, round(scale * picture.height))
    return picture.resize(size, Image.Resampling.BILINEAR)


def shrunk(image: Tensor) -> Tensor:
    """A uint8 image [3, H, W], reduced if it is too large for an animation."""
    if max(image.shape[1:]) <= _LONGEST_SIDE:
        return image
    return from_pillow(_resize_to_fit(image, _LONGEST_SIDE, _LONGEST_SIDE))


def _with_marks(picture: Image.Image, is_marked: np.ndarray) -> Image.Image:
    """A pale copy of `picture`, with the places that `is_marked` [rows, cols] names in red."""
    pale = picture.point(lambda level: level // 2 + 128)
    mask = Image.fromarray(np.where(is_marked, _MARK_OPACITY, 0).astype(np.uint8))
    pale.paste(_BAD, mask=mask.resize(picture.size, Image.Resampling.NEAREST))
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
    is_wrong = visible_errors(pieces, placement, true_placement)
    panels = {
        "scrambled": panel(in_order(count, true_placement.shape[1], pieces.device)),
        "solved": panel(to_board(placement, count, pieces.device)),
        "original": panel(truth),
    }
    panels[f"visible errors: {is_wrong.sum()} of {count} pieces"] = _with_marks(panels["solved"], is_wrong)
    return from_pillow(_side_by_side(panels, caption))


def _tint_upright_seams(picture: Tensor, confidence: Tensor, has_piece: Tensor) -> None:
    """Redden `picture` [3, H, W] in place. `confidence` [rows, cols] is that of each piece's right-hand seam."""
    height = picture.shape[1] // has_piece.shape[0]
    width = picture.shape[2] // has_piece.shape[1]
    is_seam = has_piece[:, :-1] & has_piece[:, 1:]
    doubt = torch.where(is_seam, 1 - confidence[:, :-1], 0).repeat_interleave(height, 0)
    red = torch.tensor(ImageColor.getrgb(_BAD))[:, None, None]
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
