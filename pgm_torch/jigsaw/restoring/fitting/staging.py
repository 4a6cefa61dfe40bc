"""The steps from a picture to a scrambled one as people have it: cutting, framing, resizing and showing on a screen."""

from dataclasses import replace
from itertools import product

import numpy as np
from PIL import Image, ImageDraw, ImageFilter
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from pgm_torch.jigsaw.puzzle import compress_lossily, random_colour, random_font, random_words
from pgm_torch.jigsaw.restoring.fitting.cases import Case, Random, plain_colour
from pgm_torch.jigsaw.restoring.grid.geometry import Axis, Grid

# Of the boards with at least so many tiles, this share is partly in order, with at least the last share moved.
_FEWEST_IN_A_GAME = 9
_GAMES_UNDER_WAY = 0.15
_LEAST_MOVED = 0.55
# A panel whose channels add up to more than this takes black text.
_LIGHT_PANEL = 380
# A margin wider than this, in pixels, shows a preview of the picture.
_ROOM_FOR_A_PREVIEW = 130
_CHANCE_OF_A_DECORATION = 0.35
_PIXELS_PER_TICK = 50
_TICK_LENGTH = 4


def random_shape(rng: Random, most: int = 12) -> tuple[int, int]:
    """Half are the small square boards of games."""
    if rng.random() < 0.5:
        side = int(rng.integers(3, 7))
        return side, side
    rows = int(rng.integers(2, most + 1))
    return rows, int(np.clip(rows + rng.integers(-3, 4), 2, most))


def _random_order(count: int, rng: Random) -> np.ndarray:
    """Never the true one. A game that is under way has some tiles in place."""
    order = np.arange(count)
    moved = count
    if count >= _FEWEST_IN_A_GAME and rng.random() < _GAMES_UNDER_WAY:
        moved = round(count * rng.uniform(_LEAST_MOVED, 1))
    places = np.sort(rng.permutation(count)[:moved])
    order[places] = rng.permutation(places)
    return np.roll(order, 1) if (np.diff(order) == 1).all() else order


