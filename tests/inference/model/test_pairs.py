"""Pairs that share a matrix, with weights and with a floor, held to their own tables."""

from functools import partial
from math import inf

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pgm_torch import FactorGraph, InputError, belief_propagation, exact_inference
from pgm_torch.inference.model.graph import compile_graph

COUNTS = [9, 9, 9, 12, 12, 12]
PAIRS = [[0, 3], [0, 4], [1, 3], [1, 5], [2, 4], [2, 5], [0, 5]]
GAPS = (torch.arange(9)[:, None] - torch.arange(12)).abs().double()
RNG = np.random.default_rng(0)
MATRICES = {
    "Potts": 1.5 * (GAPS == 0).double(),
    "truncated linear": -GAPS.clamp(max=2),
    "steep": -3000 * GAPS.clamp(max=2),
    "scattered": torch.tensor(np.where(RNG.random((9, 12)) < 0.08, RNG.exponential(4, (9, 12)), 0)) - 4,
    "a forbidden floor": (-GAPS).masked_fill(GAPS > 1, -inf),
    "constant": torch.full((9, 12), 2.0).double(),
    "dense": torch.tensor(RNG.normal(size=(9, 12))),
}
WEIGHTS = {
    "none": None,
    "one each": torch.tensor([0, 1, 2, 0.5, 1, 3, 0.1]).double(),
    "by example": torch.tensor(RNG.exponential(size=(2, 7))),
    "negative": torch.tensor(RNG.normal(size=(2, 7))),
}
EVIDENCE = torch.tensor(np.where(RNG.random((2, 6, 12)) < 0.1, -inf, 2 * RNG.normal(size=(2, 6, 12))))
PRESENT = [[1, 1, 1, 1, 1, 1], [1, 1, 0, 1, 1, 1]]
ROUNDS = {"tolerance": 0, "max_rounds": 3}


def both_graphs(matrix, weights, evidence=EVIDENCE):
    start = FactorGraph(COUNTS).add_evidence(evidence).mask(PRESENT)
    tables = matrix[..., None, :, :]
    if weights is not None:
        tables = torch.where(tables == -inf, -inf, weights[..., None, None] * tables.nan_to_num(neginf=0))
    return start.copy().add_pairwise(PAIRS, matrix, weights=weights), start.add_tables(PAIRS, tables)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("matrix", MATRICES)
def test_messages_equal_those_of_tables(matrix, weights, either_form):
    for options in ({}, {"mode": "max-product", "schedule": "sequential"}, {"temperature": 0.3, "tempering": 0.7}):
        graphs = both_graphs(MATRICES[matrix], WEIGHTS[weights])
        ours, tabled = (belief_propagation(graph, **options, **ROUNDS) for graph in graphs)
        torch.testing.assert_close(ours.log_marginals, tabled.log_marginals)
        torch.testing.assert_close(ours.log_z, tabled.log_z)


@pytest.mark.parametrize("mode", ["sum-product", "max-product"])
@pytest.mark.parametrize("matrix", MATRICES)
def test_the_same_in_floats(matrix, mode, either_form, device):
    graph, _ = both_graphs(MATRICES[matrix].float(), WEIGHTS["one each"].float(), EVIDENCE.float())
    ours = belief_propagation(graph, mode, **ROUNDS, device=device).log_marginals.cpu()
    expected = belief_propagation(both_graphs(MATRICES[matrix], WEIGHTS["one each"])[1], mode, **ROUNDS).log_marginals
    torch.testing.assert_close(ours, expected.float(), rtol=1e-4, atol=2e-3 if matrix == "steep" else 1e-4)


@pytest.mark.parametrize("matrix", [MATRICES["a forbidden floor"], torch.stack([MATRICES["Potts"], MATRICES["dense"]])])
def test_exact_inference_takes_weights(matrix):
    ours, tabled = map(exact_inference, both_graphs(matrix, WEIGHTS["negative"]))
    torch.testing.assert_close(
        (ours.marginals, ours.log_z, ours.log_score), (tabled.marginals, tabled.log_z, tabled.log_score)
    )


@pytest.mark.parametrize("learns_matrix", [False, True])
@pytest.mark.parametrize("matrix", ["Potts", "scattered", "a forbidden floor"])
@pytest.mark.parametrize("infer", [exact_inference, partial(belief_propagation, **ROUNDS)], ids=["exact", "loopy"])
def test_gradients_equal_finite_differences(infer, matrix, learns_matrix, either_form):
    """Each entry on the floor has a gradient of its own, and so has a weight of 0."""

    def run(weights, evidence, change):
        beliefs = infer(both_graphs(MATRICES[matrix] + change, weights, EVIDENCE + evidence)[0])
        return beliefs.marginals, beliefs.log_z

    inputs = WEIGHTS["one each"].clone().requires_grad_(), torch.zeros_like(EVIDENCE).requires_grad_()
    assert torch.autograd.gradcheck(
        run, (*inputs, torch.zeros_like(GAPS).requires_grad_(learns_matrix)), fast_mode=True
    )


def test_max_product_has_a_gradient_by_the_weights():
    def run(weights):
        return belief_propagation(both_graphs(MATRICES["scattered"], weights)[0], "max-product", **ROUNDS).marginals

    assert torch.autograd.gradcheck(run, WEIGHTS["by example"].clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("mode", ["sum-product", "max-product"])
def test_a_floor_costs_nothing(mode, either_form):
    """No tensor comes near the size of a table for each pair."""
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    ring = [[v, (v + 1) % 20] for v in range(20)]
    graph = FactorGraph([100] * 20).add_pairwise(ring, torch.eye(100), weights=torch.arange(20.0))
    with Watch():
        belief_propagation(graph.observe(0, 3), mode, **ROUNDS)
    assert max(sizes) == 100 * 100


@pytest.mark.parametrize(
    ("weights", "message"), [([1.0, 2], r"\[\.\.\., 7\].*got \[2\]"), ([-inf] * 7, "must be finite")]
)
def test_bad_weights_name_their_cause(weights, message):
    with pytest.raises(InputError, match=message):
        FactorGraph(COUNTS).add_pairwise(PAIRS, GAPS, weights=weights)


@pytest.mark.parametrize(("sign", "listed"), [(1, [16, 240]), (-1, [240, 16])])
def test_only_pairs_that_repel_lose_the_short_list(sign, listed):
    matrix, weights = sign * torch.eye(16).double(), torch.tensor([1.0, -2, 3])
    graph = FactorGraph([16] * 4).add_pairwise([[0, 1], [1, 2], [2, 3]], matrix, weights=weights).observe(0, 1)
    assert [group.matrix.listed_count for group in compile_graph(graph).groups] == listed
    dense = FactorGraph([16] * 4).add_tables([[0, 1], [1, 2], [2, 3]], weights[:, None, None] * matrix).observe(0, 1)
    iterated = belief_propagation(graph, tolerance=0, damping=0, max_rounds=4)
    assert torch.allclose(iterated.marginals, exact_inference(dense).marginals)
