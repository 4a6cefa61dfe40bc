"""Tybon's view of a puzzle: some edges may meet, and a solution is a board on which no others do."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, inf

import numpy as np
import torch

from pgm_torch.common.errors import InputError, check_integer, check_number
from pgm_torch.common.limits import MAX_SEARCH_PLACES
from pgm_torch.common.progress import work_clock
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.puzzle import DOWN, RIGHT, Problem
from pgm_torch.jigsaw.seams import (
    TRUST,
    GivenScores,
    LoopEvidence,
    Measure,
    forbid_self,
    measure_seams,
    round_the_block,
)

DEFAULT_SECONDS = 60.0
DEFAULT_SLACK = 1.25
# Costs that differ by less than this are tied.
_TIE = 1e-2
# The bonus from which a seam counts as sure, and how many of an edge's likeliest partners may earn one.
_SURE = 0.8 * TRUST
_PARTNERS_WITH_A_BONUS = 8


class Budget:
    """A limit on time, on steps, or on both. With only a limit on steps, a seed fixes the result."""

    def __init__(self, seconds: float | None, steps: int | None) -> None:
        if seconds is not None:
            check_number("seconds", seconds)
        if steps is not None:
            check_integer("steps", steps, 1)
        default = DEFAULT_SECONDS if steps is None else inf
        self._deadline = work_clock() + (default if seconds is None else seconds)
        self.steps_left = inf if steps is None else steps

    @property
    def is_spent(self) -> bool:
        return self.steps_left <= 0 or work_clock() >= self._deadline

    def take(self, steps: int) -> int:
        granted = int(min(steps, self.steps_left))
        self.steps_left -= granted
        return granted

    def refund(self, steps: int) -> None:
        self.steps_left += steps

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

    def allowed(self, slack: float) -> np.ndarray:
        """bool [2, V, V]. Of pictures, the best pairs may meet: `slack` times as many as must."""
        check_number("slack", slack, 1, 1e6)
        assert self.problem.shape is not None
        if self.is_labelled:
            return self.merit > -inf
        rows, cols = self.problem.shape
        seams = (2 * rows * cols - rows - cols) * (4 if self.problem.rotations else 1)
        wanted = ceil(slack * seams * self.problem.count / (rows * cols))
        ranked = self.merit[self.merit > 0]  # Usually enough, and far fewer to sort.
        ranked = np.sort(ranked if len(ranked) >= wanted else self.merit[self.merit > -inf])
        return (self.merit >= ranked[-min(wanted, len(ranked))]) | self.tied


def check_places(problem: Problem) -> None:
    assert problem.shape is not None
    places = problem.shape[0] * problem.shape[1]
    if places > MAX_SEARCH_PLACES:
        raise InputError(f"this method takes at most {MAX_SEARCH_PLACES:,} places; got {places:,}. Use method 'auto'")


def edge_fit(problem: Problem, measure: Measure) -> EdgeFit:
    if problem.pieces.ndim == 2:
        labels = variant_labels(problem)
        same = np.stack([labels[:, None, side] == labels[:, side ^ 2] for side in (RIGHT, DOWN)])
        costs = torch.from_numpy(np.where(same, 0, inf)).float()
        return EdgeFit(problem, -forbid_self(costs, problem.count).numpy())
    seams = measure_seams(problem.pieces, problem.rotations, measure, tabled=True)
    merit = to_numpy(seams.score_table())
    evidence = LoopEvidence(seams)
    ties = seams.standards - seams.candidate_costs[..., 0] < _TIE
    tied = ties[:2, :, None] & ties[2:, None, :] & (merit > -_TIE)
    likeliest, bonus = evidence.links[0]
    sure = np.where(np.greater(bonus, _SURE), likeliest, -1)
    for side in (RIGHT, DOWN):
        own, other = np.broadcast_arrays(
            np.arange(seams.variants)[:, None], seams.candidates[side, :, :_PARTNERS_WITH_A_BONUS]
        )
        merit[side, own, other] += TRUST * evidence.chance(side, own, other)
        # A true seam can look bad, as where an outline runs along the cut. Sure seams around it vouch for it.
        for implied in round_the_block(sure, side):
            own = np.flatnonzero((implied >= 0) & (implied % seams.count != np.arange(seams.variants) % seams.count))
            merit[side, own, implied[own]] = np.maximum(merit[side, own, implied[own]], _SURE)
    if isinstance(measure, GivenScores):  # A table of 0 and 1 says which edges may meet, and 1 ties with most.
        costs_on_host = seams.costs.table
        assert costs_on_host is not None
        finite = costs_on_host[costs_on_host < inf]
        may_meet = (costs_on_host < finite.max()) | (costs_on_host == finite.min())
        merit, tied = np.where(may_meet, merit, -inf), tied & may_meet
    return EdgeFit(problem, merit, tied)
