"""Guessing at the rulings that explain a profile, and placing them exactly on their seams."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.restoring.grid.frames import Frame
from pgm_torch.jigsaw.restoring.grid.gaps import measure_separator, plainness_limit
from pgm_torch.jigsaw.restoring.grid.profiles import Lines, Profile, profiles
from pgm_torch.jigsaw.restoring.grid.rulings import PRICE_OF_A_LINE, Known, Ruling, distinct, round_ruling
from pgm_torch.jigsaw.seams import runs, some_of
from pgm_torch.kernels.cpu.jigsaw.lines import best_runs

_WEAKEST_LINE = -0.2
_STRENGTH_OF_A_SIDE = 0.5
# A wider span also sees a sharp seam, and places it less well.
_BONUS_FOR_SHARPNESS = 1.15
# Any two lines, such as the sides of a panel, make a run of one piece. So such a run gains only this share.
_SHARE_FOR_ONE_PIECE = 0.5
_ANCHORS = 8
_WEAKEST_ANCHOR = 0.15
_MOST_BETWEEN_ANCHORS = 12
_MOST_BETWEEN_SIDES = 300
_SMALLEST_PITCH_BETWEEN_ANCHORS = 10
_GUESSES_LOOKED_AT = 40
_KEPT_FOR_A_SPAN = 2
_MOST_EVEN_PARTS = 16
_EVEN_DIVISIONS_KEPT = 2
# In pixels: how far a frame's side may be from the board's.
_MISPLACED_SIDE = 2
# A ruling that was found may have missed every second line, or two of every three.
_FINER = np.array([1, 2, 3])
# Pieces with a gutter have a pitch of at most this many times their size, and no pitch exceeds this share of its frame.
_LARGEST_PITCH_FOR_SIZE = 1.5
_LARGEST_PITCH_IN_FRAME = 0.75
_SEAMS_FOR_FITTING = 12
_SHIFTS_TRIED = 13
# Among shifts of the lines that fit equally, the smallest wins by this much for each squared pixel.
_PRICE_OF_A_SHIFT = 0.002
# A side of the frame that is within so many pixels of a line helps to place the lines, with this weight.
_SIDE_ON_A_LINE = 2
_WEIGHT_OF_A_SIDE = 0.3


class _Guesses(NamedTuple):
    """A line of each ruling, from the frame's left side, and its pitch."""

    lines: np.ndarray
    pitches: np.ndarray


