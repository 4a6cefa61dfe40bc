"""Killer sudokus, against all the grids of a small size."""

import os
import signal
import threading

import numpy as np
import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.sudoku import Status
from pgm_torch.sudoku.exact import backends
from tests.oracles import solutions_under, sudoku_units
from tests.sudoku.test_variants import MAPS, METHODS, labels, lines, regions_of

ALL = np.array(solutions_under(np.ones((4, 4, 4), bool), sudoku_units(2, 2), 999))


def keep_cages(grids, cages, sums):
    """For grids [G, 16] and one puzzle's cages."""
    kept = np.ones(len(grids), bool)
    for label in set(cages.flat) - {-1}:
        digits, total = np.sort(grids[:, cages.ravel() == label]), sums[cages == label].max()
        kept &= np.diff(digits).all(1) & ((digits.sum(1) == total) | (total == 0))
    return kept


def random_cages(count, grids=ALL):
    """Cells need not touch. Some are in no cage, some cages have no sum, and some puzzles have no solution."""
    rng = np.random.default_rng(0)
    cages, sums = np.full((count, 16), -1), np.zeros((count, 16), int)
    for own, totals, grid in zip(cages, sums, grids[rng.integers(len(grids), size=count)]):
        for cell in rng.permutation(16)[: rng.integers(6, 17)]:
            label = 7 * rng.integers(6)
            own[cell] = label if grid[cell] not in grid[own == label] or rng.random() < 0.05 else -1
        for label in set(own) - {-1}:
            totals[own == label] = (grid[own == label].sum() + (rng.random() < 0.03)) * (rng.random() < 0.9)
    return cages.reshape(-1, 4, 4), sums.reshape(-1, 4, 4)


CAGES, SUMS = random_cages(60)
RULES = {"cages": CAGES, "cage_sums": SUMS}
KEPT = np.array([keep_cages(ALL, *each) for each in zip(CAGES, SUMS)])
BLANK = torch.zeros(60, 4, 4, dtype=torch.uint8)


def are_solutions(grids):
    return [(ALL[kept] == grid.flatten().numpy()).all(1).any() for grid, kept in zip(grids.cpu(), KEPT)]


@pytest.mark.parametrize("by_clauses", [False, True])
def test_solving_and_counting(by_clauses, monkeypatch, device):
    if by_clauses:
        monkeypatch.setattr(backends, "_PATIENCE_UP_TO_9X9", 0)
    counts = KEPT.sum(1).tolist()
    assert {0, 1, 2} <= set(counts) and sudoku.count_solutions(BLANK, 999, device=device, **RULES).tolist() == counts
    result = sudoku.solve(BLANK, device=device, check_unique=True, **RULES)
    assert result.solved.tolist() == are_solutions(result.grids) == [count > 0 for count in counts]
    assert result.unique.tolist() == [count == 1 for count in counts]


def test_cages_within_each_puzzles_own_regions():
    choices = [MAPS[4][index % 2] for index in range(60)]
    grids = {
        text: np.array(solutions_under(np.ones((4, 4, 4), bool), lines(4) + regions_of(text), 999)) for text in MAPS[4]
    }
    counts = [keep_cages(grids[text], *each).sum() for text, *each in zip(choices, CAGES, SUMS)]
    rules = RULES | {"regions": np.stack(list(map(labels, choices)))}
    assert sudoku.count_solutions(BLANK, 999, **rules).tolist() == counts
    result = sudoku.solve(BLANK, "sum-product", rounds=2, finish=True, **rules)
    assert sudoku.check(BLANK, result.grids, **rules).valid.tolist() == [count > 0 for count in counts]


