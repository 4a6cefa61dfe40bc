from itertools import combinations
from math import inf, log

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, exact_inference, read_uai
from pgm_torch.benchmarks.engine import gaps_from_answer
from pgm_torch.inference.exact import tree
from tests.oracles import joint, marginal, sudoku_units


def random_graph(seed):
    """Loops, every kind of factor, zeros and ties: the graph, and the log weight of every assignment."""
    rng = np.random.default_rng(seed)
    counts = [3, 3, 3, *rng.integers(1, 4, size=rng.integers(1, 5)).tolist()]
    graph, factors = FactorGraph(counts), [([v], torch.zeros(count).double()) for v, count in enumerate(counts)]

    def table(scope):
        values = torch.tensor(rng.integers(-2, 3, size=[counts[v] for v in scope]), dtype=torch.float64)
        return values.masked_fill(torch.tensor(rng.random(values.shape) < 0.08), -inf)

    for _ in range(rng.integers(1, 9)):
        scope = rng.choice(len(counts), rng.integers(1, 4), replace=False).tolist()
        factors.append((scope, table(scope)))
        graph.add_tables(*factors[-1])
    pairs, shared = [[0, 1], [2, 1]], table([0, 1])
    (graph.add_pairwise if seed % 2 else graph.add_tables)(pairs, shared)
    factors += [(pair, shared) for pair in pairs]
    if seed % 3 == 0:
        graph.add_all_different([0, 2, 3], ["auto", "bethe"][seed % 2])
        factors += [([a, b], (1 - torch.eye(counts[a], counts[b])).log()) for a, b in combinations([0, 2, 3], 2)]
    return graph, joint(counts, factors), rng


@pytest.mark.parametrize("seed", range(40))
def test_it_equals_enumeration(seed, device, monkeypatch):
    monkeypatch.setattr(tree, "_TERMS_FOR_KERNEL", 0 if seed % 4 < 2 else inf)
    graph, weights, rng = random_graph(seed)
    rows = rng.integers(weights.shape, size=(8, weights.ndim))
    rows[:, 1:][rng.random(rows[:, 1:].shape) < 0.7] = -1  # Every row observes the first variable.
    graph.observe(range(weights.ndim), rows)
    beliefs, best = (exact_inference(graph, mode, device=device) for mode in ("sum-product", "max-product"))
    for index, row in enumerate(rows):
        indicators = [([v], (torch.arange(weights.shape[v]) == s).double().log()) for v, s in enumerate(row) if s >= 0]
        given = weights + joint(weights.shape, indicators)
        assert beliefs.log_z[index].item() == pytest.approx(given.flatten().logsumexp(0).item())
        assert beliefs.contradiction[index] == best.contradiction[index] == (given.max() == -inf)
        assert given[tuple(best.assignment[index].cpu())] == given.max() == best.log_score[index] == best.log_z[index]
        for variable, count in enumerate(weights.shape):
            ours, exact = beliefs.marginal(variable)[index].cpu(), marginal(given, variable).nan_to_num()
            assert torch.allclose(ours, exact) and torch.equal(ours == 0, exact == 0)
            peaks = given.movedim(variable, 0).reshape(count, -1).amax(1)
            assert torch.allclose(best.marginal(variable)[index].cpu(), peaks.softmax(0).nan_to_num())


