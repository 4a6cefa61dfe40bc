"""The kinds of picture that people scramble, a scrambled one with the truth about it, and how well it is restored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageOps
from torch import Tensor
from torchvision.transforms.v2.functional import to_pil_image

from pgm_torch.jigsaw.puzzle import Board, document, drawing, page_of_text, random_colour
from pgm_torch.jigsaw.restoring.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.restoring.restored import Restored

Random = np.random.Generator
RESTORED = 0.9
"""A picture counts as restored if this share of its tiles are in place."""
# The points of a tile that are followed, and how far each may end from its place, as shares of the tile.
_POINTS = np.array([[0.3, 0.3], [0.3, 0.7], [0.7, 0.3], [0.7, 0.7]])
_MOST_OFFSET = 0.19
# In mean levels of 255: tiles that differ by less look the same, and small copies that differ by less are of one tile.
_SAME_LOOK = 1
_SAME_SMALL_COPY = 6
_SMALL_COPY = 4
# How far a seam may lie from the true one, in pixels: if it is sharp, and if it is not.
_SLACK_IF_SHARP = 0.4
_LEAST_SLACK = 1.6
# How far a piece's size may be off, as a share.
_SLACK_SHARE = 0.03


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
    if rng.random() < 0.5:
        return drawing(rng, *photo.size)
    small = photo.reduce(4).filter(ImageFilter.GaussianBlur(1.5)).resize(photo.size, Image.Resampling.BICUBIC)
    flat = np.array(small.quantize(int(rng.integers(6, 17)), dither=Image.Dither.NONE).convert("RGB"))
    if rng.random() < 0.5:
        flat[(flat != np.roll(flat, (2, 2), (0, 1))).any(2)] //= 3
    return Image.fromarray(flat).filter(ImageFilter.GaussianBlur(0.6))


def _fading_downward(background: Image.Image, rng: Random) -> Image.Image:
    """Into another colour. Then its left and right sides match all along, as a true seam's would."""
    other = Image.new("RGB", background.size, random_colour(rng))
    return Image.composite(other, background, Image.linear_gradient("L").resize(background.size))


def _as_subject(photo: Image.Image, background: Image.Image, rng: Random) -> Image.Image:
    """A rounded part of the photograph, or of a cartoon, near the middle. A portrait runs out at the bottom."""
    subject = cartoon(photo, rng) if rng.random() < 0.3 else photo
    angles = np.linspace(0, 2 * np.pi, 120)
    radii = np.ones_like(angles)
    for waves in range(2, 6):
        radii += rng.uniform(0, 0.12) * np.cos(waves * angles + rng.uniform(0, 2 * np.pi))
    outline = radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    outline = (outline - outline.min(0)) / np.ptp(outline, axis=0)
    start = rng.uniform(0.01, 0.13, 2)
    stop = 1 - rng.uniform(0.01, 0.13, 2)
    if rng.random() < 0.25:
        stop[1] = rng.uniform(1.1, 1.6)
    mask = Image.new("L", photo.size)
    ImageDraw.Draw(mask).polygon(((start + outline * (stop - start)) * photo.size).ravel().tolist(), 255)
    return Image.composite(subject, background, mask.filter(ImageFilter.GaussianBlur(0.7)))


def on_plain_background(photo: Image.Image, rng: Random) -> Image.Image:
    background = Image.new("RGB", photo.size, (255,) * 3 if rng.random() < 0.5 else plain_colour(rng))
    if rng.random() < 0.25:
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
    unevenness = rng.uniform(0, 0.15) if rng.random() < 0.7 else 0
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
    write = document if rng.random() < 0.7 else page_of_text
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


def _seam_offset(axis: Axis, true: Axis) -> float:
    """In pixels. A line that is drawn over a seam is found as a gutter, so the middles of the seams are compared."""
    outer_seams = np.array([1, true.count - 1])
    ours = axis.origin + outer_seams * axis.pitch - axis.gap / 2
    theirs = true.origin + outer_seams * true.pitch - true.gap / 2
    return float(abs(ours - theirs).max())