@pytest.mark.parametrize("size", [9, 16, 25])
def test_large_killers(size):
    side, (rows, cols) = round(size**0.5), np.indices((size, size))
    grid = (rows % side * side + rows // side + cols) % size + 1
    cages = rows * size + cols // 3
    sums = np.bincount(cages.ravel(), grid.ravel())[cages]
    puzzle = np.where(np.random.default_rng(0).random(grid.shape) < 0.5, grid, 0)
    found = sudoku.solve(puzzle, cages=cages, cage_sums=sums).grids[0].numpy()
    assert (np.bincount(cages.ravel(), found.ravel())[cages] == sums).all() and sudoku.check(puzzle, found).valid
    assert not sudoku.solve(puzzle, cages=cages, cage_sums=sums + (cages == 0)).solved


def test_checking_every_grid():
    for index in range(8):
        verdict = sudoku.check(BLANK[0], ALL, cages=CAGES[index], cage_sums=SUMS[index])
        assert verdict.valid.tolist() == KEPT[index].tolist() and not verdict.broken_cages[:, CAGES[index] < 0].any()


def test_statuses_and_a_sum_in_one_cell():
    cages, sums, puzzles = np.full((4, 4, 4), -1), np.zeros((4, 4, 4), int), np.zeros((4, 4, 4), int)
    cages[:, 0, 0] = cages[:, 3, 3] = cages[3, 1] = 0
    sums[:, 3, 3] = [7, 7, 2, 0]
    puzzles[1, 0, 0] = puzzles[1, 3, 3] = 3
    result = sudoku.solve(puzzles, cages=cages, cage_sums=sums)
    assert result.status.tolist() == [Status.SOLVED, Status.INVALID, Status.UNSOLVABLE, Status.UNSOLVABLE]
    assert result.grids[0, 0, 0] + result.grids[0, 3, 3] == 7
    assert sudoku.solve(BLANK[0], max_guesses=0, cages=cages[0], cage_sums=sums[0]).status == Status.GAVE_UP


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_the_cages(method):
    result = sudoku.solve(BLANK, method, rounds=12, **RULES)
    assert result.solved.tolist() == are_solutions(result.grids) and result.solved.sum() >= 10
    with second_device():
        moved = sudoku.solve(BLANK[:4], method, DEVICE, rounds=2, finish=True, cages=CAGES[:4], cage_sums=SUMS[:4])
        assert moved.solved.tolist() == KEPT[:4].any(1).tolist()


@pytest.mark.filterwarnings("ignore:some puzzles have cells")
def test_soft_clues_give_the_likeliest_grid_that_keeps_the_cages():
    weights = torch.rand(60, 4, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    scores = weights.log().flatten(1, 2).numpy()[:, np.arange(16), ALL - 1].sum(2)
    best = ALL[np.where(KEPT, scores, -np.inf).argmax(1)]
    for proper in (False, True):
        result = sudoku.solve(weights, proper=proper, **RULES)
        assert result.solved.tolist() == KEPT.any(1).tolist()
        assert (result.grids.flatten(1).numpy() == best)[KEPT.any(1)].all()


def test_the_layer_has_the_zeros_and_the_gradient_of_the_cages():
    chosen = np.flatnonzero(KEPT.any(1))[:2]
    logits = torch.randn(2, 4, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()

    def layer(logits):
        return sudoku.log_marginals(logits, 2, cages=CAGES[chosen], cage_sums=SUMS[chosen]).exp()

    possible = np.stack([np.eye(4, dtype=bool)[ALL[kept] - 1].any(0) for kept in KEPT[chosen]]).reshape(logits.shape)
    assert (layer(logits)[possible] > 0).all() and (layer(logits) == 0).any()
    assert torch.autograd.gradcheck(layer, logits, fast_mode=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cages": CAGES[0]}, "go together"),
        ({"cages": CAGES[:3], "cage_sums": SUMS[0]}, r"cages must have shape .* got \[3, 4, 4\]"),
        ({"cages": 0 * CAGES[0], "cage_sums": np.arange(16).reshape(4, 4)}, "has the sums 1 and 15"),
        ({"cages": 0 * CAGES[0], "cage_sums": SUMS[0] + 0.5}, "whole numbers"),
    ],
)
def test_bad_cages_are_named(options, message):
    with pytest.raises(InputError, match=message):
        sudoku.solve(BLANK, **options)


@pytest.mark.parametrize("are_soft", [False, True])
def test_ctrl_c_stops_a_search_that_would_never_end(are_soft):
    def search(size, limit):
        if are_soft:
            weights = torch.rand(1, size, size, size, generator=torch.Generator().manual_seed(0))
            return sudoku.solve(weights, max_guesses=limit)
        return sudoku.count_solutions(torch.zeros(size, size), limit, extra_regions="diagonals")

    search(4, 1)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        search(25 if are_soft else 9, 2**60)
    search(4, 1)  # The workers are free again.
