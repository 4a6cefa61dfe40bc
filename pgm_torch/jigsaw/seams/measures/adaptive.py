"""The adaptive measure: bands of luma or chroma, by level or by slope along the edge.

Each pixel predicts its band's value at the seam, with a variance that grows with the texture around it.
One set of recipes suits clean pieces, and another those that were compressed after they were scrambled.

A measure that reads fine colour then takes the scrambled order for the true one, and is sure of it.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.limits import MAX_DENSE_VARIANTS
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, UP, YCBCR, edge_strips
from pgm_torch.jigsaw.seams.bands import Band, Description, Edges
from pgm_torch.jigsaw.seams.costs import Seams
from pgm_torch.jigsaw.seams.loops import closed_loops
from pgm_torch.jigsaw.seams.measures.block_lines import with_block_lines
from pgm_torch.jigsaw.seams.tables import price_bands

_MOST_PIECES_COMPARED = 200
# By chance, half of its rivals fit a piece better than the next one in the input does. Less than this is no chance.
_FEWEST_BETTER_RIVALS = 0.3
_CLEARLY_MORE_RIVALS = 0.05
# How many pixels deep an edge is read.
_DEPTH = 4
# Colour has bled if, in a sample of so many pieces, `colour_bleed` exceeds the next number.
_SAMPLE = 256
_BLEEDING = 1.25
_SMALLEST_TO_SHOW_BLEEDING = 8
# In levels of 255. It keeps a ratio of two steps in colour finite.
_LEAST_STEP = 0.1
# With this share of closed loops, the recipes for damaged pieces are not tried.
_CLEARLY_CLEAN = 0.6


def _better_rivals(seams: Seams) -> float:
    """The share of rivals that fit a piece better than the next one in the input does, on the axis that has fewer."""
    pieces = np.arange(min(seams.count, _MOST_PIECES_COMPARED))
    rivals = np.tile(pieces, (len(pieces) - 1, 1))
    shares = []
    for direction in (RIGHT, DOWN):
        scores = seams.scores(direction, pieces[:-1], rivals)
        of_next = scores.diagonal(1)[:, None]
        shares.append(float((scores > of_next).mean()))
    return min(shares)


def favours_the_input(seams: Seams) -> bool:
    """Whether the pieces fit those that came next in the input suspiciously well. They also do if it is in order."""
    return _better_rivals(seams) < _FEWEST_BETTER_RIVALS


def _is_less_misled(seams: Seams, other: Seams) -> bool:
    """Whether `seams` favour the input clearly less than `other` do. If the input is in order, both favour it alike."""
    return _better_rivals(seams) > _better_rivals(other) + _CLEARLY_MORE_RIVALS


class Recipe(NamedTuple):
    chroma: bool
    slope: bool
    reach: tuple[float, ...]
    """How much of each outward step, from the edge inward, is added to the edge's value."""
    smoothing: int
    """Passes of a three-pixel mean along the edge."""
    variance: tuple[float, float, float]
    """A constant, and the factors on the squared steps across and along the edge."""
    weight: float
    floor: float = 0.1


CLEAN = (
    Recipe(False, False, (0.3,), 1, (0.1, 1.0, 0.9), 1.0),
    Recipe(False, True, (0.35,), 0, (0.5, 2.4, 0.4), 1.0),
    Recipe(True, False, (0.6, -0.2), 1, (2.5, 0.6, 0.2), 1.9),
    Recipe(True, True, (0.5, -0.1), 0, (0.03, 3.0, 1.9), 1.5, 0.04),
)
# After JPEG, colour has bled across the false seams, so chroma is read further in; and fine detail is noise.
DAMAGED = (
    Recipe(False, False, (-0.5,), 1, (1.0, 0.7, 2.2), 1.2, 0.03),
    Recipe(False, True, (0.25, -0.15), 0, (200, 0.2, 0.8), 2.5, 0.25),
    Recipe(False, False, (0.5,), 3, (60, 0.15, 2.0), 1.7, 0.2),
    Recipe(True, False, (-1.1, -0.55), 1, (26, 5.0, 3.9), 1.5, 0.4),
)


def _luma_and_chroma(pieces: Tensor, side: int, rotations: bool) -> Tensor:
    """Strips [depth, V, 3, K] in levels of 255, centred so that expanded squares stay small."""
    strips = edge_strips(pieces, side, _DEPTH, rotations, axes=(1, 3, 0, 2)).mul_(255).sub_(128)
    return (strips.new_tensor(YCBCR) @ strips.flatten(1)).view_as(strips).permute(1, 2, 0, 3)


