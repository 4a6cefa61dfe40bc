"""A *ruling* is a set of evenly spaced vertical lines. Its *extents* are where the board may start and end along it."""

from dataclasses import dataclass, replace
from math import ceil, floor
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.restoring.grid.geometry import Axis
from pgm_torch.jigsaw.restoring.grid.profiles import Profile

PRICE_OF_A_LINE = 0.25
"""A line gains by the strength that it has above this. So a finer ruling pays for its false lines."""
# Lines become whole pixels if none moves further: sharp ones, and those that are blurred and so less certain.
_MOST_ROUNDING = 0.45
_MOST_ROUNDING_IF_BLURRED = 0.8
# In pixels, beside the blur: how far a board's end may be from a side and still be on it.
_SLACK = 2.5
# A last piece that is cut short keeps at least this share of its length.
LEAST_SHOWN = 0.4
# A screenshot's own edge may take up to this share of the first piece.
_MOST_CROPPED = 0.12


@dataclass(frozen=True)
class Known:
    """What the user has said of one axis."""

    size: int | None = None
    count: int | None = None


@dataclass(frozen=True)
class Ruling:
    """Piece k starts at line k, which is at `origin + k * pitch`. Lines 0 to `last` are the run that gains the most."""

    origin: float
    pitch: float
    last: int
    gain: float
    profile: Profile | None
    """None for the ruling of strips along their length, which has one piece and no seam."""
    gap: int = 0
    blur: int = 0

    def at(self, numbers: np.ndarray | int) -> np.ndarray:
        return self.origin + self.pitch * np.asarray(numbers)

    @property
    def ends(self) -> tuple[int, int]:
        """Where the first piece of its run starts, and where the last one stops."""
        return round(self.origin), round(self.origin + self.last * self.pitch - self.gap)

    def agrees_with(self, known: Known) -> bool:
        """A known size may be with or without the separator."""
        if known.count == 1:
            return False
        return not known.size or self.pitch - self.gap - 2 * self.blur - 1 < known.size < self.pitch + 1

    def is_like(self, other: "Ruling", pixels: float) -> bool:
        """Whether, along this one's run, the other has the same lines."""
        offset = round((self.origin - other.origin) / other.pitch)
        at_first = self.origin - other.origin - offset * other.pitch
        at_last = at_first + max(self.last, 1) * (self.pitch - other.pitch)
        return max(abs(at_first), abs(at_last), abs(self.gap - other.gap)) <= pixels

    def has_lines_of(self, other: "Ruling") -> bool:
        """Whether both have the very same lines and separator."""
        return self.is_like(other, 0) and self.blur == other.blur


def round_ruling(ruling: Ruling) -> Ruling:
    """On whole pixels, if it is nearly there."""
    pitch = round(ruling.pitch)
    middle = ruling.last / 2
    whole = replace(ruling, origin=float(round(ruling.origin + middle * (ruling.pitch - pitch))), pitch=float(pitch))
    if ruling.is_like(whole, _MOST_ROUNDING_IF_BLURRED if ruling.blur else _MOST_ROUNDING):
        return whole
    return replace(ruling, origin=round(ruling.origin, 2), pitch=round(ruling.pitch, 3))


def distinct(rulings: list[Ruling], most: int, pixels: float) -> list[Ruling]:
    """Those that gain the most, without any whose lines are within `pixels` of a better one's."""
    kept: list[Ruling] = []
    for ruling in sorted(rulings, key=lambda ruling: -ruling.gain):
        if len(kept) == most:
            break
        if not any(other.is_like(ruling, pixels) for other in kept):
            kept.append(ruling)
    return kept


