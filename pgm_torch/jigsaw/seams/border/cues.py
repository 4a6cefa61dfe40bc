"""What says that a line of a ring is the picture's border. Each cue has one value for each line."""

from math import ceil

import numpy as np

from pgm_torch.jigsaw.puzzle import likeness
from pgm_torch.jigsaw.seams.border.ring import Ring

Cues = dict[str, np.ndarray]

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


def _jump(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[rows, cols], between colours [3, rows, points, cols]."""
    return np.log(_NOISE + abs(first - second).sum(0)).mean(1)


def _excess(ring: Ring, start: int, thickness: int, distance: int) -> np.ndarray:
    """The jump between the bands on either side, less that between bands as far apart within a piece."""
    before, after = ring.bands(start, thickness)
    deeper_before, deeper_after = ring.bands(3 * start + thickness + distance, thickness)
    return ring.mean(_jump(before, after) - (_jump(before, deeper_before) + _jump(after, deeper_after)) / 2)


def _of_jumps(ring: Ring, distance: int) -> Cues:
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


def _of_likeness(ring: Ring, distance: int) -> Cues:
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


def _variety(ring: Ring, depth: int) -> np.ndarray:
    """[2, cols]: the log of how much the colour changes along each side of each line."""
    changes = [abs(band - np.roll(band, 1, 2)).mean((0, 2)) for band in ring.bands(depth)]
    return np.log(_NOISE_BETWEEN_PIXELS + np.array([ring.mean(change) for change in changes]))


def _of_plainness(ring: Ring) -> Cues:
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


def _of_subject(ring: Ring) -> Cues:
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


def _of_blanks(ring: Ring) -> Cues:
    """A slider's blank belongs at the bottom right. It is a hole, or one flat piece among several."""
    flat_share = ring.is_flat.sum(0) / max(ring.is_flat.sum(), 1)
    holes = ring.is_hole.sum(0)
    return {
        "hole before the line": np.roll(holes, 1),
        "hole after the line": holes,
        "flat pieces before the line": np.roll(flat_share, 1),
    }


def cues(ring: Ring, distance: int) -> Cues:
    """For pieces between which `distance` pixels are missing."""
    return (
        {"the solver's choice": np.arange(ring.cols) == 0}
        | _of_jumps(ring, distance)
        | _of_likeness(ring, distance)
        | _of_plainness(ring)
        | _of_subject(ring)
        | _of_blanks(ring)
    )
