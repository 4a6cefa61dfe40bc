"""Cutting pieces out of their pictures, and moving each into its place."""

from math import ceil
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.images import from_pillow
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, Board, beside
from pgm_torch.jigsaw.restoring.tabs.outlines import Piece, view_of
from pgm_torch.jigsaw.restoring.tabs.sides import centroid, heading_of

_BACKDROP = (64, 64, 64)
_MOST_PIXELS = 12_000_000
# Beside a sure seam's pull: that of any seam, and that which keeps a piece's own size and bearing.
_LEAST_PULL = 1e-3
_STIFFNESS = 0.3
_POINTS_APART = 9
_FINER_MASK = 2
# No piece is drawn more than so many times as large or small as is usual, whatever false matches say of its scale.
_MOST_ODD = 1.3


class Frames(NamedTuple):
    """A point z of a piece's picture is `(z - centre) * factor` from the middle of its upright cut-out."""

    centres: np.ndarray
    factors: np.ndarray
    sides: np.ndarray
    """[P, 4, K], from the cut-out's middle."""
    width: int


def frames_of(pieces: list[Piece], scales: np.ndarray) -> Frames:
    sides = np.array([piece.sides for piece in pieces])
    centres = np.array([centroid(piece.outline) for piece in pieces])
    sizes = np.array([piece.size for piece in pieces])
    usual = np.median(sizes / scales)
    scales = scales.clip(sizes / usual / _MOST_ODD, sizes / usual * _MOST_ODD)
    sizes = sizes / scales
    factors = min(1, np.sqrt(_MOST_PIXELS / np.square(sizes).sum())) / scales / heading_of(sides)
    upright = (sides - centres[:, None, None]) * factors[:, None, None]
    return Frames(centres, factors, upright, 2 * ceil(max(abs(upright.real).max(), abs(upright.imag).max())) + 2)


def _moved(image: Image.Image, width: int, factor: complex, origin: complex) -> Image.Image:
    """A square whose point z shows the image's `factor * z + origin`. A pixel's middle is a whole number."""
    shift = origin + (0.5 + 0.5j) * (1 - factor)
    matrix = factor.real, -factor.imag, shift.real, factor.imag, factor.real, shift.imag
    return image.transform((width, width), Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR)


def cut_out(picture: Tensor, piece: Piece, frames: Frames, index: int) -> Image.Image:
    """The piece, upright and on transparency."""
    centre, factor, width = frames.centres[index], frames.factors[index], frames.width
    box = np.array([[part.min() - 2, part.max() + 3] for part in (piece.outline.imag, piece.outline.real)])
    view = view_of(picture[:3], box, abs(factor))
    step = (view.cols[-1] - view.cols[0]) / (len(view.cols) - 1)
    middle = (width - 1) / 2 * (1 + 1j)
    origin = (centre - middle / factor - view.cols[0] - 1j * view.rows[0]) / step
    image = _moved(Image.fromarray(view.pixels.astype(np.uint8).transpose(1, 2, 0)), width, 1 / factor / step, origin)
    mask = Image.new("L", (_FINER_MASK * width,) * 2)
    outline = _FINER_MASK * (frames.sides[index].ravel() + width / 2 * (1 + 1j))
    ImageDraw.Draw(mask).polygon(outline.view(float).tolist(), 255)
    image.putalpha(mask.reduce(_FINER_MASK))
    return image


def on_backdrop(image: Image.Image) -> Tensor:
    backdrop = Image.new("RGB", image.size, _BACKDROP)
    backdrop.paste(image, mask=image)
    return from_pillow(backdrop)


def _poses(board: Board, frames: Frames) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The board's pieces [N], with the factors and shifts that bring their seams together, by least squares."""
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import spsolve

    assert board.confidence is not None
    places = np.argwhere(to_numpy(board.pieces) >= 0)
    pieces, turns = (to_numpy(each)[tuple(places.T)] for each in (board.pieces, board.turns))
    count = len(pieces)
    numbers = np.full(board.pieces.shape, -1)
    numbers[tuple(places.T)] = np.arange(count)
    sides = frames.sides[pieces[:, None], (np.arange(4) + turns[:, None]) % 4, ::_POINTS_APART]
    lengths = np.median(abs(sides[..., -1] - sides[..., 0]), 0)
    pulls = np.r_[np.full(count, _STIFFNESS * lengths.mean() ** 2), np.full(count, _LEAST_PULL**2)]
    at_rest = np.r_[(-1j) ** turns, places @ [1j * lengths[RIGHT], lengths[DOWN]]]
    system = diags_array(pulls + 0j)
    for direction, chances in zip((RIGHT, DOWN), to_numpy(board.confidence)):
        is_seam = (numbers >= 0) & (beside(numbers, direction) >= 0)
        first, second = numbers[is_seam], beside(numbers, direction)[is_seam]
        own, other = sides[first, direction], sides[second, direction + 2, ::-1]
        terms = np.stack([own, -other, np.ones_like(own), -np.ones_like(own)], 2)
        terms *= np.sqrt(chances[is_seam] + _LEAST_PULL)[:, None, None]
        unknowns = np.stack([first, second, first + count, second + count], 1).repeat(own.shape[1], 0)
        gaps = coo_array((terms.ravel(), (np.arange(own.size).repeat(4), unknowns.ravel())), (own.size, 2 * count))
        system = system + gaps.conj().T @ gaps
    factors, shifts = np.split(spsolve(system.tocsr(), pulls * at_rest), 2)
    return pieces, factors, shifts


def assembled(board: Board, frames: Frames, cut_outs: list[Image.Image]) -> Tensor:
    """uint8 [3, H, W]."""
    pieces, factors, shifts = _poses(board, frames)
    points = frames.sides[pieces].reshape(len(pieces), -1) * factors[:, None] + shifts[:, None]
    shifts -= points.real.min() + 1j * points.imag.min()
    canvas = Image.new("RGB", (ceil(np.ptp(points.real)) + 1, ceil(np.ptp(points.imag)) + 1), _BACKDROP)
    middle = (frames.width - 1) / 2 * (1 + 1j)
    for piece, factor, shift in zip(pieces, factors, shifts):
        corner = np.round(shift - middle)
        image = _moved(cut_outs[piece], frames.width, 1 / factor, (corner - shift) / factor + middle)
        canvas.paste(image, (int(corner.real), int(corner.imag)), image)
    return from_pillow(canvas)
