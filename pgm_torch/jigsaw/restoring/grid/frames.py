"""Where in a picture the board may be. Pixels are uint8 [H, W, 3]."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.seams import LUMA, runs, some_of

# The longest side of the small copy in which backgrounds are sought, and the shortest side of a frame.
_OVERVIEW = 480
_SHORTEST_SIDE = 24
_LEAST_SHARE_OF_PICTURE = 0.02
# In levels of 255: the most change between smooth pixels, the most that a plain line strays, and the least edge.
_SMOOTH = 5
_PLAIN = 13
_EDGE = 6
_MOST_STRAYS_IN_A_PLAIN_LINE = 0.04
# A border's lines are tested so many at a time, at so many points, and without this share at either corner.
_LINES_AT_ONCE = 16
_POINTS_ON_A_LINE = 160
_CORNER = 1 / 30
# A border's inner edge may be blurred over so many pixels.
_BLUR_OF_AN_EDGE = 3
# The bars of a window have at least so many plain lines together, and leave the board this share of the picture.
_THINNEST_BAR = 3
_LEAST_BETWEEN_BARS = 0.5
# Pieces meet a background along at least this share of its length. A subject meets its own along less.
_LEAST_SHARE_OF_AN_EDGE = 0.75
# The most smooth regions that are taken for background, and the least share of the picture that each has.
_BACKGROUNDS = 6
_LEAST_BACKGROUND = 0.008
# So many of the largest may be a window's panel.
_PANELS = 2
# The foreground is averaged over a window, which bridges gutters and drops text and outlines. These are its sizes, as
# shares of the picture, each with the share of foreground that it must hold.
_WINDOWS = ((0, 0.9), (0.03, 0.55), (0.11, 0.55))
_SMALLEST_WINDOW = 3
# Within a large window, the foreground is only sampled.
_SAMPLES_ACROSS_A_WINDOW = 5
# Of the dense blocks, so many are kept if they have this share of the largest. A block ends where its lines have less
# than the last share of the fullest line's foreground.
_BLOCKS = 2
_LEAST_BLOCK = 0.25
_LEAST_FULLNESS = 0.4


class Frame(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int

    @property
    def area(self) -> int:
        return (self.bottom - self.top) * (self.right - self.left)

    @property
    def is_large(self) -> bool:
        return min(self.bottom - self.top, self.right - self.left) >= _SHORTEST_SIDE

    @property
    def transposed(self) -> "Frame":
        return Frame(self.left, self.right, self.top, self.bottom)

    def overlap(self, other: "Frame") -> int:
        height = min(self.bottom, other.bottom) - max(self.top, other.top)
        width = min(self.right, other.right) - max(self.left, other.left)
        return max(height, 0) * max(width, 0)

    def within(self, other: "Frame") -> "Frame":
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Frame(top, min(self.bottom, other.bottom), left, min(self.right, other.right))

    def distance(self, other: "Frame") -> int:
        """The most pixels by which any side differs."""
        return max(abs(ours - theirs) for ours, theirs in zip(self, other))

    def moved_in(self, side: str, pixels: int) -> "Frame":
        step = pixels if side in ("top", "left") else -pixels
        return self._replace(**{side: getattr(self, side) + step})


def _are_plain(lines: np.ndarray) -> np.ndarray:
    """Which of lines [N, K, 3] have one brightness, or a gradient. JPEG bleeds colour, so that is left out."""
    luma = lines @ LUMA
    place = np.linspace(-1, 1, lines.shape[1], dtype=np.float32)
    gradient = np.outer(luma @ place / (place @ place), place)
    straying = abs(luma - luma.mean(1, keepdims=True) - gradient)
    return (straying > _PLAIN).mean(1) < _MOST_STRAYS_IN_A_PLAIN_LINE


def _plain_lines(board: np.ndarray, columns: np.ndarray) -> int:
    """How many lines at the top of a board are plain."""
    most = max(len(board) - _SHORTEST_SIDE, 0)
    for start in range(0, most, _LINES_AT_ONCE):
        are_plain = _are_plain(board[start : start + _LINES_AT_ONCE, columns])
        if not are_plain.all():
            return min(start + int(are_plain.argmin()), most)
    return most


def _points_on_a_line(length: int) -> np.ndarray:
    corner = int(_CORNER * length)
    return corner + some_of(length - 2 * corner, _POINTS_ON_A_LINE)


def _border_width(board: np.ndarray) -> int:
    """The plain lines at the top of a board, up to the last edge among them: a plain sky is no border."""
    columns = _points_on_a_line(board.shape[1])
    plain = _plain_lines(board, columns)
    if not plain:
        return 0
    jumps = abs(np.diff(board[: plain + _BLUR_OF_AN_EDGE, columns] @ LUMA, axis=0)).mean(1)
    edges = np.flatnonzero(jumps > _EDGE)
    if not len(edges):
        return plain
    last = edges[-1]
    first = max(0, last + 1 - _BLUR_OF_AN_EDGE, min(plain - _BLUR_OF_AN_EDGE, last))
    return int(first + jumps[first : last + 1].argmax()) + 1


def _seen_from(side: str, pixels: np.ndarray, frame: Frame) -> np.ndarray:
    """A frame's pixels, with that side at the top."""
    board = pixels[frame.top : frame.bottom, frame.left : frame.right]
    if side in ("left", "right"):
        board = board.swapaxes(0, 1)
    return board if side in ("top", "left") else board[::-1]


