"""Proposing grids: the rulings of each axis, and the pairs of them that may be one board."""

from collections.abc import Iterable, Iterator
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from pgm_torch.common.limits import MAX_PIECES
from pgm_torch.jigsaw.restoring.grid.features import AxisChoices, describe
from pgm_torch.jigsaw.restoring.grid.frames import Frame
from pgm_torch.jigsaw.restoring.grid.gaps import spaced_tiles
from pgm_torch.jigsaw.restoring.grid.placing import (
    between_gutters,
    even_divisions,
    place_ruling,
    rough_rulings,
    with_pitch,
)
from pgm_torch.jigsaw.restoring.grid.profiles import Lines, Profile, enlargement
from pgm_torch.jigsaw.restoring.grid.rulings import Extents, Known, Ruling, distinct, likely_extents, single_piece
from pgm_torch.jigsaw.weights import Features

# For each axis: the frames that are searched, the rulings that are placed, and those that are then described.
_MOST_FRAMES = 6
_MOST_PLACED = 12
_MOST_RULINGS = 5
# The best rulings of each axis on which others are modelled, and how many of each sort of those are kept.
_MOST_MODELS = 2
_MOST_MODELLED = 2
_MOST_RULINGS_FOR_STRIPS = 3
_MOST_LENGTHS_OF_STRIPS = 4
# In pixels: strips run on through a line no thicker than this at the picture's side.
_THIN_LINE = 2
# Frames that share this much of their joint area have nearly the same profiles.
_SAME_FRAME = 0.95
# In pixels: rulings whose lines are no further apart count as one.
_SAME_RULING = 0.75
# Rulings from different frames are paired if neither pitch is more than so many times the other.
_MOST_ELONGATION = 3


class Family(NamedTuple):
    """The grids on one pair of rulings."""

    rows: Extents
    cols: Extents
    features: Features
    """[rows, cols], or one number for all."""


def _worth_searching(frames: list[Frame]) -> list[Frame]:
    """The first frame, and then the first of each set of frames that are nearly the same."""
    kept: list[Frame] = []
    for frame in frames[1:]:
        if all(frame.overlap(other) < _SAME_FRAME * max(frame.area, other.area) for other in kept):
            kept.append(frame)
    return [frames[0], *kept][:_MOST_FRAMES]


def _crossed_by(rulings: list[Ruling], length: int) -> list[Frame]:
    """The rows that the best of these horizontal rulings runs through, for a picture of that width."""
    best = max(rulings, key=lambda ruling: ruling.gain, default=None)
    if best is None or best.last < 1:
        return []
    return [Frame(max(int(best.at(0)), 0), int(best.at(best.last)), 0, length)]


class _Direction:
    """What is proposed for the columns of a picture, or for its rows if all is transposed."""

    def __init__(self, lines: Lines, known: Known) -> None:
        self._lines = lines
        self._known = known
        self._searched: set[Frame] = set()
        self.rough: list[Ruling] = []
        self._best_of_frames: list[Ruling] = []
        self._placed: dict[Ruling, Ruling | None] = {}

    def afresh(self) -> "_Direction":
        return _Direction(self._lines, self._known)

    def search(self, frames: list[Frame]) -> None:
        """Add the rough rulings of those frames that are new."""
        for frame in frames:
            if frame not in self._searched and self._known.count != 1:
                self._searched.add(frame)
                found = rough_rulings(self._lines, frame, self._known)
                self.rough += found
                self._best_of_frames += distinct(found, 1, 0) + between_gutters(self._lines, frame)

    def spaced_tiles(self, frame: Frame) -> list[Ruling]:
        return self._agreeing(spaced_tiles(self._lines, frame))

    def _agreeing(self, rulings: Iterable[Ruling | None]) -> list[Ruling]:
        return [ruling for ruling in rulings if ruling and ruling.agrees_with(self._known)]

    def _place(self, ruling: Ruling) -> Ruling | None:
        if ruling not in self._placed:
            self._placed[ruling] = place_ruling(ruling, self._lines)
        return self._placed[ruling]

    def best_rulings(self, spaced: list[Ruling]) -> list[Ruling]:
        """Those of `spaced` tiles, and the best of the rough rulings, each on its seams and with its separator.

        A panel's sharp edges outshine seams, and a separator only shows in the board's own frame. So the best of each
        frame is kept too.
        """
        best = self._agreeing(map(self._place, distinct(self.rough, _MOST_PLACED, 0)))
        kept = distinct(best, _MOST_RULINGS, _SAME_RULING) + self._agreeing(map(self._place, self._best_of_frames))
        return distinct(spaced + kept, len(kept) + 1, _SAME_RULING)

    def modelled_on(self, models: list[Ruling], frames: list[Frame]) -> list[Ruling]:
        """Both axes tend to have one separator and one pitch, so the clearer axis shows what to seek on the other."""
        if not self._lines.spans:
            return []
        separators = dict.fromkeys([(0, 0), *((model.gap, model.blur) for model in models)])
        divisions, echoes = [], []
        for frame, (gap, blur) in product(frames, separators):
            profile = Profile(self._lines, frame, 1, gap, blur)
            divisions.append(self._agreeing(even_divisions(profile)))
            for pitch in {model.pitch for model in models if (model.gap, model.blur) == (gap, blur)}:
                echoes += self._agreeing(with_pitch(profile, pitch))
        of_whole_picture = divisions[0]
        others = [ruling for rulings in divisions[1:] for ruling in rulings]
        best = (distinct(rulings, _MOST_MODELLED, _SAME_RULING) for rulings in (others, echoes))
        return list(chain(of_whole_picture, *best))

    def _exact_divisions(self) -> list[Ruling]:
        """The best cuts of the whole picture into pieces of whole pixels, with nothing between them."""
        if not self._lines.spans:
            return []
        whole = Profile(self._lines, Frame(0, self._lines.height, 0, self._lines.width))
        return [ruling for ruling in self._agreeing(even_divisions(whole)) if self._lines.width % ruling.last == 0]

    def with_seams(self, rulings: list[Ruling], sides: np.ndarray) -> list[AxisChoices]:
        """For frames that start and end at `sides` [F, 2]."""
        rulings = distinct(rulings, len(rulings), _SAME_RULING)
        # Where seams are few, details beside them pass for a blur or a gutter. So the plainest cuts always compete.
        rulings += [exact for exact in self._exact_divisions() if not any(map(exact.has_lines_of, rulings))]
        found = [likely_extents(ruling, sides, self._lines.width, self._known.count) for ruling in rulings]
        return [AxisChoices(self._lines, extents) for extents in found if len(extents.first)]

    def without_seams(self, sides: np.ndarray) -> list[AxisChoices]:
        """For strips that lie this way."""
        size = self._known.size
        if self._known.count not in (None, 1):
            return []
        # A thin plain line at the strips' end may be the picture's own. If it is a border, moving it does no harm.
        width = self._lines.width
        sides = np.where(abs(sides - [0, width]) <= _THIN_LINE, [0, width], sides)
        # A plain sky may have been trimmed from a frame. Strips go on through it, and end only at an edge.
        is_end = self._lines.edges()
        ends = list(dict.fromkeys(map(tuple, sides[is_end[sides].all(1)].tolist())))[:_MOST_LENGTHS_OF_STRIPS]
        if size:
            ends = [(start, start + size) for start, stop in ends if size <= stop - start < 2 * size]
        return [AxisChoices(self._lines, single_piece(start, stop, sides, width)) for start, stop in ends]


