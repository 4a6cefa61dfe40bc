"""Guessing at the rulings that explain a profile."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.frames import Frame
from pgm_torch.jigsaw.puzzle.grid.profiles import Lines, Profile, profiles
from pgm_torch.jigsaw.puzzle.grid.rulings import PRICE_OF_A_LINE, Known, Ruling, distinct, round_ruling
from pgm_torch.jigsaw.puzzle.grid.sampling import runs
from pgm_torch.jigsaw.puzzle.grid.separators import plainness_limit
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
