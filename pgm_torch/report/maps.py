"""Hammoudeh's three maps of a solved jigsaw: best buddies, direct accuracy and neighbour accuracy."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from pgm_torch.jigsaw import Board
from pgm_torch.jigsaw.puzzle import DOWN, LEFT, RIGHT, UP, Boards
from pgm_torch.jigsaw.scores import as_placements, belongs, buddy_verdicts, overlay, true_sides, upright
from pgm_torch.report.colours import BAD, EMPTY, FOREIGN, GOOD, NEUTRAL, TURNED

# The side of one piece in a map, in pixels.
_CELL = 24
# In inches.
_PANEL_WIDTH = 4.5
_LEGEND_HEIGHT = 0.6
# A panel's height over its width follows the board's, within these limits.
_FLATTEST = 0.4
_TALLEST = 1.4
_SIDES = 4
_WHITE = 1

Legend = Mapping[str, str]
"""The colour of each label."""

_BUDDY_LEGEND = {"adjacent buddy": GOOD, "non-adjacent buddy": BAD, "no buddy": NEUTRAL, "no piece": EMPTY}
_DIRECT_LEGEND = {
    "correct": GOOD,
    "wrong location": BAD,
    "wrong rotation": TURNED,
    "wrong puzzle": FOREIGN,
    "no piece": EMPTY,
}
_NEIGHBOUR_LEGEND = {"correct neighbour": GOOD, "wrong neighbour": BAD, "wrong puzzle": FOREIGN, "no piece": EMPTY}


def _three_panels(shape: Sequence[int]) -> tuple[Figure, list[Axes]]:
    aspect = min(max(shape[0] / shape[1], _FLATTEST), _TALLEST)
    figure = Figure(figsize=(3 * _PANEL_WIDTH, _PANEL_WIDTH * aspect + _LEGEND_HEIGHT), layout="constrained")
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
