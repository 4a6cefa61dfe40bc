"""Finding rectangular pieces that lie apart on a plain background, upright or tilted."""

import numpy as np
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle.grid.outlines import Outline, smallest_rectangle

# In levels of 255: how far a pixel may be from the background's colour. JPEG needs more, and dark pieces on black less.
_TOLERANCES = (3, 12, 30)
_LEAST_PLAIN_RIM = 0.7
_LEAST_BACKGROUND = 0.25
_FEWEST_PIECES = 3
_MOST_PIECES = 2000
_SMALLEST_SIDE = 8
# A piece has at least this share of the usual piece's area, and at most so many times that area.
_SMALLEST_SHARE = 0.15
_MOST_TIMES = 4
# On average the pieces fill this share of their rectangles, and they hold this share of all that is not background.
_LEAST_FILLED = 0.85
_LEAST_IN_PIECES = 0.9
# Pieces are on a grid if this share of them line up with another on both axes, to within so many pixels.
_LINED_UP_SHARE = 0.75
_LINED_UP = 1.5
# In pixels: how far each side is sought from where the mask puts it.
_REACH = 4
# The pieces have one size if this share of them is within so many pixels of the median.
_USUAL_SHARE = 0.5
_SAME_SIZE = 2
# A side is the piece's own if this share of it differs from the background.
_SOLID_SIDE = 0.95


def _without_thin_parts(mask: np.ndarray) -> np.ndarray:
    """What squares of 3x3 pixels cover within a mask [H, W]. SciPy's opening takes ten times as long."""
    for combine in (np.logical_and, np.logical_or):
        padded = np.pad(mask, 1, mode="edge")
        columns = combine(combine(padded[:-2], padded[1:-1]), padded[2:])
        mask = combine(combine(columns[:, :-2], columns[:, 1:-1]), columns[:, 2:])
    return mask


def _outlines(is_foreground: np.ndarray) -> tuple[list[Outline], float]:
    """Of the regions that are about as large as the usual one, and how well they fill them: 0 for no pieces."""
    from scipy import ndimage

    labels = ndimage.label(_without_thin_parts(is_foreground))[0]
    areas = np.bincount(labels.ravel())[1:]
    boxes = ndimage.find_objects(labels)
    if len(areas) < _FEWEST_PIECES:
        return [], 0
    by_size = np.sort(areas)
    usual = by_size[np.searchsorted(by_size.cumsum(), areas.sum() / 2)]
    kept = np.flatnonzero((areas > max(_SMALLEST_SHARE * usual, _SMALLEST_SIDE**2)) & (areas < _MOST_TIMES * usual))
    if not _FEWEST_PIECES <= len(kept) <= _MOST_PIECES or areas[kept].sum() < _LEAST_IN_PIECES * areas.sum():
        return [], 0
    outlines, filled = [], []
    for index in kept:
        region = ndimage.binary_fill_holes(labels[boxes[index]] == index + 1)
        rim = np.argwhere(region & ~ndimage.binary_erosion(region))
        outlines.append(smallest_rectangle(rim + [side.start for side in boxes[index]]))
        filled.append(region.sum() / (outlines[-1].height * outlines[-1].width))
    if min(min(outline.height, outline.width) for outline in outlines) < _SMALLEST_SIDE:
        return [], 0
    return outlines, float(np.mean(filled))


def _lie_on_a_grid(outlines: list[Outline]) -> bool:
    centres = np.array([outline.centre for outline in outlines])
    others_in_line = (abs(centres[:, None] - centres) <= _LINED_UP).sum(1) - 1
    in_one_line = (others_in_line == len(centres) - 1).any(1)
    return bool(((others_in_line > 0).all(1) | in_one_line).mean() >= _LINED_UP_SHARE)