class Extents(NamedTuple):
    """N choices. Each board has the pieces from line `first` up to line `last` of the ruling."""

    ruling: Ruling
    first: np.ndarray
    last: np.ndarray
    clipped: np.ndarray
    """The pixels that the last piece lacks, where a screen or a panel cuts it short."""
    cropped: np.ndarray
    """The pixels that the first piece lacks, where the picture starts within it."""
    on_a_frame: np.ndarray
    """bool [2, N]: whether its start, and its end, is on the side of some frame."""
    on_the_edge: np.ndarray
    """bool [2, N]: the same for the picture's own sides."""

    @property
    def counts(self) -> np.ndarray:
        return self.last - self.first

    @property
    def lacking(self) -> np.ndarray:
        return self.cropped + self.clipped

    @property
    def lengths(self) -> np.ndarray:
        return self.counts * self.ruling.pitch - self.ruling.gap - self.lacking

    def axis(self, choice: int) -> Axis:
        origin = round(float(self.ruling.at(self.first[choice])), 2)
        return Axis(origin, self.ruling.pitch, int(self.counts[choice]), float(self.ruling.gap))


def _slack(ruling: Ruling) -> float:
    """Never so much that a thin strip could be lost in it."""
    return min(_SLACK + ruling.blur, ruling.pitch / 4)


def _ends(ruling: Ruling, sides: np.ndarray, slack: float) -> set[tuple[int, int]]:
    """The last lines, each with its clipped pixels, that the far `sides` of frames suggest."""
    ends = set()
    for side in sides.tolist():
        pieces = (side + ruling.gap - ruling.origin) / ruling.pitch
        whole_pieces = floor(pieces + slack / ruling.pitch)
        ends.add((whole_pieces, 0))
        if pieces - whole_pieces > LEAST_SHOWN:
            ends.add((whole_pieces + 1, round((whole_pieces + 1 - pieces) * ruling.pitch)))
    return ends


def _with_sides(ruling: Ruling, choices: list[tuple[int, int, int]], sides: np.ndarray, length: int) -> Extents:
    first, last, clipped = np.array(choices, int).reshape(-1, 3).T
    slack = _slack(ruling)
    starts = ruling.at(first)
    cropped = np.where(starts < -slack, -starts, 0)
    ends = np.stack([starts + cropped, ruling.at(last) - ruling.gap - clipped])
    on_a_frame = abs(ends[:, :, None] - sides.T[:, None]).min(2) <= slack
    on_the_edge = abs(ends - [[0], [length]]) <= slack + ruling.gap
    return Extents(ruling, first, last, clipped, cropped, on_a_frame, on_the_edge)


def likely_extents(ruling: Ruling, sides: np.ndarray, length: int, count: int | None) -> Extents:
    """For a picture of that length, whose frames start and end at `sides` [F, 2]. `count` is the pieces, if known."""
    slack = _slack(ruling)
    # The run's outer lines are either seams or the board's own sides.
    firsts = {-1, 0, 1} | {ceil((side - slack - ruling.origin) / ruling.pitch) for side in sides[:, 0].tolist()}
    earliest = -max(slack, _MOST_CROPPED * ruling.pitch)
    firsts.add(ceil((earliest - ruling.origin) / ruling.pitch))
    ends = {(ruling.last + step, 0) for step in (-1, 0, 1)} | _ends(ruling, sides[:, 1], slack)
    if count:
        ends_from_firsts = {(first + count, 0) for first in firsts}
        firsts |= {last - count for last, _ in ends}
        ends |= ends_from_firsts
    firsts = {first for first in firsts if ruling.at(first) >= earliest}
    ends = {(last, clipped) for last, clipped in ends if ruling.at(last) - ruling.gap - clipped <= length + slack}
    choices = [(first, last, clipped) for first in sorted(firsts) for last, clipped in sorted(ends) if last > first + 1]
    return _with_sides(ruling, [choice for choice in choices if count in (None, choice[1] - choice[0])], sides, length)


def single_piece(start: int, stop: int, sides: np.ndarray, length: int) -> Extents:
    """The extent of strips along their length."""
    return _with_sides(Ruling(float(start), float(stop - start), 1, 0, None), [(0, 1, 0)], sides, length)
