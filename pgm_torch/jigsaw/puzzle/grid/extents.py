"""Where along a ruling the board may start and end."""

from math import ceil, floor
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.geometry import Axis
from pgm_torch.jigsaw.puzzle.grid.rulings import Ruling

# In pixels, beside the blur: how far a board's end may be from a side and still be on it.
_SLACK = 2.5
# A last piece that is cut short keeps at least this share of its length.
LEAST_SHOWN = 0.4
# A screenshot's own edge may take up to this share of the first piece.
_MOST_CROPPED = 0.12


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