def test_chunks_change_nothing_and_a_batch_may_be_empty():
    graph, _, rng = random_graph(1)
    weights = torch.tensor(rng.normal(size=(5, 20, 3, 3)))
    whole, chunked = (exact_inference(graph.copy().add_evidence(weights, [0, 1, 2]), max_memory=m) for m in (1e9, 2e4))
    assert whole.marginals.shape[:2] == (5, 20) and torch.allclose(whole.marginals, chunked.marginals)
    assert exact_inference(graph.add_evidence(weights[0, :0], [0, 1, 2])).log_z.shape == (0,)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_thousand_observations_that_pull_both_ways(dtype):
    """The first half make one class 1e-1500 as likely as the other, and the second half undo that."""
    table = torch.tensor([[0.999, 0.001], [0.001, 0.999]], dtype=dtype).log()
    graph = FactorGraph([2] * 1002).add_tables([[0, child] for child in range(1, 1002)], table)
    beliefs = exact_inference(graph.observe(range(1, 1002), [[0] * 500 + [1] * 501, [0] + [-1] * 1000, [0] * 1001]))
    assert beliefs.marginal(0)[:, 1].tolist() == pytest.approx([0.999, 0.001, 0], abs=1e-5)
    assert beliefs.log_z.tolist() == pytest.approx([500 * log(0.999 * 0.001), 0, 1001 * log(0.999)], abs=1e-3)


def test_a_state_that_underflows_may_be_the_only_one_left():
    graph = FactorGraph([2] * 3).add_pairwise([[0, 1], [1, 2]], torch.eye(2).double().log())
    beliefs = exact_inference(graph.add_evidence([0, -5000.0], 0).observe(2, [1, 0]))
    assert beliefs.log_z.tolist() == [-5000, 0] and beliefs.marginal(1).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("impossible", [False, True])
def test_gradients(impossible):
    rng = torch.Generator().manual_seed(0)
    inputs = [
        torch.randn(shape, dtype=torch.float64, generator=rng).requires_grad_()
        for shape in ((2, 4, 3), (3, 3), (3, 3, 3))
    ]

    def infer(evidence, matrix, table):
        graph = (
            FactorGraph([3] * 4)
            .add_evidence(evidence)
            .add_pairwise([[0, 1], [1, 2]], matrix)
            .add_tables([2, 3, 0], table)
        )
        beliefs = exact_inference(graph.add_all_different([1, 3]).observe([1, 3], [[0, -1], [1, int(impossible)]]))
        return beliefs.marginals, beliefs.log_z[0]

    assert torch.autograd.gradcheck(infer, inputs, fast_mode=True)
    marginals, log_z = infer(*inputs)
    assert torch.allclose(torch.autograd.grad(log_z, inputs[0])[0][0], marginals[0])


def test_all_different_counts_permutations_and_sudokus():
    assert exact_inference(FactorGraph([9] * 9).add_all_different(range(9))).log_z.exp().item() == pytest.approx(362880)
    assert exact_inference(
        FactorGraph([4] * 16).add_all_different(sudoku_units(2, 2))
    ).log_z.exp().item() == pytest.approx(288)


@pytest.mark.parametrize(("side", "needed"), [(26, "about"), (80, "more than")])
def test_a_wide_model_is_refused_unless_evidence_cuts_it(side, needed):
    sites = np.arange(side * side).reshape(side, side)
    pairs = np.concatenate([np.stack([each[:-1], each[1:]], 2).reshape(-1, 2) for each in (sites, sites.T)])
    graph = FactorGraph([2] * sites.size).add_pairwise(pairs, torch.eye(2))
    with pytest.raises(InputError, match=f"needs {needed} .* GiB of memory and .* units of work.*belief_propagation"):
        exact_inference(graph, max_work=1e7)
    beliefs = exact_inference(graph.observe(sites[::2].ravel(), np.ones(sites.size // 2, int)))
    assert beliefs.marginal(int(sites[1, 5]))[1] > 0.9


def test_competition_models(data):
    for name in (
        "CSP_12",
        "Grids_12",
        "Promedus_24",
        "Segmentation_11",
        "Segmentation_12",
        "Alchemy_11",
        "Pedigree_11",
    ):
        path = data.path(f"uai/{name}.uai")
        beliefs = exact_inference(read_uai(path, f"{path}.evid"))
        assert max(map(max, gaps_from_answer(beliefs.marginals, data.path(f"uai/{name}.uai.MAR").read_text()))) < 1e-5
        assert beliefs.log_z.item() / log(10) == pytest.approx(
            float(data.path(f"uai/{name}.uai.PR").read_text().split()[1]), rel=1e-5
        )
