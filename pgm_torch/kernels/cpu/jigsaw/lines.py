"""The inner loops of finding a picture's grid. They run thousands of times on a few dozen numbers each.

The terms are those of `jigsaw/puzzle/grid`: a *band* is one row of pieces, and a *segment* is the part of a vertical
line within one band.
"""

from typing import NamedTuple

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel, step

# A line is rounded to a whole pixel, so it must lie a little more than half a pixel before the end of its profile.
_LAST_MARGIN = 0.51
_WEAKEST_SEGMENT = -0.3
STRONGEST_SEGMENT = 1.3
# A band beyond the board counts if the picture holds so many pixels of it.
_THINNEST_BAND = 4
_LEAST_MEAN_STRENGTH = 0.1


class Choices(NamedTuple):
    """N boards on one axis. Line k is at `origin + k * pitch`, and a board runs from line `first` to line `last`."""

    origin: float
    pitch: float
    gap: int
    first: np.ndarray
    last: np.ndarray


class Jumps(NamedTuple):
    """The jumps across the vertical lines of a picture, at some of its rows."""

    totals: np.ndarray
    """[R + 1, W + 1]: their running sums down the picture."""
    rows: np.ndarray
    """[R]: which rows those are."""
    height: int


@kernel
def best_runs(
    gains: np.ndarray, starts: np.ndarray, pitches: np.ndarray, runs: np.ndarray, run_gains: np.ndarray
) -> None:
    """For each of N rulings, the consecutive lines whose `gains` [W + 1] have the largest sum, by Kadane's algorithm.

    Fills `runs` [N, 2] with the numbers of the first and the last line, and `run_gains` [N] with that sum.
    """
    for ruling in range(len(pitches)):
        run_gains[ruling] = -np.inf
        first = 0
        total = 0.0
        line_count = int((len(gains) - _LAST_MARGIN - starts[ruling]) // pitches[ruling]) + 1
        for number in range(line_count):
            if total < 0:
                first = number
                total = 0.0
            total += gains[int(starts[ruling] + number * pitches[ruling] + 0.5)]
            if total > run_gains[ruling]:
                run_gains[ruling] = total
                runs[ruling, 0] = first
                runs[ruling, 1] = number


@step
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@step
def _first_row_from(rows: np.ndarray, place: float) -> int:
    """A binary search of the sampled rows."""
    low = 0
    high = len(rows)
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < place:
            low = middle + 1
        else:
            high = middle
    return low


@step
def _mean_jump(totals: np.ndarray, first_row: int, stop_row: int, line: int) -> float:
    """A line beyond the picture counts as the nearest."""
    line = min(max(line, 0), totals.shape[1] - 1)
    return (totals[stop_row, line] - totals[first_row, line]) / (stop_row - first_row)


@kernel
def measure_segments(jumps: Jumps, rows: Choices, cols: Choices, clear: int, unit: float, segments: np.ndarray) -> None:
    """How far the stronger edge of each separator stands out from the pixels that lie `clear` of it, in `unit`s.

    Fills `segments` [bands, lines], which start one band before any board of `rows`, and at the first line of `cols`.
    """
    first_band = rows.first.min() - 1
    first_line = cols.first.min()
    for band in range(segments.shape[0]):
        top = _clip(rows.origin + rows.pitch * (first_band + band), 0, jumps.height)
        bottom = _clip(rows.origin + rows.pitch * (first_band + band + 1) - rows.gap, 0, jumps.height)
        is_seen = bottom - top >= min(_THINNEST_BAND, rows.pitch / 2)
        first_row = min(_first_row_from(jumps.rows, top), len(jumps.rows) - 1)
        stop_row = max(_first_row_from(jumps.rows, bottom), first_row + 1)
        for line in range(segments.shape[1]):
            start = int(np.floor(cols.origin + cols.pitch * (first_line + line) + 0.5))
            end = start - cols.gap
            at_end = _mean_jump(jumps.totals, first_row, stop_row, end)
            at_start = _mean_jump(jumps.totals, first_row, stop_row, start)
            before = _mean_jump(jumps.totals, first_row, stop_row, end - clear)
            after = _mean_jump(jumps.totals, first_row, stop_row, start + clear)
            strength = (max(at_end, at_start) - max(before, after)) / unit
            segments[band, line] = _clip(strength, _WEAKEST_SEGMENT, STRONGEST_SEGMENT) if is_seen else 0


class Summary(NamedTuple):
    """What the vertical lines show, for each choice of rows and of columns: [rows, cols]."""

    strength: np.ndarray
    """The mean over the seams."""
    weakest_seam: np.ndarray
    left_side: np.ndarray
    right_side: np.ndarray
    weakest_outer_band: np.ndarray
    """The seams' strength in the first or last band, as a share of the mean. A panel beside the board has none."""
    band_beyond: np.ndarray
    """The same in the band before or after the board. If the seams go on there, so does the board."""


@step
def _share_in_band(band: np.ndarray, left: int, right: int, strength: float) -> float:
    total = 0.0
    for seam in range(left + 1, right):
        total += band[seam]
    return _clip(total / (right - left - 1) / max(strength, _LEAST_MEAN_STRENGTH), 0, 1)


@kernel
def summarize_segments(segments: np.ndarray, rows: Choices, cols: Choices, summary: Summary) -> None:
    """Fills `summary` from what `measure_segments` has measured."""
    first_band = rows.first.min() - 1
    first_line = cols.first.min()
    by_line = np.empty(segments.shape[1])
    for row in range(len(rows.first)):
        top = rows.first[row] - first_band
        bottom = rows.last[row] - first_band
        for line in range(len(by_line)):
            by_line[line] = segments[top:bottom, line].mean()
        for col in range(len(cols.first)):
            left = cols.first[col] - first_line
            right = cols.last[col] - first_line
            strength = by_line[left + 1 : right].mean()
            summary.strength[row, col] = strength
            summary.weakest_seam[row, col] = by_line[left + 1 : right].min()
            summary.left_side[row, col] = _clip(by_line[left], 0, 1)
            summary.right_side[row, col] = _clip(by_line[right], 0, 1)
            in_first = _share_in_band(segments[top], left, right, strength)
            in_last = _share_in_band(segments[bottom - 1], left, right, strength)
            summary.weakest_outer_band[row, col] = min(in_first, in_last)
            above = _share_in_band(segments[top - 1], left, right, strength)
            below = _share_in_band(segments[bottom], left, right, strength)
            summary.band_beyond[row, col] = max(above, below)
