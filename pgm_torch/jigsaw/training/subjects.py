"""The kinds of picture that people scramble, beside plain photographs."""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageOps

from pgm_torch.jigsaw.training.artwork import document, drawing, page_of_text, random_colour
from pgm_torch.jigsaw.training.chance import by_chance

Random = np.random.Generator


def plain_colour(rng: Random) -> tuple[int, ...]:
    """White, black, pale, dark or any."""
    colours = [(255,) * 3, (0,) * 3, random_colour(rng, 215), random_colour(rng, 0, 60), random_colour(rng)]
    return colours[rng.integers(len(colours))]


def scan(photo: Image.Image, rng: Random) -> Image.Image:
    """With a thin frame of its own."""
    width = int(rng.integers(1, 12))
    return ImageOps.expand(ImageOps.crop(photo, width), width, plain_colour(rng))


def cartoon(photo: Image.Image, rng: Random) -> Image.Image:
    """Flat colours: random shapes, or the photograph in a few colours with outlines."""
    if by_chance(rng, 0.5):
        return drawing(rng, *photo.size)
    small = photo.reduce(4).filter(ImageFilter.GaussianBlur(1.5)).resize(photo.size, Image.Resampling.BICUBIC)
    flat = np.array(small.quantize(int(rng.integers(6, 17)), dither=Image.Dither.NONE).convert("RGB"))
    if by_chance(rng, 0.5):
        flat[(flat != np.roll(flat, (2, 2), (0, 1))).any(2)] //= 3
    return Image.fromarray(flat).filter(ImageFilter.GaussianBlur(0.6))


def _fading_downward(background: Image.Image, rng: Random) -> Image.Image:
    """Into another colour. Then its left and right sides match all along, as a true seam's would."""
    other = Image.new("RGB", background.size, random_colour(rng))
    return Image.composite(other, background, Image.linear_gradient("L").resize(background.size))


def _as_subject(photo: Image.Image, background: Image.Image, rng: Random) -> Image.Image:
    """A rounded part of the photograph, or of a cartoon, near the middle. A portrait runs out at the bottom."""
    subject = cartoon(photo, rng) if by_chance(rng, 0.3) else photo
    angles = np.linspace(0, 2 * np.pi, 120)
    radii = np.ones_like(angles)
    for waves in range(2, 6):
        radii += rng.uniform(0, 0.12) * np.cos(waves * angles + rng.uniform(0, 2 * np.pi))
    outline = radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    outline = (outline - outline.min(0)) / np.ptp(outline, axis=0)
    start = rng.uniform(0.01, 0.13, 2)
    stop = 1 - rng.uniform(0.01, 0.13, 2)
    if by_chance(rng, 0.25):
        stop[1] = rng.uniform(1.1, 1.6)
    mask = Image.new("L", photo.size)
    ImageDraw.Draw(mask).polygon(((start + outline * (stop - start)) * photo.size).ravel().tolist(), 255)
    return Image.composite(subject, background, mask.filter(ImageFilter.GaussianBlur(0.7)))


def on_plain_background(photo: Image.Image, rng: Random) -> Image.Image:
    background = Image.new("RGB", photo.size, (255,) * 3 if by_chance(rng, 0.5) else plain_colour(rng))
    if by_chance(rng, 0.25):
        background = _fading_downward(background, rng)
    return _as_subject(photo, background, rng)


def _on_chessboard(photo: Image.Image, rng: Random) -> Image.Image:
    """As programs show a transparent background."""
    side = rng.uniform(8, 32)
    rows, cols = np.indices((photo.height, photo.width)) // side
    levels = np.where((rows + cols) % 2, 255, rng.integers(190, 245)).astype(np.uint8)
    return _as_subject(photo, Image.fromarray(levels).convert("RGB"), rng)


def _soft_noise(rng: Random, cells: tuple[int, int], size: tuple[int, int]) -> np.ndarray:
    """[height, width], between about -1 and 1, with so many bumps across and down."""
    coarse = Image.fromarray(rng.uniform(-1, 1, cells[::-1]).astype(np.float32))
    return np.asarray(coarse.resize(size, Image.Resampling.BICUBIC))


def landscape(photo: Image.Image, rng: Random) -> Image.Image:
    """Under a sky, whose pieces are nearly alike. Its horizon may be as straight as a seam."""
    width, height = photo.size
    depth = np.linspace(0, 1, height)[:, None]
    unevenness = rng.uniform(0, 0.15) if by_chance(rng, 0.7) else 0
    horizon = rng.uniform(0.15, 0.6) + unevenness * _soft_noise(rng, (int(rng.integers(3, 30)), 1), photo.size)
    zenith = rng.uniform(150, 280) - rng.random() * np.array([110, 60, 0])
    haze = rng.uniform(0, 120) * depth
    clouds = rng.choice([2, 6, 25]) * _soft_noise(rng, (int(rng.integers(2, 9)), 8), photo.size)
    grain = rng.normal(0, rng.uniform(0, 1.5), (height, width))
    sky = (zenith + (haze + clouds + grain)[..., None]).clip(0, 255).astype(np.uint8)
    is_sky = Image.fromarray(depth < horizon).convert("L")
    return Image.composite(Image.fromarray(sky), photo, is_sky.filter(ImageFilter.GaussianBlur(0.7)))


def page(photo: Image.Image, rng: Random) -> Image.Image:
    """Text, at the photograph's size."""
    write = document if by_chance(rng, 0.7) else page_of_text
    return write(rng, *photo.size)


def pattern(photo: Image.Image, rng: Random) -> Image.Image:
    """Regular lines that are no seams: those of text, wallpaper, enlarged pixels, a chessboard or a window's bars."""
    sort = rng.choice(["text", "wallpaper", "pixels", "chessboard", "bars"])
    width, height = photo.size
    if sort == "text":
        return page(photo, rng)
    if sort == "chessboard":
        return _on_chessboard(photo, rng)
    if sort == "pixels":
        return photo.reduce(int(rng.integers(3, 12))).resize(photo.size, Image.Resampling.NEAREST)
    pixels = np.array(photo)
    pitch = int(rng.integers(24, 120))
    if sort == "wallpaper":
        return Image.fromarray(np.tile(pixels[:pitch, :pitch], (height // pitch, width // pitch, 1)))
    thickness = rng.integers(1, 6)
    colour = plain_colour(rng)
    pixels[np.arange(height) % pitch < thickness] = colour
    pixels[:, np.arange(width) % pitch < thickness] = colour
    return Image.fromarray(pixels)


SUBJECTS: list[Callable[[Image.Image, Random], Image.Image]] = [scan, cartoon, on_plain_background, landscape, page]
