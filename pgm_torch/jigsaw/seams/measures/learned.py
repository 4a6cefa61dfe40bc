"""The learned measure: bands whose values and precisions come from a small network.

It reads every edge clockwise, and sees one edge at a time, so that all pairs are still matmuls.
"""

import os
from dataclasses import replace
from functools import cache
from math import ceil, log, prod
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from pgm_torch.common.devices import in_chunks
from pgm_torch.common.errors import InputError
from pgm_torch.io.streams import PathLike
from pgm_torch.io.weights import read_weights
from pgm_torch.jigsaw.puzzle import DOWN, LEFT, RIGHT, YCBCR, edge_strips
from pgm_torch.jigsaw.seams.bands import Band, Description, Edges
from pgm_torch.jigsaw.seams.costs import Seams
from pgm_torch.jigsaw.seams.measures.block_lines import with_block_lines
from pgm_torch.jigsaw.seams.tables import price_bands

DEPTH = 8
BANDS = 6
CHANNELS = 3
FLOOR = 0.1
# These bands hold slopes along the edge, which change sign when it is read the other way.
_SLOPES = (1, 3)
_WIDTH = 64
_DILATIONS = (1, 2, 4)
_STEPS = 3 * DEPTH
# Beyond `DEPTH`, the network sees only the means of small squares.
_SQUARE = 4
_SQUARES_DEEP = 6
# Pieces unlike any in training, such as thin strips of noise, would get weights of hundreds.
_HEAVIEST_BAND = 8
_SHIPPED = Path(__file__).with_name("learned.pt")
# The network's costs are true nats. The solvers' constants suit the adaptive measure, which is more sure of itself.
_SHARPENING = 2.0
# Above this, a product of two squared errors could overflow.
_LARGEST_READING = 1e7
_PIXELS_PER_CHUNK = 1 << 12
_PIXELS_PER_CHUNK_ON_A_GPU = 1 << 18
_PIXELS_SAMPLED = 1 << 14


class Reading(NamedTuple):
    """Of N edges of K pixels."""

    values: Tensor
    """[BANDS, N, CHANNELS, K]."""
    precisions: Tensor
    """[BANDS, N, 1, K], divided by K."""
    offsets: Tensor
    """[N]: a cost for every seam of this edge, so that flat edges do not draw all others."""

    def reversed(self) -> "Reading":
        signs = self.values.new_tensor([-1 if band in _SLOPES else 1 for band in range(BANDS)])
        return Reading(self.values.flip(3) * signs[:, None, None, None], self.precisions.flip(3), self.offsets)


def clockwise_strips(pieces: Tensor, side: int, depth: int = _SQUARE * _SQUARES_DEEP) -> Tensor:
    """One side of pieces [P, 3, H, W], as centred luma and chroma in levels of 255: [P, K, 3, depth]."""
    strips = 255 * edge_strips(pieces, side, depth, False) - 128
    strips = strips.flip(2) if side in (DOWN, LEFT) else strips
    return torch.einsum("dc,pckz->pkdz", strips.new_tensor(YCBCR), strips)


def _steps(strips: Tensor) -> Tensor:
    """[..., K, 3 * DEPTH]: the changes of colour inward, and then along the edge."""
    edge = strips[..., 0]
    return torch.cat([strips[..., :DEPTH].diff().flatten(-2), edge.diff(dim=-2, prepend=edge[..., :1, :])], -1)


def _log_sizes(steps: Tensor) -> Tensor:
    """Steps are in levels of 255, so they do not need the accuracy of `log1p`, which is ten times slower on a CPU."""
    return (steps.abs() + 1).log()


def bag_statistics(strips: Tensor) -> Tensor:
    """What strips [..., N, K, 3, depth] from all over a puzzle say about its damage: [..., 3 * DEPTH * 2 + 1]."""
    roughness = _log_sizes(_steps(strips)).mean((-3, -2))
    length = torch.full_like(roughness[..., :1], min(log(strips.shape[-3] / 28), 2.5))
    return torch.cat([roughness, 4 * (roughness - roughness.mean(-1, keepdim=True)), length], -1)


class _Along(nn.Module):
    """A convolution along the edge, of [N, K, channels]. It is a matmul, since a GPU would convolve in TF32."""

    def __init__(self, inputs: int, outputs: int, taps: int, dilation: int = 1) -> None:
        super().__init__()
        self.mix = nn.Linear(taps * inputs, outputs)
        self._taps = taps
        self._dilation = dilation

    def forward(self, signal: Tensor) -> Tensor:
        reach = self._taps // 2 * self._dilation
        length = signal.shape[1]
        padded = nn.functional.pad(signal, (0, 0, reach, reach))
        shifted = [padded[:, start : start + length] for start in range(0, 2 * reach + 1, self._dilation)]
        return self.mix(torch.cat(shifted, 2))


