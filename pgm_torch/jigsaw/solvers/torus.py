"""Belief propagation with no evidence about any place.

On an open board, regions would start to grow at offsets that do not fit together. On a torus no place is special, so
one piece may be pinned anywhere, and the picture grows from it. A *pass* runs some rounds, decodes a board, and cuts
the torus open along its worst lines. Growth can still cross the picture's true border at a wrong offset, so each later
pass starts afresh from the largest region of the last board that surely hangs together.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.inference.engine import Updates
from pgm_torch.jigsaw.puzzle import Problem
from pgm_torch.jigsaw.solvers.grid_model import GridModel, assign, build_model

# On a shorter side, a place would be its neighbour's neighbour both ways round.
SHORTEST_SIDE = 3
# The lengths of passes, and what counts as a sure seam, were chosen on the learned measure's training photographs.
_ROUNDS_IN_FIRST_PASS = 14
_ROUNDS_IN_LATER_PASS = 8
DEFAULT_ROUNDS = 90
# In nats. The picture's true border must be able to close the torus, so no seam may cost more than the first.
_WORST_SEAM = -4.0
_SURE_SEAM = 2.0
# The log evidence for the first piece, and for a region's pieces, which their neighbours can overrule.
_FIRM_PIN = 60.0
_LOOSE_PIN = 8.0
# A pass that lowers the energy by less than this for each piece is the last.
_LEAST_GAIN = 0.02
# If the sure region then holds less than this share of the pieces, growth starts once more, from a piece outside it.
_ENOUGH_SURE = 0.8
_MOST_STARTS = 2


def _seams(potentials: np.ndarray, placement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log potentials to the right of each place, and below it, on the torus."""
    return potentials[0][placement, np.roll(placement, -1, 1)], potentials[1][placement, np.roll(placement, -1, 0)]


def cut_open(potentials: np.ndarray, placement: np.ndarray) -> tuple[np.ndarray, float]:
    """The cyclic shift of `placement` that has the least energy as an open board, and that energy."""
    right, below = _seams(potentials, placement)
    after_columns, after_rows = right.sum(0), below.sum(1)
    score = after_columns.sum() - after_columns.min() + after_rows.sum() - after_rows.min()
    return np.roll(placement, (-1 - after_rows.argmin(), -1 - after_columns.argmin()), (0, 1)), -float(score)


def largest_sure_region(potentials: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """Its places, as numbers. A seam joins two pieces only as one of four sure seams round a corner."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    right, below = (seams > _SURE_SEAM for seams in _seams(potentials, placement))
    closes_loop = right & below & np.roll(right, -1, 0) & np.roll(below, -1, 1)
    places = np.arange(placement.size).reshape(placement.shape)
    corners = np.tile(places[closes_loop], 3)
    others = np.concatenate([np.roll(places, step, (0, 1))[closes_loop] for step in ((0, -1), (-1, 0), (-1, -1))])
    links = coo_array((np.ones(len(corners)), (corners, others)), (placement.size, placement.size))
    labels = connected_components(links, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels).argmax())


class _Passes:
    """Runs passes within a budget of rounds, and keeps each one's board and energy by its last round."""

    def __init__(self, problem: Problem, potentials: Tensor, updates: Updates, rounds: int, decoding: str) -> None:
        assert problem.shape is not None
        self._problem = problem
        self._shape = problem.shape
        self._decoding = decoding
        self._bounded = potentials.clamp(min=_WORST_SEAM)
        self.on_host = to_numpy(potentials)
        # Each update then builds on the last, so the picture grows twice as fast.
        self._updates = replace(updates, schedule="sequential")
        self._most_rounds = rounds
        self._rounds = 0
        self.boards: dict[int, np.ndarray] = {}
        self.energies: dict[int, float] = {}

    @property
    def are_used_up(self) -> bool:
        return self._rounds == self._most_rounds

    def _decode(self, model: GridModel) -> np.ndarray:
        return assign(model.log_beliefs(), self._decoding).reshape(self._shape)

    def _run(self, pieces: np.ndarray, places: np.ndarray, weight: float, rounds: int) -> tuple[np.ndarray, float]:
        """One pass, with each of `pieces` pinned to its place by so much log evidence."""
        pins = np.zeros(self.on_host.shape[1:], np.float32)
        pins[pieces, places] = weight
        evidence = torch.from_numpy(pins).to(self._bounded)
        model = build_model(self._bounded, evidence, self._shape, True, self._updates, as_torus=True)
        for _ in track_progress(range(min(rounds, self._most_rounds - self._rounds)), "rounds"):
            model.run_round()
            self._rounds += 1
            if self._problem.progress:
                self._problem.show(self._decode(model))
        placement, energy = cut_open(self.on_host, self._decode(model))
        self.boards[self._rounds] = placement
        self.energies[self._rounds] = energy
        return placement, energy

    def grow_from(self, piece: int) -> np.ndarray:
        """Run passes until one gains nothing. Returns the pieces of the last board's sure region."""
        middle = self._shape[0] // 2 * self._shape[1] + self._shape[1] // 2
        placement, energy = self._run(np.array(piece), np.array(middle), _FIRM_PIN, _ROUNDS_IN_FIRST_PASS)
        before = np.inf
        while True:
            region = largest_sure_region(self.on_host, placement)
            if self.are_used_up or len(region) == placement.size or before - energy < _LEAST_GAIN * placement.size:
                return placement.ravel()[region]
            before = energy
            placement, energy = self._run(placement.ravel()[region], region, _LOOSE_PIN, _ROUNDS_IN_LATER_PASS)


def solve_on_torus(
    problem: Problem, potentials: Tensor, updates: Updates, rounds: int, decoding: str
) -> tuple[np.ndarray, dict[int, float]]:
    """The board of least energy, and each pass's energy by its last round. `potentials` are [2, P, P]."""
    passes = _Passes(problem, potentials, updates, rounds, decoding)
    sureness = (passes.on_host.max(1) + passes.on_host.max(2)).sum(0)
    for _ in range(_MOST_STARTS):
        sure_pieces = passes.grow_from(int(sureness.argmax()))
        if passes.are_used_up or len(sure_pieces) >= _ENOUGH_SURE * problem.count:
            break
        sureness[sure_pieces] = -np.inf
    return passes.boards[min(passes.energies, key=passes.energies.__getitem__)], passes.energies
