import subprocess
import sys
from math import inf
from pathlib import Path

import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation, sudoku
from pgm_torch.sudoku.geometry import unit_lists
from pgm_torch.sudoku.variants import read_rules

IRREGULAR = [[0, 0, 0, 1], [0, 2, 1, 1], [2, 2, 1, 3], [2, 3, 3, 3]]


def logits(count, size):
    return torch.randn(count, size, size, size, generator=torch.Generator().manual_seed(size), dtype=torch.float64)


@pytest.mark.parametrize(
    ("size", "rules"),
    [
        (4, {}),
        (9, {}),
        (12, {}),
        (6, {"box": (3, 2)}),
        (4, {"regions": IRREGULAR}),
        (9, {"extra_regions": "diagonals"}),
    ],
)
def test_it_is_belief_propagation_on_the_factor_graph(size, rules, device):
    weights = logits(2, size).to(device)
    shape = read_rules(2, size, *map(rules.get, ("box", "regions", "extra_regions"))).shape
    graph = FactorGraph([size] * size**2).add_all_different(unit_lists(shape)).add_evidence(weights.flatten(1, 2))
    expected = belief_propagation(graph, schedule="sequential", damping=0, tempering=0.5, max_rounds=3, tolerance=0)
    torch.testing.assert_close(sudoku.log_marginals(weights, 3, **rules).flatten(1, 2), expected.log_marginals)


@pytest.mark.parametrize(("size", "rounds"), [(4, 30), (9, 10), (12, 2)])
def test_gradients_equal_finite_differences(size, rounds):
    weights = logits(1, size).requires_grad_()
    assert torch.autograd.gradcheck(lambda each: sudoku.log_marginals(each, rounds), weights, fast_mode=True)


@pytest.mark.parametrize("sureness", [5, 300, 1e9, inf])
@pytest.mark.parametrize("tempering", [0.5, 1])
def test_sure_and_contradictory_clues_give_no_nan(sureness, tempering):
    puzzles = sudoku.generate(3, difficulty="naked")
    truth = sudoku.solve(puzzles).grids.long()
    puzzles[2, 0, :2] = 1
    is_wrong_digit = (puzzles[..., None] != torch.arange(1, 10)) & (puzzles[..., None] > 0)
    weights = torch.zeros(3, 9, 9, 9).masked_fill(is_wrong_digit, -sureness).requires_grad_()
    logs = sudoku.log_marginals(weights, 40, tempering=tempering)
    logs[:2].gather(3, truth[:2, ..., None] - 1).sum().backward()
    assert not logs.isnan().any() and weights.grad.isfinite().all()
    torch.testing.assert_close(logs[:2].logsumexp(3), torch.zeros(2, 9, 9))
    assert sureness < 300 or torch.equal(logs[:2].argmax(3) + 1, truth[:2])


def test_each_puzzle_may_have_its_own_regions():
    weights, regions = logits(3, 4), [IRREGULAR, torch.tensor(IRREGULAR).T.tolist(), IRREGULAR]
    alone = [sudoku.log_marginals(weights[i, None], regions=regions[i]) for i in range(3)]
    torch.testing.assert_close(sudoku.log_marginals(weights, regions=regions), torch.cat(alone))


def test_no_rounds_no_puzzles_and_bad_input():
    weights = logits(2, 9)
    torch.testing.assert_close(sudoku.log_marginals(weights, 0), weights.log_softmax(3))
    assert sudoku.log_marginals(weights[:0]).shape == (0, 9, 9, 9)
    with pytest.raises(InputError, match=r"\[B, N, N, N\].*\[2, 81, 9\]"):
        sudoku.log_marginals(weights.flatten(1, 2))
    weights[1, 2, 3, 4] = torch.nan
    with pytest.raises(InputError, match=r"log_weights\[1, 2, 3\]"):
        sudoku.log_marginals(weights)


def test_the_tutorial_learns_to_read(tmp_path):
    script = Path(__file__).parents[2] / "scripts" / "learn_sudoku_digits.py"
    printed = subprocess.check_output([sys.executable, script, "--steps", "40"], cwd=tmp_path, text=True)
    last_step = next(line for line in printed.splitlines() if line.startswith("step 40"))
    assert float(last_step.split(", ")[1].split("%")[0]) > 80 and (tmp_path / "learned_digits.png").stat().st_size


def test_messages_that_run_away_leave_the_gradient_finite():
    torch.manual_seed(0)
    logits = torch.randn(2, 9, 9, 9, requires_grad=True)
    sudoku.log_marginals(logits, 60, tempering=1)[..., 0].mean().backward()
    assert logits.grad.isfinite().all()
