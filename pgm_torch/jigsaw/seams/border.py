"""Finding the picture's true border on a board that may have come out *rolled*, with that border through its middle.

A scan's frame, or the plain background round a subject, makes the outer edges look like a perfect seam. So the board is
closed into a ring, the line before each column is described by several cues, and the fitted weights choose where to
cut. The rows are then treated in the same way.
"""

from math import ceil

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import chances, likeness, score, some_of, turn_pieces, unit_range

_POINTS_ON_A_LINE = 512
_FEWEST_POINTS_ON_A_PIECE = 8
# Cues that look at whole pieces use one in so many of those points.
_SPARSE = 3
# In pixels: how far from a line each of the deeper bands starts, and how thick it is.
_DEEP_BANDS = ((3, 2), (6, 4), (12, 8), (24, 12))
# In levels of 255: differences that mean nothing in a jump and along a line, and the most that a flat area varies.
_NOISE = 8
_NOISE_ALONG_A_LINE = 0.5
_FLAT = 2.5
# A column of pixels belongs to the subject if it has this share of the detail of the busiest one.
_LEAST_DETAIL = 0.1


def _jump(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[rows, cols], between colours [3, rows, points, cols]."""
    return np.log(_NOISE + abs(first - second).sum(0)).mean(1)


def _mean_depth(pixels: np.ndarray) -> np.ndarray:
    """Over the last axis. For a short axis, this is far quicker than `mean`."""
    return np.einsum("...k->...", pixels) / pixels.shape[-1]


class _Ring:
    """A board whose last column meets its first. Line k lies before column k."""

    def __init__(self, pieces: Tensor, is_hole: np.ndarray) -> None:
        """From the pieces [rows, cols, 3, h, w] in their places."""
        points = some_of(pieces.shape[3], max(_POINTS_ON_A_LINE // len(pieces), _FEWEST_POINTS_ON_A_PIECE))
        sampled = pieces[:, :, :, torch.from_numpy(points).to(pieces.device)]
        self.after = to_numpy(unit_range(sampled.permute(2, 0, 3, 1, 4).contiguous()) * 255)
        """[3, rows, points, cols, w]: the pixels after each line, by their depth."""
        self._bands: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        self.points_per_pixel = len(points) / pieces.shape[3]
        self.width = pieces.shape[4]
        self.is_hole = is_hole
        self._is_seam = ~is_hole & ~np.roll(is_hole, 1, 1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """[cols]: along each line, of values [rows, cols], without the hole."""
        return (values * self._is_seam).sum(0) / self._is_seam.sum(0).clip(1)

    def bands(self, start: int, thickness: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The mean colours before and after each line, from the depth `start` on."""
        if (start, thickness) not in self._bands:
            depths = slice(min(start, self.width - 1), start + thickness)
            from_far_side, after = (_mean_depth(pixels[..., depths]) for pixels in (self.after[..., ::-1], self.after))
            self._bands[start, thickness] = np.roll(from_far_side, 1, 3), after
        return self._bands[start, thickness]

    def excess(self, start: int, thickness: int, distance: int) -> np.ndarray:
        """[cols]: the jump between the bands on either side, less that between bands as far apart within a piece."""
        before, after = self.bands(start, thickness)
        deeper_before, deeper_after = self.bands(3 * start + thickness + distance, thickness)
        return self.mean(_jump(before, after) - (_jump(before, deeper_before) + _jump(after, deeper_after)) / 2)

    def variety(self, depth: int) -> np.ndarray:
        """[2, cols]: the log of how much the colour changes along each side of each line."""
        changes = [abs(band - np.roll(band, 1, 2)).mean((0, 2)) for band in self.bands(depth)]
        return np.log(_NOISE_ALONG_A_LINE + np.array([self.mean(change) for change in changes]))


def _of_jumps(ring: _Ring, distance: int) -> dict[str, np.ndarray]:
    """A frame hides the jump at the line itself, but not the jump between what lies deeper."""
    jump = ring.excess(0, 1, distance)
    bands = [(start, thickness) for start, thickness in _DEEP_BANDS if 3 * start + 2 * thickness <= ring.width]
    deep = [ring.excess(start, thickness, 0) for start, thickness in bands] or [jump]
    before, after = ring.bands(0)
    continuity = _jump(before, np.roll(after, after.shape[2] // 3, 2)) - _jump(before, after)
    return {
        "jump": jump,
        "largest jump at any depth": np.max([jump, *deep], 0),
        "mean jump between deeper bands": np.mean(deep, 0),
        "difference between the pieces' middles": ring.mean(_jump(*ring.bands(ring.width // 4, ring.width // 4 + 1))),
        "detail that continues": ring.mean(continuity),
        "most detail that continues in one seam": (continuity * ~ring.is_hole).max(0),
    }


def _of_fine_detail(ring: _Ring, distance: int) -> dict[str, np.ndarray]:
    """A landscape's two sides may have the same colours, but not the same twigs."""
    step = ceil((distance + 1) * ring.points_per_pixel)
    before, after = ring.bands(0)
    deeper_before, deeper_after = ring.bands(distance + 1)
    across = likeness(before, after, 2, step)
    inside = np.minimum(likeness(before, deeper_before, 2, step), likeness(after, deeper_after, 2, step))
    return {
        "likeness": ring.mean(across),
        "most likeness in one seam": (across * ~ring.is_hole).max(0),
        "likeness lost at the line": ring.mean(inside - across),
    }


def _of_plainness(ring: _Ring) -> dict[str, np.ndarray]:
    at_line = ring.variety(0)
    deeper = ring.variety(ring.width // 3)
    is_flat = [band.std(2).max(0) < _FLAT for band in ring.bands(0)]
    return {
        "plain line between details": (deeper.min(0) - at_line.max(0)).clip(0),
        "variety along the plainer side": at_line.min(0),
        "variety along the busier side": at_line.max(0),
        "blank on both sides": ring.mean(is_flat[0] & is_flat[1]),
    }


def _of_subject(ring: _Ring) -> dict[str, np.ndarray]:
    """A subject tends to be in the middle of its picture, with even margins."""
    points = np.arange(0, ring.after.shape[2], _SPARSE)
    detail = abs(ring.after[:, :, points] - ring.after[:, :, points - 1]).mean((0, 1, 2)).ravel()
    lines = np.arange(0, len(detail), ring.width)
    directions = np.exp(2j * np.pi * np.arange(len(detail)) / len(detail))
    centre = detail @ directions / (detail.sum() + _NOISE)
    busy = np.flatnonzero(detail >= _LEAST_DETAIL * detail.max())
    following = np.searchsorted(busy, lines)
    margin_before = (lines - 1 - busy[following - 1]) % len(detail)
    margin_after = (busy[following % len(busy)] - lines) % len(detail)
    narrower = np.minimum(margin_before, margin_after)
    wider = np.maximum(margin_before, margin_after)
    return {
        "faces away from the detail": -(centre * directions[lines].conj()).real,
        "evenness of the margins": narrower / wider.clip(1),
    }


def _of_blanks(ring: _Ring) -> dict[str, np.ndarray]:
    """A slider's blank belongs at the bottom right. It is a hole, or one flat piece among several."""
    rim = ring.width // 6
    is_flat = (ring.after[:, :, ::_SPARSE, :, rim : ring.width - rim].std((2, 4)).max(0) < _FLAT) & ~ring.is_hole
    flat_share = is_flat.sum(0) / max(is_flat.sum(), 1)
    holes = ring.is_hole.sum(0)
    return {
        "hole before the line": np.roll(holes, 1),
        "hole after the line": holes,
        "flat pieces before the line": np.roll(flat_share, 1),
        "flat pieces after the line": flat_share,
    }


def describe_lines(pieces: Tensor, placement: np.ndarray, distance: int) -> list[dict[str, np.ndarray]]:
    """The features of the line before each row, and of that before each column.

    `placement` holds variants of the pieces [P, 3, H, W], between which `distance` pixels are missing.
    """
    variants = torch.from_numpy(placement.clip(0).ravel()).long().to(pieces.device)
    placed = turn_pieces(pieces[variants % len(pieces)], variants // len(pieces)).unflatten(0, placement.shape)
    described = []
    for ring in (_Ring(placed.permute(1, 0, 2, 4, 3), placement.T < 0), _Ring(placed, placement < 0)):
        is_outside = np.arange(ring.is_hole.shape[1]) == 0
        of_solver = {
            "the solver's choice": is_outside,
            "its choice, by log pieces": is_outside * np.log(placement.size),
        }
        described.append(
            of_solver
            | _of_jumps(ring, distance)
            | _of_fine_detail(ring, distance)
            | _of_plainness(ring)
            | _of_subject(ring)
            | _of_blanks(ring)
        )
    return described


def cut_at_border(pieces: Tensor, placement: np.ndarray, distance: int = 0) -> tuple[np.ndarray, float]:
    """The cyclic shift of `placement` that has the picture's border outside, and the chance that it is the true one."""
    if (placement < 0).sum() > 1:  # The holes of a board that is too large for its pieces already show where it ends.
        return placement, 1.0
    chance = 1.0
    for axis, features in enumerate(describe_lines(pieces, placement, distance)):
        of_lines = chances(score("border", features), may_all_be_wrong=False)
        placement = np.roll(placement, -of_lines.argmax(), axis)
        chance *= float(of_lines.max())
    return placement, chance
