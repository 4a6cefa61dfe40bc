"""The evenly spaced lines that best explain a profile."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.geometry import Axis
from pgm_torch.jigsaw.puzzle.grid.profiles import Profile

# A line gains by the strength that it has above this. So a finer lattice pays for its false lines.
_PRICE = 0.25
# So that a lone pole in a photograph does not make a board with a remainder.
_PRICE_OF_REMAINDER = 0.4
_MOST_AT_ANY_PITCH, _KEPT = 300, 3


class Lattice(NamedTuple):
    score: float
    axis: Axis
    blur: int
    """Pixels at each end of a piece that the seam has spoilt."""


@dataclass(frozen=True)
class Known:
    """What the user has said of one axis."""

    size: int | None = None
    count: int | None = None


class _Guesses(NamedTuple):
    origins: np.ndarray
    pitches: np.ndarray
    counts: np.ndarray


def _guesses(
    origins: np.ndarray | float, pitches: np.ndarray, counts: np.ndarray, known: Known, gap: float
) -> _Guesses:
    origins, pitches, counts = np.broadcast_arrays(origins, pitches, counts)
    allowed = counts >= 2
    if known.size:
        allowed &= (pitches > known.size - 1) & (pitches - gap < known.size + 1)
    if known.count:
        allowed &= counts == known.count
    return _Guesses(origins[allowed].astype(float), pitches[allowed].astype(float), counts[allowed])


def _scores(guesses: _Guesses, strength: np.ndarray, shift: float = 0) -> np.ndarray:
    """The sum over each guess's inner lines, which lie `shift` before the pieces' starts."""
    owner = np.repeat(np.arange(len(guesses.counts)), guesses.counts - 1)
    number = 1 + np.arange(len(owner)) - np.searchsorted(owner, owner)
    lines = (guesses.origins[owner] + number * guesses.pitches[owner] + 0.5 - shift).astype(int)
    return np.bincount(owner, strength[lines].clip(-0.2, 1) - _PRICE, len(guesses.counts))


def _best(guesses: _Guesses, scores: np.ndarray, gap: float = 0) -> list[tuple[float, Axis]]:
    origins, pitches, counts = (each.tolist() for each in guesses)
    return [(scores[i], Axis(origins[i], pitches[i], counts[i], gap)) for i in np.argsort(-scores)[:_KEPT].tolist()]


def _at_whole_pitches(profile: Profile, known: Known) -> list[tuple[float, Axis]]:
    """Sharp seams. What is left over lies after the last piece or, if the size is known, on both sides."""
    length, strength = profile.length, profile.strength(1)
    pitches = np.array([known.size]) if known.size else np.arange(2, length // 2 + 1)
    origins = np.arange(min(length, pitches[0])) if known.size else 0
    guesses = _guesses(origins, pitches, (length - origins) // pitches, known, 0)
    ends = (guesses.origins + guesses.pitches * guesses.counts).astype(int)
    closing = np.minimum(strength[ends], 0.4) * (ends < length - 3)
    # What is nearly a piece is more likely one, with gutters.
    prices = _PRICE_OF_REMAINDER * (np.minimum((length - ends) / 8, 1) + 2 * (length - ends > 0.8 * guesses.pitches))
    return _best(guesses, _scores(guesses, strength) + closing - prices - 0.1 * (guesses.origins > 0))


def _refined(axis: Axis, profile: Profile, span: int) -> Axis:
    """Blurred seams give a frame no exact edge, so the lines themselves set the origin and the pitch."""
    from scipy.ndimage import gaussian_filter1d

    peaks, numbers = gaussian_filter1d(profile.jumps[1], 0.3 * span + 0.2), np.arange(1, axis.count)
    reach = np.linspace(-1, 1, 17) * (span + 1) / 2
    first, last = (each.ravel()[:, None] for each in np.meshgrid(reach, reach))
    shifts = first + (last - first) * (numbers - 1) / max(axis.count - 2, 1)
    lines = axis.origin + numbers * axis.pitch + shifts
    fit = np.interp(lines, np.arange(len(peaks)), peaks).mean(1) - 0.002 * (first**2 + last**2)[:, 0]
    best = lines[fit.argmax()]
    # Two or three lines say little about the pitch, so the frame's ends count too.
    weights = np.r_[0.3, np.ones(len(best)), 0.3]
    pitch, origin = np.polyfit(np.arange(axis.count + 1), np.r_[0, best, profile.length], 1, w=weights)
    fitted = Axis(float(origin), float(pitch), axis.count)
    # A frame that divides into whole pixels seldom does so by chance, and a fit to few lines can be a pixel off.
    return axis if axis.is_whole and axis.is_like(fitted, 1.5) else _tidied(fitted)


def _tidied(axis: Axis) -> Axis:
    """In whole pixels if that moves no line far."""
    whole = Axis(float(round(axis.origin)), float(round(axis.pitch)), axis.count, axis.gap)
    return (
        whole if whole.is_like(axis, 0.45) else replace(axis, origin=round(axis.origin, 2), pitch=round(axis.pitch, 3))
    )


def _filling_the_frame(profile: Profile, known: Known, span: int) -> list[tuple[float, Axis]]:
    counts = np.arange(2, min(_MOST_AT_ANY_PITCH, profile.length // (2 * span + 2)) + 1)
    guesses = _guesses(0, profile.length / counts, counts, known, 0)
    strength = profile.strength(span)
    if span > 1:  # A frame may be a pixel off.
        strength = np.maximum.reduce([strength, 0.8 * np.roll(strength, 1), 0.8 * np.roll(strength, -1)])
    best = _best(guesses, _scores(guesses, strength))
    return [(score, _refined(axis, profile, span)) for score, axis in best if score > 0]


def _between_gutters(profile: Profile, known: Known) -> list[tuple[float, Axis]]:
    """Gutters, or lines drawn over the seams, which may also run along either end of the frame."""
    from scipy.ndimage import maximum_filter1d

    runs, length, found = profile.gutters, profile.length, []
    if not len(runs):
        return []
    gap, centres = float(np.median(np.diff(runs))), runs.mean(1)
    distances = abs(np.arange(length + 1)[:, None] - centres).min(1)
    # A gutter in the colour of its neighbours may be missed, and still show as an edge.
    edges = maximum_filter1d(profile.strength(1), round(gap) + 3)
    strength = np.where(distances <= 1.5 + gap / 4, 1.0, 0.7 * np.minimum(edges, 1))
    counts = np.arange(2, min(_MOST_AT_ANY_PITCH, int(length / (3 * gap + 4))) + 1)
    for before, after in ((0, 0), (gap / 2, gap / 2), (gap, 0), (0, gap), (gap, gap)):
        guesses = _guesses(before, (length - before - after + gap) / counts, counts, known, gap)
        found += _best(guesses, _scores(guesses, strength, gap / 2), gap)

    def misfit(axis: Axis) -> np.ndarray:
        """From each line to the nearest gutter."""
        offsets = centres - (axis.origin - gap / 2 + axis.pitch * np.arange(1, axis.count))[:, None]
        return offsets[np.arange(len(offsets)), abs(offsets).argmin(1)]

    if not found:
        return []
    score, axis = max(found, key=lambda each: each[0] - 0.01 * np.minimum(abs(misfit(each[1])), 3).mean())
    offsets = misfit(axis)
    numbers = 1 + np.flatnonzero(abs(offsets) <= 2 + gap / 4)
    if score <= 0 or len(numbers) < max((axis.count - 1) / 2, 0.6 * len(runs)):
        return []
    slope, shift = (
        np.polyfit(numbers, offsets[numbers - 1], 1) if len(numbers) > 2 else (0, offsets[numbers - 1].mean())
    )
    # A seam beside a gutter is as strong, so the gutter must win.
    return [(1.3 * score + 0.1, _tidied(Axis(axis.origin + float(shift), axis.pitch + float(slope), axis.count, gap)))]


def _blur(axis: Axis, profile: Profile) -> int:
    """How far into the pieces the jumps stay high."""
    jumps, starts, depths = profile.jumps[1], axis.starts(profile.length), np.arange(min(12, axis.size // 2))
    if len(depths) < 4:
        return 0
    ends = jumps[starts[1:, None] + depths].mean(0), jumps[starts[:-1, None] + axis.size - depths].mean(0)
    folded = np.maximum(*ends)
    excess = folded - np.median(folded[len(depths) // 2 :])
    depth = int(excess[:4].argmax())
    level = max(0.3 * excess[depth], 0.12)
    while depth < len(depths) // 2 and excess[depth + 1] > level:
        depth += 1
    return depth if excess[depth] > level else 0


def likely_lattices(profile: Profile, known: Known) -> list[Lattice]:
    """The best few, with the best first."""
    sharp = _at_whole_pitches(profile, known)
    # A wider span also sees a sharp seam, and places it less well.
    found = [(1.15 * score, axis) for score, axis in sharp] + _between_gutters(profile, known)
    for span in profile.jumps:
        found += _filling_the_frame(profile, known, span)
    kept: list[Lattice] = []
    for score, axis in sorted(found, key=lambda each: -each[0]):
        if score > 0 and 1 <= axis.size < profile.length and not any(axis.is_like(other.axis, 1.5) for other in kept):
            kept.append(Lattice(float(score), axis, _blur(axis, profile)))
    return kept[:_KEPT]