def scramble_photo(
    photo: Image.Image,
    shape: tuple[int, int],
    rng: Random,
    gap: int = 0,
    colour: tuple[int, ...] = (0, 0, 0),
    is_square: bool = False,
) -> Case:
    rows, cols = shape
    pixels = np.asarray(photo)
    height, width = photo.height // rows, photo.width // cols
    if min(shape) > 1 and (is_square or rng.random() < 0.5):
        height = width = min(height, width)
        # The tiles show the whole picture, with any frame that it has.
        pixels = np.asarray(photo.resize((cols * width, rows * height), Image.Resampling.LANCZOS))
    tiles = pixels[: rows * height, : cols * width].reshape(rows, height, cols, width, 3).swapaxes(1, 2)
    order = _random_order(rows * cols, rng)
    image = Image.new("RGB", (cols * (width + gap) - gap, rows * (height + gap) - gap), colour)
    for place, tile in enumerate(tiles.reshape(-1, height, width, 3)[order]):
        image.paste(Image.fromarray(tile), (place % cols * (width + gap), place // cols * (height + gap)))
    return Case(image, Grid(Axis(0, height + gap, rows, gap), Axis(0, width + gap, cols, gap)), tiles, order)


def laid_on(case: Case, background: Image.Image, left: int, top: int) -> Case:
    background.paste(case.image, (left, top))
    return replace(case, image=background, grid=case.grid and case.grid.moved(top, left))


def _with_tiles_on(case: Case, background: Image.Image, grid: Grid) -> Case:
    assert case.grid
    pieces = case.grid.cut(pil_to_tensor(case.image)).unbind()
    return replace(case, image=to_pil_image(grid.paste(pil_to_tensor(background), pieces)), grid=grid)


def tiles_laid_on(case: Case, background: Image.Image, left: int, top: int) -> Case:
    """Without the gutters, so that the background shows between the tiles."""
    assert case.grid
    return _with_tiles_on(case, background, case.grid.moved(top, left))


def add_frame(case: Case, colour: tuple[int, ...], left: int, top: int, right: int, bottom: int) -> Case:
    size = left + case.image.width + right, top + case.image.height + bottom
    return laid_on(case, Image.new("RGB", size, colour), left, top)


def scale_case(case: Case, factor: float, rng: Random, method: Image.Resampling | None = None) -> Case:
    assert case.grid
    size = round(factor * case.image.width), round(factor * case.image.height)
    filters = (Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS)
    method = filters[rng.integers(3)] if method is None else method
    rows, cols = (
        Axis(axis.origin * scale, axis.pitch * scale, axis.count, axis.gap * scale)
        for axis, scale in ((case.grid.rows, size[1] / case.image.height), (case.grid.cols, size[0] / case.image.width))
    )
    rim = factor * case.rim + max(factor, 1)
    return replace(case, image=case.image.resize(size, method), grid=Grid(rows, cols), rim=rim)


def save_as_file(case: Case, rng: Random, chance_of_jpeg: float = 0.3) -> Case:
    is_jpeg = rng.random() < chance_of_jpeg
    return replace(case, image=compress_lossily(case.image, int(rng.integers(70, 96)))) if is_jpeg else case


def in_window(case: Case, photo: Image.Image, panel: tuple[int, ...], rng: Random) -> Case:
    """A panel with a title, buttons and perhaps a preview; and perhaps a shadow and a desktop round that."""
    if rng.random() < 0.3:
        case = add_frame(case, plain_colour(rng), *[int(rng.integers(1, 6))] * 4)
    left, top, right, bottom = rng.integers([8, 50, 8, 55], [200, 160, 260, 160]).tolist()
    case = add_frame(case, panel, left, top, right, bottom)
    width, height = case.image.size
    pen = ImageDraw.Draw(case.image)
    font = random_font(rng, int(rng.integers(12, 22)))
    ink = (0, 0, 0) if sum(panel) > _LIGHT_PANEL else (255, 255, 255)
    pen.rectangle([0, 0, width, int(rng.integers(24, 44))], random_colour(rng))
    pen.text((10, 4), random_words(rng, 30), ink, font)
    for start in range(left, width - 90, 120)[: rng.integers(1, 5)]:
        pen.rounded_rectangle([start, height - 44, start + 90, height - 12], 5, random_colour(rng))
        pen.text((start + 8, height - 40), random_words(rng, 6), ink, font)
    if right > _ROOM_FOR_A_PREVIEW:
        case.image.paste(photo.resize((right - 40, (right - 40) * 3 // 4)), (width - right + 20, top))
        pen.multiline_text(
            (width - right + 20, top + right), "\n".join(random_words(rng, 10) for _ in range(5)), ink, font
        )
    if rng.random() < 0.5:
        return case
    x, y = rng.integers(10, 200, 2).tolist()
    size = width + x + int(rng.integers(20, 300)), height + y + int(rng.integers(20, 150))
    desktop = photo.rotate(180).resize(size) if rng.random() < 0.5 else Image.new("RGB", size, plain_colour(rng))
    shadow = Image.new("L", size)
    shadow.paste(140, (x, y + 6, x + width, y + height + 6))
    desktop.paste((0, 0, 0), mask=shadow.filter(ImageFilter.BoxBlur(9)))
    return laid_on(case, desktop, x, y)


def on_phone(case: Case, photo: Image.Image, panel: tuple[int, ...], rng: Random) -> Case:
    """A tall screen with a bar at the top, perhaps a preview, and text and a row of buttons below the board."""
    margin = int(rng.integers(0, 40))
    bar = int(rng.integers(30, 90))
    preview = int(rng.integers(80, 220)) if rng.random() < 0.3 else 0
    above = bar + preview + int(rng.integers(10, 120))
    below = int(rng.integers(150, 450))
    case = add_frame(case, panel, margin, above, margin, below)
    width, height = case.image.size
    pen = ImageDraw.Draw(case.image)
    pen.rectangle([0, 0, width, bar], random_colour(rng))
    if preview:
        case.image.paste(photo.resize((preview, preview)), ((width - preview) // 2, bar + 5))
    pen.text((30, height - below + 30), random_words(rng, 20), random_colour(rng), random_font(rng, 30))
    buttons = int(rng.integers(1, 6))
    colour = random_colour(rng)
    for left in np.arange(buttons) * width / buttons:
        pen.rounded_rectangle([left + 5, height - 80, left + width / buttons - 5, height - 10], 9, colour)
    return case


def with_decorated_tiles(case: Case, background: tuple[int, ...], rng: Random) -> Case:
    """As games draw them: perhaps with an outline or a bevel, with round corners, and with numbers."""
    assert case.grid
    rows = case.grid.rows
    cols = case.grid.cols
    pen = ImageDraw.Draw(case.image, "RGBA")
    sizes = rng.integers([1, 1, 3, 10], [6, 5, 10, 18])
    are_drawn = rng.random(4) < _CHANCE_OF_A_DECORATION
    outline, bevel, radius, number_size = np.where(are_drawn, sizes, 0).tolist()
    ink = plain_colour(rng)
    font = random_font(rng, max(number_size, 1))
    for place in np.flatnonzero(case.order >= 0).tolist():
        left, top, right, bottom = _box_of_tile(case, place)
        for inset in range(bevel):
            near = (left + inset, top + inset)
            far = (right - inset, bottom - inset)
            pen.line([near[0], far[1], *near, far[0], near[1]], (255, 255, 255, 110))
            pen.line([near[0], far[1], *far, far[0], near[1]], (0, 0, 0, 110))
        if outline:
            pen.rectangle([left, top, right, bottom], None, ink, outline)
        if radius:
            corners = Image.new("L", (cols.size, rows.size), 255)
            ImageDraw.Draw(corners).rounded_rectangle([0, 0, cols.size - 1, rows.size - 1], radius, 0)
            case.image.paste(background, (left, top), corners)
        if number_size:
            pen.text((left + 8, top + 6), str(case.order[place] + 1), ink, font)
    return replace(case, rim=max(outline, bevel))


def _box_of_tile(case: Case, place: int) -> tuple[int, int, int, int]:
    """Its left, top, right and bottom pixels."""
    assert case.grid
    rows = case.grid.rows
    cols = case.grid.cols
    row, col = divmod(place, cols.count)
    top = int(rows.starts(case.image.height)[row])
    left = int(cols.starts(case.image.width)[col])
    return left, top, left + cols.size - 1, top + rows.size - 1


def with_empty_tile(case: Case, colour: tuple[int, ...], rng: Random) -> Case:
    """As in a slider. It is mostly the picture's last tile that is left out."""
    place = int(case.order.argmax() if rng.random() < 0.85 else case.order.argmin())
    ImageDraw.Draw(case.image).rectangle(_box_of_tile(case, place), colour)
    case.order[place] = -1
    return case


def with_turned_tiles(case: Case, rng: Random) -> Case:
    for place in range(len(case.order)):
        left, top, right, bottom = _box_of_tile(case, place)
        tile = case.image.crop((left, top, right + 1, bottom + 1))
        case.image.paste(tile.rotate(90 * int(rng.integers(4))), (left, top))
    return replace(case, are_turned=True)


def with_selected_tile(case: Case, rng: Random) -> Case:
    """One tile has the coloured outline with which a game shows the player's choice."""
    box = _box_of_tile(case, int(rng.integers(len(case.order))))
    ImageDraw.Draw(case.image).rectangle(box, None, random_colour(rng), int(rng.integers(1, 7)))
    return case


def spread_out(case: Case, colour: tuple[int, ...], gaps: tuple[int, int]) -> Case:
    """A board that had no gutters, with these gaps between its rows and between its columns."""
    assert case.grid
    rows, cols = (
        replace(axis, pitch=axis.pitch + gap, gap=gap) for axis, gap in zip((case.grid.rows, case.grid.cols), gaps)
    )
    background = Image.new("RGB", (round(cols.end), round(rows.end)), colour)
    return _with_tiles_on(case, background, Grid(rows, cols))


def with_axes(case: Case, rng: Random) -> Case:
    """Perhaps a title above each tile, and an outline and numbered ticks, as a plotting library draws them."""
    assert case.grid
    height, width = case.grid.piece_size
    pen = ImageDraw.Draw(case.image)
    font = random_font(rng, int(rng.integers(9, 14)))
    has_titles = rng.random() < 0.4
    has_axes = rng.random() < 0.4
    for top, left in product(case.grid.rows.starts(case.image.height), case.grid.cols.starts(case.image.width)):
        bottom = top + height - 1
        if has_titles:
            pen.text((left + width // 2, top - 3), random_words(rng, 6), "black", font, anchor="md")
        if has_axes:
            pen.rectangle([left, top, left + width - 1, bottom], None, "black")
            for offset in range(0, min(height, width), _PIXELS_PER_TICK):
                pen.line([left - _TICK_LENGTH, top + offset, left, top + offset], "black")
                pen.line([left + offset, bottom, left + offset, bottom + _TICK_LENGTH], "black")
                pen.text((left - _TICK_LENGTH - 2, top + offset), str(offset), "black", font, anchor="rm")
                pen.text((left + offset, bottom + _TICK_LENGTH + 2), str(offset), "black", font, anchor="ma")
    return replace(case, rim=1) if has_axes else case
