"""The grids that may have cut a picture, ranked by their lines. Only solving can tell which one did."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_PIECES
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle.grid.extents import Extents, likely_extents, single_piece
from pgm_torch.jigsaw.puzzle.grid.features import describe
from pgm_torch.jigsaw.puzzle.grid.frames import Frame, likely_frames, without_border
from pgm_torch.jigsaw.puzzle.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.puzzle.grid.guessing import even_divisions, rough_rulings, with_pitch
from pgm_torch.jigsaw.puzzle.grid.placing import place_ruling
from pgm_torch.jigsaw.puzzle.grid.profiles import Lines, Profile
from pgm_torch.jigsaw.puzzle.grid.rulings import Known, Ruling, distinct
from pgm_torch.jigsaw.puzzle.problem import Shape
from pgm_torch.jigsaw.puzzle.weights import score

# For each axis: the frames that are searched, the rulings that are placed, and those that are then described.
_MOST_FRAMES, _MOST_PLACED, _MOST_RULINGS = 6, 12, 5
# The best rulings of each axis on which others are modelled, and how many of each sort of those are kept.
_MOST_MODELS, _MOST_MODELLED = 2, 2
_MOST_RULINGS_FOR_STRIPS, _MOST_LENGTHS_OF_STRIPS = 2, 4
# Frames that share this much of their joint area have nearly the same profiles.
_SAME_FRAME = 0.95
# In pixels: rulings, and grids, whose lines are no further apart count as one.
_SAME_RULING, _SAME_GRID = 0.75, 1.5
_GRIDS_LOOKED_AT = 30
# Grids whose lines are within this share of a piece of each other restore the same picture.
_SAME_PIECES = 0.1
# The blur that is cut away is at most this share of a piece.
_MOST_BLUR_CUT_AWAY = 1 / 8


class Candidate(NamedTuple):
    score: float
    """The log odds of this grid, against the picture not being scrambled."""
    grid: Grid
    blur: int
    """Pixels to leave out of the matching, on each side of a piece."""
    clipped: Shape = (0, 0)
    """The pixels that the last row and the last column lack."""
    extra_rim: int = 0
    """Pixels to leave out beyond the blur, in case each piece has an outline or a shadow that was not seen."""

    @property
    def frame(self) -> Frame:
        """What the board covers."""
        rows, cols = self.grid.rows, self.grid.cols
        top, left = max(round(rows.origin), 0), max(round(cols.origin), 0)
        return Frame(top, round(rows.end) - self.clipped[0], left, round(cols.end) - self.clipped[1])

    def is_like(self, other: "Candidate") -> bool:
        """Whether both have nearly the same pieces."""
        return self.grid.is_like(other.grid, _SAME_PIECES * min(self.grid.piece_size))

    @property
    def clear_grid(self) -> Grid:
        """Resizing smears gutters into the pieces, so there the gaps take in the blur."""

        def widened(axis: Axis) -> Axis:
            if not axis.gap or axis.is_whole:
                return axis
            blur = min(self.blur, int(_MOST_BLUR_CUT_AWAY * axis.size))
            return replace(axis, origin=round(axis.origin + blur, 2), gap=axis.gap + 2 * blur)

        return Grid(widened(self.grid.rows), widened(self.grid.cols))


class Family(NamedTuple):
    """The grids on one pair of rulings."""

    rows: Extents
    cols: Extents
    features: dict[str, np.ndarray]
    """[rows, cols]."""

    def candidate(self, row: int, col: int, grid_score: float) -> Candidate:
        grid, blur = Grid(self.rows.axis(row), self.cols.axis(col)), max(self.rows.ruling.blur, self.cols.ruling.blur)
        return Candidate(grid_score, grid, blur, (int(self.rows.clipped[row]), int(self.cols.clipped[col])))


def _worth_searching(frames: list[Frame]) -> list[Frame]:
    """The whole picture, and the first of each set of frames that are nearly the same."""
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

    def __init__(self, pixels: np.ndarray, frames: list[Frame], known: Known) -> None:
        self.lines, self._known = Lines(pixels), known
        self._sides = np.array([(frame.left, frame.right) for frame in frames])
        self._frames = _worth_searching(frames)
        self.rough: list[Ruling] = []
        self.search(self._frames)

    def search(self, frames: list[Frame]) -> None:
        if self._known.count != 1:
            self.rough += [ruling for frame in frames for ruling in rough_rulings(self.lines, frame, self._known)]

    def _allowed(self, rulings: Iterable[Ruling | None]) -> list[Ruling]:
        return [ruling for ruling in rulings if ruling and ruling.agrees_with(self._known)]

    def placed(self) -> list[Ruling]:
        """The best of the rough rulings, each on its seams and with its separator."""
        placed = (place_ruling(ruling, self.lines) for ruling in distinct(self.rough, _MOST_PLACED, 0))
        return distinct(self._allowed(placed), _MOST_RULINGS, _SAME_RULING)

    def modelled_on(self, models: list[Ruling]) -> list[Ruling]:
        """Both axes tend to have one separator and one pitch, so the clearer axis shows what to seek on the other."""
        separators = dict.fromkeys([(0, 0), *((model.gap, model.blur) for model in models)])
        divisions, echoes = [], []
        for frame, (gap, blur) in product(self._frames, separators):
            profile = Profile(self.lines, frame, 1, gap, blur)
            divisions.append(self._allowed(even_divisions(profile)))
            for pitch in {model.pitch for model in models if (model.gap, model.blur) == (gap, blur)}:
                echoes += self._allowed(with_pitch(profile, pitch))
        of_whole_picture, others = divisions[0], [ruling for rulings in divisions[1:] for ruling in rulings]
        best = (distinct(rulings, _MOST_MODELLED, _SAME_RULING) for rulings in (others, echoes))
        return list(chain(of_whole_picture, *best))

    def with_seams(self, rulings: list[Ruling]) -> list[Extents]:
        rulings = distinct(rulings, len(rulings), _SAME_RULING)
        found = [likely_extents(ruling, self._sides, self.lines.width, self._known.count) for ruling in rulings]
        return [extents for extents in found if len(extents.first)]

    def without_seams(self) -> list[Extents]:
        """For strips that lie this way."""
        size = self._known.size
        if self._known.count not in (None, 1):
            return []
        ends = list(dict.fromkeys(map(tuple, self._sides.tolist())))[:_MOST_LENGTHS_OF_STRIPS]
        if size:
            ends = [(start, start + size) for start, stop in ends if size <= stop - start < 2 * size]
        return [single_piece(start, stop, self._sides, self.lines.width) for start, stop in ends]


def grid_families(pixels: np.ndarray, frames: list[Frame], known: tuple[Known, Known]) -> Iterator[Family]:
    """All that is proposed for uint8 pixels [H, W, 3]. What is `known` is for the rows and for the columns."""
    down = _Direction(pixels.swapaxes(0, 1), [frame.transposed for frame in frames], known[0])
    across = _Direction(pixels, frames, known[1])
    # A board on a busy background has no frame. But the seams of one axis show where to look for those of the other.
    height, width = pixels.shape[:2]
    for_rows, for_cols = _crossed_by(across.rough, height), _crossed_by(down.rough, width)
    down.search(for_rows)
    across.search(for_cols)
    row_rulings, col_rulings = down.placed(), across.placed()
    models = row_rulings[:_MOST_MODELS] + col_rulings[:_MOST_MODELS]
    all_rows = down.with_seams(row_rulings + down.modelled_on(models))
    all_cols = across.with_seams(col_rulings + across.modelled_on(models))
    for rows, cols in (
        *product(all_rows, all_cols),
        *product(all_rows[:_MOST_RULINGS_FOR_STRIPS], across.without_seams()),
        *product(down.without_seams(), all_cols[:_MOST_RULINGS_FOR_STRIPS]),
    ):
        if rows.counts.max() * cols.counts.max() <= MAX_PIECES:
            yield Family(rows, cols, describe(across.lines, down.lines, rows, cols))


def _best_of(families: list[Family]) -> list[Candidate]:
    """The best of all, and then the best of each family, so that a second board elsewhere is among them."""
    if not families:
        return []
    scores = [score("lines", family.features) for family in families]
    lowest = np.sort(np.concatenate([values.ravel() for values in scores]))[-_GRIDS_LOOKED_AT:][0]
    found = [
        family.candidate(row, col, float(values[row, col]))
        for family, values in zip(families, scores)
        for row, col in np.argwhere((values >= lowest) | (values == max(values.max(), 0))).tolist()
    ]
    kept: list[Candidate] = []
    for candidate in sorted(found, key=lambda candidate: -candidate.score):
        if not any(candidate.grid.is_like(other.grid, _SAME_GRID) for other in kept):
            kept.append(candidate)
    return kept


def _plain_axis(length: int, known: Known) -> Axis:
    size = known.size or length // (known.count or 1)
    if not 1 <= size <= length:
        wanted = f"pieces of {known.size} px" if known.size else f"{known.count} pieces"
        raise InputError(f"{wanted} do not fit in a side of {length} px")
    return Axis(0.0, float(size), known.count or length // size)


def likely_grids(
    image: Tensor, piece_size: Shape | None = None, shape: Shape | None = None, region: Frame | None = None
) -> list[Candidate]:
    """For a uint8 image [3, H, W], the best first. Given the pieces' size or the shape, there is always one."""
    pixels = to_numpy(image).transpose(1, 2, 0)
    if region:
        pixels = pixels[region.top : region.bottom, region.left : region.right]
    whole = Frame(0, pixels.shape[0], 0, pixels.shape[1])
    frames = list(dict.fromkeys([whole, without_border(pixels, whole)])) if region else likely_frames(pixels)
    rows, cols = map(Known, piece_size or (None, None), shape or (None, None))
    found = _best_of(list(grid_families(pixels, frames, (rows, cols))))
    if piece_size or shape:
        # It needs no lines, so it is as likely as the picture not being scrambled.
        plain = Grid(_plain_axis(whole.bottom, rows), _plain_axis(whole.right, cols))
        found = [
            candidate for candidate in found if candidate.score > 0 or not candidate.grid.is_like(plain, _SAME_GRID)
        ]
        if not any(candidate.grid.is_like(plain, _SAME_GRID) for candidate in found):
            found = sorted([*found, Candidate(0, plain, 0)], key=lambda candidate: -candidate.score)
    if region:
        return [candidate._replace(grid=candidate.grid.moved(region.top, region.left)) for candidate in found]
    return found
