"""Pictures of jigsaws: the sheet of a solved puzzle, Hammoudeh's three maps, and doubtful seams."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor
from torch.nn.functional import interpolate

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw import Board, render
from pgm_torch.jigsaw.for_drivers import (
    Boards,
    as_grids,
    belongs,
    buddy_verdicts,
    in_order,
    overlay,
    to_board,
    true_sides,
    upright,
)

_PANEL_PIXELS = 900
_CELL = 24
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_GOOD, _BAD, _TURNED, _FOREIGN, _NEUTRAL, _EMPTY = (
    "#009E73",
    "#D55E00",
    "#F0E442",
    "#0072B2",
    "#E8E8E8",
    "black",
)


def shrunk(image: Tensor, longest: int = _PANEL_PIXELS) -> Tensor:
    """A uint8 image [3, H, W], no larger than `longest` a side."""
    scale = longest / max(image.shape[1:])
    size = [max(1, round(scale * side)) for side in image.shape[1:]]
    return image if scale >= 1 else interpolate(image[None].cpu(), size, mode="bilinear", antialias=True)[0]


def _panels(rows: int, cols: int, shape: Sequence[int]) -> tuple[Figure, list[Axes]]:
    aspect = min(max(shape[0] / shape[1], 0.4), 1.4)
    figure = Figure(figsize=(4.5 * cols, (4.5 * aspect + 0.6) * rows), layout="constrained")
    panels = list(np.ravel(figure.subplots(rows, cols)))
    for panel in panels:
        panel.set_axis_off()
    return figure, panels


def _show(panel: Axes, image: Tensor, title: str) -> None:
    panel.imshow(to_numpy(shrunk(image).permute(1, 2, 0)))
    panel.set_title(title)


def sheet(pieces: Tensor, solved: Board, truth: Board, caption: str) -> Figure:
    """The scrambled, solved and original pictures of uint8 pieces [P, 3, h, w], and the misplaced pieces."""
    (grid,), (true_grid,), count = as_grids(solved, truth)
    grid = upright(grid, true_grid, count)
    picture = render(pieces, to_board(grid, count, pieces.device))
    figure, panels = _panels(1, 4, picture.shape[1:])
    _show(panels[0], render(pieces, in_order(count, true_grid.shape[1], pieces.device)), "scrambled")
    _show(panels[1], picture, "solved")
    _show(panels[2], render(pieces, truth), "original")
    wrong = (grid >= 0) & (grid != overlay(grid, true_grid))
    _show(panels[3], shrunk(picture) // 2 + 128, f"errors: {wrong.sum()} of {count} pieces")
    marks = np.where(wrong[..., None], (*to_rgb(_BAD), 0.8), 0)
    panels[3].imshow(marks, extent=panels[3].images[0].get_extent(), interpolation="nearest")
    figure.suptitle(caption, parse_math=False)
    return figure


def _draw_map(panel: Axes, kinds: np.ndarray, legend: Mapping[str, str], title: str) -> None:
    """kinds [4, rows, cols] indexes `legend` for each side, which is drawn as a triangle."""
    down, right = np.indices((_CELL, _CELL)) - (_CELL - 1) / 2
    side = np.where(abs(right) > abs(down), np.where(right > 0, 0, 2), np.where(down > 0, 1, 3))
    cells = np.array([to_rgb(colour) for colour in legend.values()], np.float32)[kinds[side]]
    cells[0], cells[:, 0] = 1, 1
    panel.imshow(cells.transpose(2, 0, 3, 1, 4).reshape(_CELL * kinds.shape[1], -1, 3))
    panel.set_title(title)
    patches = [Patch(facecolor=colour, edgecolor="grey", label=label) for label, colour in legend.items()]
    panel.legend(handles=patches, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=8)


def accuracy_maps(solved: Board, truth: Boards, buddies: Tensor) -> Figure:
    """Best buddies on the true board, then direct and neighbour accuracy on the solved one.

    With several true puzzles, the maps are for the one that has most pieces on `solved`.
    """
    (grid,), true_grids, count = as_grids(solved, truth)
    true_grid = max(true_grids, key=lambda each: belongs(grid, each, count).sum())
    grid = upright(grid, true_grid, count)
    figure, panels = _panels(1, 3, grid.shape)

    has_buddy, _, correct = buddy_verdicts(buddies, true_grids)
    turns, piece = np.divmod(true_grid, count)
    as_given = (np.arange(4)[:, None, None] + turns) % 4, piece
    kinds = np.select(
        [np.broadcast_to(true_grid < 0, (4, *true_grid.shape)), correct[as_given], has_buddy[as_given]],
        [3, 0, 1],
        2,
    )
    legend = {"adjacent buddy": _GOOD, "non-adjacent buddy": _BAD, "no buddy": _NEUTRAL, "no piece": _EMPTY}
    _draw_map(panels[0], kinds, legend, "best buddies")

    expected, foreign = overlay(grid, true_grid), ~belongs(grid, true_grid, count)
    in_place = (expected >= 0) & (grid % count == expected % count)
    kinds = np.select([grid < 0, foreign, grid == expected, in_place], [4, 3, 0, 2], 1)
    legend = {"correct": _GOOD, "wrong location": _BAD, "wrong rotation": _TURNED, "wrong puzzle": _FOREIGN}
    _draw_map(panels[1], np.stack([kinds] * 4), legend | {"no piece": _EMPTY}, "direct accuracy")

    kinds = np.where(grid < 0, 3, np.where(foreign, 2, ~true_sides(grid, [true_grid], count)))
    legend = {
        "correct neighbour": _GOOD,
        "wrong neighbour": _BAD,
        "wrong puzzle": _FOREIGN,
        "no piece": _EMPTY,
    }
    _draw_map(panels[2], kinds, legend, "neighbour accuracy")
    return figure


def doubts(pieces: Tensor, board: Board) -> Tensor:
    """The solved picture [3, H, W], with each seam the redder the less sure it is."""
    assert board.confidence is not None
    picture, present = render(pieces, board).cpu(), (board.pieces >= 0).cpu()
    red = torch.tensor(to_rgb(_BAD))[:, None, None] * 255
    confidence = board.confidence.cpu()
    views = (
        (picture, confidence[0], present, pieces.shape[2:]),
        (picture.mT, confidence[1].T, present.T, pieces.mT.shape[2:]),
    )
    for view, sure, there, (height, width) in views:
        doubt = ((1 - sure[:, :-1]) * (there[:, :-1] & there[:, 1:])).repeat_interleave(height, 0)
        for offset in range(-max(1, width // 14), max(1, width // 14)):
            line = view[:, :, width + offset :: width][:, :, : doubt.shape[1]]
            line.copy_(line * (1 - doubt) + red * doubt)
    return picture
