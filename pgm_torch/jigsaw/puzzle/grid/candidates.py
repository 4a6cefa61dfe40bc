"""The grids that may have cut a picture. Only solving can tell which one did."""

from dataclasses import replace
from itertools import product
from math import prod, sqrt
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_PIECES
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle.grid.frames import Frame, likely_frames, without_border
from pgm_torch.jigsaw.puzzle.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.puzzle.grid.lattices import Known, Lattice, likely_lattices
from pgm_torch.jigsaw.puzzle.grid.profiles import Profile, some_of
from pgm_torch.jigsaw.puzzle.problem import Shape


class Candidate(NamedTuple):
    score: float
    grid: Grid
    blur: int
    """Pixels to leave out of the matching, on each side of a piece."""

    @property
    def clear_grid(self) -> Grid:
        """Resizing smears gutters into the pieces, so there the gaps take in the blur."""

        def widened(axis: Axis) -> Axis:
            blur = min(self.blur, axis.size // 8) if axis.gap and not axis.is_whole else 0
            return replace(axis, origin=round(axis.origin + blur, 2), gap=axis.gap + 2 * blur)

        return Grid(widened(self.grid.rows), widened(self.grid.cols))


def _choices(pixels: np.ndarray, start: int, known: Known) -> list[Lattice]:
    """For the vertical lines of a frame's pixels, which begin at `start`. Strips have none on one axis."""
    length = pixels.shape[1]
    lattices = likely_lattices(Profile(pixels), known)
    if known.count in (None, 1) and (known.size is None or length // 2 < known.size <= length):
        lattices.append(Lattice(0, Axis(0.0, float(known.size or length), 1), 0))
    return [each._replace(axis=replace(each.axis, origin=each.axis.origin + int(start))) for each in lattices]


def _in_frame(pixels: np.ndarray, frame: Frame, known: list[Known], fewest: int) -> list[Candidate]:
    board = pixels[frame.top : frame.bottom, frame.left : frame.right]
    has_border = sum(a != b for a, b in zip(frame, without_border(pixels, frame))) >= 3
    weight, found = (frame.area / prod(pixels.shape[:2])) ** 0.25, []
    weight *= 0.7 if has_border else 1.05 if frame.area == prod(pixels.shape[:2]) else 1
    for rows, cols in product(
        _choices(board.swapaxes(0, 1), frame.top, known[0]), _choices(board, frame.left, known[1])
    ):
        if fewest <= rows.axis.count * cols.axis.count <= MAX_PIECES:
            # Roots, so that a frame which fits both axes beats one that fits many lines of one. Whole pixels are usual.
            score = weight * (sum(sqrt(each.score) * (1.1 if each.axis.is_whole else 1) for each in (rows, cols)))
            found.append(Candidate(score, _uncropped(Grid(rows.axis, cols.axis), pixels), max(rows.blur, cols.blur)))
    return found


def _uncropped(grid: Grid, pixels: np.ndarray) -> Grid:
    """Strips that fill the picture one way have no border, so they fill it the other way too."""
    height, width = pixels.shape[:2]
    if grid.rows.count == 1 and grid.cols.origin < 1 and grid.cols.pitch * (grid.cols.count + 1) > width:
        return Grid(Axis(0.0, float(height), 1), grid.cols)
    if grid.cols.count == 1 and grid.rows.origin < 1 and grid.rows.pitch * (grid.rows.count + 1) > height:
        return Grid(grid.rows, Axis(0.0, float(width), 1))
    return grid


def _without_panel(axis: Axis, other: Axis, pixels: np.ndarray) -> Axis:
    """Less the outer columns that are mostly of one colour, which the rest lack: a window's panel, beside the board."""
    tops = other.starts(len(pixels))
    rows = tops[0] + some_of(tops[-1] + other.size - tops[0], 64)
    columns = axis.starts(pixels.shape[1])[:, None] + some_of(axis.size, 12)
    colours = pixels[rows[:, None, None], columns].swapaxes(0, 1).reshape(axis.count, -1, 3).astype(np.int16)
    first, stop = 0, axis.count
    for is_first in (True, False):
        while stop - first > 2:
            outer = first if is_first else stop - 1
            shares = (abs(colours - np.median(colours[outer], 0)).max(2) < 7).mean(1)
            if shares[outer] < max(0.33, 4 * np.median(shares)):
                break
            first, stop = first + is_first, stop - (not is_first)
    return replace(axis, origin=axis.origin + first * axis.pitch, count=stop - first)


def _with_tighter(candidate: Candidate, pixels: np.ndarray) -> list[Candidate]:
    rows, cols = candidate.grid.rows, candidate.grid.cols
    if min(candidate.grid.shape) == 1 or max(rows.origin, cols.origin) < 1:
        return [candidate]
    tighter = Grid(_without_panel(rows, cols, pixels.swapaxes(0, 1)), _without_panel(cols, rows, pixels))
    return [candidate._replace(grid=tighter), candidate]


def _plain_axis(start: int, stop: int, known: Known) -> Axis:
    size = known.size or (stop - start) // (known.count or 1)
    if not 1 <= size <= stop - start:
        wanted = f"pieces of {known.size} px" if known.size else f"{known.count} pieces"
        raise InputError(f"{wanted} do not fit in a side of {stop - start} px")
    return Axis(float(start), float(size), (stop - start) // size if known.size else known.count or 1)


def likely_grids(
    image: Tensor, piece_size: Shape | None = None, shape: Shape | None = None, region: Frame | None = None
) -> list[Candidate]:
    """For a uint8 image [3, H, W], the best first. Given the pieces' size or the shape, there is always one."""
    pixels = to_numpy(image).transpose(1, 2, 0)
    frames = [region, without_border(pixels, region)] if region else likely_frames(pixels)
    known = [Known(size, count) for size, count in zip(piece_size or (None, None), shape or (None, None))]
    found = []
    for frame in dict.fromkeys(frames):
        # Some small part of any photograph has a line down its middle.
        is_small = 4 * frame.area < frames[0].area and not (piece_size or shape)
        found += _in_frame(pixels, frame, known, 4 if is_small else 2)
    if piece_size or shape:
        top, bottom, left, right = frames[0]
        found.append(Candidate(0, Grid(_plain_axis(top, bottom, known[0]), _plain_axis(left, right, known[1])), 0))
    found.sort(key=lambda candidate: -candidate.score)
    kept: list[Candidate] = []
    for each in [grid for candidate in found[:3] for grid in _with_tighter(candidate, pixels)] + found[3:]:
        if not any(each.grid.rows.is_like(k.grid.rows, 1.5) and each.grid.cols.is_like(k.grid.cols, 1.5) for k in kept):
            kept.append(each)
    return kept
