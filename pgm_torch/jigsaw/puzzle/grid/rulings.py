"""A *ruling* is a set of evenly spaced vertical lines, with no start or end yet."""

from dataclasses import dataclass, replace

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.profiles import Profile

PRICE_OF_A_LINE = 0.25
"""A line gains by the strength that it has above this. So a finer ruling pays for its false lines."""
# Lines become whole pixels if none moves further: sharp ones, and those that are blurred and so less certain.
_MOST_ROUNDING = 0.45
_MOST_ROUNDING_IF_BLURRED = 0.8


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
