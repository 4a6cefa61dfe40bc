"""Describing grids by what their lines look like, before any is solved."""

from math import log, log1p, sqrt
from statistics import fmean
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.restoring.grid.profiles import Lines, Profile
from pgm_torch.jigsaw.restoring.grid.rulings import PRICE_OF_A_LINE, Extents, Ruling
from pgm_torch.jigsaw.weights import Features
from pgm_torch.kernels.cpu.jigsaw.lines import STRONGEST_SEGMENT, Choices, Summary, measure_segments, summarize_segments

# Pieces are square if their sides differ by less than a pixel and this share.
_SQUARE = 0.01
# In pixels: pitches that differ by less are one.
_SAME_PITCH = 0.3
# One or two lines of any picture cut it into so many pieces.
_VERY_FEW = 4
# In pixels. Tiles that are plotted one by one lie this far apart, and those of a game seldom do.
_WIDE_GUTTER = 16
# It takes so many pieces in a row to show that every second one is alike.
_FEWEST_IN_A_PATTERN = 8
# In pixels: a blurred line shows in a jump over this distance.
_SPAN_OF_A_BLUR = 3
# A grid that is too coarse mostly has two or three true pieces along each of its own.
_FINER_BY = (2, 3)
# One seam that is stronger than this says nothing more for a grid.
_STRONG_SEAM = 0.5


class _Seen(NamedTuple):
    """What one axis's lines show: [rows, cols], or what broadcasts to that. `Summary` explains the first five."""

    strength: np.ndarray
    weakest_seam: np.ndarray
    weakest_side: np.ndarray
    weakest_outer_band: np.ndarray
    band_beyond: np.ndarray
    evidence: np.ndarray
    stray_line: np.ndarray
    finer_seams: np.ndarray
    kinship: np.ndarray

    @property
    def transposed(self) -> "_Seen":
        return _Seen(*(values.T for values in self))


def _stray_lines(cols: Extents) -> np.ndarray:
    """[cols]: the strongest line within a piece, which a grid that is too coarse has."""
    ruling = cols.ruling
    profile = ruling.profile
    assert profile
    positions = profile.frame.left + np.arange(len(profile.strengths))
    within_piece = (positions - ruling.origin) % ruling.pitch
    clear = profile.span + ruling.blur
    is_clear = (within_piece > clear) & (within_piece < ruling.pitch - ruling.gap - clear)
    starts = ruling.at(cols.first)[:, None]
    is_on_board = (positions > starts) & (positions < starts + (cols.cropped + cols.lengths)[:, None] - clear)
    return np.where(is_on_board & is_clear, profile.strengths, 0).max(1).clip(max=STRONGEST_SEGMENT)


def _finer_seams(lines: Lines, ruling: Ruling) -> float:
    """The mean strength of the lines that would halve the pieces, or divide them in three.

    Those may be blurred even if the ruling's own lines, which fall on whole pixels, are sharp.
    """
    assert ruling.profile
    frame = ruling.profile.frame
    span = max(span for span in lines.spans if span <= _SPAN_OF_A_BLUR)
    strengths = Profile(lines, frame, span, ruling.gap).strengths
    means = []
    for parts in _FINER_BY:
        if ruling.pitch > parts * (ruling.gap + 2 * span):
            numbers = np.arange(max(ruling.last, 1))[:, None] + np.arange(1, parts) / parts
            positions = (ruling.at(numbers) - frame.left).round().astype(int)
            means.append(strengths.take(positions, mode="clip").mean())
    return float(np.clip(max(means, default=0), 0, 1))


def _kinship(lines: Lines, ruling: Ruling) -> float:
    """How much more alike nearby pieces are than strangers. Shuffled pieces are not.

    Enlarged pixels are like their neighbours, and the squares of a chessboard are like the next but one.
    """
    assert ruling.profile
    frame = ruling.profile.frame
    jump = lines.jump_at_distance(frame, round(ruling.pitch))
    if frame.right - frame.left >= _FEWEST_IN_A_PATTERN * ruling.pitch:
        jump = min(jump, lines.jump_at_distance(frame, round(2 * ruling.pitch)))
    closer_by = lines.jump_between_strangers(frame) - jump
    return float(np.clip(closer_by / ruling.profile.unit, 0, 1))


def _divides_exactly(cols: Extents, width: int) -> np.ndarray:
    """bool [cols]: whether pieces of whole pixels share the picture's width with nothing left, as a program cuts it."""
    ruling = cols.ruling
    if ruling.gap or not float(ruling.pitch).is_integer():
        return np.zeros(len(cols.first), bool)
    return (ruling.at(cols.first) == 0) & (ruling.at(cols.last) == width)


class AxisChoices:
    """The choices for the columns, with what holds of them whatever the rows are. Transposed, it serves for rows."""

    def __init__(self, lines: Lines, extents: Extents) -> None:
        ruling = extents.ruling
        self.lines = lines
        self.extents = extents
        self.choices = Choices(float(ruling.origin), float(ruling.pitch), int(ruling.gap), extents.first, extents.last)
        self.line_count = int(extents.last.max() - extents.first.min()) + 1
        self.counts = extents.counts
        self.size = ruling.pitch - ruling.gap
        self.sides_on_a_frame = extents.on_a_frame.sum(0)
        self.fills_the_picture = extents.on_the_edge[0] & extents.on_the_edge[1]
        self.divides_exactly = _divides_exactly(extents, lines.width)
        self.share_lacking = extents.lacking / self.size
        self.has_seams = ruling.profile is not None
        if self.has_seams:
            self.stray_lines = _stray_lines(extents)
            self.finer_seams = _finer_seams(lines, ruling)
            self.kinship = _kinship(lines, ruling)
            self.has_no_right_side = extents.on_the_edge[1] | (extents.clipped > 0)


