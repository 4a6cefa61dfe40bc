"""Arrays and lists are copied, and a tensor is read when inference runs."""

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation, exact_inference

LOOP = [[0, 1], [1, 2], [2, 0]]
# How to add each kind of weights, and their shape.
ADDITIONS = {
    "a table for each factor": (lambda graph, weights: graph.add_tables(LOOP, weights), (3, 2, 2)),
    "a shared table": (lambda graph, weights: graph.add_tables(LOOP, weights), (2, 2)),
    "a matrix": (lambda graph, weights: graph.add_pairwise(LOOP, weights), (2, 2)),
    "single pairs": (lambda graph, weights: graph.add_pairwise([0, 1], weights).add_pairwise([1, 2], weights), (2, 2)),
    "evidence": (lambda graph, weights: graph.add_evidence(weights), (3, 2)),
    "evidence on one variable": (lambda graph, weights: graph.add_evidence(weights, 1), (2,)),
}
every_addition = pytest.mark.parametrize(("add", "shape"), ADDITIONS.values(), ids=ADDITIONS)


def values(shape):
    return np.random.default_rng(0).normal(size=shape)


@every_addition
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_array_may_be_reused(add, shape, dtype):
    buffer = values(shape).astype(dtype)
    graph = add(FactorGraph([2] * 3), buffer)
    before = exact_inference(graph).marginals
    buffer *= -1
    assert torch.equal(exact_inference(graph).marginals, before)


@every_addition
@pytest.mark.parametrize("infer", [exact_inference, belief_propagation])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_a_tensor_is_read_at_every_run(add, shape, infer, dtype):
    tensor = torch.zeros(shape, dtype=dtype)
    graph = add(FactorGraph([2] * 3), tensor)
    infer(graph)
    tensor += torch.tensor(100 * values(shape))
    kept, fresh = infer(graph), infer(add(FactorGraph([2] * 3), tensor.clone()))
    assert torch.equal(kept.marginals, fresh.marginals) and kept.log_z == fresh.log_z


@every_addition
@pytest.mark.parametrize("as_list", [False, True])
def test_parameters_learn_in_a_graph_that_is_built_once(add, shape, as_list):
    whole = torch.zeros(shape)
    parameters = [torch.nn.Parameter(part.clone()) for part in (whole if as_list else [whole])]
    graph = add(FactorGraph([2] * 3), parameters if as_list else parameters[0])
    optimizer = torch.optim.SGD(parameters, 1.0)
    for _ in range(20):
        optimizer.zero_grad()
        loss = -exact_inference(graph).marginal(1)[0].log()
        loss.backward()
        optimizer.step()
    assert loss < 0.1


@every_addition
def test_a_tensor_that_has_gone_bad_is_refused(add, shape):
    tensor = torch.zeros(shape)
    graph = add(FactorGraph([2] * 3), tensor)
    tensor.view(-1)[0] = torch.nan
    with pytest.raises(InputError, match="got nan"):
        exact_inference(graph)
    tensor.resize_(7)
    with pytest.raises(InputError, match=r"now has \[7\]"):
        exact_inference(graph)
