"""Evidence from the blocks of the JPEG file that a picture came from, before it was cut.

JPEG codes luma in blocks of 8 px and chroma in blocks of 16, each on its own. In a sky, a seam that falls on a line
between two blocks looks much like a false one. But those lines run on through the whole picture, so true neighbours
agree on where they are, which rules out most rivals. A piece's *phase* is the offset of the lines from its corner.
"""

from dataclasses import replace
from math import inf, pi
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.common.devices import in_chunks
from pgm_torch.jigsaw.puzzle import LEFT, RIGHT, YCBCR, unit_range
from pgm_torch.jigsaw.seams.bands import AllPairs, Band, Description, Edges

_LUMA_BLOCK = 8
_CHROMA_BLOCK = 16
# Smaller puzzles have few rivals for each seam, and are solved well without this.
_FEWEST_PIECES = 2400
_PIXELS_PER_CHUNK = 1 << 17

# JPEG discards the finest waves of a block first, so these are faint only in a window that is exactly a block.
_FINEST_WAVES = (5, 6, 7)
# This filter responds to a step that is blurred over four pixels, as chroma's steps are, and not to a slope.
_BLURRED_STEP = (2, 0, -5, -2, 2, 5, 0, -2)
# These, and the bands below, were fitted on training pictures that were enlarged and saved as JPEG.
_LUMA_NOISE = 0.02
_CHROMA_NOISE = 0.003
_LUMA_SHARPNESS = 16
_LUMA_BAND = Band(weight=1.3, floor=0.02, shortlists=True)
_CHROMA_BAND = Band(weight=0.85, floor=0.05, shortlists=True)

# A match is sure if it beats the next by this many nats.
_SURE_LEAD = 6.0
_SIDES_SAMPLED = 256
# With fewer sure matches in the sample, the phases cannot be checked. With more, the puzzle does not need them.
_FEWEST_SURE_MATCHES = 16
_MOST_SURE_MATCHES = 208
# Phases are used if sure matches disagree on them by less than this share of what strangers do.
_MOST_DISAGREEMENT = 0.75


class Phases(NamedTuple):
    """For each piece and each offset, how much suggests a block line there: [P, block] each."""

    from_left: Tensor
    from_top: Tensor


def _sum_by_phase(values: Tensor, first_offset: int, block: int) -> Tensor:
    """[P, block], from values [P, N] at N consecutive offsets."""
    padding = first_offset, -(first_offset + values.shape[1]) % block
    return torch.nn.functional.pad(values, padding).unflatten(1, (-1, block)).sum(1)


def _energies(planes: Tensor, filters: Tensor) -> Tensor:
    """The mean squared response [P, N, F] to filters [K, F], at each of the N offsets along planes [P, rows, W]."""
    windows = planes.unfold(2, len(filters), 1).contiguous()  # One large matmul is far faster than a batch of views.
    return (windows @ filters).square_().mean(1)


def _luma_phases(luma: Tensor) -> Tensor:
    """The probability of each phase from the left, [P, 8], of luma [P, H, W]."""
    centres = torch.arange(_LUMA_BLOCK).to(luma) + 0.5
    waves = (centres[:, None] * luma.new_tensor(_FINEST_WAVES) * pi / _LUMA_BLOCK).cos() / 2
    detail = (_energies(luma, waves) + _LUMA_NOISE).log().mean(2)
    windows = _sum_by_phase(torch.ones_like(detail[:1]), 0, _LUMA_BLOCK)
    chances = (-_LUMA_SHARPNESS * _sum_by_phase(detail, 0, _LUMA_BLOCK) / windows).softmax(1)
    return chances.round(decimals=3)  # Denormal numbers would slow down every later product.


