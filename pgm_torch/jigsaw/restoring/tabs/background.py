"""The plain but unevenly lit surface on which pieces lie, and how much each pixel stands out from it."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander

_SAMPLES_ACROSS = 72
# The rim is this share of the picture at each side, which reaches past a scanner's own edge.
_RIM = 0.06
# The light is a polynomial of each of these degrees in turn, fitted to the pixels that the last one explains.
_DEGREES = (0, 1, 2, 2, 3, 3, 4)
_RIDGE = 1e-3
# In levels of 255: the least noise that is assumed, and the most that a plain surface has.
_LEAST_NOISE = 1.0
_MOST_NOISE = 25.0
_NOISES_IN_THE_BACKGROUND = 3.0
_LEAST_SHARE = 0.12
# In levels of 255: the width of the bins in which the commonest colour is sought.
_BIN = 32
# A shadow only darkens, so being darker counts for less, and having another hue for more.
_DARKER_WEIGHT = 0.4
_HUE_WEIGHT = 1.5
# The share of the light that is left in a shadow. What is darker belongs to a piece.
_DEEPEST_SHADOW = 0.4
_OPAQUE = 255
# In levels of 255: a surface this dark shows half of a change in the light.
_DARK = 8
_DARKEST_WITH_SHADOWS = 80


class Background(NamedTuple):
    light: np.ndarray
    """[3, D, D]: a polynomial in the row and the column, which both run from -1 to 1."""
    noise: float
    size: tuple[int, ...]

    @property
    def shows_shadows(self) -> bool:
        return bool(self.light[:, 0, 0].max() > _DARKEST_WITH_SHADOWS)

    def colours(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """[3, h, w], for rows [h] and columns [w] in pixels."""
        degree = self.light.shape[1] - 1
        down, across = (polyvander(2 * at / length - 1, degree) for at, length in zip((rows, cols), self.size))
        return (down @ self.light @ across.T).clip(0, 255).astype(np.float32)

    def shade(self, point: np.ndarray) -> float:
        """How bright the light is there, beside the picture's middle. A dark surface says little of it."""
        there = self.colours(point.imag[None], point.real[None]).mean()
        return float((there + _DARK) / (self.light[:, 0, 0].clip(0, 255).mean() + _DARK))

    def unlike_shadow(self, pixels: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """[h, w]: how far pixels [3, h, w] are from every shade of the surface."""
        behind = self.colours(rows, cols) + 1
        shades = ((pixels * behind).sum(0) / np.square(behind).sum(0)).clip(_DEEPEST_SHADOW, 1)
        return np.sqrt(np.square(pixels - shades * behind).sum(0))

    def contrast(self, pixels: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """[h, w], of pixels [C, h, w] at those places. A fourth channel says it outright."""
        if len(pixels) == 4:
            return pixels[3]
        behind = self.colours(rows, cols)
        change = pixels - behind
        behind += _BIN  # Black has no hue of its own.
        brighter = (change * behind).sum(0) / np.sqrt(np.square(behind).sum(0))
        hue = (np.square(change).sum(0) - brighter**2).clip(0)
        return np.sqrt(_HUE_WEIGHT**2 * hue + np.maximum(brighter, -_DARKER_WEIGHT * brighter) ** 2)


def _fit(colours: np.ndarray, places: np.ndarray, seed: np.ndarray, size: tuple[int, ...]) -> Background | None:
    """From colours [N, 3] at places [2, N], most of those in `seed` being the background's."""
    distances = np.linalg.norm(colours - np.median(colours[seed], 0), axis=1)
    is_plain = seed & (distances <= np.median(distances[seed]))
    for degree in _DEGREES:
        powers = np.argwhere(np.indices((degree + 1, degree + 1)).sum(0) <= degree).T
        terms = polyvander(places[0], degree)[:, powers[0]] * polyvander(places[1], degree)[:, powers[1]]
        known = terms[is_plain]
        weights = np.linalg.solve(known.T @ known + _RIDGE * np.eye(len(known.T)), known.T @ colours[is_plain])
        distances = np.linalg.norm(colours - terms @ weights, axis=1)
        noise = max(float(np.median(distances[is_plain])), _LEAST_NOISE)
        if noise > _MOST_NOISE:
            return None
        is_plain = distances < _NOISES_IN_THE_BACKGROUND * noise
    light = np.zeros((3, degree + 1, degree + 1))
    light[:, powers[0], powers[1]] = weights.T
    return Background(light, noise, size) if is_plain.mean() >= _LEAST_SHARE else None


def likely_backgrounds(picture: np.ndarray) -> Iterator[Background]:
    """For uint8 [C, H, W]: the surface at its rim, and then the commonest in its middle, such as a sheet of paper."""
    size = picture.shape[1:]
    if len(picture) == 4:
        yield Background(np.full((3, 1, 1), _OPAQUE), _LEAST_NOISE, size)
        return
    steps = [ceil(length / _SAMPLES_ACROSS) for length in size]
    rows, cols = (np.arange(step // 2, length, step) for step, length in zip(steps, size))
    colours = picture[:, rows[:, None], cols].reshape(3, -1).T.astype(float)
    places = np.array(np.meshgrid(2 * rows / size[0] - 1, 2 * cols / size[1] - 1, indexing="ij")).reshape(2, -1)
    depth = 1 - abs(places).max(0)
    is_rim = depth <= max(2 * _RIM, depth.min())
    bins = (colours // _BIN @ (256 // _BIN) ** np.arange(3)).astype(int)
    commonest = np.bincount(bins, ~is_rim).argmax()
    seeds = [is_rim] if commonest == np.bincount(bins, is_rim).argmax() else [is_rim, bins == commonest]
    for seed in seeds:
        if seed.any() and (background := _fit(colours, places, seed, size)):
            yield background
