"""The default solver: loop consistency, then a small population of grown boards, then annealing and polishing."""

from functools import partial

import numpy as np
import torch

from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.assembly import (
    anneal_board,
    crop,
    grow,
    likely_shapes,
    make_rules,
    merged_neighbours,
    polish,
    seed_grid,
)
from pgm_torch.jigsaw.puzzle import Problem, Result, Shape, components, neighbour_table
from pgm_torch.jigsaw.seams import TRUST, Links, LoopEvidence, Seams, measure_seams
from pgm_torch.jigsaw.solvers.bp import consult_thumbnail
from pgm_torch.kernels.cpu.threads import thread_map

_POPULATION, _GENERATIONS, _PATIENCE = 12, 10, 3
_GENERATIONS_BEFORE_ANNEALING = 4
# Large puzzles get a smaller population and fewer generations, to place about this many pieces in each, and in all.
_PIECES_PER_GENERATION, _PIECES_IN_ALL = 24_000, 200_000
# The most, in nats, that chance and each parent add to a seam. Every child draws its own amounts.
_NOISE, _INHERITANCE = 4.0, 2.0
# Regions are merged first in puzzles of more pieces than this, if more than this share of their sides are in doubt.
_MOST_PIECES_WITHOUT_MERGING, _MOST_DOUBT_WITHOUT_MERGING = 2400, 0.05
_CHANCE_OF_A_FRESH_START, _CHANCE_OF_GROWING_FREELY = 0.5, 0.3
# In nats: the range from which a child draws the score that makes a seam good, and a gain that counts for nothing.
_GOOD_SEAM, _SAME_FITNESS = (-2, 12), 0.1

Member = tuple[float, np.ndarray]


def _favoured_neighbours(seams: Seams, evidence: LoopEvidence) -> Links:
    """The neighbours that growth prefers: those that close loops and, where it pays, those that merging finds."""
    doubt = 1 - evidence.sureness.mean() / 4
    if seams.count <= _MOST_PIECES_WITHOUT_MERGING or doubt <= _MOST_DOUBT_WITHOUT_MERGING:
        return evidence.links
    return [*evidence.links, (merged_neighbours(seams), TRUST)]


class _Assembler:
    def __init__(self, seams: Seams, evidence: LoopEvidence, problem: Problem) -> None:
        self._seams, self._evidence, self._problem = seams, evidence, problem
        self._links = _favoured_neighbours(seams, evidence)

    def _member(self, grid: np.ndarray) -> Member:
        return self._seams.fitness(grid), grid

    def _start(self, parents: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """A sure piece, or a region of the better parent that its good seams hold together."""
        if not parents or rng.random() < _CHANCE_OF_A_FRESH_START:
            tries = rng.integers(self._seams.variants, size=4)
            return seed_grid(tries[self._evidence.sureness[tries].argmax()])
        scores = self._seams.grid_scores(parents[0]) + TRUST * self._evidence.of_grid(parents[0])
        labels = components(parents[0], scores > rng.uniform(*_GOOD_SEAM))
        return np.where(labels == rng.choice(labels[labels >= 0]), parents[0], -1)

    def _child(self, population: list[Member], shape: Shape | None, rng: np.random.Generator) -> Member:
        seams, trust = self._seams, rng.uniform(0.3, 1.5)
        chosen = sorted(rng.choice(len(population), 2, replace=False)) if len(population) > 1 else []
        parents = [population[index][1] for index in chosen]
        links = [(table, trust * bonus) for table, bonus in self._links]
        links += [
            (neighbour_table([grid], seams.count, seams.rotations), _INHERITANCE * rng.random()) for grid in parents
        ]
        rules, start = make_rules(seams.standards, links, _NOISE * rng.random()), self._start(parents, rng)
        if shape and rng.random() < _CHANCE_OF_GROWING_FREELY:
            # One stray piece can misplace the frame, so some boards first grow without it.
            start = crop(grow(seams, rules, [start], None, int(rng.integers(2**31)))[0], shape, seams)
        return self._member(grow(seams, rules, [start], shape, int(rng.integers(2**31)))[0])

    def _evolve(self, shape: Shape | None, generations: int, population: list[Member]) -> Member:
        size = max(4, min(_POPULATION, _PIECES_PER_GENERATION // self._seams.count))
        best, idle = -np.inf, 0
        for _ in track_progress(
            range(min(generations, 1 + _PIECES_IN_ALL // (size * self._seams.count))), "growing boards"
        ):
            breed = partial(self._child, population, shape)
            children = thread_map(breed, self._problem.rng.spawn(size), torch.get_num_threads())
            population = sorted(population[:2] + children, key=lambda member: -member[0])[: size // 2]
            self._problem.show(population[0][1])
            idle = 0 if population[0][0] > best + _SAME_FITNESS else idle + 1
            best = population[0][0]
            if idle == _PATIENCE or best - population[-1][0] < _SAME_FITNESS:
                break
        return population[0]

    def assemble(self, shape: Shape | None) -> np.ndarray:
        will_anneal = self._seams.are_faint and self._seams.table is not None
        generations = _GENERATIONS_BEFORE_ANNEALING if will_anneal else _GENERATIONS
        if shape:
            return self._evolve(shape, generations, [])[1]
        free, rules = self._evolve(None, 3, [])[1], make_rules(self._seams.standards, self._links)
        framed = []
        for likely in likely_shapes(free):
            cropped = grow(self._seams, rules, [crop(free, likely, self._seams)], likely)[0]
            framed.append(self._evolve(likely, generations, [self._member(cropped)]))
        return max(framed, key=lambda member: member[0])[1]


def solve(problem: Problem, *, measure: str = "auto") -> Result:
    seams = measure_seams(problem.pieces, problem.rotations, measure)
    evidence = LoopEvidence(seams)
    grid = problem.framed(_Assembler(seams, evidence, problem).assemble(problem.shape))
    grid = polish(anneal_board(grid, seams, problem.rng) if seams.are_faint else grid, seams)
    if problem.thumbnail is not None:
        grid = consult_thumbnail(problem, seams, grid)
    return Result((problem.board(grid, evidence.confidence(grid)),), confidence=evidence.mean_confidence([grid]))
