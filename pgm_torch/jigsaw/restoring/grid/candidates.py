"""The grids that may have cut a picture, ranked by their lines. Only solving can tell which one did."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import Shape
from pgm_torch.jigsaw.restoring.grid.frames import Frame, background_strip, likely_frames, without_border
from pgm_torch.jigsaw.restoring.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.restoring.grid.proposals import Family, GridSearch
from pgm_torch.jigsaw.restoring.grid.rulings import LEAST_SHOWN, Known
from pgm_torch.jigsaw.seams import log_jump, some_of
from pgm_torch.jigsaw.weights import score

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
MOST_GRIDS_SOLVED = 5
"""Only so many of the best grids are refined, and may be solved."""
# In pixels: grids whose lines are no further apart count as one.
_SAME_GRID = 1.5
# No other frame is sought if a grid with this score covers this share of the picture within its border.
_CLEAR_SCORE = 6.0
_NEARLY_ALL = 0.9
# If no grid has this score, there is no board whose frame could be improved.
_FAINTEST_BOARD = -4.0
_GRIDS_LOOKED_AT = 30
# The boards of so many grids are trimmed, to give closer frames. In pixels: frames that differ by no more are one.
_GRIDS_TRIMMED = 3
_SAME_FRAME = 2
# Background within the last pieces shows that they are clipped, if at least so many pieces lie along it.
_FEWEST_ALONG_A_CLIP = 3
# Grids whose lines are within this share of a piece of each other restore the same picture.
_SAME_PIECES = 0.1
# The blur that is cut away is at most this share of a piece.
_MOST_BLUR_CUT_AWAY = 1 / 8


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


def _axis_within_rims(pixels: np.ndarray, rows: Axis, cols: Axis) -> Axis:
    widest = min(int(_WIDEST_SHARE * cols.size), _WIDEST)
    if widest < _THINNEST:
        return cols
    left, right = (_rim_width(edges, widest) for edges in _shared_edges(pixels, rows, cols, 2 * widest))
    return replace(cols, origin=cols.origin + left, gap=cols.gap + left + right)


def without_rims(pixels: np.ndarray, grid: Grid) -> Grid:
    """The grid of uint8 pixels [H, W, 3] whose gutters take in the tiles' rims. Mostly there are none."""
    if min(grid.shape) == 1:
        return grid
    rows = _axis_within_rims(pixels.swapaxes(0, 1), grid.cols, grid.rows)
    # Outlines go all round a tile. An edge on one axis alone belongs to the picture.
    if rows == grid.rows:
        return grid
    cols = _axis_within_rims(pixels, grid.rows, grid.cols)
    if cols == grid.cols:
        return grid
    if abs(rows.size - cols.size) <= _NEARLY_SQUARE:
        side = min(rows.size, cols.size)
        rows = replace(rows, gap=rows.gap + rows.size - side)
        cols = replace(cols, gap=cols.gap + cols.size - side)
    return Grid(rows, cols)


def _lies_within(axis: Axis, longer: Axis) -> bool:
    """Whether `axis` is nearly some consecutive pieces of `longer`."""
    skipped = round((axis.origin - longer.origin) / longer.pitch)
    if not 0 <= skipped <= longer.count - axis.count:
        return False
    part = replace(longer, origin=longer.origin + skipped * longer.pitch, count=axis.count)
    return axis.is_like(part, _SAME_PIECES * axis.size)


