"""The learned measure: bands whose values and precisions come from a small network."""

import os
from dataclasses import replace
from functools import cache
from math import ceil
from pathlib import Path

import torch
from torch import Tensor

from pgm_torch.common.chunks import in_chunks
from pgm_torch.common.errors import InputError
from pgm_torch.io.streams import PathLike
from pgm_torch.io.weights import read_weights
from pgm_torch.jigsaw.puzzle import DOWN, LEFT, RIGHT
from pgm_torch.jigsaw.seams.bands import Band, Description, Edges
from pgm_torch.jigsaw.seams.measures.block_lines import with_block_lines
from pgm_torch.jigsaw.seams.measures.network import (
    FLOOR,
    SLOPES,
    EdgeNetwork,
    Reading,
    bag_statistics,
    clockwise_strips,
)
from pgm_torch.jigsaw.seams.prices import Seams
from pgm_torch.jigsaw.seams.tables import price_bands

_SHIPPED = Path(__file__).with_name("learned.pt")
# The network's costs are true nats. The solvers' constants suit the adaptive measure, which is more sure of itself.
_SHARPENING = 2.0
# Fitted on damaged training pictures, so that the mean confidence is the neighbour accuracy.
_CALIBRATION = 0.3
# Above this, a product of two squared errors could overflow.
_LARGEST_READING = 1e7
_PIXELS_PER_CHUNK = 1 << 12
_PIXELS_SAMPLED = 1 << 14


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
    def read(part: slice) -> Reading:
        return network(clockwise_strips(pieces[part], side), statistics)

    edge_length = pieces.shape[2 + side % 2]
    chunks = in_chunks(read, len(pieces), max(1, _PIXELS_PER_CHUNK // edge_length))
    return _join_readings(list(chunks))


def describe(pieces: Tensor, rotations: bool, weights: PathLike | None = None) -> Description:
    network = _shipped_network(pieces.device) if weights is None else _load(weights, pieces.device)
    edge_pixels = len(pieces) * max(pieces.shape[2:])
    sample = pieces[:: ceil(edge_pixels / _PIXELS_SAMPLED)]
    by_axis = [
        bag_statistics(torch.cat([clockwise_strips(sample, side), clockwise_strips(sample, side ^ 2)]))
        for side in (RIGHT, DOWN)
    ]
    readings = [_read_side(network, pieces, side, by_axis[side % 2]) for side in range(4)]
    if not all(part.abs().max() < _LARGEST_READING for reading in readings for part in reading):
        raise InputError(f"{os.fspath(weights or _SHIPPED)}: these weights give costs that are not finite")
    if rotations:  # Turning brings a later side here.
        readings = [_join_readings(readings[side:] + readings[:side]) for side in range(4)]
    readings = [reading.reversed() if side in (DOWN, LEFT) else reading for side, reading in enumerate(readings)]

    # The longer seams say more, and strips have no others.
    height, width = pieces.shape[2:]
    band_weights = network.band_weights((height * by_axis[RIGHT] + width * by_axis[DOWN]) / (height + width))
    bands = [Band(_SHARPENING * weight, FLOOR, band not in SLOPES) for band, weight in enumerate(band_weights.tolist())]
    sides = [list(map(Edges, reading.values, reading.precisions)) for reading in readings]
    offsets = _SHARPENING * torch.stack([reading.offsets for reading in readings])
    return with_block_lines(Description(bands, sides, len(pieces), offsets), pieces)


def price(pieces: Tensor, rotations: bool, tabled: bool, weights: PathLike | None = None) -> Seams:
    return replace(price_bands(describe(pieces, rotations, weights), tabled), calibration=_CALIBRATION, are_faint=True)