def _pad_ends(values: Tensor) -> Tensor:
    return torch.cat([values[..., :1], values, values[..., -1:]], -1)


def _smooth(values: Tensor) -> Tensor:
    padded = _pad_ends(values)
    return (padded[..., 2:] + padded[..., :-2] + values) / 3


def _describe_band(strips: Tensor, recipe: Recipe) -> Edges:
    signal = strips[:, :, 1:] if recipe.chroma else strips[:, :, :1]
    if recipe.slope:
        signal = signal.diff(dim=3) if signal.shape[3] > 1 else torch.zeros_like(signal)
    outward_steps = signal[:-1] - signal[1:]
    values = signal[0] + sum(share * step for share, step in zip(recipe.reach, outward_steps))
    for _ in range(recipe.smoothing):
        values = _smooth(values)
    # A band that is read further in also takes its texture from there.
    is_read_further_in = recipe.reach[0] < -1
    across = outward_steps[2 if is_read_further_in else 0].square().sum(1, keepdim=True)
    along = _pad_ends(values).diff(dim=2).square().sum(1, keepdim=True)
    constant, by_across, by_along = recipe.variance
    variance = constant + _smooth(by_across * across + by_along * (along[..., 1:] + along[..., :-1]) / 2)
    return Edges(values, 1 / (variance * values.shape[2]))


def _as_side(right: Edges, recipe: Recipe, side: int, count: int) -> Edges:
    """Any side is the right side of another variant, though the bottom and left run the other way."""
    values, precisions = (tensor.roll(-side * count, 0) for tensor in right)
    if side in (RIGHT, UP):
        return Edges(values, precisions)
    return Edges(values.flip(2) * (-1 if recipe.slope else 1), precisions.flip(2))


def describe(pieces: Tensor, rotations: bool, recipes: tuple[Recipe, ...]) -> Description:
    """Of pieces [P, 3, H, W], or of a batch [B, P, 3, H, W]."""
    puzzles = len(pieces) if pieces.ndim > 4 else None
    pieces = pieces.flatten(0, -4)

    def bands_of(side: int) -> list[Edges]:
        strips = _luma_and_chroma(pieces, side, rotations)
        return [_describe_band(strips, recipe) for recipe in recipes]

    if rotations:
        right = bands_of(RIGHT)
        sides = [[_as_side(*pair, side, len(pieces)) for pair in zip(right, recipes)] for side in range(4)]
    else:
        sides = [bands_of(side) for side in range(4)]
    bands = [Band(recipe.weight, recipe.floor, shortlists=not recipe.slope) for recipe in recipes]
    return with_block_lines(Description(bands, sides, len(pieces), puzzles=puzzles), pieces)


def colour_bleed(pieces: Tensor) -> Tensor:
    """[...] for pieces [..., P, 3, H, W]: how much faster chroma changes at their edges than just inside.

    It is about 1 if nothing has bled.
    """
    sample = pieces[..., :: ceil(pieces.shape[-4] / _SAMPLE), :, :, :]
    chroma = torch.stack(
        [_luma_and_chroma(sample.flatten(0, -4), side, False)[:, :, 1:].mean(3) for side in range(4)], 2
    )
    steps = chroma.diff(dim=0).norm(dim=3) + _LEAST_STEP
    return (steps[0] / steps[2]).view(*pieces.shape[:-4], -1).median(-1).values


def has_bled(pieces: Tensor) -> Tensor:
    """bool [...]."""
    return (colour_bleed(pieces) > _BLEEDING) & (min(pieces.shape[-2:]) >= _SMALLEST_TO_SHOW_BLEEDING)


def seam_costs(pieces: Tensor, rotations: bool, tabled: bool) -> Seams:
    """The seams under the recipes that suit these pieces."""

    def under(recipes: tuple[Recipe, ...]) -> Seams:
        return price_bands(describe(pieces, rotations, recipes), tabled)

    if has_bled(pieces):
        return under(DAMAGED)
    clean = under(CLEAN)
    if clean.variants > MAX_DENSE_VARIANTS:
        return clean
    may_be_blended = favours_the_input(clean)
    if closed_loops(clean) > _CLEARLY_CLEAN and not may_be_blended:
        return clean
    damaged = under(DAMAGED)
    if may_be_blended and _is_less_misled(damaged, clean):
        return damaged
    # Noise without bleeding, as in a grey JPEG, shows only in how well each set of recipes does.
    return max(clean, damaged, key=closed_loops)
