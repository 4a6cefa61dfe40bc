"""The network learns to pick each side's true neighbour among all the pieces of a puzzle."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import cross_entropy

from pgm_torch.common.precision import at_full_precision
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT
from pgm_torch.jigsaw.seams import (
    BANDS,
    FLOOR,
    EdgeNetwork,
    Edges,
    Reading,
    as_judge,
    as_judged,
    bag_statistics,
    clockwise_strips,
)
from pgm_torch.jigsaw.training.examples import example

_RATE = 4e-3
_WEIGHT_DECAY = 0.02
_WARM_UP_STEPS = 60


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
