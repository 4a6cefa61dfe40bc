"""Finding the outline or bevel that a game draws on every tile. Such a *rim* ends in an edge that all tiles share."""

from dataclasses import replace

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.puzzle.grid.sampling import log_jump, some_of

_MOST_TILES_SAMPLED = 4
_POINTS_ON_A_SIDE = 20
# A rim takes at most this share of a tile, and so many pixels. Within so few pixels, an edge is the seam's own blur.
_WIDEST_SHARE = 0.15
_WIDEST = 24
_THINNEST = 2
# This share of the tiles may lack a shared edge, as a slider's empty one does. A scan's frame is on at most half.
_SHARE_WITHOUT = 0.3
# In mean log jump: the least by which a rim's edge stands out from the rest of the tile, and from the rim itself.
_FAINTEST_EDGE = 0.4
# It is also so many times stronger than any edge that the tiles share further in, such as those of JPEG's blocks.
_TIMES_INNER_EDGES = 2
# Where an edge is blurred, the rim goes on while the jumps have this share of the edge's.
_BLURRED_SHARE = 0.3
# In pixels: tiles whose sides differ by no more are square, and stay so.
_NEARLY_SQUARE = 2


def _shared_edges(pixels: np.ndarray, rows: Axis, cols: Axis, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """[depth]: how far each column's jump stands out in most tiles, going inward from the left and from the right."""
    tops = rows.starts(pixels.shape[0])[some_of(rows.count, _MOST_TILES_SAMPLED)]
    lefts = cols.starts(pixels.shape[1])[some_of(cols.count, _MOST_TILES_SAMPLED)]
    points = tops[:, None] + some_of(rows.size, _POINTS_ON_A_SIDE)
    inward = np.arange(depth + 1)
    columns = lefts[:, None] + np.stack([inward, cols.size - 1 - inward])[:, None]
    # [3, side, tile's row, tile's column, point, depth + 1]
    colours = np.moveaxis(pixels[points[:, None, :, None], columns[:, None, :, None]], -1, 0).astype(np.int16)
    jumps = log_jump(colours[..., 1:], colours[..., :-1]).mean(3)
    excess = jumps - np.median(jumps, 3, keepdims=True)
    from_left, from_right = np.quantile(excess, _SHARE_WITHOUT, (1, 2))
    return from_left, from_right


def _rim_width(edges: np.ndarray, widest: int) -> int:
    """From the shared `edges` [2 * widest] at one side. An edge at index k lies after k + 1 pixels."""
    least = max(_FAINTEST_EDGE, _TIMES_INNER_EDGES * edges[widest:].max())
    rise = edges - np.minimum.accumulate(edges)
    are_rim_edges = np.flatnonzero(np.minimum(edges, rise)[:widest] > least)
    if not len(are_rim_edges):
        return 0
    width = int(are_rim_edges[-1]) + 1
    level = _BLURRED_SHARE * edges[are_rim_edges].max()
    while width < widest and edges[width] > level:
        width += 1
    return width


def _within_rims(pixels: np.ndarray, rows: Axis, cols: Axis) -> Axis:
    widest = min(int(_WIDEST_SHARE * cols.size), _WIDEST)
    if widest < _THINNEST:
        return cols
    left, right = (_rim_width(edges, widest) for edges in _shared_edges(pixels, rows, cols, 2 * widest))
    return replace(cols, origin=cols.origin + left, gap=cols.gap + left + right)


def without_rims(pixels: np.ndarray, grid: Grid) -> Grid:
    """The grid of uint8 pixels [H, W, 3] whose gutters take in the tiles' rims. Mostly there are none."""
    if min(grid.shape) == 1:
        return grid
    rows = _within_rims(pixels.swapaxes(0, 1), grid.cols, grid.rows)
    # Outlines go all round a tile. An edge on one axis alone belongs to the picture.
    if rows == grid.rows:
        return grid
    cols = _within_rims(pixels, grid.rows, grid.cols)
    if cols == grid.cols:
        return grid
    if abs(rows.size - cols.size) <= _NEARLY_SQUARE:
        side = min(rows.size, cols.size)
        rows = replace(rows, gap=rows.gap + rows.size - side)
        cols = replace(cols, gap=cols.gap + cols.size - side)
    return Grid(rows, cols)