def _chroma_phases(chroma: Tensor, luma_phases: Tensor) -> Tensor:
    """[P, 16], of chroma [P, 2, H, W]. Every second luma line is a chroma line: those get up to 1, the rest -1."""
    step = chroma.new_tensor(_BLURRED_STEP)
    energies = _energies(chroma.flatten(1, 2), step[:, None] / step.norm())[..., 0]
    steps = (energies + _CHROMA_NOISE).log()
    by_phase = _sum_by_phase(steps - steps.mean(1, keepdim=True), len(step) // 2, _CHROMA_BLOCK)
    lead = by_phase - by_phase.roll(_LUMA_BLOCK, 1)
    return luma_phases.repeat(1, 2) * lead.tanh()


def find_phases(pieces: Tensor) -> tuple[Phases, Phases]:
    """The phases of the luma blocks and of the chroma blocks, in pieces [P, 3, H, W]."""

    def of_chunk(part: slice) -> list[Tensor]:
        levels = 255 * unit_range(pieces[part]) - 128
        colours = torch.einsum("dc,pchw->pdhw", levels.new_tensor(YCBCR), levels)
        found = []
        for oriented in (colours, colours.mT.contiguous()):
            luma = _luma_phases(oriented[:, 0])
            found += [luma, _chroma_phases(oriented[:, 1:], luma)]
        return found

    chunks = in_chunks(of_chunk, len(pieces), _PIXELS_PER_CHUNK // pieces[0, 0].numel())
    luma_left, chroma_left, luma_top, chroma_top = map(torch.cat, zip(*chunks))
    return Phases(luma_left, luma_top), Phases(chroma_left, chroma_top)


def _of_all_turns(phases: Phases, width: int) -> Phases:
    """The phases of all four variants of square pieces. A quarter turn brings the right side to the top."""
    turns = [phases]
    for _ in range(3):
        from_left, from_top = turns[-1]
        turns.append(Phases(from_top, from_left.flip(1).roll(width + 1, 1)))
    return Phases(*map(torch.cat, zip(*turns)))


def _sides(phases: Phases, height: int, width: int) -> list[Edges]:
    """For each side, the phases across and along it, from the seam's start. True neighbours have the same."""
    from_left, from_top = phases
    right = from_left.roll(-width, 1), from_top
    down = from_top.roll(-height, 1), from_left
    left = from_left, from_top
    up = from_top, from_left
    values = [torch.cat(side, 1)[:, None] for side in (right, down, left, up)]
    return [Edges(side, torch.full_like(side, 1 / side.shape[2])) for side in values]


def _sure_matches(description: Description) -> tuple[Tensor, Tensor]:
    """Some variants [N], and the neighbours [N] that are surely to their right."""
    stride = description.count // _SIDES_SAMPLED
    sampled = slice(0, stride * _SIDES_SAMPLED, stride)
    costs = AllPairs(description, RIGHT)(sampled)
    variants = torch.arange(description.variants, device=costs.device)
    first = variants[sampled]
    # Compression after scrambling blends a piece with the next one in the input, so that match proves nothing.
    distances = (variants % description.count - first[:, None]).abs()
    best = costs.masked_fill_(distances <= 1, inf).topk(2, largest=False)
    is_sure = best.values[:, 1] - best.values[:, 0] > _SURE_LEAD
    return first[is_sure], best.indices[is_sure, 0]


def _neighbours_agree(sides: list[Edges], first: Tensor, second: Tensor) -> bool:
    """Whether the lines run on across true seams. Only phases across the seam count, as edges continue along it."""
    block = sides[RIGHT].values.shape[2] // 2
    expected = sides[RIGHT].values[first, 0, :block]
    found = sides[LEFT].values[second, 0, :block]
    of_neighbours = (expected - found).square().mean()
    of_strangers = (expected[:, None] - found).square().mean()
    return bool(of_neighbours < _MOST_DISAGREEMENT * of_strangers)


def with_block_lines(description: Description, pieces: Tensor) -> Description:
    """`description` of pieces [P, 3, H, W], with a band for each kind of block that the picture proves to have."""
    count, _, height, width = pieces.shape
    if description.puzzles or count <= _FEWEST_PIECES or min(height, width) < _CHROMA_BLOCK:
        return description
    first, second = _sure_matches(description)
    if not _FEWEST_SURE_MATCHES <= len(first) <= _MOST_SURE_MATCHES:
        return description
    for band, phases in zip((_LUMA_BAND, _CHROMA_BAND), find_phases(pieces)):
        sides = _sides(_of_all_turns(phases, width) if description.rotations else phases, height, width)
        if _neighbours_agree(sides, first, second):
            longer = [[*bands, edges] for bands, edges in zip(description.sides, sides)]
            description = replace(description, bands=[*description.bands, band], sides=longer)
    return description
