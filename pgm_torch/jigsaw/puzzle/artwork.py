"""Pages of text and flat drawings, which photographs do not teach."""

from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_FONTS = (
    "DejaVuSans",
    "DejaVuSerif",
    "DejaVuSansMono",
    "DejaVuSans-Bold",
    "STIXGeneral",
    "DejaVuSerif-Italic",
    "cmss10",
)
# Letters about as often as English has them, and a space for every five.
_LETTERS = list(
    "eeeeeeeeeeeetttttttttaaaaaaaaoooooooiiiiiiinnnnnnnsssssshhhhhhrrrrrrddddllllcccuuummwwffggyyppbvk.,TA1"
)
_LETTERS += [" "] * (len(_LETTERS) // 5)
# A random number between 0 and 1 picks a shape: the first whose bound it is below, or else a closed line.
_ELLIPSE = 0.4
_RECTANGLE = 0.5
_POLYGON = 0.85
_WHITE = (255, 255, 255)
_BLACK = (0, 0, 0)


@cache
def _font(name: str, size: int) -> ImageFont.FreeTypeFont:
    from matplotlib import get_data_path

    return ImageFont.truetype(Path(get_data_path(), "fonts", "ttf", f"{name}.ttf"), size)


def random_colour(rng: np.random.Generator, low: int = 0, high: int = 256) -> tuple[int, ...]:
    return tuple(rng.integers(low, high, 3).tolist())


def random_words(rng: np.random.Generator, length: int) -> str:
    return " ".join("".join(rng.choice(_LETTERS, length)).split())


def random_font(rng: np.random.Generator, size: int) -> ImageFont.FreeTypeFont:
    return _font(str(rng.choice(_FONTS)), size)


def _paper_and_ink(rng: np.random.Generator) -> tuple[tuple[int, ...], tuple[int, ...]]:
    paper: tuple[int, ...] = _WHITE
    ink: tuple[int, ...] = _BLACK
    if rng.random() >= 0.5:
        paper = random_colour(rng, 215)
        ink = random_colour(rng, 0, 70)
    if rng.random() < 0.15:
        paper, ink = ink, paper
    return paper, ink


def page_of_text(rng: np.random.Generator, width: int, height: int, size: int | None = None) -> Image.Image:
    """The text runs over all four sides."""
    size = size or int(rng.integers(11, 30))
    paper, ink = _paper_and_ink(rng)
    page = Image.new("RGB", (width, height), paper)
    font = random_font(rng, size)
    pen = ImageDraw.Draw(page)
    for top in range(-int(rng.integers(size)), height, round(size * rng.uniform(1.1, 1.6))):
        pen.text((-int(rng.integers(size)), top), random_words(rng, 5 * width // (2 * size) + 4), ink, font)
    return page


def document(rng: np.random.Generator, width: int, height: int) -> Image.Image:
    """Text within margins. It starts at the top left, is ragged on the right, and may end before the page does."""
    size = int(rng.integers(11, 30))
    paper, ink = _paper_and_ink(rng)
    page = Image.new("RGB", (width, height), paper)
    font = random_font(rng, size)
    pen = ImageDraw.Draw(page)
    margin = round(rng.uniform(0.01, 0.1) * min(width, height))
    room = width - 2 * margin
    end = height - margin - size
    if rng.random() < 0.3:
        end = round(end * rng.uniform(0.7, 1))
    for top in range(margin, end, round(size * rng.uniform(1.1, 1.6))):
        line = random_words(rng, 5 * width // (2 * size))
        while font.getlength(line) > room:
            line = line.rpartition(" ")[0]
        pen.text((margin, top), line, ink, font)
    return page


def drawing(rng: np.random.Generator, width: int, height: int) -> Image.Image:
    """Overlapping shapes in a few flat colours, perhaps outlined. It is drawn at twice the size, to smooth it."""
    palette = [random_colour(rng) for _ in range(rng.integers(4, 20))]
    canvas = Image.new("RGB", (2 * width, 2 * height), palette[0])
    extent = 2 * np.array([width, height])
    pen = ImageDraw.Draw(canvas)
    stroke = int(rng.integers(2, 9))
    outline = random_colour(rng, 0, 50) if rng.random() < 0.6 else None
    for reach in np.sort(rng.uniform(0.03, 0.4, rng.integers(25, 90)))[::-1] * extent.max():
        centre = rng.random(2) * extent
        fill = palette[rng.integers(len(palette))]
        kind = rng.random()
        points = [tuple(point) for point in centre + reach * rng.uniform(-1, 1, (rng.integers(3, 6), 2))]
        if kind < _RECTANGLE:
            half = reach * rng.uniform(0.2, 0.7, 2)
            draw = pen.ellipse if kind < _ELLIPSE else pen.rectangle
            draw([*centre - half, *centre + half], fill, outline, stroke)
            continue
        if kind < _POLYGON:
            pen.polygon(points, fill)
        if kind > _POLYGON or outline:
            pen.line([*points, points[0]], outline or fill, stroke)
    return canvas.reduce(2)
