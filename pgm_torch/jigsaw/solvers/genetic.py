"""Sholomon, David and Netanyahu's genetic algorithm, with its kernel-growing crossover."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import check_choice, check_integer, check_number
from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.jigsaw.assembly import grow, make_rules, seed_placement
from pgm_torch.jigsaw.puzzle import Problem, Result, neighbour_table
from pgm_torch.jigsaw.seams import DEFAULT_MEASURE, SEAM_WORTH, Links, Measure, Seams, board_costs, measure_seams
from pgm_torch.jigsaw.solvers.greedy import buddies_among, place
from pgm_torch.kernels.cpu.threads import thread_map

# The crossover's phases as bonuses: what both parents agree on, then best buddies, then the best fit.
_AGREED = 4000.0
_BUDDY = 1000.0
# Even the worst board may become a parent: its odds are this share of the range of the costs, and never 0.
_SHARE_FOR_THE_WORST = 0.01
_LEAST_ODDS = 1e-6
# In nats: the most that chance adds to a seam as a child grows.
_NOISE = 8


def _relative_costs(seams: Seams) -> Tensor:
    """[2, V + 1, V + 1]: costs beyond the sides' standards, so that busy edges are not pushed to the border."""
    return torch.nn.functional.pad(-seams.score_table(), (0, 1, 0, 1), value=SEAM_WORTH)


def _odds_as_parents(costs: np.ndarray, selection: str) -> np.ndarray:
    advantage = costs.max() - costs if selection == "roulette" else np.zeros_like(costs)
    return advantage + _SHARE_FOR_THE_WORST * np.ptp(costs) + _LEAST_ODDS


def _random_placement(problem: Problem) -> np.ndarray:
    assert problem.shape is not None
    turns = problem.rng.integers(4 if problem.rotations else 1, size=problem.count)
    placement = np.full(problem.shape, -1)
    places = problem.rng.permutation(placement.size)[: problem.count]
    placement.flat[places] = turns * problem.count + np.arange(problem.count)
    return placement


def _child(
    problem: Problem, seams: Seams, buddies: np.ndarray, mutation: float, tables: list[np.ndarray], odds: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    mother, father = (tables[index] for index in rng.choice(len(tables), 2, replace=False, p=odds))
    # A mutation makes the child forget one side's inheritance, and fit a piece there afresh.
    kept = rng.random(mother.shape, np.float32) >= mutation
    links: Links = [
        (np.where((mother == father) & kept, mother, -1), _AGREED),
        (np.where(kept, buddies, -1), _BUDDY),
    ]
    rules = make_rules(seams.standards, links, noise=_NOISE)
    start = seed_placement(int(rng.integers(seams.variants)))
    return problem.fit_to_board(grow(seams, rules, [start], problem.shape, int(rng.integers(2**31)))[0])


def solve(
    problem: Problem,
    *,
    measure: Measure = DEFAULT_MEASURE,
    population: int = 48,
    generations: int = 15,
    elites: int | None = None,
    selection: str = "roulette",
    mutation: float = 0.05,
) -> Result:
    check_integer("population", population, 2, 100_000)
    check_integer("generations", generations)
    elites = min(4, population // 2) if elites is None else elites
    check_integer("elites", elites, 0, population - 1)
    check_choice("selection", selection, ["roulette", "uniform"])
    check_number("mutation", mutation, 0, 1)
    seams = measure_seams(problem.pieces, problem.rotations, measure, tabled=True)
    problem = replace(problem, shape=problem.shape or place(seams, None).shape)
    table = _relative_costs(seams)
    device = problem.pieces.device
    _, buddies = buddies_among(seams, np.ones((4, seams.variants), bool))

    placements = [_random_placement(problem) for _ in range(population)]
    history = []
    best_cost = np.inf
    best = placements[0]
    for generation in track_progress(range(generations + 1), "generations"):
        table_entries = torch.from_numpy(np.stack(placements) % table.shape[1]).to(device)  # A hole is the last.
        costs = to_numpy(board_costs(table, table_entries, torch.float64))
        ranking = costs.argsort(kind="stable")
        if costs.min() < best_cost:
            best_cost = costs.min()
            best = placements[ranking[0]]
        history.append((costs.min(), costs.mean()))
        problem.show(placements[ranking[0]])
        if generation < generations:
            odds = _odds_as_parents(costs, selection)
            tables = [neighbour_table([placement], seams.count, seams.rotations) for placement in placements]
            breed = partial(_child, problem, seams, buddies, mutation, tables, odds / odds.sum())
            children = thread_map(breed, problem.rng.spawn(population - elites), torch.get_num_threads())
            placements = [placements[index] for index in ranking[:elites]] + children
    return Result(
        (problem.board(best),),
        history=torch.tensor(history, device=device),
        history_rounds=torch.arange(len(history), device=device),
    )
