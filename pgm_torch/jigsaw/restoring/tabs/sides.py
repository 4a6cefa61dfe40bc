"""A piece's outline in, its four corners and its sides out."""

from functools import cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

OUTLINE_POINTS = 480
SIDE_POINTS = 64
SOCKET, FLAT, TAB = -1, 0, 1

# In points of an outline: the arms of the angle that finds a corner, and the part of a side that leads up to one.
_ARM = 7
_APPROACH = (3, 14)
# In radians: the least that an outline turns at a corner.
_LEAST_TURN = 0.4
_MOST_CANDIDATES = 18
# What four corners pay for angles that are not right, for sides that set out askew, for enclosing another area than
# the piece has, for sides of unequal length, and for being blunt.
_SKEW_WEIGHT = 2.0
_ASKEW_WEIGHT = 1.0
_AREA_WEIGHT = 2.0
_LENGTH_WEIGHT = 0.5
_BLUNT_WEIGHT = 0.7
# As shares of a side's length: how far a flat side strays from its chord, and how far a tab or socket does at least.
_MOST_FOR_FLAT = 0.04
_LEAST_FOR_A_TAB = 0.12
_ROUNDED_END = 8


class Corners(NamedTuple):
    cost: float
    """How unlike a piece the outline is. A sound piece has about 1."""
    places: np.ndarray
    """[4]: which points of the outline they are."""


def area(outline: np.ndarray) -> np.ndarray:
    """Of polygons [..., N]. It is negative for one that runs anticlockwise."""
    return (outline.conj() * np.roll(outline, -1, -1)).imag.sum(-1) / 2


def centroid(outline: np.ndarray) -> complex:
    following = np.roll(outline, -1)
    return complex(((outline + following) * (outline.conj() * following).imag).sum() / (6 * area(outline)))


def resampled(line: np.ndarray, count: int) -> np.ndarray:
    """So many points at equal distances along a line [N], with both its ends."""
    along = np.r_[0, abs(np.diff(line)).cumsum()]
    return np.interp(np.linspace(0, along[-1], count), along, line)


def evened(outline: np.ndarray) -> np.ndarray:
    return resampled(np.r_[outline, outline[0]], OUTLINE_POINTS + 1)[:-1]


def normals(outline: np.ndarray) -> np.ndarray:
    """Unit vectors that point out of the piece."""
    return -1j * np.exp(1j * np.angle(np.roll(outline, -2) - np.roll(outline, 2)))


@cache
def _quadruples(count: int) -> np.ndarray:
    return np.array(list(combinations(range(count), 4)))


def find_corners(outline: np.ndarray) -> Corners:
    """The four sharp turns of an evened outline that are most like a rectangle's."""

    def ahead(steps: int) -> np.ndarray:
        return np.roll(outline, -steps)

    turn = np.angle((ahead(_ARM) - outline) * (outline - ahead(-_ARM)).conj())
    is_peak = np.all([turn >= np.roll(turn, step) for step in range(-_ARM, _ARM + 1)], 0) & (turn > _LEAST_TURN)
    peaks = np.flatnonzero(is_peak)
    if len(peaks) < 4:
        return Corners(np.inf, peaks)
    peaks = np.sort(peaks[np.argsort(-turn[peaks])[:_MOST_CANDIDATES]])
    places = peaks[_quadruples(len(peaks))]
    points = outline[places]
    share = area(points) / area(outline)
    chords = np.roll(points, -1, 1) - points
    earlier = np.roll(chords, 1, 1)
    near, far = _APPROACH
    leaving, arriving = (ahead(far) - ahead(near))[places], (ahead(-near) - ahead(-far))[places]
    askew = np.angle(leaving * chords.conj()) ** 2 + np.angle(arriving * earlier.conj()) ** 2
    costs = (
        _SKEW_WEIGHT * np.square(np.angle(chords * earlier.conj()) - np.pi / 2).sum(1)
        + _ASKEW_WEIGHT * askew.sum(1)
        + _AREA_WEIGHT * np.log(share.clip(np.finfo(float).eps)) ** 2
        + _LENGTH_WEIGHT * np.log(abs(chords)).var(1)
        + _BLUNT_WEIGHT * np.square((np.pi / 2 - turn[places]).clip(0)).sum(1)
    )
    return Corners(float(costs.min()), places[costs.argmin()])


def heading_of(sides: np.ndarray) -> np.ndarray:
    """For sides [..., 4, K]: the unit vector that points to the piece's right, which is out of its first side."""
    chords = sides[..., -1] - sides[..., 0]
    return np.exp(1j * np.angle((chords / 1j ** np.arange(1, 5)).sum(-1)))


def cut_sides(outline: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """[4, K], from the side that most nearly faces right."""
    twice = np.r_[outline, outline]
    ends = np.r_[corners, corners[0] + len(outline)]
    sides = np.array([resampled(twice[start : stop + 1], SIDE_POINTS) for start, stop in pairwise(ends)])
    return np.roll(sides, round(np.angle(heading_of(sides)) / (np.pi / 2)), 0)


def _bulges(sides: np.ndarray) -> np.ndarray:
    """How far sides [..., K] stray outward at most, or inward if negative. A board's own corners may be rounded."""
    middles = sides[..., _ROUNDED_END:-_ROUNDED_END]
    along = (middles - middles[..., :1]) / (middles[..., -1:] - middles[..., :1])
    heights = -along.imag * abs(middles[..., -1:] - middles[..., :1]) / abs(sides[..., -1:] - sides[..., :1])
    return np.take_along_axis(heights, abs(heights).argmax(-1, keepdims=True), -1)[..., 0]


def are_flat(sides: np.ndarray) -> np.ndarray:
    return abs(_bulges(sides)) < _MOST_FOR_FLAT


def are_corners(is_flat: np.ndarray) -> np.ndarray:
    """[P], from whether sides [P, 4] are flat."""
    return (is_flat & np.roll(is_flat, 1, 1)).sum(1) == 1


def kinds(sides: np.ndarray) -> np.ndarray:
    """`TAB`, `SOCKET` or, for anything less pronounced, `FLAT`."""
    bulges = _bulges(sides)
    return np.sign(bulges) * (abs(bulges) > _LEAST_FOR_A_TAB)