def without_border(pixels: np.ndarray, frame: Frame) -> Frame:
    """Borders, outlines and shadows are plain along their length, whatever their colour."""
    # A side may become plain only once the others are trimmed. One that has found its edge must not go on into the sky.
    trimmed = set()
    for side in [*Frame._fields, *Frame._fields]:
        if side not in trimmed and (width := _border_width(_seen_from(side, pixels, frame))):
            frame = frame.moved_in(side, width)
            trimmed.add(side)
    return frame


def background_strip(pixels: np.ndarray, frame: Frame, side: str) -> int:
    """The width of a plain strip inside one side of a frame, if most of its inner side is an edge. Otherwise 0."""
    board = _seen_from(side, pixels, frame)
    width = _border_width(board)
    if not width:
        return 0
    outside = board[0]
    inside = board[min(width + _BLUR_OF_AN_EDGE, len(board) - 1)]
    is_edge = abs(inside @ LUMA - outside @ LUMA) > _EDGE
    return width if is_edge.mean() >= _LEAST_SHARE_OF_AN_EDGE else 0


def _foregrounds(overview: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of what is left as one large smooth region after another is taken for background."""
    from scipy import ndimage

    colours = overview.transpose(2, 0, 1).astype(np.int16, order="C")
    rough = np.zeros(overview.shape[:2], bool)
    rough[1:] |= abs(np.diff(colours, axis=1)).max(0) > _SMOOTH
    rough[:, 1:] |= abs(np.diff(colours, axis=2)).max(0) > _SMOOTH
    rough[:-1] |= rough[1:]
    rough[:, :-1] |= rough[:, 1:]
    labels = ndimage.label(~rough)[0]
    areas = np.bincount(labels.ravel())[1:]
    foreground = np.ones_like(rough)
    backgrounds = [
        index for index in np.argsort(-areas)[:_BACKGROUNDS] if areas[index] > _LEAST_BACKGROUND * labels.size
    ]
    for index in backgrounds:
        foreground = foreground & (labels != index + 1)
        yield foreground
    for index in backgrounds[:_PANELS]:
        # It may be the panel of a window. Then the board is within its box, and a busy desktop is outside.
        is_panel = labels == index + 1
        within_panel = np.zeros_like(rough)
        (box,) = ndimage.find_objects(is_panel.astype(np.int8))
        within_panel[box] = ~is_panel[box]
        yield within_panel


def _blocks(foreground: np.ndarray, window: int, least_density: float) -> Iterator[Frame]:
    """Round the largest dense parts of a mask."""
    from scipy import ndimage

    step = max(window // _SAMPLES_ACROSS_A_WINDOW, 1)
    samples = foreground[::step, ::step].astype(np.float32)
    density = ndimage.uniform_filter(samples, max(round(window / step), _SMALLEST_WINDOW))
    labels = ndimage.label(density > least_density)[0]
    areas = np.bincount(labels.ravel())[1:]
    boxes = ndimage.find_objects(labels)
    margin = 1 + window // 3  # Averaging has worn the block's sides.
    for index in np.argsort(-areas)[:_BLOCKS]:
        if areas[index] > max(_LEAST_SHARE_OF_PICTURE / 2 * labels.size, _LEAST_BLOCK * areas.max()):
            rows, cols = (slice(max(0, part.start * step - margin), part.stop * step + margin) for part in boxes[index])
            shares = foreground[rows, cols].mean(1), foreground[rows, cols].mean(0)
            full_rows, full_cols = (np.flatnonzero(share > _LEAST_FULLNESS * share.max()) for share in shares)
            top, bottom = rows.start + full_rows[[0, -1]]
            left, right = cols.start + full_cols[[0, -1]]
            yield Frame(int(top), int(bottom) + 1, int(left), int(right) + 1)


def _between_bars(pixels: np.ndarray) -> Iterator[Frame]:
    """Toolbars may touch the board, with no background between. But they have plain rows above and below their text."""
    from scipy import ndimage

    height, width = pixels.shape[:2]
    is_plain = _are_plain(pixels[:, _points_on_a_line(width)])
    is_bar = ndimage.binary_opening(is_plain, np.ones(_THINNEST_BAR))
    for top, bottom in runs(~is_bar).tolist():
        if bottom - top > _LEAST_BETWEEN_BARS * height:
            yield Frame(max(0, top - 1), min(height, bottom + 1), 0, width)


def _loose_frames(pixels: np.ndarray) -> Iterator[Frame]:
    """Each has a pixel to spare."""
    height, width = pixels.shape[:2]
    stride = ceil(max(height, width) / _OVERVIEW)
    for foreground in _foregrounds(pixels[::stride, ::stride]):
        for share, least_density in _WINDOWS:
            for top, bottom, left, right in _blocks(foreground, round(share * min(foreground.shape)), least_density):
                rows = max(0, top * stride - 1), min(height, bottom * stride + 1)
                yield Frame(*rows, max(0, left * stride - 1), min(width, right * stride + 1))


def likely_frames(pixels: np.ndarray) -> list[Frame]:
    """The whole picture first."""
    whole = Frame(0, pixels.shape[0], 0, pixels.shape[1])
    if not whole.is_large:
        return [whole]
    loose = dict.fromkeys([whole, *_loose_frames(pixels), *_between_bars(pixels)])
    frames = dict.fromkeys([whole, *(without_border(pixels, frame) for frame in loose if frame.is_large)])
    return [frame for frame in frames if frame.is_large and frame.area >= _LEAST_SHARE_OF_PICTURE * whole.area]
