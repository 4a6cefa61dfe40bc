"""Training the learned measure, on small damaged puzzles that are each made afresh.

The network learns to pick each side's true neighbour among all the pieces of a puzzle.
"""

from collections.abc import Sequence
from math import inf, isqrt
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageEnhance
from torch import Tensor
from torch.nn.functional import cross_entropy
from torchvision.transforms.v2.functional import pil_to_tensor

from pgm_torch.common.modes import at_full_precision
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, Damage, compress_lossily, cut, drawing, page_of_text
from pgm_torch.jigsaw.seams.bands import Edges, as_judge, as_judged
from pgm_torch.jigsaw.seams.measures.learned import BANDS, FLOOR, EdgeNetwork, Reading, bag_statistics, clockwise_strips

# The pixels of one side of all pieces, which set the cost of a step.
_EDGE_PIXELS = 3600
_SIDES = (8, 12, 14, 16, 20, 24, 27, 28, 28, 30, 32, 36, 40, 48)
_KINDS = {"clean": 0.08, "compressed": 0.34, "resized": 0.17, "eroded": 0.24, "noisy": 0.13, "strips": 0.04}
_FILTERS = (Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS)
_SHARE_OF_TEXT = 0.09
_SHARE_OF_DRAWINGS = 0.04
_RATE = 4e-3
_WEIGHT_DECAY = 0.02
_WARM_UP_STEPS = 60


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _vary_colours(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """A few photographs must stand for many."""
    if rng.random() < 0.4:
        channels = image.split()
        image = Image.merge("RGB", [channels[index] for index in rng.permutation(3)])
    if rng.random() < 0.5:
        image = ImageEnhance.Color(image).enhance(0 if rng.random() < 0.12 else _log_uniform(rng, 0.5, 1.8))
    if rng.random() < 0.5:
        curve = 255 * np.linspace(0, 1, 256) ** _log_uniform(rng, 0.6, 1.8) * rng.uniform(0.8, 1.25)
        image = image.point(curve.round().clip(0, 255).astype(int).tolist() * 3)
    if rng.random() < 0.2:  # Haze, dusk and sky.
        image = ImageEnhance.Contrast(image).enhance(_log_uniform(rng, 0.25, 0.8))
    return image


def _crop(photograph: Image.Image, width: int, height: int, rng: np.random.Generator) -> Image.Image:
    scale = min(photograph.width / width, photograph.height / height, _log_uniform(rng, 0.7, 3))
    spare = np.maximum(np.array(photograph.size) - scale * np.array([width, height]), 0)
    left, top = (spare * rng.random(2)).tolist()
    box = left, top, min(left + scale * width, photograph.width), min(top + scale * height, photograph.height)
    image = photograph.resize((width, height), _FILTERS[rng.integers(len(_FILTERS))], box)
    if rng.random() < 0.5:
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    image = _vary_colours(image, rng)
    return compress_lossily(image, int(rng.integers(70, 98))) if rng.random() < 0.35 else image


def _damage(kind: str, side: int, rng: np.random.Generator) -> Damage:
    quality = int(rng.integers(35, 96))
    sometimes = int(rng.integers(70, 96)) if rng.random() < 0.2 else None
    if kind == "compressed":
        return Damage(quality=quality, codec="JPEG" if rng.random() < 0.9 else "WEBP")
    if kind == "resized":
        factor = max(8 / side, rng.uniform(1.4, 2.5) if rng.random() < 0.6 else rng.uniform(0.6, 1.4))
        resampling = _FILTERS[rng.integers(len(_FILTERS))]
        return Damage(factor, quality=sometimes, erode=int(rng.random() < 0.25), resampling=resampling)
    if kind == "eroded":
        return Damage(quality=sometimes, erode=int(rng.integers(1, 2 + side // 14)))
    if kind == "noisy":
        return Damage(noise=rng.uniform(4, 34), quality=sometimes)
    return Damage(quality=sometimes if kind == "strips" else None)


def example(photographs: Sequence[Image.Image], rng: np.random.Generator) -> Tensor:
    """Damaged pieces in their true places: uint8 [rows, cols, 3, H, W]."""
    source = rng.random()
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    if source < _SHARE_OF_TEXT and rng.random() < 0.6:  # Text is hard enough when it is clean.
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


def _all_pairs(first: Reading, second: Reading, band_weights: Tensor) -> Tensor:
    """[P, P]: as `AllPairs`, with all bands at once and nothing in place, for gradients."""
    a = Edges(first.values.flatten(0, 1), first.precisions.flatten(0, 1))
    b = Edges(second.values.flatten(0, 1), second.precisions.flatten(0, 1))
    a_judges, a_judged, b_judges, b_judged = (
        factor.unflatten(0, (BANDS, -1)) for edges in (a, b) for factor in (as_judge(edges, FLOOR), as_judged(edges))
    )
    both = ((a_judges @ b_judged.mT) * (a_judged @ b_judges.mT)).clamp(min=FLOOR**2)
    return torch.einsum("b,bpq->pq", band_weights, both.log()) + first.offsets[:, None] + second.offsets


def loss_of(network: EdgeNetwork, board: Tensor) -> Tensor:
    """Nats for each true seam of pieces [rows, cols, 3, H, W] in their true places."""
    pieces = board.flatten(0, 1)
    losses = []
    places = torch.arange(len(pieces), device=board.device).view(board.shape[:2])
    for side, first, second in ((RIGHT, places[:, :-1], places[:, 1:]), (DOWN, places[:-1], places[1:])):
        if not first.numel():
            continue
        strips = clockwise_strips(pieces, side)
        facing = clockwise_strips(pieces, side ^ 2)
        statistics = bag_statistics(torch.cat([strips, facing]))
        costs = _all_pairs(
            network(strips, statistics), network(facing, statistics).reversed(), network.band_weights(statistics)
        )
        logits = -costs.fill_diagonal_(inf)
        first = first.flatten()
        second = second.flatten()
        losses += [cross_entropy(logits[first], second), cross_entropy(logits.T[second], first)]
    return torch.stack(losses).mean()


def _optimizers(network: EdgeNetwork) -> list[torch.optim.Optimizer]:
    """Muon for the hidden matrices, where torch has it (from 2.9), and AdamW for the rest."""
    parameters = dict(network.named_parameters())
    layers = "first", "surroundings", "whole_edge", "blocks"
    names = [name for name in parameters if name.startswith(layers) and name.endswith("weight")]
    hidden = [parameters.pop(name) for name in names] if hasattr(torch.optim, "Muon") else []
    optimizers: list[torch.optim.Optimizer] = [
        torch.optim.AdamW(parameters.values(), _RATE, (0.9, 0.98), weight_decay=0)
    ]
    if hidden:
        optimizers.append(torch.optim.Muon(hidden, _RATE, _WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"))
    return optimizers


class Training:
    """Each step's puzzle depends on the seed and the step alone, so a resumed run ends like an unbroken one."""

    def __init__(self, photographs: Sequence[Image.Image], steps: int, seed: int, device: torch.device) -> None:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            self.network = EdgeNetwork().to(device)
        self._photographs = photographs
        self._steps = steps
        self._seed = seed
        self._device = device
        self._optimizers = _optimizers(self.network)
        self.done = 0

    @at_full_precision
    def step(self) -> float:
        rate = _RATE * min((self.done + 1) / _WARM_UP_STEPS, 1 - self.done / self._steps)
        board = example(self._photographs, np.random.default_rng([self._seed, self.done]))
        loss = loss_of(self.network, board.to(self._device))
        self.network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        for optimizer in self._optimizers:
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
        self.done += 1
        return loss.item()

    def checkpoint(self) -> dict[str, Any]:
        return {"done": self.done, "optimizers": [optimizer.state_dict() for optimizer in self._optimizers]}

    def resume(self, weights: dict[str, Tensor], checkpoint: dict[str, Any]) -> None:
        self.network.load_state_dict(weights)
        for optimizer, state in zip(self._optimizers, checkpoint["optimizers"]):
            optimizer.load_state_dict(state)
        self.done = checkpoint["done"]
