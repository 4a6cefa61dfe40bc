"""Scrambled pictures as people have them, made at random, with the truth about each."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

from pgm_torch.jigsaw import Grid, Restored
from pgm_torch.jigsaw.puzzle.damage import recoded
from pgm_torch.jigsaw.puzzle.grid.geometry import Axis
from pgm_torch.jigsaw.training.artwork import random_colour, random_font, random_words

Random = np.random.Generator


@dataclass(frozen=True)
class Case:
    image: Image.Image
    grid: Grid
    tiles: np.ndarray
    """uint8 [P, h, w, 3], in their true order."""
    order: np.ndarray
    """[P]: the tile that lies in each place of the grid; -1 for a slider's empty one."""

    def share_in_place(self, restored: Restored) -> float:
        """Four points of each tile are followed into the result. Tiles that look the same may change places."""
        board, tiles = restored.result.boards[0], np.flatnonzero(self.order >= 0)
        assert restored.grid is not None
        rows, cols = restored.grid.rows, restored.grid.cols
        destinations = np.full((rows.count * cols.count + 1, 2), np.nan)
        upright = np.argwhere(((board.pieces >= 0) & (board.turns == 0)).cpu().numpy())
        destinations[board.pieces.cpu().numpy()[tuple(upright.T)]] = upright

        is_right, shape = np.ones(len(tiles), bool), np.array(self.grid.shape)
        for within in np.array([[0.3, 0.3], [0.3, 0.7], [0.7, 0.3], [0.7, 0.7]]):
            pixels = _pixels(self.grid, np.stack(np.divmod(tiles, shape[1]), 1), within)
            cells, inside = _places(restored.grid, pixels)
            is_cut_out = ((cells >= 0) & (cells < restored.grid.shape)).all(1)
            moved = destinations[np.where(is_cut_out, cells @ [cols.count, 1], -1)]
            # In true tiles, on a result that is stretched to the true board's size.
            ends = np.nan_to_num((moved + inside) / board.pieces.shape * shape - within, nan=-0.5)
            homes = ends.round().astype(int).clip(0, shape - 1) @ [shape[1], 1]
            differences = abs(self.tiles[homes].astype(int) - self.tiles[self.order[tiles]]).mean((1, 2, 3))
            is_right &= (abs(ends - ends.round()).max(1) < 0.19) & (differences < 1)
        return float(is_right.mean())


def _pixels(grid: Grid, cells: np.ndarray, within: np.ndarray) -> np.ndarray:
    """[N, 2]: where a point lies, given as a share of the piece in each of cells [N, 2]."""
    origin, pitch, _, gap = np.array([astuple(grid.rows), astuple(grid.cols)]).T
    return origin + cells * pitch + within * (pitch - gap)


