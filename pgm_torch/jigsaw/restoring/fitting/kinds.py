"""The kinds of scrambled picture that people have, made at random."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, hypot, sqrt

import numpy as np
from PIL import Image, ImageDraw

from pgm_torch.jigsaw.restoring.fitting.cases import Case, Random, cartoon, on_plain_background, plain_colour, scan
from pgm_torch.jigsaw.restoring.fitting.staging import (
    add_frame,
    in_window,
    laid_on,
    on_phone,
    random_shape,
    save_as_file,
    scale_case,
    scramble_photo,
    spread_out,
    tiles_laid_on,
    with_axes,
    with_decorated_tiles,
    with_empty_tile,
    with_selected_tile,
    with_turned_tiles,
)

# In pixels. JPEG would blend strips that are narrower than its blocks beyond repair.
_JPEG_BLOCK = 8


def _perhaps(rng: Random, chance: float, limit: int) -> int:
    """A width in pixels from 1 to below `limit`, by that chance, or else 0."""
    return int(rng.integers(1, limit)) if rng.random() < chance else 0


def _show_on_a_screen(
    case: Case, photo: Image.Image, panel: tuple[int, ...], rng: Random, chance_of_screen: float
) -> Case:
    """Perhaps resized, in a window or on a phone, and as a JPEG."""
    if rng.random() < 0.4:
        case = scale_case(case, rng.uniform(0.6, 1.5), rng)
    if rng.random() < chance_of_screen:
        show = in_window if rng.random() < 0.5 else on_phone
        case = show(case, photo, panel, rng)
    return save_as_file(case, rng, 0.4)


def plain(photo: Image.Image, rng: Random) -> Case:
    side = round(2 ** rng.uniform(4.3, 7))
    return save_as_file(scramble_photo(photo, (max(photo.height // side, 2), max(photo.width // side, 2)), rng), rng)


def border(photo: Image.Image, rng: Random) -> Case:
    widths = rng.integers(1, 60, 4).tolist() if rng.random() < 0.5 else [int(rng.integers(1, 30))] * 4
    return save_as_file(add_frame(scramble_photo(photo, random_shape(rng), rng), plain_colour(rng), *widths), rng)


def window(photo: Image.Image, rng: Random) -> Case:
    panel = plain_colour(rng)
    case = scramble_photo(photo, random_shape(rng), rng, _perhaps(rng, 0.3, 7), panel)
    case = scale_case(case, rng.uniform(0.6, 1.3), rng) if rng.random() < 0.6 else case
    return save_as_file(in_window(case, photo, panel, rng), rng, 0.4)


def resized(photo: Image.Image, rng: Random) -> Case:
    return scale_case(scramble_photo(photo, random_shape(rng), rng), 2 ** rng.uniform(-1, 1), rng)


def resized_jpeg(photo: Image.Image, rng: Random) -> Case:
    return save_as_file(resized(photo, rng), rng, 1)


def enlarged(photo: Image.Image, rng: Random) -> Case:
    """A small scramble whose pixels show as blocks, as a plotting library draws it."""
    factor = rng.uniform(1.5, 5)
    colour = plain_colour(rng)
    case = scramble_photo(photo.resize([round(side / factor) for side in photo.size]), random_shape(rng, 6), rng)
    return add_frame(scale_case(case, factor, rng, Image.Resampling.NEAREST), colour, *rng.integers(0, 90, 4).tolist())


def gutters(photo: Image.Image, rng: Random) -> Case:
    gap = int(rng.integers(1, 13))
    colour = plain_colour(rng)
    case = scramble_photo(photo, random_shape(rng), rng, gap, colour)
    frame = int(rng.choice([0, gap, int(rng.integers(1, 25))]))
    return save_as_file(add_frame(case, colour, frame, frame, frame, frame), rng)


def drawn_lines(photo: Image.Image, rng: Random) -> Case:
    case = scramble_photo(photo, random_shape(rng), rng)
    colour = plain_colour(rng)
    width = int(rng.integers(1, 4))
    assert case.grid
    pen = ImageDraw.Draw(case.image)
    rows, cols = (case.grid.rows, case.grid.cols)
    inset = int(rng.integers(2))
    for y in rows.pitch * np.arange(inset, rows.count + 1 - inset):
        pen.line([0, y, case.image.width, y], colour, width)
    for x in cols.pitch * np.arange(inset, cols.count + 1 - inset):
        pen.line([x, 0, x, case.image.height], colour, width)
    return save_as_file(replace(case, rim=width / 2), rng)


def strips(photo: Image.Image, rng: Random) -> Case:
    width = min(round(2 ** rng.uniform(1, 6.3)), min(photo.size) // 2)
    if rng.random() < 0.3:  # Then square pieces fit the picture too.
        photo = photo.crop((0, 0, photo.width // width * width, photo.height // width * width))
    shape = (1, photo.width // width) if rng.random() < 0.5 else (photo.height // width, 1)
    chance_of_jpeg = 0.3 if width >= _JPEG_BLOCK else 0
    return save_as_file(scramble_photo(photo, shape, rng), rng, chance_of_jpeg)


def small(photo: Image.Image, rng: Random) -> Case:
    case = scramble_photo(photo, [(1, 2), (2, 1), (2, 2), (2, 2), (2, 3), (3, 3)][rng.integers(6)], rng)
    return save_as_file(case, rng)


def slider(photo: Image.Image, rng: Random) -> Case:
    colour = plain_colour(rng)
    side = int(rng.integers(3, 6))
    case = scramble_photo(photo, (side, side), rng, int(rng.integers(0, 6)), colour)
    if rng.random() < 0.4:
        case = with_decorated_tiles(case, colour, rng)
    case = with_empty_tile(case, colour if rng.random() < 0.7 else plain_colour(rng), rng)
    return _show_on_a_screen(case, photo, colour, rng, 0.6)


def game(photo: Image.Image, rng: Random) -> Case:
    """Decorated tiles, in a frame that may be thicker than the gutters, on a screen."""
    colour = plain_colour(rng)
    case = scramble_photo(photo, random_shape(rng, 6), rng, _perhaps(rng, 0.7, 9), colour)
    case = with_decorated_tiles(case, colour, rng)
    if rng.random() < 0.2:
        case = with_selected_tile(case, rng)
    case = add_frame(case, colour, *[_perhaps(rng, 0.7, 25)] * 4)
    return _show_on_a_screen(case, photo, colour if rng.random() < 0.5 else plain_colour(rng), rng, 0.9)


def clipped(photo: Image.Image, rng: Random) -> Case:
    """The last row, the last column or both are cut short."""
    colour = plain_colour(rng)
    side = int(rng.integers(3, 7))
    case = scramble_photo(photo, (side, side), rng, _perhaps(rng, 0.5, 5), colour)
    shares = rng.uniform(0.04, 0.25, 2) * [(1, 1), (1, 1), (1, 0), (0, 1)][rng.integers(4)]
    height, width = (np.array(case.image.size[::-1]) - shares * case.tiles.shape[2:4]).round().tolist()
    return _show_on_a_screen(replace(case, image=case.image.crop((0, 0, width, height))), photo, colour, rng, 0.6)


def cropped(photo: Image.Image, rng: Random) -> Case:
    """A screenshot of the board alone, which misses a few pixels at some sides."""
    case = scramble_photo(photo, random_shape(rng, 8), rng, _perhaps(rng, 0.3, 5), plain_colour(rng))
    assert case.grid
    most = 2 + min(case.grid.piece_size) // 12
    left, top, right, bottom = (_perhaps(rng, 0.7, most) for _ in range(4))
    image = case.image.crop((left, top, case.image.width - right, case.image.height - bottom))
    return save_as_file(replace(case, image=image, grid=case.grid.moved(-top, -left)), rng)


def plotted(photo: Image.Image, rng: Random) -> Case:
    """Each tile is a plot of its own, far from the others."""
    colour = (255, 255, 255) if rng.random() < 0.8 else plain_colour(rng)
    row_gap, col_gap = rng.integers(24, [70, 110]).tolist()
    case = spread_out(scramble_photo(photo, random_shape(rng, 5), rng), colour, (row_gap, col_gap))
    case = with_axes(add_frame(case, colour, *rng.integers(25, 100, 4).tolist()), rng)
    return save_as_file(case, rng, 0.15)


def wallpaper(photo: Image.Image, rng: Random) -> Case:
    """The board lies straight on a picture or a gradient, with no frame round it. That may show through its gutters."""
    side = int(rng.integers(3, 7))
    case = scramble_photo(photo, (side, side), rng, _perhaps(rng, 0.6, 12), plain_colour(rng))
    left, top, right, bottom = rng.integers(20, 220, 4).tolist()
    size = left + case.image.width + right, top + case.image.height + bottom
    corners = Image.fromarray(rng.integers(0, 256, (2, 2, 3), np.uint8))
    background = (corners if rng.random() < 0.3 else photo.rotate(180)).resize(size)
    lay = tiles_laid_on if rng.random() < 0.6 else laid_on
    return save_as_file(lay(case, background, left, top), rng)


def remainder(photo: Image.Image, rng: Random) -> Case:
    """What is left over beyond the last whole square was never moved."""
    side = int(min(photo.size) / rng.uniform(2.1, 9))
    rows, cols = photo.height // side, photo.width // side
    case = scramble_photo(photo.crop((0, 0, cols * side, rows * side)), (rows, cols), rng)
    return save_as_file(laid_on(case, photo.copy(), 0, 0), rng)


def turned(photo: Image.Image, rng: Random) -> Case:
    colour = plain_colour(rng)
    case = scramble_photo(photo, random_shape(rng), rng, _perhaps(rng, 0.3, 7), colour, is_square=True)
    return _show_on_a_screen(with_turned_tiles(case, rng), photo, colour, rng, 0.2)


def scattered(photo: Image.Image, rng: Random) -> Case:
    """Apart from each other on a plain background, and perhaps tilted."""
    case = scramble_photo(photo, random_shape(rng, 7), rng)
    are_tilted = rng.random() < 0.3
    tiles = case.tiles.reshape(-1, *case.tiles.shape[2:])[case.order]
    across = ceil(sqrt(len(tiles))) + int(rng.integers(2))
    room = ceil(1.15 * hypot(*tiles.shape[1:3])) + 8
    image = Image.new("RGB", (across * room,) * 2, plain_colour(rng))
    for tile, place in zip(tiles, rng.permutation(across**2).tolist()):
        piece = Image.fromarray(tile).convert("RGBA")
        if are_tilted:
            piece = piece.rotate(rng.uniform(-30, 30), Image.Resampling.BICUBIC, expand=True)
        left, top = rng.integers(4, room - 3 - np.array(piece.size)).tolist()
        image.paste(piece, (place % across * room + left, place // across * room + top), piece)
    return save_as_file(replace(case, image=image, grid=None), rng, 0.2)


def _small_board(picture: Image.Image, rng: Random) -> Case:
    colour = plain_colour(rng)
    case = scramble_photo(picture, random_shape(rng, 8), rng, _perhaps(rng, 0.3, 5), colour)
    return _show_on_a_screen(case, picture, colour, rng, 0.3)


def own_frame(photo: Image.Image, rng: Random) -> Case:
    return _small_board(scan(photo, rng), rng)


def flat_drawing(photo: Image.Image, rng: Random) -> Case:
    return _small_board(cartoon(photo, rng), rng)


def subject(photo: Image.Image, rng: Random) -> Case:
    return _small_board(on_plain_background(photo, rng), rng)


def unscrambled(photo: Image.Image, rng: Random) -> Image.Image:
    """The picture as it is, though perhaps in a border or on a screen."""
    case = scramble_photo(photo, (1, 1), rng)
    colour = plain_colour(rng)
    return _show_on_a_screen(add_frame(case, colour, *[_perhaps(rng, 0.2, 30)] * 4), photo, colour, rng, 0.25).image


KINDS: dict[str, Callable[[Image.Image, Random], Case]] = {
    "plain": plain,
    "border": border,
    "window": window,
    "resized": resized,
    "resized jpeg": resized_jpeg,
    "gutters": gutters,
    "drawn lines": drawn_lines,
    "strips": strips,
    "small": small,
    "slider": slider,
    "game": game,
    "clipped": clipped,
    "enlarged": enlarged,
    "remainder": remainder,
    "turned": turned,
    "scattered": scattered,
    "own frame": own_frame,
    "flat drawing": flat_drawing,
    "subject": subject,
    "cropped": cropped,
    "plotted": plotted,
    "wallpaper": wallpaper,
}
