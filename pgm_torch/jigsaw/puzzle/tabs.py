"""Cutting a picture into pieces with tabs, and scattering them as a camera would see them on a table."""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFilter
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_PIXELS
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle.board import Board, Shape

# A cut from 0 to 1 is a spline through these points, column + row * 1j.
_HALF_A_KNOB = np.array([0, 0.2, 0.39 + 0.02j, 0.41 + 0.1j, 0.38 + 0.2j])
_KNOB = np.r_[_HALF_A_KNOB, 0.5 + 0.28j, 1 - _HALF_A_KNOB[::-1].conj()]
_POINTS_OF_A_CUT = 60
# As shares of a side: how far at most a corner, a whole tab and each of its points stray, and the room for a piece.
_CORNER_JITTER = 0.05
_TAB_JITTER = 0.06
_POINT_JITTER = 0.015
_ROOM = 1.95
_SHADOW_OFFSET = 0.025
_SHADOW_DARKNESS = 0.4
_SMALLEST_SIDE = 80
_FINER_MASK = 3
_BLUR = 0.7
# The share by which the light falls from one corner of the table to the other.
_FALL_OF_LIGHT = 0.2
_CLOTHS = np.array([(30, 120, 70), (190, 40, 150), (40, 80, 200), (230, 120, 30), (235, 235, 230), (40, 190, 200)])
_RAREST_SHARE = 0.002
_COLOURS_SAMPLED = 128


class Scattered(NamedTuple):
    picture: Tensor
    """uint8 [3, H, W]."""
    truth: Board
    centres: Tensor
    """[P, 2]: each piece's row and column in the picture."""
    angles: Tensor
    """[P]: by how many degrees it was turned clockwise."""


def _cuts(starts: np.ndarray, ends: np.ndarray, rng: np.random.Generator, jitter: float) -> np.ndarray:
    """Lines [A, B, K] between corners [A, B]. The first and the last of A are the board's straight edges."""
    from scipy.interpolate import CubicSpline

    def strays(most: float, points: int) -> np.ndarray:
        return jitter * rng.uniform(-most, most, (*starts.shape, points, 2)) @ [1, 0.5j]

    knobs = _KNOB + np.zeros((*starts.shape, 1))
    knobs[..., 2:-2] += strays(_TAB_JITTER, 1)
    knobs[..., 1:-1] += strays(_POINT_JITTER, len(_KNOB) - 2) * 2
    knobs = knobs.real + 1j * knobs.imag * rng.choice([-1, 1], (*starts.shape, 1))
    knobs[[0, -1]] = np.linspace(0, 1, len(_KNOB))
    lines = CubicSpline(np.linspace(0, 1, len(_KNOB)), knobs, -1)(np.linspace(0, 1, _POINTS_OF_A_CUT))
    return starts[..., None] + lines * (ends - starts)[..., None]


def _outlines(shape: Shape, side: int, rng: np.random.Generator, jitter: float) -> np.ndarray:
    """[rows * cols, N]."""
    places = np.indices((shape[0] + 1, shape[1] + 1)).astype(float)
    places[0, 1:-1] += jitter * rng.uniform(-_CORNER_JITTER, _CORNER_JITTER, places[0, 1:-1].shape)
    places[1, :, 1:-1] += jitter * rng.uniform(-_CORNER_JITTER, _CORNER_JITTER, places[1, :, 1:-1].shape)
    corners = side * (places[1] + 1j * places[0])
    across = _cuts(corners[:, :-1], corners[:, 1:], rng, jitter)
    down = _cuts(corners[:-1].T, corners[1:].T, rng, jitter).swapaxes(0, 1)
    rings = np.concatenate([across[:-1], down[:, 1:], across[1:, :, ::-1], down[:, :-1, ::-1]], 2)
    return rings.reshape(-1, rings.shape[2])


def _cloth_for(image: Image.Image) -> tuple[int, ...]:
    """The one whose hue is furthest from the picture's colours."""
    colours = np.asarray(image.resize((_COLOURS_SAMPLED,) * 2), float).reshape(-1, 1, 3)
    shades = ((colours * _CLOTHS).sum(2) / np.square(_CLOTHS).sum(1)).clip(1 - _SHADOW_DARKNESS - _FALL_OF_LIGHT, 1)
    distances = np.linalg.norm(colours - shades[..., None] * _CLOTHS, axis=2)
    return tuple(_CLOTHS[np.quantile(distances, _RAREST_SHARE, 0).argmax()].tolist())


def scatter_with_tabs(
    picture: Tensor, shape: Shape, missing: int, noise: float, rng: np.random.Generator, jitter: float = 1
) -> Scattered:
    """For uint8 [3, H, W], which is stretched to square pieces. With a `jitter` of 0, all tabs have one shape."""
    from scipy.ndimage import center_of_mass

    rows, cols = shape
    count = rows * cols - missing
    side = max(round(sqrt(picture[0].numel() / (rows * cols))), _SMALLEST_SIDE)
    room, across = ceil(_ROOM * side), ceil(sqrt(max(count, 1) * cols / rows))
    size = room * across + side, room * ceil(count / across) + side
    if min(shape) < 2 or count < 2 or size[0] * size[1] > MAX_PIXELS:
        raise InputError(f"pieces with tabs need 2 rows and columns, and at most {MAX_PIXELS:,} pixels of table")
    image = Image.fromarray(to_numpy(picture.permute(1, 2, 0))).resize((cols * side, rows * side))
    table = Image.new("RGB", size, _cloth_for(image))
    outlines = _outlines(shape, side, rng, jitter)
    places, angles = rng.permutation(rows * cols)[:count], rng.uniform(-np.pi, np.pi, count)
    centres, drop = [], round(_SHADOW_OFFSET * side)
    for number, (outline, turn) in enumerate(zip(outlines[places], np.exp(1j * angles))):
        origin = outline[::_POINTS_OF_A_CUT].mean() - room / 2 * (1 + 1j) / turn
        matrix = turn.real, turn.imag, origin.real, -turn.imag, turn.real, origin.imag
        piece = image.transform((room, room), Image.Transform.AFFINE, matrix, Image.Resampling.BICUBIC)
        mask = Image.new("L", (_FINER_MASK * room,) * 2)
        ImageDraw.Draw(mask).polygon((_FINER_MASK * (outline - origin) * turn).view(float).tolist(), 255)
        mask = mask.reduce(_FINER_MASK)
        top, left = (side // 2 + room * step for step in divmod(number, across))
        shadow = mask.filter(ImageFilter.GaussianBlur(drop)).point(lambda level: level * _SHADOW_DARKNESS)
        table.paste("black", (left + drop, top + drop), shadow)
        table.paste(piece, (left, top), mask)
        centres.append(np.add(center_of_mass(np.asarray(mask)), (top, left)))
    seen = np.array(table.filter(ImageFilter.GaussianBlur(_BLUR)))
    for row, line in enumerate(seen):
        light = 1 - _FALL_OF_LIGHT * (np.linspace(0, 1, size[0])[:, None] ** 2 + (row / size[1]) ** 2) / 2
        line[:] = (line * light + noise * rng.standard_normal(line.shape, np.float32)).round().clip(0, 255)
    numbers = torch.full((rows * cols,), -1)
    numbers[places] = torch.arange(count)
    truth = Board(numbers.view(shape), torch.zeros(shape, dtype=torch.long))
    seen_from_above = torch.from_numpy(seen).permute(2, 0, 1)
    return Scattered(seen_from_above, truth, torch.tensor(np.array(centres)), torch.tensor(np.degrees(angles)))