def _anchors(profile: Profile) -> np.ndarray:
    """The frame's sides, and the middles of the strongest peaks between them."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    strengths = uniform_filter1d(profile.strengths, profile.span)
    is_peak = (strengths == maximum_filter1d(strengths, 2 * profile.span + 1)) & (strengths > _WEAKEST_ANCHOR)
    peaks = np.flatnonzero(is_peak)
    return np.unique([0, *peaks[np.argsort(-strengths[peaks])[:_ANCHORS]], len(strengths) - 1])


def _guesses(profile: Profile, known: Known) -> _Guesses:
    """Any two anchors suggest a ruling for each number of pieces between them."""
    anchors = _anchors(profile)
    width = len(profile.strengths) - 1
    firsts, seconds = (anchors[ends] for ends in np.triu_indices(len(anchors), 1))
    pitches = (seconds - firsts)[:, None] / np.arange(1, _MOST_BETWEEN_ANCHORS + 1)
    is_coarse = pitches >= _SMALLEST_PITCH_BETWEEN_ANCHORS
    from_left_side = width / np.arange(2, _MOST_BETWEEN_SIDES + 1)
    from_left_side = from_left_side[from_left_side >= 2 * profile.span + 2]
    if profile.span == 1:
        from_left_side = np.concatenate([np.arange(2, width // 2 + 1), from_left_side])
    lines = np.concatenate([np.zeros_like(from_left_side), np.broadcast_to(firsts[:, None], pitches.shape)[is_coarse]])
    pitches = np.concatenate([from_left_side, pitches[is_coarse]])
    if known.size:
        lines = np.r_[anchors, lines]
        pitches = np.r_[np.full(len(anchors), known.size), pitches]
        # The size may be with or without a gutter, which is measured later.
        is_possible = (pitches > known.size - 1) & (pitches < _LARGEST_PITCH_FOR_SIZE * known.size)
    else:
        is_possible = pitches < _LARGEST_PITCH_IN_FRAME * width
    if known.count:
        is_possible &= pitches * (known.count - 1) < width
    return _Guesses(lines[is_possible], pitches[is_possible])


def _best_runs(guesses: _Guesses, profile: Profile, most: int) -> list[Ruling]:
    """The `most` guesses whose best run of lines gains the most, with the best first."""
    gains = profile.strengths.clip(_WEAKEST_LINE, 1).astype(float) - PRICE_OF_A_LINE
    near = profile.span // 2 + 1
    gains[:near] = gains[-near:] = _STRENGTH_OF_A_SIDE - PRICE_OF_A_LINE
    starts = (guesses.lines + 0.5) % guesses.pitches - 0.5
    run_ends = np.zeros((len(starts), 2), int)
    run_gains = np.empty(len(starts))
    best_runs(gains, starts, guesses.pitches.astype(float), run_ends, run_gains)
    best = np.argsort(-run_gains.round(6), kind="stable")[:most]
    rulings = []
    for start, pitch, (first, last), gain in zip(
        *(values[best].tolist() for values in (starts, guesses.pitches, run_ends, run_gains))
    ):
        if profile.span == 1:
            gain *= _BONUS_FOR_SHARPNESS
        if last - first <= 1:
            gain *= _SHARE_FOR_ONE_PIECE
        rulings.append(Ruling(profile.frame.left + (start + first * pitch), pitch, last - first, gain, profile))
    return rulings


def rough_rulings(lines: Lines, frame: Frame, known: Known) -> list[Ruling]:
    """The best few at each span, within a frame."""
    found = []
    for profile in profiles(lines, frame):
        guesses = _guesses(profile, known)
        if len(guesses.lines):
            found += distinct(_best_runs(guesses, profile, _GUESSES_LOOKED_AT), _KEPT_FOR_A_SPAN, profile.span + 1)
    return [ruling for ruling in found if ruling.gain > 0]


def even_divisions(profile: Profile) -> list[Ruling]:
    """The best ways to share the frame among equal pieces. They are proposed however faint their seams are."""
    frame = profile.frame
    gap = profile.gap
    gains = (profile.strengths.clip(_WEAKEST_LINE, 1) - PRICE_OF_A_LINE).tolist()
    rulings = []
    for count in range(2, _MOST_EVEN_PARTS + 1):
        pitch = (frame.right - frame.left + gap) / count
        if pitch - gap >= _SMALLEST_PITCH_BETWEEN_ANCHORS:
            gain = sum([gains[int(pitch * number + 0.5)] for number in range(1, count)])
            rulings.append(Ruling(float(frame.left), pitch, count, gain, profile, gap, profile.blur))
    return list(map(round_ruling, distinct(rulings, _EVEN_DIVISIONS_KEPT, 0)))


def between_gutters(lines: Lines, frame: Frame) -> list[Ruling]:
    """The finest even division of a frame whose lines all lie in plain columns. A gutter's edges may be faint."""
    width = frame.right - frame.left
    variety = lines.variety(frame, np.arange(frame.left, frame.right))
    starts, stops = runs(variety < plainness_limit(float(np.median(variety)))).T
    for count in range(min(_MOST_EVEN_PARTS, len(starts) + 1), 1, -1):
        # However wide the gutters are, these points lie within them.
        points = width * np.arange(1, count)[:, None] / count
        holds_point = (starts - _MISPLACED_SIDE <= points) & (points <= stops + _MISPLACED_SIDE)
        if holds_point.any(1).all() and width >= count * _SMALLEST_PITCH_BETWEEN_ANCHORS:
            pitch = (width + float(np.median((stops - starts)[holds_point.any(0)]))) / count
            return [Ruling(float(frame.left), pitch, count, count * (1 - PRICE_OF_A_LINE), Profile(lines, frame))]
    return []


def with_pitch(profile: Profile, pitch: float) -> list[Ruling]:
    """The best ruling that has this pitch, or a half or a third of it, and the profile's separator."""
    pitches = pitch / _FINER
    pitches = pitches[
        (pitches - profile.gap >= _SMALLEST_PITCH_BETWEEN_ANCHORS) & (pitches < len(profile.strengths) - 1)
    ]
    if not len(pitches):
        return []
    offsets = [np.arange(int(finer)) for finer in pitches]
    (best,) = _best_runs(_Guesses(np.concatenate(offsets), pitches.repeat(pitches.astype(int))), profile, 1)
    return [round_ruling(replace(best, gap=profile.gap, blur=profile.blur))]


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