def _places(grid: Grid, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reverse of `_pixels`."""
    origin, pitch, _, gap = np.array([astuple(grid.rows), astuple(grid.cols)]).T
    cells, rest = np.divmod(pixels - origin, pitch)
    return cells.astype(int), rest / (pitch - gap)


def _shape(rng: Random, most: int = 12) -> tuple[int, int]:
    rows = int(rng.integers(2, most + 1))
    return rows, int(np.clip(rows + rng.integers(-3, 4), 2, most))


def _colour(rng: Random) -> tuple[int, ...]:
    return [(255,) * 3, (0,) * 3, random_colour(rng, 215), random_colour(rng, 0, 60), random_colour(rng)][
        rng.integers(5)
    ]


def _scrambled(
    photo: Image.Image, shape: tuple[int, int], rng: Random, gap: int = 0, colour: tuple[int, ...] = (0, 0, 0)
) -> Case:
    (rows, cols), pixels = shape, np.asarray(photo)
    height, width = photo.height // rows, photo.width // cols
    if min(shape) > 1 and rng.random() < 0.5:
        height = width = min(height, width)
    tiles = pixels[: rows * height, : cols * width].reshape(rows, height, cols, width, 3).swapaxes(1, 2)
    tiles, order = tiles.reshape(-1, height, width, 3), rng.permutation(rows * cols)
    order = np.roll(order, 1) if (np.diff(order) == 1).all() else order
    image = Image.new("RGB", (cols * (width + gap) - gap, rows * (height + gap) - gap), colour)
    for place, tile in enumerate(tiles[order]):
        image.paste(Image.fromarray(tile), (place % cols * (width + gap), place // cols * (height + gap)))
    return Case(image, Grid(Axis(0, height + gap, rows, gap), Axis(0, width + gap, cols, gap)), tiles, order)


def _laid_on(case: Case, background: Image.Image, left: int, top: int) -> Case:
    background.paste(case.image, (left, top))
    rows, cols = case.grid.rows, case.grid.cols
    grid = Grid(replace(rows, origin=rows.origin + top), replace(cols, origin=cols.origin + left))
    return replace(case, image=background, grid=grid)


def _framed(case: Case, colour: tuple[int, ...], left: int, top: int, right: int, bottom: int) -> Case:
    size = left + case.image.width + right, top + case.image.height + bottom
    return _laid_on(case, Image.new("RGB", size, colour), left, top)


def _scaled(case: Case, factor: float, rng: Random) -> Case:
    size = round(factor * case.image.width), round(factor * case.image.height)
    filters = (Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS)
    rows, cols = (
        Axis(axis.origin * scale, axis.pitch * scale, axis.count, axis.gap * scale)
        for axis, scale in ((case.grid.rows, size[1] / case.image.height), (case.grid.cols, size[0] / case.image.width))
    )
    return replace(case, image=case.image.resize(size, filters[rng.integers(3)]), grid=Grid(rows, cols))


def _saved(case: Case, rng: Random, chance_of_jpeg: float = 0.3) -> Case:
    is_jpeg = rng.random() < chance_of_jpeg
    return replace(case, image=recoded(case.image, int(rng.integers(70, 96)))) if is_jpeg else case


def _in_window(case: Case, photo: Image.Image, panel: tuple[int, ...], rng: Random) -> Case:
    """A panel with a title, buttons and perhaps a preview; and perhaps a shadow and a desktop round that."""
    if rng.random() < 0.3:
        case = _framed(case, _colour(rng), *[int(rng.integers(1, 6))] * 4)
    left, top, right, bottom = rng.integers([8, 50, 8, 55], [200, 160, 260, 160]).tolist()
    case = _framed(case, panel, left, top, right, bottom)
    (width, height), pen, font = (
        case.image.size,
        ImageDraw.Draw(case.image),
        random_font(rng, int(rng.integers(12, 22))),
    )
    ink = (0, 0, 0) if sum(panel) > 380 else (255, 255, 255)
    pen.rectangle([0, 0, width, int(rng.integers(24, 44))], random_colour(rng))
    pen.text((10, 4), random_words(rng, 30), ink, font)
    for start in range(left, width - 90, 120)[: rng.integers(1, 5)]:
        pen.rounded_rectangle([start, height - 44, start + 90, height - 12], 5, random_colour(rng))
        pen.text((start + 8, height - 40), random_words(rng, 6), ink, font)
    if right > 130:
        case.image.paste(photo.resize((right - 40, (right - 40) * 3 // 4)), (width - right + 20, top))
        pen.multiline_text(
            (width - right + 20, top + right), "\n".join(random_words(rng, 10) for _ in range(5)), ink, font
        )
    if rng.random() < 0.5:
        return case
    x, y = rng.integers(10, 200, 2).tolist()
    size = width + x + int(rng.integers(20, 300)), height + y + int(rng.integers(20, 150))
    desktop = photo.rotate(180).resize(size) if rng.random() < 0.5 else Image.new("RGB", size, _colour(rng))
    shadow = Image.new("L", size)
    shadow.paste(140, (x, y + 6, x + width, y + height + 6))
    desktop.paste((0, 0, 0), mask=shadow.filter(ImageFilter.BoxBlur(9)))
    return _laid_on(case, desktop, x, y)


def border(photo: Image.Image, rng: Random) -> Case:
    widths = rng.integers(1, 60, 4).tolist() if rng.random() < 0.5 else [int(rng.integers(1, 30))] * 4
    return _saved(_framed(_scrambled(photo, _shape(rng), rng), _colour(rng), *widths), rng)


def window(photo: Image.Image, rng: Random) -> Case:
    panel = _colour(rng)
    case = _scrambled(photo, _shape(rng), rng, int(rng.integers(1, 7)) * (rng.random() < 0.3), panel)
    case = _scaled(case, rng.uniform(0.6, 1.3), rng) if rng.random() < 0.6 else case
    return _saved(_in_window(case, photo, panel, rng), rng, 0.4)


def resized(photo: Image.Image, rng: Random) -> Case:
    return _scaled(_scrambled(photo, _shape(rng), rng), 2 ** rng.uniform(-1, 1), rng)


def resized_jpeg(photo: Image.Image, rng: Random) -> Case:
    return _saved(resized(photo, rng), rng, 1)


def gutters(photo: Image.Image, rng: Random) -> Case:
    gap, colour = int(rng.integers(1, 13)), _colour(rng)
    case = _scrambled(photo, _shape(rng), rng, gap, colour)
    return _saved(_framed(case, colour, *[gap * int(rng.integers(2))] * 4), rng)


def drawn_lines(photo: Image.Image, rng: Random) -> Case:
    case, colour, width = _scrambled(photo, _shape(rng), rng), _colour(rng), int(rng.integers(1, 4))
    pen, (rows, cols), inset = ImageDraw.Draw(case.image), (case.grid.rows, case.grid.cols), int(rng.integers(2))
    for y in rows.pitch * np.arange(inset, rows.count + 1 - inset):
        pen.line([0, y, case.image.width, y], colour, width)
    for x in cols.pitch * np.arange(inset, cols.count + 1 - inset):
        pen.line([x, 0, x, case.image.height], colour, width)
    return _saved(case, rng)


def strips(photo: Image.Image, rng: Random) -> Case:
    width = round(2 ** rng.uniform(1, 6.3))
    shape = (1, photo.width // width) if rng.random() < 0.5 else (photo.height // width, 1)
    return _saved(_scrambled(photo, shape, rng), rng, 0.3 * (width >= 8))


def small(photo: Image.Image, rng: Random) -> Case:
    """What is left over at the right and bottom was never moved."""
    case = _scrambled(photo, [(1, 2), (2, 1), (2, 2), (2, 2), (2, 3), (3, 3)][rng.integers(6)], rng)
    if rng.random() < 0.5:
        width = min(photo.width, case.image.width + int(rng.integers(1, 40)))
        height = min(photo.height, case.image.height + int(rng.integers(1, 40)))
        case = _laid_on(case, photo.crop((0, 0, width, height)), 0, 0)
    return _saved(case, rng)


def slider(photo: Image.Image, rng: Random) -> Case:
    colour, side = _colour(rng), int(rng.integers(3, 6))
    case = _scrambled(photo, (side, side), rng, int(rng.integers(0, 6)), colour)
    place, rows, cols = int(case.order.argmax()), case.grid.rows, case.grid.cols
    top, left = round(place // side * rows.pitch), round(place % side * cols.pitch)
    case.image.paste(colour, (left, top, left + cols.size, top + rows.size))
    case.order[place] = -1
    return _saved(_in_window(case, photo, colour, rng) if rng.random() < 0.6 else case, rng)


KINDS: dict[str, Callable[[Image.Image, Random], Case]] = {
    each.__name__.replace("_", " "): each
    for each in (border, window, resized, resized_jpeg, gutters, drawn_lines, strips, small, slider)
}