class Candidate(NamedTuple):
    score: float
    """The log odds of this grid, against the picture not being scrambled."""
    grid: Grid
    blur: int
    """Pixels to leave out of the matching, on each side of a piece."""
    clipped: Shape = (0, 0)
    """The pixels that the last row and the last column lack."""
    extra_rim: int = 0
    """Pixels to leave out beyond the blur, in case each piece has an outline or a shadow that was not seen."""
    enlargement: float = 1.0
    """How wide each original pixel now is, if the picture was enlarged by repeating them."""

    @property
    def frame(self) -> Frame:
        """What the board covers."""
        rows, cols = self.grid.rows, self.grid.cols
        top = max(round(rows.origin), 0)
        left = max(round(cols.origin), 0)
        return Frame(top, round(rows.end) - self.clipped[0], left, round(cols.end) - self.clipped[1])

    def is_like(self, other: "Candidate") -> bool:
        """Whether both have nearly the same pieces."""
        pairs = (self.grid.rows, other.grid.rows), (self.grid.cols, other.grid.cols)
        return all(ours.is_like(theirs, _SAME_PIECES * ours.size) for ours, theirs in pairs)

    def is_part_of(self, other: "Candidate") -> bool:
        """Whether `other` has nearly these pieces, and more."""
        pairs = (self.grid.rows, other.grid.rows), (self.grid.cols, other.grid.cols)
        return self.grid.shape != other.grid.shape and all(_lies_within(ours, theirs) for ours, theirs in pairs)

    @property
    def clear_grid(self) -> Grid:
        """Resizing smears gutters into the pieces, so there the gaps take in the blur."""

        def widen_axis(axis: Axis) -> Axis:
            if not axis.gap or axis.is_whole:
                return axis
            blur = min(self.blur, int(_MOST_BLUR_CUT_AWAY * axis.size))
            return replace(axis, origin=round(axis.origin + blur, 2), gap=axis.gap + 2 * blur)

        return Grid(widen_axis(self.grid.rows), widen_axis(self.grid.cols))


def _candidate(family: Family, row: int, col: int, grid_score: float) -> Candidate:
    rows, cols = family.rows, family.cols
    grid = Grid(rows.axis(row), cols.axis(col))
    blur = max(rows.ruling.blur, cols.ruling.blur)
    return Candidate(grid_score, grid, blur, (int(rows.clipped[row]), int(cols.clipped[col])))


def _distinct(found: list[Candidate]) -> list[Candidate]:
    """The best first, without any whose lines are nearly those of a better one."""
    kept: list[Candidate] = []
    for candidate in sorted(found, key=lambda candidate: -candidate.score):
        if not any(candidate.grid.is_like(other.grid, _SAME_GRID) for other in kept):
            kept.append(candidate)
    return kept


def _best_of(families: list[Family]) -> list[Candidate]:
    """The best of all, and then the best of each family, so that a second board elsewhere is among them."""
    if not families:
        return []
    scores = [score("lines", family.features) for family in families]
    lowest = np.sort(np.concatenate([values.ravel() for values in scores]))[-_GRIDS_LOOKED_AT:][0]
    found = [
        _candidate(family, row, col, float(values[row, col]))
        for family, values in zip(families, scores)
        for row, col in np.argwhere((values >= lowest) | (values == max(values.max(), 0))).tolist()
    ]
    return _distinct(found)


def _closer_frames(pixels: np.ndarray, found: list[Candidate], known: list[Frame]) -> list[Frame]:
    """A preview or a button beside a board spoils its frame. A rough grid leaves those out, and can be trimmed."""
    whole = Frame(0, pixels.shape[0], 0, pixels.shape[1])
    closer = list[Frame]()
    for candidate in found[:_GRIDS_TRIMMED]:
        rough = candidate.frame.within(whole)
        if not rough.is_large:
            continue
        frame = without_border(pixels, rough)
        if frame.is_large and all(frame.distance(other) > _SAME_FRAME for other in known + closer):
            closer.append(frame)
    return closer


def proposed_families(search: GridSearch, pixels: np.ndarray) -> list[Family]:
    """The grids within every frame of uint8 pixels [H, W, 3] in which the board may lie."""
    frames = likely_frames(pixels)
    families = list(search.families(frames))
    found = _best_of(families)
    is_in_doubt = found and _FAINTEST_BOARD < found[0].score < _CLEAR_SCORE
    if is_in_doubt and (closer := _closer_frames(pixels, found, frames)):
        search.forget_rulings()
        families += search.families(closer)
    return families


