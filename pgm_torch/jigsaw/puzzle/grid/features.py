"""Describing grids by what their lines look like, before any is solved.

A *band* is one row of pieces, and a *segment* is the part of a vertical line within one band.
"""

from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.extents import Extents
from pgm_torch.jigsaw.puzzle.grid.profiles import Lines
from pgm_torch.jigsaw.puzzle.grid.rulings import PRICE_OF_A_LINE, Ruling
from pgm_torch.jigsaw.puzzle.weights import Features

_WEAKEST_SEGMENT = -0.3
_STRONGEST_SEGMENT = 1.3
# A band beyond the board counts if the picture holds so many pixels of it.
_THINNEST_BAND = 4
# Pieces are square if their sides differ by less than a pixel and this share.
_SQUARE = 0.01
_LEAST_MEAN_STRENGTH = 0.1
# In pixels. Tiles that are plotted one by one lie this far apart, and those of a game seldom do.
_WIDE_GUTTER = 16


class _Seen(NamedTuple):
    """What the vertical lines show, for each choice of rows and of columns: [rows, cols]."""

    strength: np.ndarray
    """The mean over the seams."""
    weakest_seam: np.ndarray
    weakest_side: np.ndarray
    weakest_outer_band: np.ndarray
    """The seams' strength in the first or last band, as a share of the mean. A panel beside the board has none."""
    band_beyond: np.ndarray
    """The same in the band before or after the board. If the seams go on there, so does the board."""
    evidence: np.ndarray
    stray_line: np.ndarray
    kinship: np.ndarray

    @property
    def transposed(self) -> "_Seen":
        return _Seen(*(values.T for values in self))


def _segment_strengths(
    lines: Lines, ruling: Ruling, numbers: np.ndarray, tops: np.ndarray, bottoms: np.ndarray
) -> np.ndarray:
    """[bands, lines]: how far the stronger edge of each separator stands out from the pieces beside it."""
    assert ruling.profile
    span = ruling.profile.span
    starts = np.floor(ruling.at(numbers) + 0.5).astype(int)
    ends = starts - ruling.gap
    clear = span + ruling.blur
    jumps = lines.jumps_at(span, tops, bottoms, np.array([[ends, starts], [ends - clear, starts + clear]]))
    at_edges, beside = jumps.max(1)
    excess = at_edges - beside
    return (excess / ruling.profile.unit).clip(_WEAKEST_SEGMENT, _STRONGEST_SEGMENT)


def _stray_lines(cols: Extents) -> np.ndarray:
    """[cols]: the strongest line within a piece, which a grid that is too coarse has."""
    ruling = cols.ruling
    assert ruling.profile
    positions = ruling.profile.frame.left + np.arange(len(ruling.profile.strengths))
    within_piece = (positions - ruling.origin) % ruling.pitch
    clear = ruling.profile.span + ruling.blur
    is_clear = (within_piece > clear) & (within_piece < ruling.pitch - ruling.gap - clear)
    starts = ruling.at(cols.first)[:, None]
    is_on_board = (positions > starts) & (positions < starts + (cols.cropped + cols.lengths)[:, None] - clear)
    return np.where(is_on_board & is_clear, ruling.profile.strengths, 0).max(1).clip(max=_STRONGEST_SEGMENT)


def _kinship(lines: Lines, ruling: Ruling) -> float:
    """How much more alike neighbouring pieces are than strangers. Enlarged pixels are, and shuffled pieces are not."""
    assert ruling.profile
    frame = ruling.profile.frame
    closer_by = lines.jump_between_strangers(frame) - lines.jump_at_distance(frame, round(ruling.pitch))
    return float(np.clip(closer_by / ruling.profile.unit, 0, 1))


class AxisChoices:
    """The choices for the columns, with what their lines show whatever the rows are. Transposed, it serves for rows."""

    def __init__(self, lines: Lines, extents: Extents) -> None:
        self.lines = lines
        self.extents = extents
        self.has_seams = extents.ruling.profile is not None
        if self.has_seams:
            self.stray_lines = _stray_lines(extents)
            self.kinship = _kinship(lines, extents.ruling)


