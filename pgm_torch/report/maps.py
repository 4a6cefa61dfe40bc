"""Hammoudeh's three maps of a solved jigsaw: best buddies, direct accuracy and neighbour accuracy."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from pgm_torch.jigsaw import Board
from pgm_torch.jigsaw.puzzle import Boards
from pgm_torch.jigsaw.scores import as_placements, belongs, buddy_verdicts, overlay, true_sides, upright
from pgm_torch.report.colours import BAD, EMPTY, FOREIGN, GOOD, NEUTRAL, TURNED

_CELL = 24


def _three_panels(shape: Sequence[int]) -> tuple[Figure, list[Axes]]:
    aspect = min(max(shape[0] / shape[1], 0.4), 1.4)
    figure = Figure(figsize=(13.5, 4.5 * aspect + 0.6), layout="constrained")
    panels = list(figure.subplots(1, 3))
    for panel in panels:
        panel.set_axis_off()
    return figure, panels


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
    (placement,), true_placements, count = as_placements(solved, truth)
    true_placement = max(true_placements, key=lambda candidate: belongs(placement, candidate, count).sum())
    placement = upright(placement, true_placement, count)
    figure, panels = _three_panels(placement.shape)

    has_buddy, _, correct = buddy_verdicts(buddies, true_placements)
    turns, piece = np.divmod(true_placement, count)
    as_given = (np.arange(4)[:, None, None] + turns) % 4, piece
    is_empty = np.broadcast_to(true_placement < 0, (4, *true_placement.shape))
    kinds = np.select([is_empty, correct[as_given], has_buddy[as_given]], [3, 0, 1], 2)
    legend = {"adjacent buddy": GOOD, "non-adjacent buddy": BAD, "no buddy": NEUTRAL, "no piece": EMPTY}
    _draw_map(panels[0], kinds, legend, "best buddies")

    expected = overlay(placement, true_placement)
    foreign = ~belongs(placement, true_placement, count)
    in_place = (expected >= 0) & (placement % count == expected % count)
    kinds = np.select([placement < 0, foreign, placement == expected, in_place], [4, 3, 0, 2], 1)
    legend = {"correct": GOOD, "wrong location": BAD, "wrong rotation": TURNED, "wrong puzzle": FOREIGN}
    _draw_map(panels[1], np.stack([kinds] * 4), legend | {"no piece": EMPTY}, "direct accuracy")

    kinds = np.where(placement < 0, 3, np.where(foreign, 2, ~true_sides(placement, [true_placement], count)))
    legend = {
        "correct neighbour": GOOD,
        "wrong neighbour": BAD,
        "wrong puzzle": FOREIGN,
        "no piece": EMPTY,
    }
    _draw_map(panels[2], kinds, legend, "neighbour accuracy")
    return figure
