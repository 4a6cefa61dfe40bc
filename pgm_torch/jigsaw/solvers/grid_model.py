"""Wu's grid model, whose variables are places and whose states are pieces, with a thumbnail's or anchors' evidence."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, inf, isqrt

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from pgm_torch.common.errors import check_choice
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.backends import choose_kernels
from pgm_torch.inference.engine import MessagePassing, Messages, Updates
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.jigsaw.puzzle import Shape, as_anchors, cut, resize_image, to_lab, unit_range

FORMS = ("auto", "mean", "pixel")
# Pixel by pixel, pieces are compared at no more than this many samples a side.
_MOST_SAMPLES = 8
_FEWEST_PIXELS_TO_A_PIECE = 4
_PIECES_AT_ONCE = 1024


def chosen_form(form: str, thumbnail: Tensor, shape: Shape) -> str:
    """Pixel by pixel only pays where the thumbnail has several pixels to a piece."""
    check_choice("evidence", form, FORMS)
    if form != "auto":
        return form
    pixels_to_a_piece = thumbnail[0].numel() / (shape[0] * shape[1])
    return "pixel" if pixels_to_a_piece >= _FEWEST_PIXELS_TO_A_PIECE else "mean"


def colour_samples(pieces: Tensor, thumbnail: Tensor, shape: Shape, form: str) -> tuple[Tensor, Tensor]:
    """The LAB colours [., 3, s, s] of the pieces, and those that the thumbnail gives each place."""
    side = 1
    if chosen_form(form, thumbnail, shape) == "pixel":
        side_in_thumbnail = isqrt(thumbnail[0].numel() // (shape[0] * shape[1]))
        side = min(max(2, side_in_thumbnail), _MOST_SAMPLES, *pieces.shape[2:])
    places = cut(resize_image(thumbnail, (shape[0] * side, shape[1] * side)), (side, side))[0]
    samples = torch.cat([adaptive_avg_pool2d(unit_range(part), side) for part in pieces.split(_PIECES_AT_ONCE)])
    return to_lab(samples), to_lab(places)


def colour_distances(samples: Tensor, places: Tensor) -> Tensor:
    """[P, places]: the root mean square difference in LAB."""
    return torch.cdist(samples.flatten(1).double(), places.flatten(1).double()).float() / samples.shape[-1]


def anchor_evidence(anchors: Mapping[int, tuple[int, int]], shape: Shape, like: Tensor) -> Tensor:
    """Log weights [P, places] that tie each anchored piece to its (row, col)."""
    count = shape[0] * shape[1]
    pinned = as_anchors(anchors, count, shape).ravel()
    places = np.flatnonzero(pinned >= 0)
    weights = np.zeros((count, count), np.float32)
    weights[pinned[places]] = weights[:, places] = -inf
    weights[pinned[places], places] = 0
    return torch.from_numpy(weights).to(like.device)


@dataclass
class GridModel:
    engine: MessagePassing
    messages: Messages
    variables: Tensor
    """[places]: the variable that stands for each."""

    def run_round(self) -> None:
        self.messages = self.engine.run_round(self.messages)

    def log_beliefs(self) -> Tensor:
        """[P, places]."""
        return self.engine.log_beliefs(self.messages)[..., 0].index_select(1, self.variables)

    def restart(self, pieces: np.ndarray, places: np.ndarray, weight: float) -> None:
        """Forget all messages and evidence, and tie each of `pieces` to its place by so much log evidence."""
        assert self.messages.shared is not None
        self.messages.shared.zero_()
        pieces_and_places = torch.from_numpy(np.stack([pieces, places])).to(self.variables.device)
        self.messages.evidence[pieces_and_places[0], self.variables[pieces_and_places[1]]] = weight
        self.messages = self.messages._replace(memories=(None,) * len(self.messages.memories), rounds=0)


def build_model(
    potentials: Tensor, evidence: Tensor, shape: Shape, exclusion: bool, updates: Updates, as_torus: bool = False
) -> GridModel:
    """From log potentials [2, P, P] for right and down, and log evidence [P, places].

    On a torus, the first column lies to the right of the last, and the first row below the last.
    """
    rows, cols = np.indices(shape)
    # A torus is updated by every second row or column in turn, so those lie together in memory.
    order = np.argsort(rows % 2 * 2 + cols % 2 if as_torus else 0 * rows, None, kind="stable")
    variables = order.argsort().reshape(shape)
    graph = FactorGraph([variables.size] * variables.size)
    if exclusion and as_torus:  # A sequential round then starts by keeping other places off the pinned pieces.
        graph.add_all_different(np.arange(variables.size), "sinkhorn")
    for log_matrix, axis in zip(potentials, (1, 0)):
        pairs = np.stack([variables, np.roll(variables, -1, axis)], 2)
        pairs = pairs.reshape(-1, 2)[order] if as_torus else np.delete(pairs, -1, axis).reshape(-1, 2)
        graph.add_pairwise(pairs, log_matrix)
    if exclusion and not as_torus:
        graph.add_all_different(np.arange(variables.size), "sinkhorn")
    groups, evidence = compile_graph(graph, evidence.device).groups, evidence[..., None]
    engine = MessagePassing(groups, evidence, updates, kernels=choose_kernels(groups, evidence))
    return GridModel(engine, engine.start(evidence), torch.from_numpy(variables.ravel()).to(evidence.device))


def _assign_in_groups(weights: np.ndarray, most_at_once: int) -> np.ndarray:
    """The surest places choose first, from weights [places, P]. The time of one assignment is cubic."""
    from scipy.optimize import linear_sum_assignment

    chosen = np.zeros(len(weights), int)
    pieces = np.arange(len(weights))
    for places in np.array_split(np.argsort(-weights.max(1), kind="stable"), ceil(len(weights) / most_at_once)):
        taken = linear_sum_assignment(weights[np.ix_(places, pieces)], maximize=True)[1]
        chosen[places] = pieces[taken]
        pieces = np.delete(pieces, taken)
    return chosen


def assign(log_beliefs: Tensor, decoding: str, most_at_once: int | None = None) -> np.ndarray:
    """A different piece for each place, from log beliefs [P, places]."""
    weights = to_numpy(SUM_PRODUCT.normalize(log_beliefs, 0).clamp(min=-1e6).T)
    favourites = weights.argmax(1)
    if np.bincount(favourites).max() == 1:  # Settled beliefs have no conflict to resolve.
        return favourites
    if decoding == "assignment":
        return _assign_in_groups(weights, most_at_once or len(weights))
    # Wu's order, the highest belief first: a pair that is best in its row and its column is next in it.
    chosen = np.zeros(len(weights), int)
    places = np.arange(len(weights))
    pieces = np.arange(len(weights))
    while len(places):
        favourite = weights.argmax(1)
        mutual = weights.argmax(0)[favourite] == np.arange(len(places))
        chosen[places[mutual]] = pieces[favourite[mutual]]
        places = places[~mutual]
        pieces = np.delete(pieces, favourite[mutual])
        weights = np.delete(weights[~mutual], favourite[mutual], 1)
    return chosen
