"""Where in a picture the board may be. Pixels are uint8 [H, W, 3]."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pgm_torch.jigsaw.puzzle.grid.profiles import LUMA, some_of

_OVERVIEW, _SMALLEST, _LEAST_SHARE = 480, 24, 0.03
# In levels of 255: the most change between smooth pixels, and the most that a plain line strays from straight.
_SMOOTH, _PLAIN = 5, 13
_BACKGROUNDS = 6
# As shares of the picture. Smoothing over these bridges gutters, and drops text and outlines.
_REACHES = (0, 0.03, 0.11)


class Frame(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int

    @property
    def area(self) -> int:
        return (self.bottom - self.top) * (self.right - self.left)

    def moved_in(self, side: int, pixels: int) -> "Frame":
        """`side` numbers the fields."""
        return self._replace(**{self._fields[side]: self[side] + (-pixels if side % 2 else pixels)})


def _are_plain(lines: np.ndarray) -> np.ndarray:
    """Which of lines [N, K, 3] have one brightness, or a gradient. JPEG bleeds colour, so that is left out."""
    luma, place = lines @ LUMA, np.linspace(-1, 1, lines.shape[1], dtype=np.float32)
    straying = abs(luma - luma.mean(1, keepdims=True) - np.outer(luma @ place / (place @ place), place))
    return (straying > _PLAIN).mean(1) < 0.04


def _border_width(board: np.ndarray) -> int:
    """The plain lines at the top of a board, up to the last edge among them: a plain sky is no border."""
    length, plain = board.shape[1], 0
    columns = length // 30 + some_of(length - 2 * (length // 30), 160)
    while plain < len(board) - _SMALLEST and (verdicts := _are_plain(board[plain : plain + 16, columns])).all():
        plain += 16
    plain = min(plain + int(verdicts.argmin()), len(board) - _SMALLEST) if len(board) > _SMALLEST else 0
    if not plain:
        return 0
    jumps = abs(np.diff(board[: plain + 3, columns] @ LUMA, axis=0)).mean(1)
    edges = np.flatnonzero(jumps > 6)
    if not len(edges):
        return plain
    nearby = max(0, edges[-1] - 2, min(plain - 3, edges[-1]))
    return nearby + int(jumps[nearby : edges[-1] + 1].argmax()) + 1


def _sides(pixels: np.ndarray, frame: Frame) -> list[np.ndarray]:
    """A frame's pixels as seen from its top, bottom, left and right."""
    board = pixels[frame.top : frame.bottom, frame.left : frame.right]
    return [board, board[::-1], board.swapaxes(0, 1), board.swapaxes(0, 1)[::-1]]


def without_border(pixels: np.ndarray, frame: Frame) -> Frame:
    """Borders, outlines and shadows are plain along their length, whatever their colour."""
    sides = [0, 1, 2, 3]
    for side in sides * 2:
        # A side that has found its edge must not go on into the sky.
        if side in sides and (width := _border_width(_sides(pixels, frame)[side])):
            frame = frame.moved_in(side, width)
            sides.remove(side)
    return frame


