"""Tree-reweighted max-product, held to enumeration."""

from itertools import combinations
from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation, exact_inference
from pgm_torch.inference import reweighted
from tests.inference.test_gradients import grid_pairs
from tests.oracles import joint

COUNTS = [3, 2, 3, 4, 2, 3, 3]


def solve(graph, **options):
    return belief_propagation(graph, "max-product", schedule="tree-reweighted", **options)


def random_model(seed):
    """Every kind of factor on one or two variables, for a batch of two. Returns the graph and each example's joint."""
    rng = np.random.default_rng(seed)
    present = torch.tensor(rng.random((2, 7)) < (0.85 if seed % 2 else 1))
    graph, factors = FactorGraph(COUNTS).mask(present), []

    def weights(*shape):
        return torch.tensor(np.where(rng.random(shape) < 0.06, -inf, rng.normal(size=shape)))

    for scope in [*([v] for v in range(7)), *map(list, rng.permutation(list(combinations(range(7), 2)))[:9])]:
        scope = rng.permutation(scope).tolist()
        tables = weights(rng.integers(1, 3), *(COUNTS[v] for v in scope))
        graph.add_tables(scope, tables[:, None])
        factors.append((scope, tables))
    pairs, strengths = [[0, 2], [6, 5], [2, 5], [0, 2]], torch.tensor(rng.normal(1, 0.7, (2, 4)))
    graph.add_pairwise(pairs, torch.eye(3), weights=strengths).add_all_different([6, 1]).add_parity([4, 1], True)
    factors += [(pair, strengths[:, f, None, None] * torch.eye(3)) for f, pair in enumerate(pairs)]
    factors += [([6, 1], (1 - torch.eye(3, 2)).log()[None]), ([4, 1], (1 - torch.eye(2)).log()[None])]
    joints = []
    for row in range(2):
        own = [(scope, tables[row % len(tables)]) for scope, tables in factors if present[row, scope].all()]
        joints.append(joint(COUNTS, [([0], torch.zeros(3)), *own]))
    return graph, joints


@pytest.mark.filterwarnings("ignore:max-product converged")
@pytest.mark.parametrize("seed", range(16))
def test_no_assignment_exceeds_the_bound_and_it_never_rises(seed, either_form, device):
    graph, joints = random_model(seed)
    runs = [solve(graph, max_rounds=rounds, device=device) for rounds in (1, 2, 30)]
    for row, weights in enumerate(joints):
        bounds = [run.bound[row].item() for run in runs]
        assert bounds == sorted(bounds, reverse=True) and bounds[-1] >= weights.max() - 1e-9
        assert runs[-1].log_score[row].item() == pytest.approx(
            weights[tuple(runs[-1].assignment[row].cpu().clamp(min=0))].item()
        )


@pytest.mark.parametrize("seed", range(8))
def test_the_kernel_equals_the_torch_form(seed, monkeypatch):
    runs = []
    for fewest in (1, inf):
        monkeypatch.setattr(reweighted, "_FEWEST_EDGES_FOR_KERNEL", fewest)
        run = solve(random_model(seed)[0], max_rounds=3, tolerance=0)
        runs.append((run.bound, run.log_score, run.marginals))
    torch.testing.assert_close(*runs)


@pytest.mark.parametrize("seed", range(3))
def test_it_proves_the_optimum_of_an_attractive_binary_grid(seed, either_form):
    rng = np.random.default_rng(seed)
    graph = FactorGraph([2] * 64).add_evidence(rng.normal(size=(3, 64, 2)).astype(np.float32))
    graph.add_pairwise(grid_pairs(8), torch.eye(2), weights=rng.random(112).astype(np.float32))
    found, best = solve(graph), exact_inference(graph, "max-product")
    assert found.converged.all() and (found.bound >= found.log_score).all()
    torch.testing.assert_close((found.bound, found.log_score), (best.log_score, best.log_score))


def test_a_frustrated_loop_keeps_a_gap_and_ties_get_one_optimum(either_form):
    odd, even = (
        FactorGraph([2] * n).add_pairwise([[v, (v + 1) % n] for v in range(n)], 1 - torch.eye(2)) for n in (5, 6)
    )
    assert (solve(odd).log_score, solve(odd).bound) == (4, 5) and solve(even).log_score == solve(even).bound == 6


def test_a_tree_has_its_best_score_as_its_bound_and_other_runs_have_none():
    chain = FactorGraph([2] * 3).add_pairwise([[0, 1], [1, 2]], torch.eye(2))
    assert solve(chain).bound == solve(chain, tolerance=0, max_rounds=2).bound == 2
    assert belief_propagation(chain).bound is None and solve(FactorGraph([3]), tolerance=0).bound == 0


def test_a_contradiction_is_proved(either_form):
    ring = FactorGraph([2] * 3).add_all_different([[0, 1], [1, 2], [2, 0]]).observe(0, 1)
    assert solve(ring).contradiction and solve(ring).bound == -inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: solve(g.add_parity([0, 1, 2])), "one or two variables.*one of 3"),
        (lambda g: belief_propagation(g, schedule="tree-reweighted"), "option of max-product"),
        (lambda g: solve(g, damping=0.3), "no damping"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_reason(call, message):
    with pytest.raises(InputError, match=message):
        call(FactorGraph([2] * 3))


@pytest.mark.parametrize("floor", [0, -inf])
def test_the_kernel_takes_a_band_as_the_torch_form_does(floor, monkeypatch):
    """The band is neither symmetric nor full, and its states do not fill whole vectors."""
    rng = np.random.default_rng(0)
    band = np.triu(np.tril(rng.random((11, 11)), 2), -1) * (rng.random((11, 11)) < 0.9)
    graph = FactorGraph([11] * 16).add_evidence(rng.normal(size=(2, 16, 11)))
    graph.add_pairwise(
        rng.permuted(grid_pairs(4), axis=1), np.where(band, band, floor), weights=3 * rng.random((2, 24))
    )
    runs = []
    for fewest in (1, inf):
        monkeypatch.setattr(reweighted, "_FEWEST_EDGES_FOR_KERNEL", fewest)
        run = solve(graph, max_rounds=3, tolerance=0)
        runs.append((run.bound, run.assignment, run.marginals))
    torch.testing.assert_close(*runs)


def test_small_weights_do_not_stop_it_early():
    rng = np.random.default_rng(0)
    cells = np.arange(400).reshape(20, 20)
    pairs = np.concatenate([np.stack([each[:-1].ravel(), each[1:].ravel()], 1) for each in (cells, cells.T)])
    evidence = rng.normal(size=(400, 3))
    gaps = []
    for scale in (1, 1e-3):
        graph = FactorGraph([3] * 400).add_pairwise(pairs, scale * np.eye(3)).add_evidence(scale * evidence)
        beliefs = belief_propagation(graph, "max-product", schedule="tree-reweighted", tolerance=1e-5)
        gaps.append((beliefs.bound - beliefs.log_score).item() / scale)
    assert gaps[1] == pytest.approx(gaps[0], abs=0.05)
