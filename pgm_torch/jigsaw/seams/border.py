"""Finding the picture's true border on a board that may have come out *rolled*, with that border through its middle.

A scan's frame, or the plain background round a subject, makes the outer edges look like a perfect seam. So the board is
closed into a ring, the line before each column is described by several cues, and the fitted weights choose where to
cut. The rows are then treated in the same way.
"""

from functools import cached_property
from math import ceil

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import turn_pieces
from pgm_torch.jigsaw.seams.smoothness import likeness, some_of
from pgm_torch.jigsaw.weights import chances, score

_POINTS_ON_A_LINE = 512
_FEWEST_POINTS_ON_A_PIECE = 8
# What looks at whole pieces uses one in so many of those points.
_SPARSE = 3
# In levels of 255: the most that a flat piece varies within its rim, which is this share of its width.
_FLAT = 2.5
_RIM_SHARE = 1 / 6
_Cues = dict[str, np.ndarray]

# In pixels: how far from a line each of the deeper bands starts, and how thick it is.
_DEEP_BANDS = ((3, 2), (6, 4), (12, 8), (24, 12))
# Outlines are the changes over so many pixels, or this share of a side, along a band of this thickness.
_OUTLINE_STEP = 24
_LONGEST_OUTLINE_STEP = 1 / 3
_OUTLINE_BAND = 3
# In levels of 255: differences that mean nothing in a jump, and between neighbouring pixels.
_NOISE = 8
_NOISE_BETWEEN_PIXELS = 0.5
# A column of pixels is in the subject, and in its body, if it has these shares of the detail of the busiest one.
_IN_THE_SUBJECT = 0.1
_IN_THE_BODY = 0.5
# In pixels: a subject's side that fades over less than this is as good as flush.
_FLUSH = 8
# A picture stays the same if at most this share of it, and only blank margin, goes from one side to the other.
_MOST_MARGIN_MOVED = 0.03


def _mean_depth(pixels: np.ndarray) -> np.ndarray:
    """Over the last axis. For a short axis, this is far quicker than `mean`."""
    return np.einsum("...k->...", pixels) / pixels.shape[-1]