def _without_controls(pixels: np.ndarray, frame: Frame) -> Frame:
    """Buttons and previews lie near a side, beyond a plain line and leave some of the background showing."""
    for side in range(4):
        lines = _sides(pixels, frame)[side]
        near = some_of(len(lines) // (3 if side > 1 else 5), 120)
        samples = lines[near[:, None], some_of(lines.shape[1], 96)]
        for parting in np.flatnonzero(_are_plain(samples))[-1:]:
            luma = samples[: parting + 1] @ LUMA
            if (abs(luma - np.median(luma[-1])) < _SMOOTH).mean() > 0.25:
                frame = frame.moved_in(side, int(near[parting]))
    return frame


def _foregrounds(overview: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of what is left as one large smooth region after another is taken for background."""
    from scipy import ndimage

    rough = np.zeros(overview.shape[:2], bool)
    rough[1:] |= abs(np.diff(overview.astype(np.int16), axis=0)).max(2) > _SMOOTH
    rough[:, 1:] |= abs(np.diff(overview.astype(np.int16), axis=1)).max(2) > _SMOOTH
    rough[:-1] |= rough[1:]
    rough[:, :-1] |= rough[:, 1:]
    labels = ndimage.label(~rough)[0]
    areas, foreground = np.bincount(labels.ravel())[1:], np.ones_like(rough)
    for index in np.argsort(-areas)[:_BACKGROUNDS]:
        if areas[index] > 0.008 * labels.size:
            foreground = foreground & (labels != index + 1)
            yield foreground


def _blocks(foreground: np.ndarray, reach: int) -> Iterator[Frame]:
    """Round the two largest dense parts of a mask, with a pixel to spare."""
    from scipy import ndimage

    density = ndimage.uniform_filter(foreground.astype(np.float32), max(reach, 3))
    labels = ndimage.label(density > (0.55 if reach else 0.9))[0]
    areas, boxes = np.bincount(labels.ravel())[1:], ndimage.find_objects(labels)
    for index in np.argsort(-areas)[:2]:
        if areas[index] > max(0.015 * labels.size, 0.25 * areas.max()):
            margin = 1 + reach // 3
            rows, cols = (slice(max(0, part.start - margin), part.stop + margin) for part in boxes[index])
            shares = foreground[rows, cols].mean(1), foreground[rows, cols].mean(0)
            full_rows, full_cols = (np.flatnonzero(share > 0.4 * share.max()) for share in shares)
            (top, bottom), (left, right) = rows.start + full_rows[[0, -1]], cols.start + full_cols[[0, -1]]
            yield Frame(int(top), int(bottom) + 1, int(left), int(right) + 1)


def _extent_of_seams(pixels: np.ndarray) -> tuple[int, int]:
    """The rows through which the strongest vertical lines run. This needs no smooth background."""
    rows = some_of(len(pixels), _OVERVIEW)
    jumps = np.log(abs(np.diff(pixels[rows] @ LUMA, axis=1)) + 4)
    excess = jumps[:, 2:-2] - np.maximum(jumps[:, :-4], jumps[:, 4:])
    strengths = excess.mean(0) - np.median(excess.mean(0))
    along = excess[:, strengths >= 0.5 * strengths.max()].mean(1) - excess.mean(1)
    totals = np.concatenate([[0], (along - 0.6 * along.clip(0).mean()).cumsum()])
    stop = int((totals - np.minimum.accumulate(totals)).argmax())
    start = int(totals[: stop + 1].argmin())
    return int(rows[min(start, len(rows) - 1)]), int(rows[max(stop - 1, 0)]) + 1


def _on_edges(pixels: np.ndarray, frame: Frame) -> tuple[int, int]:
    """The frame's top and bottom, each moved to the strongest line nearby."""
    columns, reach = frame.left + some_of(frame.right - frame.left, 160), max(4, (frame.bottom - frame.top) // 16)

    def strongest(row: int) -> int:
        if not 0 < row < len(pixels):
            return row
        start = max(0, row - reach)
        jumps = abs(np.diff(pixels[start : row + reach, columns] @ LUMA, axis=0))
        return start + 1 + int(np.log(jumps + 4).mean(1).argmax())

    return strongest(frame.top), strongest(frame.bottom)


def _round_the_seams(pixels: np.ndarray) -> Frame:
    turned = pixels.swapaxes(0, 1)
    rows, cols = _extent_of_seams(pixels), _extent_of_seams(turned)
    if min(rows[1] - rows[0], cols[1] - cols[0]) < _SMALLEST:
        return Frame(*rows, *cols)
    return Frame(*_on_edges(pixels, Frame(*rows, *cols)), *_on_edges(turned, Frame(*cols, *rows)))


def _is_large(frame: Frame) -> bool:
    return min(frame.bottom - frame.top, frame.right - frame.left) >= _SMALLEST


def likely_frames(pixels: np.ndarray) -> list[Frame]:
    """The whole picture first."""
    height, width = pixels.shape[:2]
    whole, stride = Frame(0, height, 0, width), -(-max(height, width) // _OVERVIEW)
    if not _is_large(whole):
        return [whole]
    overview, loose = pixels[::stride, ::stride], [whole]
    for foreground in _foregrounds(overview):
        for reach in _REACHES:
            for top, bottom, left, right in _blocks(foreground, round(reach * min(foreground.shape))):
                rows = max(0, top * stride - 1), min(height, bottom * stride + 1)
                loose.append(Frame(*rows, max(0, left * stride - 1), min(width, right * stride + 1)))
    tight = [without_border(pixels, frame) for frame in filter(_is_large, dict.fromkeys(loose))]
    tight = list(filter(_is_large, dict.fromkeys(tight)))
    bare = [_without_controls(pixels, frame) for frame in tight]
    tight += [without_border(pixels, frame) for frame in bare if frame not in tight and _is_large(frame)]
    frames = filter(_is_large, dict.fromkeys([whole, *tight, _round_the_seams(pixels)]))
    return [frame for frame in frames if frame.area >= _LEAST_SHARE * whole.area]
