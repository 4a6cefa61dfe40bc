"""The default solver: loop consistency, then a small population of grown boards, then annealing and polishing."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch.common.errors import InputError
from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.assembly import (
    anneal_board,
    crop,
    grow,
    likely_shapes,
    make_rules,
    merged_neighbours,
    polish,
    regrow_boards,
    scores_by_side,
    seed_placement,
)
from pgm_torch.jigsaw.puzzle import Problem, Result, Shape, as_anchors, components, neighbour_table, turn_placement
from pgm_torch.jigsaw.seams import TRUST, Links, LoopEvidence, Measure, Seams, measure_seams
from pgm_torch.jigsaw.solvers.bp import consult_thumbnail
from pgm_torch.kernels.cpu.threads import thread_map

_POPULATION = 12
_GENERATIONS = 10
_PATIENCE = 3
_GENERATIONS_BEFORE_ANNEALING = 4
# Large puzzles get a smaller population and fewer generations, to place about this many pieces in each, and in all.
_PIECES_PER_GENERATION = 24_000
_PIECES_IN_ALL = 200_000
# The most, in nats, that chance and each parent add to a seam. Every child draws its own amounts.
_NOISE = 4.0
_INHERITANCE = 2.0
# Regions are merged first in puzzles of more pieces than this, if more than this share of their sides are in doubt.
_MOST_PIECES_WITHOUT_MERGING = 2400
_MOST_DOUBT_WITHOUT_MERGING = 0.05
_CHANCE_OF_A_FRESH_START = 0.5
_CHANCE_OF_GROWING_FREELY = 0.3
# In nats: the range from which a child draws the score that makes a seam good, and a gain that counts for nothing.
_GOOD_SEAM = (-2, 12)
_SAME_FITNESS = 0.1
# The range from which a child draws its trust in the favoured neighbours.
_TRUST_IN_LINKS = (0.3, 1.5)
_SMALLEST_POPULATION = 4
_SURVIVORS = 2
_GENERATIONS_TO_FIND_THE_SHAPE = 3


class Member(NamedTuple):
    fitness: float
    placement: np.ndarray


def _favoured_neighbours(seams: Seams, evidence: LoopEvidence) -> Links:
    """The neighbours that growth prefers: those that close loops and, where it pays, those that merging finds."""
    doubt = 1 - evidence.sureness.mean() / 4
    if seams.count <= _MOST_PIECES_WITHOUT_MERGING or doubt <= _MOST_DOUBT_WITHOUT_MERGING:
        return evidence.links
    return [*evidence.links, (merged_neighbours(seams), TRUST)]


class _Assembler:
    def __init__(self, seams: Seams, evidence: LoopEvidence, problem: Problem) -> None:
        self._seams = seams
        self._evidence = evidence
        self._problem = problem
        self._links = _favoured_neighbours(seams, evidence)

    def _member(self, placement: np.ndarray) -> Member:
        return Member(self._seams.fitness(placement), placement)

    def _start(self, parents: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """A sure piece, or a region of the better parent that its good seams hold together."""
        if not parents or rng.random() < _CHANCE_OF_A_FRESH_START:
            tries = rng.integers(self._seams.variants, size=4)
            return seed_placement(tries[self._evidence.sureness[tries].argmax()])
        scores = self._seams.seam_scores(parents[0]) + TRUST * self._evidence.seam_chances(parents[0])
        labels = components(parents[0], scores > rng.uniform(*_GOOD_SEAM))
        return np.where(labels == rng.choice(labels[labels >= 0]), parents[0], -1)

    def _child(self, population: list[Member], shape: Shape | None, rng: np.random.Generator) -> Member:
        seams = self._seams
        trust = rng.uniform(*_TRUST_IN_LINKS)
        chosen = sorted(rng.choice(len(population), 2, replace=False)) if len(population) > 1 else []
        parents = [population[index].placement for index in chosen]
        links = [(table, trust * bonus) for table, bonus in self._links]
        for parent in parents:
            inherited = neighbour_table([parent], seams.count, seams.rotations)
            links.append((inherited, _INHERITANCE * rng.random()))
        rules = make_rules(seams.standards, links, _NOISE * rng.random())
        start = self._start(parents, rng)
        if shape and rng.random() < _CHANCE_OF_GROWING_FREELY:
            # One stray piece can misplace the frame, so some boards first grow without it.
            (free,) = grow(seams, rules, [start], None, int(rng.integers(2**31)))
            start = crop(free, shape, seams)
        (grown,) = grow(seams, rules, [start], shape, int(rng.integers(2**31)))
        return self._member(grown)

    def _evolve(self, shape: Shape | None, generations: int, population: list[Member]) -> Member:
        size = max(_SMALLEST_POPULATION, min(_POPULATION, _PIECES_PER_GENERATION // self._seams.count))
        affordable = 1 + _PIECES_IN_ALL // (size * self._seams.count)
        best = -np.inf
        idle = 0
        for _ in track_progress(range(min(generations, affordable)), "growing boards"):
            breed = partial(self._child, population, shape)
            children = thread_map(breed, self._problem.rng.spawn(size), torch.get_num_threads())
            fittest_first = sorted(population[:_SURVIVORS] + children, key=lambda member: -member.fitness)
            population = fittest_first[: size // 2]
            leader = population[0]
            self._problem.show(leader.placement)
            idle = 0 if leader.fitness > best + _SAME_FITNESS else idle + 1
            best = leader.fitness
            are_all_alike = best - population[-1].fitness < _SAME_FITNESS
            if idle == _PATIENCE or are_all_alike:
                break
        return population[0]

    def assemble(self, shape: Shape | None) -> np.ndarray:
        will_anneal = self._seams.are_faint and self._seams.table is not None
        generations = _GENERATIONS_BEFORE_ANNEALING if will_anneal else _GENERATIONS
        if shape:
            return self._evolve(shape, generations, []).placement
        free = self._evolve(None, _GENERATIONS_TO_FIND_THE_SHAPE, []).placement
        rules = make_rules(self._seams.standards, self._links)
        framed = []
        for likely in likely_shapes(free):
            cropped = grow(self._seams, rules, [crop(free, likely, self._seams)], likely)[0]
            framed.append(self._evolve(likely, generations, [self._member(cropped)]))
        return max(framed, key=lambda member: member.fitness).placement


def _round_anchors(placement: np.ndarray, pinned: np.ndarray, seams: Seams, rng: np.random.Generator) -> np.ndarray:
    """A board that was assembled freely is turned and shifted to suit its anchors [rows, cols], and then regrown."""
    turns = [turn_placement(placement, k, seams.count) for k in range(4 if seams.rotations else 1)]
    places = np.argwhere(pinned >= 0)
    votes = Counter[tuple[int, ...]]()
    for index, turned in enumerate(turns):
        if turned.shape == pinned.shape:
            found = np.zeros((seams.count, 2), int)
            found[turned[turned >= 0] % seams.count] = np.argwhere(turned >= 0)
            votes.update((index, *shift) for shift in (places - found[pinned[pinned >= 0]]).tolist())
    index, *shift = max(votes, key=lambda vote: (votes[vote], -abs(vote[1]) - abs(vote[2])))
    start = np.roll(turns[index], shift, (0, 1))
    scores = scores_by_side(seams)[None]
    seed = int(rng.integers(2**31))
    return regrow_boards(scores, scores, pinned[None], seams.count, start[None], seed, seams.are_faint)[0]


def solve(
    problem: Problem, *, measure: Measure = "auto", anchors: Mapping[int, tuple[int, int]] | None = None
) -> Result:
    if isinstance(anchors, Mapping) and anchors and not problem.shape:
        raise InputError("anchors are places on a board, so its shape must be given")
    pinned = as_anchors({} if anchors is None else anchors, problem.count, problem.shape or (1, 1))
    seams = measure_seams(problem.pieces, problem.rotations, measure, tabled=bool(anchors))
    evidence = LoopEvidence(seams)
    placement = problem.fit_to_board(_Assembler(seams, evidence, problem).assemble(problem.shape))
    if seams.are_faint:
        placement = anneal_board(placement, seams, problem.rng)
    placement = polish(placement, seams)
    if problem.thumbnail is not None:
        placement = consult_thumbnail(problem, seams, placement)
    if anchors:
        placement = _round_anchors(placement, pinned, seams, problem.rng)
    board = problem.board(placement, evidence.confidence(placement))
    return Result((board,), confidence=evidence.mean_confidence([placement]))
