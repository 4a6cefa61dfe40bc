"""Gradients of belief propagation and Sinkhorn scaling, held to finite differences."""

from math import inf

import pytest
import torch

from pgm_torch import FactorGraph, belief_propagation, sinkhorn

DEFAULTS = {}
ALL_200_ROUNDS = {"tolerance": 0}
STEP = 1e-5


def random(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def grid_pairs(side):
    sites = torch.arange(side * side).view(side, side)
    return torch.cat([torch.stack([lines[:-1], lines[1:]], 2).view(-1, 2) for lines in (sites, sites.T)])


def check_against_differences(loss, inputs, reference=None):
    """Along one random direction. `reference` is the same loss, run until it is fit for finite differences."""
    directions = [random(*tensor.shape, seed=7) for tensor in inputs]
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    gradients = torch.autograd.grad(loss(*leaves), leaves)
    slope = sum((gradient * direction).sum() for gradient, direction in zip(gradients, directions))
    ahead, behind = (
        (reference or loss)(*(tensor + step * direction for tensor, direction in zip(inputs, directions)))
        for step in (STEP, -STEP)
    )
    assert slope.item() == pytest.approx((ahead - behind).item() / (2 * STEP), rel=1e-3, abs=1e-4)


def mixture(beliefs):
    """One number that depends on every marginal and on log Z."""
    return (beliefs.marginals * random(*beliefs.marginals.shape, seed=5)).sum() + beliefs.log_z.sum()


def add_factors(kind, graph, weights):
    """Factors of one kind on a 3x3 grid of variables with 4 states. `weights` is [12, 4, 4]."""
    cells = torch.arange(9).view(3, 3)
    lines = torch.cat([cells, cells.T])
    if kind == "matrix":
        return graph.add_pairwise(grid_pairs(3), weights[0])
    if kind == "matrix with a zero":
        return graph.add_pairwise(grid_pairs(3), weights[0].index_put((torch.tensor(0),) * 2, weights.new_tensor(-inf)))
    if kind == "tables":
        return graph.add_tables(grid_pairs(3), weights)
    if kind == "shared table of three":
        return graph.add_tables(lines, weights[:4])
    return graph.add_all_different(lines, kind).add_tables([0, 4], weights[0])


KINDS = ["matrix", "matrix with a zero", "tables", "shared table of three", "exact", "bethe", "product", "sinkhorn"]


@pytest.mark.parametrize("options", [DEFAULTS, ALL_200_ROUNDS], ids=["defaults", "200 rounds"])
@pytest.mark.parametrize("schedule", ["flooding", "sequential", "random"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_factor_and_schedule(kind, schedule, options):
    forbidden = torch.zeros(9, 4, dtype=torch.float64)
    forbidden[2, 1] = -inf

    def loss(evidence, weights):
        graph = add_factors(kind, FactorGraph([4] * 9).add_evidence(evidence + forbidden), weights)
        return mixture(belief_propagation(graph, schedule=schedule, **options))

    check_against_differences(loss, [random(9, 4), 0.5 * random(12, 4, 4, seed=1)])


def potts(evidence, coupling, **options):
    graph = FactorGraph([3] * 64).add_pairwise(grid_pairs(8), coupling).add_evidence(evidence)
    return belief_propagation(graph, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [DEFAULTS, ALL_200_ROUNDS], ids=["defaults", "200 rounds"])
def test_the_gradient_of_log_z_on_a_potts_grid_is_the_marginals(dtype, options):
    evidence = random(64, 3).to(dtype).requires_grad_()
    beliefs = potts(evidence, torch.eye(3, dtype=dtype), **options)
    assert torch.allclose(torch.autograd.grad(beliefs.log_z, evidence)[0], beliefs.marginals, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"mode": "max-product"}, {"temperature": 2}, {"tempering": 0.7, "damping": 0}])
def test_a_potts_grid_under_each_kind_of_message(options):
    inputs = [random(64, 3), 0.6 * torch.eye(3, dtype=torch.float64)]
    check_against_differences(lambda *weights: mixture(potts(*weights, **options)), inputs)


def test_messages_that_start_at_their_fixed_point_still_get_a_settled_gradient():
    inputs = [torch.zeros(64, 3, dtype=torch.float64), 0.6 * torch.eye(3, dtype=torch.float64)]
    assert potts(*inputs).rounds == 5
    check_against_differences(
        lambda *weights: mixture(potts(*weights)), inputs, lambda *weights: mixture(potts(*weights, tolerance=0))
    )


@pytest.mark.parametrize("temperature", [1, 0.5])
def test_sinkhorn_by_its_weights_and_both_marginals(temperature):
    def loss(weights, rows, columns):
        plan = sinkhorn(weights, rows, columns, temperature=temperature, tolerance=0, max_rounds=200)
        return (plan.log_plan.exp() * random(4, 5, seed=2)).sum()

    check_against_differences(loss, [random(4, 5), 10 * random(4).softmax(0), 10 * random(5).softmax(0)])
