"""Log marginals, and living with the rest of torch."""

import pickle
from functools import partial
from math import inf

import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation, exact_inference, sample, sinkhorn
from pgm_torch.inference.exact.plan import planner

SHAPES = {"chain": [[0, 1], [1, 2]], "star": [[0, 1], [0, 2]], "loop": [[0, 1], [1, 2], [2, 0]]}
METHODS = {"exact": exact_inference, "propagation": belief_propagation}
every_shape = pytest.mark.parametrize("pairs", SHAPES.values(), ids=SHAPES)
every_method = pytest.mark.parametrize("infer", METHODS.values(), ids=METHODS)


def graph_of(pairs, evidence, matrix):
    return FactorGraph([3] * 3).add_pairwise(pairs, matrix).add_evidence(evidence)


@every_shape
@every_method
@pytest.mark.parametrize("gap", [5, 120, 5000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_log_marginals_are_right_with_finite_gradients_however_sure(pairs, infer, gap, dtype):
    evidence = torch.tensor([[0, -gap, -inf], [0, 0, 0], [-gap, 0, -2 * gap]], dtype=dtype, requires_grad=True)
    matrix = torch.zeros(3, 3, dtype=dtype, requires_grad=True)
    logs = infer(graph_of(pairs, evidence, matrix)).log_marginals
    expected = evidence.log_softmax(1)
    assert logs.dtype == dtype and torch.allclose(logs, expected, atol=1e-5)
    by_evidence, by_matrix = torch.autograd.grad(logs[0, 1] + logs[2, 2], [evidence, matrix])
    assert by_matrix.isfinite().all()
    assert torch.allclose(by_evidence, torch.autograd.grad(expected[0, 1] + expected[2, 2], evidence)[0], atol=1e-4)


@every_shape
@every_method
@pytest.mark.parametrize("mode", ["sum-product", "max-product"])
def test_forbidden_states_put_no_nan_in_any_gradient(pairs, infer, mode):
    forbidden = torch.zeros(3, 3, 3)
    forbidden[0, 0, 1:], forbidden[1, :, 0], forbidden[2, 1] = -inf, -inf, -inf  # The last example is impossible.
    evidence = torch.randn(3, 3, 3, generator=torch.Generator().manual_seed(0)).add(forbidden).requires_grad_()
    matrix = torch.tensor([[0, -inf, 1], [1, 0, 0], [-inf, 2, 0]], requires_grad=True)
    beliefs = infer(graph_of(pairs, evidence, matrix), mode)
    assert torch.allclose(beliefs.log_marginals.exp(), beliefs.marginals, atol=1e-6) and beliefs.contradiction[2]
    entropy = (beliefs.marginals * beliefs.log_marginals).nansum()
    for loss in (beliefs.log_marginals.sum(), entropy, beliefs.marginals.log().sum(), beliefs.log_z.sum()):
        gradients = torch.autograd.grad(loss, [evidence, matrix], retain_graph=True)
        assert all(gradient.isfinite().all() for gradient in gradients)


@every_shape
def test_log_marginals_are_those_of_the_run_whenever_they_are_asked_for(pairs):
    evidence, matrix = torch.tensor([[0.0, -900, 0]] * 3).double(), torch.eye(3).double().requires_grad_()
    graph = graph_of(pairs, evidence, matrix)
    expected, later = exact_inference(graph).log_marginals, exact_inference(graph)
    with torch.inference_mode():
        untracked = exact_inference(graph)
    with torch.no_grad():
        matrix *= 5
        evidence *= 2
        assert torch.equal(later.log_marginals, expected) and later.log_marginals.requires_grad
    for beliefs in (pickle.loads(pickle.dumps(untracked)), untracked):
        assert torch.equal(beliefs.log_marginals, expected) and not beliefs.log_marginals.requires_grad


def test_a_structure_is_planned_once_and_its_plan_serves_any_mode(monkeypatch):
    planner.forget_plans()
    evidence, pairs = torch.zeros(3, 8, 3), [[0, leaf] for leaf in (5, 1, 7, 3, 2, 6, 4)]

    def log_z(weights):
        return exact_inference(FactorGraph([3] * 8).add_pairwise(pairs, torch.eye(3)).add_evidence(weights)).log_z.sum()

    with torch.inference_mode():
        log_z(evidence)
    monkeypatch.setattr(planner, "plan_tree", None)
    (gradient,) = torch.autograd.grad(log_z(evidence.requires_grad_()), evidence)
    assert torch.allclose(gradient, torch.tensor(1 / 3))


@every_shape
@every_method
def test_torch_func_derivatives_equal_autograd(pairs, infer):
    evidence = torch.randn(2, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def marginals(matrix):
        graph = FactorGraph([3] * 3).add_pairwise(torch.tensor(pairs), matrix).add_evidence(evidence)
        return infer(graph.observe(2, torch.tensor([0, -1])).mask(torch.ones(3))).log_marginals[:, 0]

    matrix = torch.eye(3, dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(marginals, matrix)
    assert torch.allclose(torch.func.jacrev(marginals)(matrix), expected)
    assert torch.allclose(torch.func.jacfwd(marginals)(matrix), expected)
    assert torch.allclose(torch.func.grad(lambda weights: marginals(weights)[1, 0])(matrix), expected[1, 0])


@pytest.mark.parametrize("entry", [exact_inference, belief_propagation, partial(sample, count=1)])
def test_vmap_is_refused_with_what_to_use(entry):
    with pytest.raises(InputError, match="leading batch axes in place of vmap"):
        torch.vmap(lambda evidence: entry(graph_of(SHAPES["loop"], evidence, torch.eye(3))))(torch.zeros(2, 3, 3))


def test_sinkhorn_is_refused_under_vmap_and_works_under_the_other_transforms():
    weights = torch.arange(18.0).view(2, 3, 3).sin().double()

    def plan(values):
        return sinkhorn(values).log_plan

    with pytest.raises(InputError, match="in place of vmap"):
        torch.vmap(plan)(weights)
    expected = torch.autograd.functional.jacobian(plan, weights)
    assert torch.allclose(torch.func.jacrev(plan)(weights), expected)
    assert torch.allclose(torch.func.jacfwd(plan)(weights), expected)
