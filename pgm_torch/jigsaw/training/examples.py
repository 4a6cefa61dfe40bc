"""Small damaged puzzles to learn from, each made afresh."""

from collections.abc import Sequence
from math import isqrt

import numpy as np
import torch
from PIL import Image, ImageEnhance
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor

from pgm_torch.jigsaw.puzzle import Damage, compress_lossily, cut
from pgm_torch.jigsaw.training.artwork import drawing, page_of_text
from pgm_torch.jigsaw.training.chance import by_chance

# The pixels of one side of all pieces, which set the cost of a step.
_EDGE_PIXELS = 3600
_SIDES = (8, 12, 14, 16, 20, 24, 27, 28, 28, 30, 32, 36, 40, 48)
_KINDS = {"clean": 0.08, "compressed": 0.34, "resized": 0.17, "eroded": 0.24, "noisy": 0.13, "strips": 0.04}
_FILTERS = (Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS)
_SHARE_OF_TEXT = 0.09
_SHARE_OF_DRAWINGS = 0.04


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _vary_colours(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """A few photographs must stand for many."""
    if by_chance(rng, 0.4):
        channels = image.split()
        image = Image.merge("RGB", [channels[index] for index in rng.permutation(3)])
    if by_chance(rng, 0.5):
        image = ImageEnhance.Color(image).enhance(0 if by_chance(rng, 0.12) else _log_uniform(rng, 0.5, 1.8))
    if by_chance(rng, 0.5):
        curve = 255 * np.linspace(0, 1, 256) ** _log_uniform(rng, 0.6, 1.8) * rng.uniform(0.8, 1.25)
        image = image.point(curve.round().clip(0, 255).astype(int).tolist() * 3)
    if by_chance(rng, 0.2):  # Haze, dusk and sky.
        image = ImageEnhance.Contrast(image).enhance(_log_uniform(rng, 0.25, 0.8))
    return image


def _crop(photograph: Image.Image, width: int, height: int, rng: np.random.Generator) -> Image.Image:
    scale = min(photograph.width / width, photograph.height / height, _log_uniform(rng, 0.7, 3))
    spare = np.maximum(np.array(photograph.size) - scale * np.array([width, height]), 0)
    left, top = (spare * rng.random(2)).tolist()
    box = left, top, min(left + scale * width, photograph.width), min(top + scale * height, photograph.height)
    image = photograph.resize((width, height), _FILTERS[rng.integers(len(_FILTERS))], box)
    if by_chance(rng, 0.5):
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    image = _vary_colours(image, rng)
    return compress_lossily(image, int(rng.integers(70, 98))) if by_chance(rng, 0.35) else image


def _damage(kind: str, side: int, rng: np.random.Generator) -> Damage:
    quality = int(rng.integers(35, 96))
    sometimes = int(rng.integers(70, 96)) if by_chance(rng, 0.2) else None
    if kind == "compressed":
        return Damage(quality=quality, codec="JPEG" if by_chance(rng, 0.9) else "WEBP")
    if kind == "resized":
        factor = max(8 / side, rng.uniform(1.4, 2.5) if by_chance(rng, 0.6) else rng.uniform(0.6, 1.4))
        resampling = _FILTERS[rng.integers(len(_FILTERS))]
        return Damage(factor, quality=sometimes, erode=int(by_chance(rng, 0.25)), resampling=resampling)
    if kind == "eroded":
        return Damage(quality=sometimes, erode=int(rng.integers(1, 2 + side // 14)))
    if kind == "noisy":
        return Damage(noise=rng.uniform(4, 34), quality=sometimes)
    return Damage(quality=sometimes if kind == "strips" else None)


def example(photographs: Sequence[Image.Image], rng: np.random.Generator) -> Tensor:
    """Damaged pieces in their true places: uint8 [rows, cols, 3, H, W]."""
    source = rng.random()
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    if source < _SHARE_OF_TEXT and by_chance(rng, 0.6):  # Text is hard enough when it is clean.
        kind = "clean"
    side = int(rng.choice((20, 28, 32, 40, 48, 56, 64, 64) if kind == "eroded" else _SIDES))
    damage = _damage(kind, side, rng)
    rows = cols = min(18, isqrt(round(_EDGE_PIXELS / (side * damage.enlarge))))
    height = width = side
    if kind == "strips":
        height = int(rng.integers(60, 300))
        width = round(_log_uniform(rng, 2, 16))
        rows = 1
        cols = 2 * _EDGE_PIXELS // height

    if source < _SHARE_OF_TEXT:
        image = page_of_text(rng, cols * width, rows * height)
    elif source < _SHARE_OF_TEXT + _SHARE_OF_DRAWINGS:
        image = drawing(rng, cols * width, rows * height)
    else:
        image = _crop(photographs[int(rng.integers(len(photographs)))], cols * width, rows * height, rng)
    pieces = cut(pil_to_tensor(image), (height, width))[0]
    order = torch.from_numpy(rng.permutation(rows * cols))
    return damage.done_to(pieces[order], cols, rng)[order.argsort()].unflatten(0, (rows, cols))
