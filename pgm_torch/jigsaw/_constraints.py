"""Tybon's view of a puzzle: some edges may meet, and a solution is a board on which no others do."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch._errors import InputError, check_integer, check_number
from pgm_torch._limits import MAX_SEARCH_PLACES
from pgm_torch._tensors import to_numpy
from pgm_torch.jigsaw._board import DOWN, RIGHT, Result, beside
from pgm_torch.jigsaw._damage import measure_seams
from pgm_torch.jigsaw._dissimilarity import forbid_self
from pgm_torch.jigsaw._loops import TRUST, LoopEvidence, round_the_block
from pgm_torch.jigsaw._problem import Problem
from pgm_torch.kernels.runtime import thread_map

DEFAULT_SECONDS = 60.0
DEFAULT_SLACK = 1.25
CHAINS = 8


class Budget:
    """A limit on time, on steps, or on both. With only a limit on steps, a seed fixes the result."""

    def __init__(self, seconds: float | None, steps: int | None) -> None:
        if seconds is not None:
            check_number("seconds", seconds)
        if steps is not None:
            check_integer("steps", steps, 1)
        default = DEFAULT_SECONDS if steps is None else inf
        self._deadline = time.perf_counter() + (default if seconds is None else seconds)
        self._steps = inf if steps is None else steps

    @property
    def is_spent(self) -> bool:
        return self._steps <= 0 or time.perf_counter() >= self._deadline

    def take(self, steps: int) -> int:
        granted = int(min(steps, self._steps))
        self._steps -= granted
        return granted

    def refund(self, steps: int) -> None:
        self._steps += steps

    def bursts(self, steps: int) -> Iterator[int]:
        """Numbers of steps to run before looking at the clock again. There is always a first."""
        yield self.take(steps)
        while not self.is_spent:
            yield self.take(steps)


def variant_labels(problem: Problem) -> np.ndarray:
    """[V, 4]: turning a piece brings each side's label to the side before it."""
    labels = to_numpy(problem.pieces)
    return np.concatenate([np.roll(labels, -turns, 1) for turns in range(4 if problem.rotations else 1)])


@dataclass(frozen=True)
class EdgeFit:
    problem: Problem
    merit: np.ndarray
    """[2, V, V], for right and down: how well edges fit. Minus infinity if they can never meet."""
    tied: np.ndarray | bool = False
    """Pairs that fit best but share that with others, as in a blank sky. No ranking can part them."""

    @property
    def is_labelled(self) -> bool:
        return self.problem.pieces.ndim == 2

    @cached_property
    def _ranked(self) -> np.ndarray:
        return np.sort(self.merit[self.merit > -inf])

    def allowed(self, slack: float) -> np.ndarray:
        """bool [2, V, V]. Of pictures, the best pairs may meet: `slack` times as many as must."""
        check_number("slack", slack, 1, 1e6)
        assert self.problem.shape is not None
        if self.is_labelled:
            return self.merit > -inf
        rows, cols = self.problem.shape
        seams = (2 * rows * cols - rows - cols) * (4 if self.problem.rotations else 1)
        wanted = ceil(slack * seams * self.problem.count / (rows * cols))
        return (self.merit >= self._ranked[-min(wanted, len(self._ranked))]) | self.tied