def _for_strips(all_choices: list[AxisChoices]) -> list[AxisChoices]:
    """The first few, and any later ones that divide the picture exactly."""
    later = all_choices[_MOST_RULINGS_FOR_STRIPS:]
    return all_choices[:_MOST_RULINGS_FOR_STRIPS] + [choices for choices in later if choices.divides_exactly.any()]


def _go_together(rows: AxisChoices, cols: AxisChoices) -> bool:
    """Describing every pair of rulings would be slow, so those that could hardly be one board are left out."""
    down, across = rows.extents.ruling, cols.extents.ruling
    assert down.profile and across.profile
    is_in_one_frame = down.profile.frame.transposed == across.profile.frame
    if min(down.gain, across.gain) <= 0:
        return is_in_one_frame
    return max(down.pitch, across.pitch) <= _MOST_ELONGATION * min(down.pitch, across.pitch) or is_in_one_frame


class GridSearch:
    """For uint8 pixels [H, W, 3], with what is known of the rows and of the columns. Work on a frame is done once."""

    def __init__(self, pixels: np.ndarray, rows: Known, cols: Known) -> None:
        self._height, self._width = pixels.shape[:2]
        self.enlargement = enlargement(pixels)
        self._down = _Direction(Lines(pixels.swapaxes(0, 1), self.enlargement), rows)
        self._across = _Direction(Lines(pixels, self.enlargement), cols)

    def forget_rulings(self) -> None:
        """After this, only what later frames show is proposed."""
        self._down, self._across = self._down.afresh(), self._across.afresh()

    def families(self, frames: list[Frame]) -> Iterator[Family]:
        """All that is proposed for these frames, of which the first is always searched."""
        down, across = self._down, self._across
        col_frames = _worth_searching(frames)
        row_frames = [frame.transposed for frame in col_frames]
        down.search(row_frames)
        across.search(col_frames)
        # A board on a busy background has no frame. But the seams of one axis show where to seek those of the other.
        for_rows = _crossed_by(across.rough, self._height)
        for_cols = _crossed_by(down.rough, self._width)
        down.search(for_rows)
        across.search(for_cols)

        # Titles and axes keep plotted tiles from having a frame, so theirs is taken from their rulings.
        spaced_rows = down.spaced_tiles(row_frames[0])
        spaced_cols = across.spaced_tiles(col_frames[0])
        for rows_apart, cols_apart in product(spaced_rows, spaced_cols):
            round_tiles = Frame(*rows_apart.ends, *cols_apart.ends)
            frames = [*frames, round_tiles.within(frames[0])]

        row_rulings = down.best_rulings(spaced_rows)
        col_rulings = across.best_rulings(spaced_cols)
        models = row_rulings[:_MOST_MODELS] + col_rulings[:_MOST_MODELS]
        row_sides, col_sides = np.hsplit(np.array(frames), 2)
        all_rows = down.with_seams(row_rulings + down.modelled_on(models, row_frames), row_sides)
        all_cols = across.with_seams(col_rulings + across.modelled_on(models, col_frames), col_sides)
        for rows, cols in (
            *(pair for pair in product(all_rows, all_cols) if _go_together(*pair)),
            *product(_for_strips(all_rows), across.without_seams(col_sides)),
            *product(down.without_seams(row_sides), _for_strips(all_cols)),
        ):
            if rows.counts.max() * cols.counts.max() <= MAX_PIECES:
                yield Family(rows.extents, cols.extents, describe(rows, cols))
