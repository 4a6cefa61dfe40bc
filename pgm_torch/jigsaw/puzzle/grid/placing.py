"""Placing a rough ruling exactly on its seams."""

from dataclasses import replace

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.frames import Frame
from pgm_torch.jigsaw.puzzle.grid.profiles import Lines
from pgm_torch.jigsaw.puzzle.grid.rulings import Ruling, round_ruling
from pgm_torch.jigsaw.puzzle.grid.sampling import some_of
from pgm_torch.jigsaw.puzzle.grid.separators import measure_separator

_SEAMS_FOR_FITTING = 12
_SHIFTS_TRIED = 13
# Among shifts of the lines that fit equally, the smallest wins by this much for each squared pixel.
_PRICE_OF_A_SHIFT = 0.002
# A side of the frame that is within so many pixels of a line helps to place the lines, with this weight.
_SIDE_ON_A_LINE = 2
_WEIGHT_OF_A_SIDE = 0.3


def _seam_numbers(ruling: Ruling, frame: Frame) -> np.ndarray:
    """Some lines of the run, which are well within the frame."""
    numbers = np.arange(ruling.last + 1)
    from_sides = np.minimum(ruling.at(numbers) - frame.left, frame.right - ruling.at(numbers))
    numbers = numbers[from_sides > ruling.pitch / 4]
    return numbers[some_of(len(numbers), _SEAMS_FOR_FITTING)]


def _on_peaks(ruling: Ruling, numbers: np.ndarray, jumps: np.ndarray, span: int) -> Ruling:
    """Moved and stretched by fractions of a pixel, so that lines `numbers` lie on the peaks of `jumps` [W + 1]."""
    from scipy.ndimage import gaussian_filter1d

    peaks = gaussian_filter1d(jumps, 0.3 * span + 0.2)
    tried = np.linspace(-1, 1, _SHIFTS_TRIED) * (span + 1) / 2
    at_first, at_last = (shifts.reshape(-1, 1) for shifts in np.meshgrid(tried, tried))
    stretches = (at_last - at_first) / max(np.ptp(numbers), 1)
    positions = ruling.at(numbers) + at_first + stretches * (numbers - numbers[0])
    fits = np.interp(positions, np.arange(len(peaks)), peaks).mean(1, keepdims=True)
    best = (fits - _PRICE_OF_A_SHIFT * (at_first**2 + at_last**2)).argmax()
    stretch = float(stretches[best, 0]) if len(numbers) > 1 else 0
    origin = ruling.origin + at_first[best, 0] - stretch * numbers[0]
    return replace(ruling, origin=float(origin), pitch=ruling.pitch + stretch)


def _with_sides(ruling: Ruling, numbers: np.ndarray, frame: Frame) -> Ruling:
    """Few seams say little about the pitch, so the frame's sides count too, where they agree with the seams."""
    sides = np.array([frame.left, frame.right + ruling.gap])
    side_numbers = ((sides - ruling.origin) / ruling.pitch).round()
    # With one seam, the pitch was guessed from a side and either edge of the gutter.
    slack = _SIDE_ON_A_LINE + (2 * ruling.gap if len(numbers) == 1 else 0)
    agrees = abs(ruling.at(side_numbers) - sides) <= slack
    if not agrees.any():
        return ruling
    weights = np.r_[np.ones(len(numbers)), np.full(agrees.sum(), _WEIGHT_OF_A_SIDE)]
    all_numbers = np.r_[numbers, side_numbers[agrees]]
    positions = np.r_[ruling.at(numbers), sides[agrees]]
    if not np.ptp(all_numbers):
        return ruling
    pitch, origin = np.polyfit(all_numbers, positions, 1, w=weights)
    return replace(ruling, origin=float(origin), pitch=float(pitch))


def place_ruling(ruling: Ruling, lines: Lines) -> Ruling | None:
    """With its separator, and its lines placed exactly. None if it has no seam."""
    assert ruling.profile
    frame, span = ruling.profile.frame, ruling.profile.span
    numbers = _seam_numbers(ruling, frame)
    if not len(numbers):
        return None
    is_exact = span == 1 and ruling.pitch.is_integer() and ruling.origin.is_integer()
    if not is_exact:
        ruling = _on_peaks(ruling, numbers, lines.jumps(1, frame.top, frame.bottom), span)
    shift, gap, blur = measure_separator(lines, frame, ruling.at(numbers), ruling.pitch, span // 2 + 1)
    ruling = replace(ruling, origin=ruling.origin + shift, gap=gap, blur=blur)
    if is_exact and not blur and (not gap or len(numbers) > 1):
        return ruling
    return round_ruling(_with_sides(ruling, numbers, frame))