def _with_background_clipped(pixels: np.ndarray, candidate: Candidate) -> Candidate:
    """If the last row or column ends in a strip of background, its pieces lack those pixels too."""
    frame = candidate.frame.within(Frame(0, pixels.shape[0], 0, pixels.shape[1]))
    if not frame.is_large:
        return candidate
    clipped = list(candidate.clipped)
    grid = candidate.grid
    for index, (side, axis, along) in enumerate((("bottom", grid.rows, grid.cols), ("right", grid.cols, grid.rows))):
        if along.count >= _FEWEST_ALONG_A_CLIP and axis.count > 1:
            strip = background_strip(pixels, frame, side)
            if max(candidate.blur, _SAME_FRAME) < strip < (1 - LEAST_SHOWN) * axis.size - clipped[index]:
                clipped[index] += strip
    return candidate._replace(clipped=(clipped[0], clipped[1]))


def _within_rims(pixels: np.ndarray, candidate: Candidate) -> Candidate:
    """What was taken for blur, or for a clipped end, may have been a part of the rims."""
    grid = without_rims(pixels, candidate.grid)
    if grid == candidate.grid:
        return candidate
    rows_lacking = max(round(grid.rows.end) - candidate.frame.bottom, 0)
    cols_lacking = max(round(grid.cols.end) - candidate.frame.right, 0)
    return Candidate(candidate.score, grid, min(candidate.blur, 1), (rows_lacking, cols_lacking))


def _plain_axis(length: int, known: Known) -> Axis:
    size = known.size or length // (known.count or 1)
    if not 1 <= size <= length:
        wanted = f"pieces of {known.size} px" if known.size else f"{known.count} pieces"
        raise InputError(f"{wanted} do not fit in a side of {length} px")
    return Axis(0.0, float(size), known.count or length // size)


def likely_grids(
    image: Tensor, piece_size: Shape | None = None, shape: Shape | None = None, region: Frame | None = None
) -> list[Candidate]:
    """For a uint8 image [3, H, W], the best first. Given the pieces' size or the shape, there is always one."""
    pixels = to_numpy(image).transpose(1, 2, 0)
    if region:
        pixels = pixels[region.top : region.bottom, region.left : region.right]
    whole = Frame(0, pixels.shape[0], 0, pixels.shape[1])
    rows, cols = map(Known, piece_size or (None, None), shape or (None, None))
    search = GridSearch(pixels, rows, cols)
    inside = without_border(pixels, whole)
    found = _best_of(list(search.families(list(dict.fromkeys([whole, inside])))))
    is_clear = found and found[0].score > _CLEAR_SCORE and found[0].frame.overlap(inside) > _NEARLY_ALL * inside.area
    if not is_clear and not region:
        found = _best_of(proposed_families(search, pixels))
    found[:_GRIDS_TRIMMED] = [_with_background_clipped(pixels, candidate) for candidate in found[:_GRIDS_TRIMMED]]
    if not piece_size:
        found[:MOST_GRIDS_SOLVED] = [_within_rims(pixels, candidate) for candidate in found[:MOST_GRIDS_SOLVED]]
        found = _distinct(found)
    if piece_size or shape:
        # It needs no lines, so it is as likely as the picture not being scrambled.
        plain = Grid(_plain_axis(whole.bottom, rows), _plain_axis(whole.right, cols))
        found = [
            candidate for candidate in found if candidate.score > 0 or not candidate.grid.is_like(plain, _SAME_GRID)
        ]
        if not any(candidate.grid.is_like(plain, _SAME_GRID) for candidate in found):
            found = sorted([*found, Candidate(0, plain, 0)], key=lambda candidate: -candidate.score)
    found = [candidate._replace(enlargement=search.enlargement) for candidate in found]
    if region:
        return [candidate._replace(grid=candidate.grid.moved(region.top, region.left)) for candidate in found]
    return found