def _with_sharp_sides(outline: Outline, contrast: np.ndarray) -> Outline:
    """Each side moved to where the `contrast` [H, W] with the background rises most. JPEG's ripples widen a mask."""
    from scipy.ndimage import map_coordinates

    seen = map_coordinates(contrast, outline.points(_REACH), np.float32, 1)
    moves = []
    for from_outside in (seen, seen[::-1], seen.T, seen.T[::-1]):
        profile = from_outside[: 2 * _REACH + 1].mean(1)
        moves.append(int((profile > profile.max() / 2).argmax()) - _REACH)
    # A side never moves outward, nor for a piece's own dark or pale edge further than ripples reach.
    top, bottom, left, right = np.clip(moves, 0, min(_REACH, min(outline.height, outline.width) // 4)).tolist()
    height = outline.height - top - bottom
    width = outline.width - left - right
    return Outline(outline.angle, outline.top + top, outline.left + left, height, width)


def _grown_to(outline: Outline, size: np.ndarray, contrast: np.ndarray) -> Outline:
    """A piece that has the background's colour in places seems too small. It grows on its fainter sides."""
    from scipy.ndimage import map_coordinates

    seen = map_coordinates(contrast, outline.points(-1), np.float32, 1)
    starts = [outline.top, outline.left]
    lengths = [outline.height, outline.width]
    for axis, (near, far) in enumerate(((seen[0], seen[-1]), (seen[:, 0], seen[:, -1]))):
        lacking = int(size[axis]) - lengths[axis]
        are_solid = min((side > _TOLERANCES[1]).mean() for side in (near, far)) > _SOLID_SIDE
        if lacking < _SAME_SIZE or (are_solid and lacking > 2 * _REACH):
            continue
        lengths[axis] += lacking
        if near.mean() < far.mean():
            starts[axis] -= lacking
    grown = Outline(outline.angle, starts[0], starts[1], lengths[0], lengths[1])
    points = grown.points(0).reshape(2, -1).T
    return grown if ((points >= 0) & (points < contrast.shape)).all() else outline


def _at_the_usual_size(outlines: list[Outline], contrast: np.ndarray) -> list[Outline]:
    """If there is one. The parts of a piece that the background's colour has split become one piece again."""
    sizes = np.array([(outline.height, outline.width) for outline in outlines])
    usual = np.median(sizes, 0).round()
    if (abs(sizes - usual).max(1) <= _SAME_SIZE).mean() < _USUAL_SHARE:
        return outlines
    kept: dict[int, Outline] = {}
    for index in np.argsort(-sizes.prod(1), kind="stable").tolist():
        is_small = (sizes[index] <= usual - _SAME_SIZE).any()
        if not is_small:
            kept[index] = outlines[index]
        elif not any(other.holds(outlines[index].centre) for other in kept.values()):
            kept[index] = _grown_to(outlines[index], usual, contrast)
    return [kept[index] for index in sorted(kept)]


def scattered_outlines(image: Tensor) -> list[Outline]:
    """The pieces in a uint8 image [3, H, W], from the top down. There are none unless they lie scattered."""
    pixels = to_numpy(image)
    rim = np.concatenate([pixels[:, 0], pixels[:, -1], pixels[:, :, 0], pixels[:, :, -1]], 1)
    background = np.median(rim, 1).astype(np.int16)
    if (abs(rim - background[:, None]).max(0) <= _TOLERANCES[1]).mean() < _LEAST_PLAIN_RIM:
        return []
    contrast = abs(pixels - background[:, None, None]).max(0)
    if (contrast <= _TOLERANCES[1]).mean() < _LEAST_BACKGROUND:
        return []
    found = [_outlines(contrast > tolerance) for tolerance in _TOLERANCES]
    outlines, filled = max(found, key=lambda candidate: candidate[1])
    if filled < _LEAST_FILLED or _lie_on_a_grid(outlines):
        return []
    if filled < 1:
        outlines = [_with_sharp_sides(outline, contrast) for outline in outlines]
    return _at_the_usual_size(outlines, contrast)