@dataclass(frozen=True)
class Case:
    image: Image.Image
    grid: Grid | None
    """None if the tiles are scattered."""
    tiles: np.ndarray
    """uint8 [rows, cols, h, w, 3]: the true picture."""
    order: np.ndarray
    """[P]: the tile that lies in each place of the grid; -1 for a slider's empty one."""
    are_turned: bool = False
    rim: float = 0.0
    """The pixels at each side of a tile that were drawn over or blurred, and so may be taken for gutter."""

    def is_cut_by(self, axis: Axis, along: int) -> bool:
        """Whether `axis` has nearly the true lines of the rows (0) or of the columns (1)."""
        assert self.grid
        true = (self.grid.rows, self.grid.cols)[along]
        if axis.count != true.count:
            return False
        slack = max(_LEAST_SLACK, _SLACK_SHARE * true.size)
        if true.count == 1:
            return max(abs(axis.origin - true.origin), abs(axis.end - true.end)) <= slack
        is_placed = _seam_offset(axis, true) <= _LEAST_SLACK
        return bool(is_placed and abs(axis.pitch - true.pitch) <= slack and axis.gap >= true.gap - _LEAST_SLACK)

    def is_cut_exactly_by(self, axis: Axis, along: int) -> bool:
        """Whether it also takes no part of the picture for a gutter, and has sharp seams to the pixel."""
        assert self.grid
        true = (self.grid.rows, self.grid.cols)[along]
        if not self.is_cut_by(axis, along):
            return False
        if self.rim:
            return axis.gap <= true.gap + 2 * self.rim + _LEAST_SLACK
        return axis.is_like(true, _SLACK_IF_SHARP)

    def share_in_place(self, restored: Restored) -> float:
        return self.share_restored(restored.grid, restored.result.boards[0], restored.picture)

    def share_restored(self, cut: Grid | None, board: Board, picture: Tensor) -> float:
        """Of the tiles, by a `board` whose pieces make the picture [3, H, W]."""
        if self.grid and cut and not self.are_turned:
            return self.share_followed_home(cut, board)
        pictures = (picture.rot90(turns, (1, 2)) for turns in range(4 if self.are_turned else 1))
        return max(self._share_alike(to_pil_image(picture.cpu())) for picture in pictures)

    def _share_alike(self, picture: Image.Image) -> float:
        """By small copies of the tiles, and of their places in the picture."""
        rows, cols, height, width, _ = self.tiles.shape
        truth = Image.fromarray(self.tiles.swapaxes(1, 2).reshape(rows * height, cols * width, 3))
        size = cols * _SMALL_COPY, rows * _SMALL_COPY
        ours = np.asarray(picture.resize(size, Image.Resampling.BOX), int)
        true = np.asarray(truth.resize(size, Image.Resampling.BOX), int)
        differences = abs(ours - true).reshape(rows, _SMALL_COPY, cols, -1).mean((1, 3))
        return float((differences < _SAME_SMALL_COPY).mean())

    def share_followed_home(self, cut: Grid, board: Board) -> float:
        """Four points of each tile are followed into the board. Tiles that look the same may change places."""
        assert self.grid
        places = np.flatnonzero(self.order >= 0)
        shape = np.array(self.grid.shape)
        pieces = board.pieces.cpu().numpy()
        destinations = np.full((np.prod(cut.shape) + 1, 2), np.nan)
        upright = np.argwhere((pieces >= 0) & (board.turns.cpu().numpy() == 0))
        destinations[pieces[tuple(upright.T)]] = upright

        is_right = np.ones(len(places), bool)
        for within in _POINTS:
            pixels = self.grid.pixels_at(np.stack(np.divmod(places, shape[1]), 1), within)
            cells, inside = cut.cells_at(pixels)
            is_cut_out = ((cells >= 0) & (cells < cut.shape)).all(1)
            moved = destinations[np.where(is_cut_out, cells @ [cut.cols.count, 1], -1)]
            # In true tiles, on a result that is stretched to the true board's size.
            ends = np.nan_to_num((moved + inside) / pieces.shape * shape - within, nan=-0.5)
            homes = ends.round().astype(int).clip(0, shape - 1) @ [shape[1], 1]
            is_right &= abs(ends - ends.round()).max(1) < _MOST_OFFSET
            is_right &= self._look_the_same(homes, self.order[places])
        return float(is_right.mean())

    @cached_property
    def _mean_levels(self) -> np.ndarray:
        return self.tiles.mean((2, 3, 4)).ravel()

    def _look_the_same(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """bool [N], for two lists of tiles [N]. Their mean levels settle most pairs, and far sooner."""
        are_same = first == second
        may_be_same = ~are_same & (abs(self._mean_levels[first] - self._mean_levels[second]) < _SAME_LOOK)
        tiles = self.tiles.reshape(len(self._mean_levels), -1)
        differences = tiles[first[may_be_same]].astype(np.int16) - tiles[second[may_be_same]]
        are_same[may_be_same] = abs(differences).mean(1) < _SAME_LOOK
        return are_same