class _Ring:
    """A board whose last column meets its first. Line k lies before column k."""

    def __init__(self, pieces: Tensor, is_hole: np.ndarray) -> None:
        """From the pieces [rows, cols, 3, h, w] in their places."""
        points = some_of(pieces.shape[3], max(_POINTS_ON_A_LINE // len(pieces), _FEWEST_POINTS_ON_A_PIECE))
        sampled = pieces[:, :, :, torch.from_numpy(points).to(pieces.device)]
        levels = sampled if sampled.dtype == torch.uint8 else 255 * sampled
        self._pixels = to_numpy(levels.permute(2, 0, 3, 1, 4)).astype(np.float32, order="C")
        """[3, rows, points, cols, w]."""
        self._bands: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        self.points = len(points)
        self.points_per_pixel = len(points) / pieces.shape[3]
        self.cols = pieces.shape[1]
        self.width = pieces.shape[4]
        self.is_hole = is_hole
        self._is_seam = ~is_hole & ~np.roll(is_hole, 1, 1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """[cols]: along each line, of values [rows, cols], without the hole."""
        return (values * self._is_seam).sum(0) / self._is_seam.sum(0).clip(1)

    def bands(self, start: int, thickness: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The mean colours [3, rows, points, cols] before and after each line, from the depth `start` on."""
        if (start, thickness) not in self._bands:
            depths = slice(min(start, self.width - 1), start + thickness)
            from_far_side = _mean_depth(self._pixels[..., ::-1][..., depths])
            after = _mean_depth(self._pixels[..., depths])
            self._bands[start, thickness] = np.roll(from_far_side, 1, 3), after
        return self._bands[start, thickness]

    def changes_down(self) -> np.ndarray:
        """[cols * w]: how much the colour changes down each column of pixels."""
        points = np.arange(0, self.points, _SPARSE)
        return abs(self._pixels[:, :, points] - self._pixels[:, :, points - 1]).mean((0, 1, 2)).ravel()

    def changes_across(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """[cols]: how much the colour changes from pixel to pixel, within `depth` before and after each line."""
        sparse = self._pixels[:, :, ::_SPARSE]
        changes = []
        for pixels in (sparse[..., -depth - 1 :], sparse[..., : depth + 1]):
            changes.append(abs(np.diff(pixels)).mean((0, 1, 2)).sum(1) / depth)
        return np.roll(changes[0], 1), changes[1]

    @cached_property
    def is_flat(self) -> np.ndarray:
        """bool [rows, cols]: the pieces that have one colour."""
        rim = int(_RIM_SHARE * self.width)
        middles = self._pixels[:, :, ::_SPARSE, :, rim : self.width - rim]
        return (middles.std((2, 4)).max(0) < _FLAT) & ~self.is_hole


def _rings(pieces: Tensor, placement: np.ndarray) -> tuple[_Ring, _Ring]:
    """Of the rows and of the columns of a `placement` of variants of the pieces [P, 3, H, W]."""
    variants = torch.from_numpy(placement.clip(0).ravel()).long().to(pieces.device)
    placed = turn_pieces(pieces[variants % len(pieces)], variants // len(pieces)).unflatten(0, placement.shape)
    return _Ring(placed.permute(1, 0, 2, 4, 3), placement.T < 0), _Ring(placed, placement < 0)


def _jump(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[rows, cols], between colours [3, rows, points, cols]."""
    return np.log(_NOISE + abs(first - second).sum(0)).mean(1)


def _excess(ring: _Ring, start: int, thickness: int, distance: int) -> np.ndarray:
    """The jump between the bands on either side, less that between bands as far apart within a piece."""
    before, after = ring.bands(start, thickness)
    deeper_before, deeper_after = ring.bands(3 * start + thickness + distance, thickness)
    return ring.mean(_jump(before, after) - (_jump(before, deeper_before) + _jump(after, deeper_after)) / 2)


def _of_jumps(ring: _Ring, distance: int) -> _Cues:
    """A frame hides the jump at the line itself, but not the jump between what lies deeper."""
    excess = _excess(ring, 0, 1, distance)
    bands = [(start, thickness) for start, thickness in _DEEP_BANDS if 3 * start + 2 * thickness <= ring.width]
    deep = [_excess(ring, start, thickness, 0) for start, thickness in bands]
    before, after = ring.bands(0)
    jump = _jump(before, after)
    continuity = _jump(before, np.roll(after, ring.points // 3, 2)) - jump
    return {
        "jump": ring.mean(jump),
        "excess jump": excess,
        "largest excess at any depth": np.max([excess, *deep], 0),
        "detail that continues": ring.mean(continuity),
        "most detail that continues in one seam": (continuity * ~ring.is_hole).max(0),
    }


def _of_likeness(ring: _Ring, distance: int) -> _Cues:
    """A landscape's two sides may have the same colours, but not the same twigs and hills."""
    step = ceil((distance + 1) * ring.points_per_pixel)
    before, after = ring.bands(0)
    deeper_before, deeper_after = ring.bands(distance + 1)
    across = likeness(before, after, 2, step)
    inside = np.minimum(likeness(before, deeper_before, 2, step), likeness(after, deeper_after, 2, step))
    outline_step = ceil(min((distance + _OUTLINE_STEP) * ring.points_per_pixel, _LONGEST_OUTLINE_STEP * ring.points))
    return {
        "likeness": ring.mean(across),
        "most likeness in one seam": (across * ~ring.is_hole).max(0),
        "likeness lost at the line": ring.mean(inside - across),
        "likeness of outlines": ring.mean(likeness(*ring.bands(0, _OUTLINE_BAND), 2, outline_step)),
    }


def _variety(ring: _Ring, depth: int) -> np.ndarray:
    """[2, cols]: the log of how much the colour changes along each side of each line."""
    changes = [abs(band - np.roll(band, 1, 2)).mean((0, 2)) for band in ring.bands(depth)]
    return np.log(_NOISE_BETWEEN_PIXELS + np.array([ring.mean(change) for change in changes]))


def _of_plainness(ring: _Ring) -> _Cues:
    at_line = _variety(ring, 0)
    deeper = _variety(ring, ring.width // 3)
    across = np.minimum(*ring.changes_across(max(ring.width // 4, 1)))
    return {
        "plain line between details": (deeper.min(0) - at_line.max(0)).clip(0),
        "variety along the plainer side": at_line.min(0),
        "variety across the plainer side": np.log(_NOISE_BETWEEN_PIXELS + across),
    }


def _margins(detail: np.ndarray, lines: np.ndarray, least_share: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels before and after each line, up to the nearest column with that share of the most detail."""
    busy = np.flatnonzero(detail >= least_share * detail.max())
    following = np.searchsorted(busy, lines)
    before = (lines - 1 - busy[following - 1]) % len(detail)
    after = (busy[following % len(busy)] - lines) % len(detail)
    return before, after


def _of_subject(ring: _Ring) -> _Cues:
    """A subject tends to be in the middle, with even margins. Text leaves the wider one on its ragged side."""
    detail = ring.changes_down()
    lines = np.arange(0, len(detail), ring.width)
    directions = np.exp(2j * np.pi * np.arange(len(detail)) / len(detail))
    centre = detail @ directions / (detail.sum() + _NOISE)

    before, after = _margins(detail, lines, _IN_THE_SUBJECT)
    narrower = np.minimum(before, after)
    wider = np.maximum(before, after)

    body_before, body_after = _margins(detail, lines, _IN_THE_BODY)
    fading_before = body_before - before
    fading_after = body_after - after
    raggedness_before = (fading_before - fading_after) / (fading_before + fading_after + _FLUSH)
    flushness_of_wider = (raggedness_before * np.sign(after - before)).clip(0)
    return {
        "faces away from the detail": -(centre * directions[lines].conj()).real,
        "has margins": narrower > 0,
        "evenness of the margins": narrower / wider.clip(1),
        "wider margin on the flush side": np.where(narrower > 0, flushness_of_wider, 0),
    }


def _of_blanks(ring: _Ring) -> _Cues:
    """A slider's blank belongs at the bottom right. It is a hole, or one flat piece among several."""
    flat_share = ring.is_flat.sum(0) / max(ring.is_flat.sum(), 1)
    holes = ring.is_hole.sum(0)
    return {
        "hole before the line": np.roll(holes, 1),
        "hole after the line": holes,
        "flat pieces before the line": np.roll(flat_share, 1),
    }


def _cues(ring: _Ring, distance: int) -> _Cues:
    """For pieces between which `distance` pixels are missing."""
    return (
        {"the solver's choice": np.arange(ring.cols) == 0}
        | _of_jumps(ring, distance)
        | _of_likeness(ring, distance)
        | _of_plainness(ring)
        | _of_subject(ring)
        | _of_blanks(ring)
    )


def describe_lines(pieces: Tensor, placement: np.ndarray, distance: int) -> list[_Cues]:
    """The features of the line before each row, and of that before each column.

    `placement` holds variants of the pieces [P, 3, H, W], between which `distance` pixels are missing.
    """
    return [_cues(ring, distance) for ring in _rings(pieces, placement)]


def _lines_as_good_as(line: int, ring: _Ring) -> np.ndarray:
    """`line`, and those so near it in a blank margin that they give the same picture."""
    reach = int(_MOST_MARGIN_MOVED * ring.cols)
    is_blank = np.roll(ring.is_flat.all(0), -line)
    blanks_after = int(is_blank[:reach].cumprod().sum())
    blanks_before = int(is_blank[::-1][:reach].cumprod().sum())
    return np.arange(line - blanks_before, line + blanks_after + 1) % ring.cols


def cut_at_border(pieces: Tensor, placement: np.ndarray, distance: int = 0) -> tuple[np.ndarray, float]:
    """The cyclic shift of `placement` that has the picture's border outside, and the chance that it is the true one."""
    if (placement < 0).sum() > 1:  # The holes of a board that is too large for its pieces already show where it ends.
        return placement, 1.0
    chance = 1.0
    for axis, ring in enumerate(_rings(pieces, placement)):
        if ring.cols == 1:
            continue
        of_lines = chances(score("border", _cues(ring, distance)), may_all_be_wrong=False)
        best = int(of_lines.argmax())
        placement = np.roll(placement, -best, axis)
        chance *= min(float(of_lines[_lines_as_good_as(best, ring)].sum()), 1.0)
    return placement, chance