def _look(across: AxisChoices, rows: Extents) -> _Seen:
    lines, cols = across.lines, across.extents
    bands = np.arange(rows.first.min() - 1, rows.last.max() + 1)
    numbers = np.arange(cols.first.min(), cols.last.max() + 1)
    tops = rows.ruling.at(bands).clip(0, lines.height)
    bottoms = (rows.ruling.at(bands + 1) - rows.ruling.gap).clip(0, lines.height)
    segments = _segment_strengths(lines, cols.ruling, numbers, tops, bottoms)
    segments[bottoms - tops < min(_THINNEST_BAND, rows.ruling.pitch / 2)] = 0

    is_in_board = (bands >= rows.first[:, None]) & (bands < rows.last[:, None])
    is_seam = (numbers > cols.first[:, None]) & (numbers < cols.last[:, None])
    by_line = is_in_board @ segments / rows.counts[:, None]
    by_band = segments @ is_seam.T / (cols.counts - 1)
    strength = by_line @ is_seam.T / (cols.counts - 1)
    shares = [by_band[band - bands[0]] for band in (rows.first, rows.last - 1, rows.first - 1, rows.last)]
    first, last, before, after = (np.array(shares) / strength.clip(_LEAST_MEAN_STRENGTH)).clip(0, 1)
    left = np.where(cols.on_the_edge[0], 1, by_line[:, cols.first - numbers[0]])
    right = np.where(cols.on_the_edge[1] | (cols.clipped > 0), 1, by_line[:, cols.last - numbers[0]])
    return _Seen(
        strength=strength,
        weakest_seam=np.where(is_seam, by_line[:, None], np.inf).min(2),
        weakest_side=np.minimum(left, right).clip(0, 1),
        weakest_outer_band=np.minimum(first, last),
        band_beyond=np.maximum(before, after),
        evidence=np.log1p(((strength - PRICE_OF_A_LINE) * (cols.counts - 1)).clip(0)),
        stray_line=np.full(strength.shape, across.stray_lines),
        kinship=np.full(strength.shape, across.kinship),
    )


def _of_lines(rows: AxisChoices, cols: AxisChoices) -> dict[str, np.ndarray]:
    looks = []
    if cols.has_seams:
        looks.append(_look(cols, rows.extents))
    if rows.has_seams:
        looks.append(_look(rows, cols.extents).transposed)
    seen = _Seen(*np.array(looks).swapaxes(0, 1))
    return {
        "evidence": seen.evidence.sum(0),
        "strength of the seams": seen.strength.mean(0),
        "strength on the weaker axis": seen.strength.min(0),
        "weakest seam": seen.weakest_seam.min(0).clip(max=0.5),
        "weakest side": seen.weakest_side.min(0),
        "weakest outer band": seen.weakest_outer_band.min(0),
        "outer bands": seen.weakest_outer_band.mean(0),
        "band beyond": seen.band_beyond.max(0),
        "bands beyond": seen.band_beyond.mean(0),
        "stray line": seen.stray_line.max(0),
        "kinship of neighbours": seen.kinship.max(0),
        "kinship, by the evidence": (seen.kinship * seen.evidence).sum(0),
    }


def _of_shape(rows: Extents, cols: Extents, area: int) -> dict[str, np.ndarray | float]:
    height = rows.ruling.pitch - rows.ruling.gap
    width = cols.ruling.pitch - cols.ruling.gap
    rulings = [extents.ruling for extents in (rows, cols) if extents.ruling.profile]
    are_strips = len(rulings) == 1
    pieces = np.outer(rows.counts, cols.counts)
    sides_on_a_frame = np.add.outer(rows.on_a_frame.sum(0), cols.on_a_frame.sum(0))
    return {
        "constant": 1,
        "sides on a frame": sides_on_a_frame / 4,
        "all sides on a frame": sides_on_a_frame == 4,
        "starts at the picture's corner": np.outer(rows.on_the_edge[0], cols.on_the_edge[0]),
        "fills the picture": np.outer(rows.on_the_edge.all(0), cols.on_the_edge.all(0)),
        "log share of the picture": np.log(np.outer(rows.lengths, cols.lengths) / area),
        "is clipped": np.logical_or.outer(rows.lacking, cols.lacking),
        "share clipped": np.add.outer(rows.lacking / height, cols.lacking / width),
        "log pieces": np.log(pieces),
        "two pieces": pieces == 2,
        "strips": are_strips,
        "smallness of pieces": 1 / np.sqrt(height * width),
        "square pieces": abs(height - width) < 1 + _SQUARE * height,
        "elongation of pieces": 0 if are_strips else abs(np.log(height / width)),
        "as many rows as columns": np.equal.outer(rows.counts, cols.counts),
        "whole pixels": float(np.mean([ruling.pitch.is_integer() for ruling in rulings])),
        "log blur": float(np.mean([np.log1p(ruling.blur) for ruling in rulings])),
        "gutters": min(ruling.gap for ruling in rulings) > 0,
        "wide gutters": not are_strips and min(ruling.gap for ruling in rulings) >= _WIDE_GUTTER,
        "separators differ": np.log1p(np.ptp([ruling.gap + 2 * ruling.blur for ruling in rulings])),
    }


def describe(rows: AxisChoices, cols: AxisChoices) -> Features:
    """For the grid of each choice of rows with each choice of columns: [rows, cols], or one number for all."""
    return {**_of_lines(rows, cols), **_of_shape(rows.extents, cols.extents, cols.lines.height * cols.lines.width)}