def _look(cols: AxisChoices, rows: AxisChoices) -> _Seen:
    """At the vertical lines."""
    ruling = cols.extents.ruling
    assert ruling.profile
    jumps = cols.lines.running_jumps(ruling.profile.span)
    segments = np.empty((rows.line_count + 1, cols.line_count))
    clear = int(ruling.profile.span + ruling.blur)
    measure_segments(jumps, rows.choices, cols.choices, clear, ruling.profile.unit, segments)
    summary = Summary(*np.empty((len(Summary._fields), len(rows.counts), len(cols.counts))))
    summarize_segments(segments, rows.choices, cols.choices, summary)
    # A side that the picture does not show cannot speak against the grid.
    left = np.where(cols.extents.on_the_edge[0], 1, summary.left_side)
    right = np.where(cols.has_no_right_side, 1, summary.right_side)
    return _Seen(
        strength=summary.strength,
        weakest_seam=summary.weakest_seam,
        weakest_side=np.minimum(left, right),
        weakest_outer_band=summary.weakest_outer_band,
        band_beyond=summary.band_beyond,
        evidence=np.log1p(np.maximum((summary.strength - PRICE_OF_A_LINE) * (cols.counts - 1), 0)),
        stray_line=cols.stray_lines[None],
        finer_seams=np.array(cols.finer_seams),
        kinship=np.array(cols.kinship),
    )


def _of_lines(rows: AxisChoices, cols: AxisChoices) -> Features:
    looks = []
    if cols.has_seams:
        looks.append(_look(cols, rows))
    if rows.has_seams:
        looks.append(_look(rows, cols).transposed)
    # Strips have seams on one axis only, and then these two are the same.
    one = looks[0]
    other = looks[-1]
    weaker_evidence = np.minimum(one.evidence, other.evidence)
    return {
        "evidence": sum(look.evidence for look in looks),
        "evidence on the weaker axis": weaker_evidence,
        "evidence for strips": one.evidence if len(looks) == 1 else 0,
        "an axis without seams": weaker_evidence == 0,
        "strength of the seams": (one.strength + other.strength) / 2,
        "weakest seam": np.minimum(np.minimum(one.weakest_seam, other.weakest_seam), _STRONG_SEAM),
        "weakest side": np.minimum(one.weakest_side, other.weakest_side),
        "outer bands": (one.weakest_outer_band + other.weakest_outer_band) / 2,
        "bands beyond": (one.band_beyond + other.band_beyond) / 2,
        "stray line": np.maximum(one.stray_line, other.stray_line),
        "seams of a finer grid": (one.finer_seams + other.finer_seams) / 2,
        "kinship of neighbours": np.maximum(one.kinship, other.kinship),
        "kinship, by the evidence": sum(look.kinship * look.evidence for look in looks),
    }


def _of_shape(rows: AxisChoices, cols: AxisChoices) -> Features:
    rulings = [axis.extents.ruling for axis in (rows, cols) if axis.has_seams]
    are_strips = len(rulings) == 1
    narrower_gap = min(ruling.gap for ruling in rulings)
    wider_gap = max(ruling.gap for ruling in rulings)
    pieces = rows.counts[:, None] * cols.counts
    sides_on_a_frame = rows.sides_on_a_frame[:, None] + cols.sides_on_a_frame
    share_lacking = rows.share_lacking[:, None] + cols.share_lacking
    return {
        "constant": 1,
        "sides on a frame": sides_on_a_frame / 4,
        "all sides on a frame": sides_on_a_frame == 4,
        "fills the picture": rows.fills_the_picture[:, None] & cols.fills_the_picture,
        "divides the picture exactly": rows.divides_exactly[:, None] & cols.divides_exactly,
        "is clipped": share_lacking > 0,
        "share clipped": share_lacking,
        "very few pieces": pieces <= _VERY_FEW,
        "strips": are_strips,
        "smallness of pieces": 1 / sqrt(rows.size * cols.size),
        "square pieces": abs(rows.size - cols.size) < 1 + _SQUARE * rows.size,
        "one pitch": not are_strips and abs(rulings[0].pitch - rulings[1].pitch) < _SAME_PITCH,
        "elongation of pieces": 0 if are_strips else abs(log(rows.size / cols.size)),
        "as many rows as columns": rows.counts[:, None] == cols.counts,
        "whole pixels": fmean([ruling.pitch.is_integer() for ruling in rulings]),
        "log blur": fmean([log1p(ruling.blur) for ruling in rulings]),
        "gutters": narrower_gap > 0,
        "gutters on one axis": narrower_gap == 0 and wider_gap > 0,
        "wide gutters": not are_strips and narrower_gap >= _WIDE_GUTTER,
    }


def describe(rows: AxisChoices, cols: AxisChoices) -> Features:
    """For the grid of each choice of rows with each choice of columns: [rows, cols], or what broadcasts to that."""
    return {**_of_lines(rows, cols), **_of_shape(rows, cols)}
