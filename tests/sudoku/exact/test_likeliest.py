from functools import cache
from itertools import permutations, product

import numpy as np
import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.benchmarks.uncertain import simulate_recogniser
from pgm_torch.kernels.cpu.sudoku.likeliest import list_readings
from pgm_torch.sudoku import Status


@cache
def all_grids(diagonals=False):
    """Every 4x4 grid as digits from 0, [G, 16], by trying all choices of rows."""
    grids = np.array(list(product(permutations(range(4)), repeat=4)), np.int8)
    units = [grids.swapaxes(1, 2), grids.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3).reshape(-1, 4, 4)]
    if diagonals:
        units.append(np.stack([grids.diagonal(0, 1, 2), grids[:, ::-1].diagonal(0, 1, 2)], 1))
    return grids[(np.sort(np.concatenate(units, 1)) == np.arange(4)).all((1, 2))].reshape(-1, 16)


def random_clues(seed, blank_share, count=80):
    """Of all sharpnesses, with ties and with zeros."""
    random = np.random.default_rng(seed)
    logs = random.normal(size=(count, 16, 4)) * random.choice([0.01, 1, 20], (count, 1, 1))
    logs[::4] = logs[::4].round()
    weights = np.exp(logs)
    weights[::3] *= (random.random((count, 16, 4)) > 0.3)[::3] | (logs == logs.max(2, keepdims=True))[::3]
    weights[random.random((count, 16)) < blank_share] = 1
    return weights


@pytest.mark.filterwarnings("ignore:some puzzles have cells")
@pytest.mark.parametrize("diagonals", [False, True])
@pytest.mark.parametrize("proper", [False, True])
@pytest.mark.parametrize("blank_share", [0, 0.4, 0.75])
def test_the_best_score_equals_enumeration(blank_share, proper, diagonals):
    weights, grids = random_clues(1, blank_share, 12 if diagonals and proper else 80), all_grids(diagonals)
    regions = "diagonals" if diagonals else None
    result = sudoku.solve(weights.reshape(-1, 4, 4, 4), proper=proper, check_unique=True, extra_regions=regions)
    for index, cells in enumerate(weights):
        with np.errstate(divide="ignore"):
            scores = np.log(cells)[np.arange(16), grids].sum(1)
        readings = grids[:, np.ptp(cells, axis=1) > 0]
        is_unique = (readings[:, None] == readings).all(2).sum(1) == 1
        if proper:
            scores[~is_unique] = -np.inf
        if scores.max() == -np.inf:
            assert result.status[index] in (Status.UNSOLVABLE, Status.INVALID)
            continue
        digits = result.grids[index].flatten().numpy() - 1
        (ours,) = np.flatnonzero((grids == digits).all(1))
        assert result.solved[index] and scores[ours] == pytest.approx(scores.max(), abs=1e-7)
        assert result.unique[index] == is_unique[ours]
        assert result.overruled[index].flatten().tolist() == (cells[np.arange(16), digits] < cells.max(1)).tolist()


def test_readings_come_once_each_and_cheapest_first():
    costs = np.sort(np.random.default_rng(0).exponential(size=(5, 3)))
    costs[:, 0], costs[3, 2] = 0, np.inf
    digits, readings = np.tile(np.arange(3, dtype=np.uint8), (5, 1)), np.zeros((300, 5), np.uint8)
    count = list_readings(digits[:, 0].copy(), costs[:, 1].argsort(), digits, costs, readings)
    by_cost = sorted(product(range(3), repeat=5), key=lambda reading: costs[np.arange(5), reading].sum())
    assert count == 162 and list(map(tuple, readings[:count].tolist())) == by_cost[:count]


def test_the_rules_correct_a_recogniser(device):
    puzzles = sudoku.generate(200, seed=3)
    truth, soft = sudoku.solve(puzzles).grids, simulate_recogniser(puzzles, 3.8, 0)
    result = sudoku.solve(soft, proper=True, device=device)
    is_right = (result.grids.cpu() == truth).flatten(1).all(1)
    misread = (soft.argmax(3) + 1 != puzzles) & (puzzles > 0)
    assert is_right.sum() >= 190 and misread.any((1, 2)).sum() > 50
    assert torch.equal(result.overruled.cpu()[is_right], misread[is_right])


@pytest.mark.parametrize("size", [6, 9, 16])
@pytest.mark.parametrize("proper", [False, True])
def test_weights_on_every_cell(size, proper):
    truth = sudoku.solve(sudoku.generate(4, size)).grids
    soft = simulate_recogniser(truth, 3.3, 0)
    assert (soft.argmax(3) + 1 != truth).any() and torch.equal(sudoku.solve(soft, proper=proper).grids, truth)


@pytest.mark.parametrize("proper", [False, True])
def test_a_budget_that_runs_out_gives_up(proper):
    noise = torch.rand(2, 9, 9, 9, generator=torch.Generator().manual_seed(0))
    result = sudoku.solve(noise, proper=proper, max_guesses=20)
    assert result.status.tolist() == [Status.GAVE_UP] * 2 and result.guesses.tolist() == [20, 20]
    assert not result.grids.any() and not result.overruled.any()


def test_certain_clues_that_clash_and_blank_grids():
    soft = torch.ones(2, 9, 9, 9)
    soft[0, 0, :2, 1:] = 0
    assert sudoku.solve(soft).status.tolist() == [Status.INVALID, Status.SOLVED]
    assert sudoku.solve(soft, proper=True).status.tolist() == [Status.INVALID, Status.UNSOLVABLE]
    assert sudoku.solve(soft[:0], proper=True).overruled.shape == (0, 9, 9)


def test_blanks_that_are_not_quite_equal_get_a_warning():
    soft = simulate_recogniser(sudoku.generate(1), 5, 0) * torch.linspace(1, 1.01, 9)
    with pytest.warns(UserWarning, match="exactly equal"):
        sudoku.solve(soft, proper=True)


def test_hard_clues_have_one_reading():
    puzzles = sudoku.generate(2)
    puzzles[1, :5] = 0
    result = sudoku.solve(puzzles, proper=True)
    assert result.status.tolist() == [Status.SOLVED, Status.UNSOLVABLE] and torch.equal(result.grids[1], puzzles[1])


def test_finish_hands_soft_clues_on():
    soft = simulate_recogniser(sudoku.generate(30), 3.8, 0)
    result = sudoku.solve(soft, "sum-product", rounds=2, finish=True)
    assert result.solved.all() and result.finished.any()
    assert torch.equal(result.grids[result.finished], sudoku.solve(soft).grids[result.finished])


@pytest.mark.parametrize("value", [-0.1, float("nan"), float("inf"), 0])
def test_bad_probabilities_are_named(value):
    soft = torch.ones(3, 4, 4, 4)
    soft[2, 1, 3] = value
    with pytest.raises(InputError, match=r"puzzles\[2, 1, 3\]"):
        sudoku.solve(soft)