class _Surroundings(nn.Module):
    """Where the shapes behind an edge are heading, which noise and erosion leave intact: [N, K, _WIDTH]."""

    def __init__(self) -> None:
        super().__init__()
        self.first = _Along(2 * 3 * (2 * _SQUARES_DEEP - 1), _WIDTH, 3)
        self.second = _Along(_WIDTH, _WIDTH, 3)
        self.last = nn.Linear(_WIDTH, _WIDTH)

    def forward(self, strips: Tensor) -> Tensor:
        squares = nn.functional.avg_pool2d(strips.transpose(1, 2), _SQUARE, ceil_mode=True).transpose(1, 2)
        steps = torch.cat([squares.diff(dim=3), squares.diff(dim=1, prepend=squares[:, :1])], 3).flatten(2)
        sizes = _log_sizes(steps)
        hidden = gelu(self.first(torch.cat([sizes.copysign(steps), sizes], 2)))
        coarse = self.last(hidden + gelu(self.second(hidden)))
        return coarse.repeat_interleave(_SQUARE, 1)[:, : strips.shape[1]]


class EdgeNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.bag = nn.Sequential(nn.Linear(2 * _STEPS + 1, 64), nn.GELU(), nn.Linear(64, 2 * _WIDTH + BANDS))
        self.first = nn.Linear(2 * _STEPS + 3, _WIDTH)
        self.surroundings = _Surroundings()
        self.whole_edge = nn.Linear(_WIDTH, _WIDTH)
        self.blocks = nn.ModuleList(_Along(_WIDTH, _WIDTH, 3, dilation) for dilation in _DILATIONS)
        self.last = nn.Linear(_WIDTH, BANDS * (CHANNELS + 2) + 1)
        self.levels = nn.Linear(3, BANDS * CHANNELS, bias=False)
        self.linear = _Along(_STEPS, BANDS * CHANNELS, 5)
        self._start_like_the_adaptive_measure()

    @torch.no_grad()
    def _start_like_the_adaptive_measure(self) -> None:
        levels = self.levels.weight.zero_().view(BANDS, CHANNELS, 3)
        taps = self.linear.mix.weight.zero_().view(BANDS, CHANNELS, 5, _STEPS)
        for band, colours in enumerate([[0], [0], [1, 2], [1, 2], [1, 2], [0]]):
            for channel, colour in enumerate(colours):
                if band in _SLOPES:
                    taps[band, channel, 2:4, _STEPS - 3 + colour] = 0.5
                else:
                    levels[band, channel, colour] = 1
                    inward = colour * (DEPTH - 1)
                    taps[band, channel, 2, inward : inward + 2] = 1 if band >= 4 else 0
        outputs = self.last.weight, self.surroundings.last.weight, self.bag.get_parameter("2.weight")
        for weight in (*outputs, self.linear.mix.bias):
            weight.mul_(0.1)

    def _of_bag(self, statistics: Tensor) -> Tensor:
        """By plain sums, since a matrix-vector product rounds differently on each number of threads."""
        first, activation, last = self.bag
        terms = first.get_parameter("weight") * statistics[..., None, :]
        hidden = activation(terms.sum(-1) + first.get_parameter("bias"))
        return (last.get_parameter("weight") * hidden[..., None, :]).sum(-1) + last.get_parameter("bias")

    def band_weights(self, statistics: Tensor) -> Tensor:
        """[..., BANDS], in nats for each unit of log error."""
        return _HEAVIEST_BAND * (self._of_bag(statistics)[..., -BANDS:] - 2.5).sigmoid()

    def forward(self, strips: Tensor, statistics: Tensor) -> Reading:
        """Strips [N, K, 3, depth] are of one puzzle, or of several in turn, each with its row of `statistics`."""
        steps = _steps(strips)
        colours = strips[..., 0]
        sizes = _log_sizes(steps)
        gain, shift, _ = self._of_bag(torch.atleast_2d(statistics))[:, None].split([_WIDTH, _WIDTH, BANDS], -1)
        features = torch.cat([sizes.copysign(steps), sizes, colours / 64], 2).view(len(gain), -1, 2 * _STEPS + 3)
        hidden = torch.baddbmm(self.first.bias + shift, features, self.first.weight.T * (1 + gain))
        hidden = gelu(hidden).view(*strips.shape[:2], _WIDTH)
        hidden = hidden + self.surroundings(strips)
        hidden = hidden + self.whole_edge(hidden.mean(1, keepdim=True))
        for block in self.blocks:
            hidden = hidden.add(gelu(block(hidden)), alpha=0.5)

        changes, scales, precisions, offsets = self.last(hidden).split([BANDS * CHANNELS, BANDS, BANDS, 1], 2)
        roughness = sizes.mean(2, keepdim=True)
        changes = changes.unflatten(2, (BANDS, -1)) * (scales + roughness).clamp(max=5).exp()[..., None]
        values = (self.levels(colours) + self.linear(steps)).unflatten(2, (BANDS, -1)) + changes
        precisions = (precisions - 1.5 * roughness).clamp(-12, 2).exp() / strips.shape[1]
        return Reading(
            values.permute(2, 0, 3, 1).contiguous(),
            precisions.permute(2, 0, 1)[:, :, None].contiguous(),
            10 * offsets.mean((1, 2)),
        )


