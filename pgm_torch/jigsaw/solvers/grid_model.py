"""Wu's grid model on the inference engine: places are variables, and pieces are their states."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.backends import choose_kernels
from pgm_torch.inference.engine import MessagePassing, Messages, Updates
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.jigsaw.puzzle import Shape


@dataclass
class GridModel:
    engine: MessagePassing
    messages: Messages

    def run_round(self) -> None:
        self.messages = self.engine.run_round(self.messages)

    def log_beliefs(self) -> Tensor:
        """[P, places]."""
        return self.engine.log_beliefs(self.messages)[..., 0]


def build_model(
    potentials: Tensor, evidence: Tensor, shape: Shape, exclusion: bool, updates: Updates, as_torus: bool = False
) -> GridModel:
    """From log potentials [2, P, P] for right and down, and log evidence [P, places].

    On a torus, the first column lies to the right of the last, and the first row below the last.
    """
    places = np.arange(len(evidence)).reshape(shape)
    graph = FactorGraph([places.size] * places.size)
    if exclusion and as_torus:  # A sequential round then starts by keeping other places off the pinned pieces.
        graph.add_all_different(places.ravel(), "sinkhorn")
    for log_matrix, axis in zip(potentials, (1, 0)):
        pairs = np.stack([places, np.roll(places, -1, axis)], 2)
        graph.add_pairwise((pairs if as_torus else np.delete(pairs, -1, axis)).reshape(-1, 2), log_matrix)
    if exclusion and not as_torus:
        graph.add_all_different(places.ravel(), "sinkhorn")
    groups, evidence = compile_graph(graph, evidence.device).groups, evidence[..., None]
    engine = MessagePassing(groups, evidence, updates, kernels=choose_kernels(groups, evidence))
    return GridModel(engine, engine.start(evidence))


def assign(log_beliefs: Tensor, decoding: str) -> np.ndarray:
    """A different piece for each place, from log beliefs [P, places]."""
    weights = to_numpy(SUM_PRODUCT.normalize(log_beliefs, 0).clamp(min=-1e6).T)
    favourites = weights.argmax(1)
    if np.bincount(favourites).max() == 1:  # Settled beliefs have no conflict to resolve.
        return favourites
    if decoding == "assignment":
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(weights, maximize=True)[1]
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