def edge_fit(problem: Problem, measure: str) -> EdgeFit:
    assert problem.shape is not None
    if (places := problem.shape[0] * problem.shape[1]) > MAX_SEARCH_PLACES:
        raise InputError(f"this method takes at most {MAX_SEARCH_PLACES:,} places; got {places:,}. Use method 'auto'")
    if problem.pieces.ndim == 2:
        labels = variant_labels(problem)
        same = np.stack([labels[:, None, side] == labels[:, side ^ 2] for side in (RIGHT, DOWN)])
        return EdgeFit(problem, -forbid_self(torch.from_numpy(np.where(same, 0, inf)).float(), problem.count).numpy())
    seams = measure_seams(problem.pieces, problem.rotations, measure, tabled=True)
    merit, evidence = to_numpy(seams.score_table()), LoopEvidence(seams)
    ties = seams.standards - seams.candidate_costs[..., 0] < 1e-2
    tied = ties[:2, :, None] & ties[2:, None, :] & (merit > -1e-2)
    likeliest, bonus = evidence.links[0]
    sure = np.where(np.greater(bonus, 0.8 * TRUST), likeliest, -1)
    for side in (RIGHT, DOWN):
        own, other = np.broadcast_arrays(np.arange(seams.variants)[:, None], seams.candidates[side, :, :8])
        merit[side, own, other] += TRUST * evidence.chance(side, own, other)
        # A true seam can look bad, as where an outline runs along the cut. Sure seams around it vouch for it.
        for implied in round_the_block(sure, side):
            own = np.flatnonzero((implied >= 0) & (implied % seams.count != np.arange(seams.variants) % seams.count))
            merit[side, own, implied[own]] = np.maximum(merit[side, own, implied[own]], 0.8 * TRUST)
    return EdgeFit(problem, merit, tied)


class Landscape:
    """The cost that the local searches lower: about 1 for each seam that is not allowed, so 0 when solved.

    Blanks fill the bag up to one piece for each of the n places. A *tile* is turn * n + piece.
    """

    def __init__(self, problem: Problem, measure: str, slack: float) -> None:
        fit = edge_fit(problem, measure)
        assert problem.shape is not None
        self.problem, self.shape = problem, problem.shape
        self.places, self.turns = problem.shape[0] * problem.shape[1], 4 if problem.rotations else 1
        turn, piece = np.divmod(np.arange(self.turns * self.places), self.places)
        self._variants = np.where(piece < problem.count, turn * problem.count + piece, -1)
        # Near misses cost a little less, so that the best board is a good one even if none is perfect.
        costs = np.where(fit.allowed(slack), 0, 0.8 + 0.2 * np.clip(-fit.merit / 20, 0, 1)).astype(np.float32)
        padded = np.pad(costs, ((0, 0), (0, 1), (0, 1)))
        self.costs = np.ascontiguousarray(padded[:, self._variants][:, :, self._variants])
        """[2, tiles, tiles], for right and down."""

    def random_boards(self, *batch: int) -> np.ndarray:
        """Tiles [*batch, n]."""
        rng = self.problem.rng
        pieces = rng.permuted(np.broadcast_to(np.arange(self.places), (*batch, self.places)), axis=-1)
        return np.ascontiguousarray(pieces + self.places * rng.integers(self.turns, size=pieces.shape))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.problem.pieces.device)

    def board_costs(self, costs: Tensor, boards: Tensor) -> Tensor:
        """[...]: of tiles [..., n], with `costs` being this landscape's on their device."""
        grids = boards.unflatten(-1, self.shape)
        rows = grids * costs.shape[1]
        across = costs[0].take(rows[..., :-1] + grids[..., 1:])
        return across.sum((-2, -1)) + costs[1].take(rows[..., :-1, :] + grids[..., 1:, :]).sum((-2, -1))

    def result(self, tiles: np.ndarray) -> Result:
        grid = tiles.reshape(self.shape)
        solved = not any(self.costs[d, grid, beside(grid, d)][beside(grid, d) >= 0].any() for d in (RIGHT, DOWN))
        return Result((self.problem.board(self._variants[grid]),), satisfied=solved, exhausted=not solved)


def run_chains(
    landscape: Landscape,
    bursts: Iterator[int],
    advance: Callable[[int, np.ndarray, np.ndarray, int, int], float],
) -> Result:
    """Advance a batch of chains until one is solved. `advance` takes (chain, board, best, steps, seed)."""
    boards = landscape.random_boards(CHAINS)
    best, winner = boards.copy(), 0
    for steps in bursts:
        seeds = landscape.problem.rng.integers(2**31, size=CHAINS).tolist()
        calls = [(chain, boards[chain], best[chain], steps, seed) for chain, seed in enumerate(seeds)]
        costs = thread_map(lambda call: advance(*call), calls, torch.get_num_threads())
        winner = int(np.argmin(costs))
        if costs[winner] < 0.5:
            break
    return landscape.result(best[winner])