def _load(path: PathLike, device: torch.device) -> EdgeNetwork:
    with torch.random.fork_rng([]), torch.device("cpu"):
        network = EdgeNetwork().float()
    try:
        network.load_state_dict(read_weights(path)["weights"])
    except (RuntimeError, TypeError):
        raise InputError(f"{os.fspath(path)}: these weights are for another network") from None
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise InputError(f"{os.fspath(path)}: some weights are not finite")
    moved = {name: weight.to(device) for name, weight in network.state_dict().items()}
    network.requires_grad_(False).load_state_dict(moved, assign=True)
    return network


@cache
def _shipped_network(device: torch.device) -> EdgeNetwork:
    with torch.inference_mode(False):
        return _load(_SHIPPED, device)


def _join_readings(readings: list[Reading]) -> Reading:
    values, precisions, offsets = zip(*readings)
    return Reading(torch.cat(values, 1), torch.cat(precisions, 1), torch.cat(offsets))


def _read_side(network: EdgeNetwork, pieces: Tensor, side: int, statistics: Tensor) -> Reading:
    """A chunk is some pieces of one puzzle, or some whole puzzles of a batch."""

    def read(part: slice) -> Reading:
        own = statistics[part] if statistics.ndim > 1 else statistics
        return network(clockwise_strips(pieces[part].flatten(0, -4), side), own)

    pixels_of_each = prod(pieces.shape[1:-3]) * pieces.shape[side % 2 - 2]
    at_once = _PIXELS_PER_CHUNK if pieces.is_cpu else _PIXELS_PER_CHUNK_ON_A_GPU
    return _join_readings(list(in_chunks(read, len(pieces), at_once // pixels_of_each)))


def _statistics(sample: Tensor, side: int) -> Tensor:
    both = [
        clockwise_strips(sample.flatten(0, -4), each, DEPTH).unflatten(0, sample.shape[:-3])
        for each in (side, side ^ 2)
    ]
    return bag_statistics(torch.cat(both, -4))


def describe(pieces: Tensor, rotations: bool, weights: PathLike | None = None) -> Description:
    """Of pieces [P, 3, H, W], or of a batch [B, P, 3, H, W]."""
    network = _shipped_network(pieces.device) if weights is None else _load(weights, pieces.device)
    count, _, height, width = pieces.shape[-4:]
    sample = pieces[..., :: ceil(count * max(height, width) / _PIXELS_SAMPLED), :, :, :]
    by_axis = [_statistics(sample, side) for side in (RIGHT, DOWN)]
    readings = [_read_side(network, pieces, side, by_axis[side % 2]) for side in range(4)]
    if not all(part.abs().max() < _LARGEST_READING for reading in readings for part in reading):
        raise InputError(f"{os.fspath(weights or _SHIPPED)}: these weights give costs that are not finite")
    if rotations:  # Turning brings a later side here.
        readings = [_join_readings(readings[side:] + readings[:side]) for side in range(4)]
    readings = [reading.reversed() if side in (DOWN, LEFT) else reading for side, reading in enumerate(readings)]

    # The longer seams say more, and strips have no others.
    band_weights = network.band_weights((height * by_axis[RIGHT] + width * by_axis[DOWN]) / (height + width))
    is_batch = band_weights.ndim > 1
    shared_weights = [1.0] * BANDS if is_batch else band_weights.tolist()
    bands = [Band(_SHARPENING * weight, FLOOR, band not in _SLOPES) for band, weight in enumerate(shared_weights)]
    sides = [list(map(Edges, reading.values, reading.precisions)) for reading in readings]
    offsets = _SHARPENING * torch.stack([reading.offsets for reading in readings])
    if is_batch:
        return Description(bands, sides, len(pieces) * count, offsets, len(pieces), band_weights)
    return with_block_lines(Description(bands, sides, count, offsets), pieces)


def seam_costs(pieces: Tensor, rotations: bool, tabled: bool, weights: PathLike | None = None) -> Seams:
    return replace(price_bands(describe(pieces, rotations, weights), tabled), are_faint=True)
