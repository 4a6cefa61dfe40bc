"""Pruning and slicing, forced by a small memory limit and held to enumeration."""

import pickle
from itertools import combinations
from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, exact_inference, sample
from pgm_torch.common.errors import TooWide
from pgm_torch.inference.exact.plan.costs import Limits
from pgm_torch.inference.exact.run import tree_solver
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.graph import compile_graph
from tests.inference.exact.test_sampling import check_frequencies
from tests.inference.test_batches import EXAMPLES, Case
from tests.oracles import joint, marginal

COUNTS = [3, 3, 3, 2, 3, 2, 3]
PAIRS = [list(pair) for pair in combinations(range(len(COUNTS)), 2)]


def plan_for(graph, max_memory=1 << 30):
    return tree_solver(compile_graph(graph), SUM_PRODUCT, Limits(max_memory, 5e9)).plan


def limit_that_slices(graph):
    """Half of what the graph needs once it is pruned."""
    limit = plan_for(graph, plan_for(graph).memory - 1).memory // 2
    assert plan_for(graph, limit).sliced
    return limit


def dense_factors(seed):
    """A table on every pair, with scattered zeros. One table rules out the last state of variable 0."""
    rng = np.random.default_rng(seed)
    tables = [torch.tensor(rng.normal(size=[COUNTS[variable] for variable in pair])) for pair in PAIRS]
    for table in tables:
        table[torch.tensor(rng.random(table.shape) < 0.04)] = -inf
    tables[0][2] = -inf
    return list(zip(PAIRS, tables))


def graph_of(factors):
    graph = FactorGraph(COUNTS)
    for scope, table in factors:
        graph.add_tables(scope, table)
    return graph


@pytest.mark.parametrize("seed", range(4))
def test_a_batch_with_a_contradiction_equals_enumeration(seed, device):
    factors, rows = dense_factors(seed), [[-1, -1], [1, seed % 3], [2, -1]]
    graph = graph_of(factors).observe([0, 4], rows)
    options = {"max_memory": limit_that_slices(graph), "device": device}
    assert plan_for(graph, options["max_memory"]).structure.counts[0] < COUNTS[0]
    beliefs, best = exact_inference(graph, **options), exact_inference(graph, "max-product", **options)
    assert beliefs.contradiction[2] and best.contradiction[2]
    for index, row in enumerate(rows):
        seen = [([v], torch.eye(3)[state].double().log()) for v, state in zip([0, 4], row) if state >= 0]
        weights = joint(COUNTS, factors + seen)
        assert beliefs.log_z[index].item() == pytest.approx(weights.flatten().logsumexp(0).item())
        assert weights[tuple(best.assignment[index].cpu())] == weights.max()
        assert best.log_z[index].item() == pytest.approx(weights.max().item())
        for variable, count in enumerate(COUNTS):
            expected = marginal(weights, variable).nan_to_num()
            assert torch.allclose(beliefs.marginal(variable)[index].cpu(), expected)
            assert torch.allclose(beliefs.log_marginals[index, variable, :count].cpu(), expected.log())
            peaks = weights.movedim(variable, 0).reshape(count, -1).amax(1)
            assert torch.allclose(best.marginal(variable)[index].cpu(), peaks.softmax(0).nan_to_num())


@pytest.mark.parametrize("seed", range(2))
def test_gradients_equal_those_of_enumeration(seed):
    factors = dense_factors(seed)
    tables, graph = [table.requires_grad_() for _, table in factors], graph_of(factors)
    beliefs, weights = exact_inference(graph, max_memory=limit_that_slices(graph)), joint(COUNTS, factors)
    probabilities = weights.flatten().softmax(0).view(COUNTS)
    ours = beliefs.log_z + 3 * beliefs.marginal(2)[1] + beliefs.log_marginals[6, 0]
    theirs = weights.flatten().logsumexp(0) + 3 * probabilities[:, :, 1].sum() + probabilities[..., 0].sum().log()
    for found, expected in zip(torch.autograd.grad(ours, tables), torch.autograd.grad(theirs, tables)):
        assert torch.allclose(found, expected)


@pytest.mark.parametrize("seed", range(2))
def test_tables_for_each_example_and_a_mask(seed):
    case = Case(seed)
    limit = plan_for(case.graph).memory * 2 // 3
    assert plan_for(case.graph, limit).sliced
    beliefs = exact_inference(case.graph, max_memory=limit)
    for example in EXAMPLES:
        weights = case.joint(example)
        assert beliefs.log_z[example].item() == pytest.approx(weights.flatten().logsumexp(0).item())
        for variable in case.present[example].nonzero()[:, 0].tolist():
            assert torch.allclose(beliefs.marginal(variable)[example], marginal(weights, variable).nan_to_num())


def test_draws():
    factors = dense_factors(0)
    graph = graph_of(factors)
    check_frequencies(sample(graph, 20_000, max_memory=limit_that_slices(graph)), joint(COUNTS, factors))


def test_zeros_alone_can_make_a_model_narrow():
    """Forty variables that are all joined, but the first is known and each must equal the next."""
    graph = FactorGraph([3] * 40).add_pairwise(list(combinations(range(40), 2)), torch.eye(3).double())
    graph.add_pairwise([[v, v + 1] for v in range(39)], torch.eye(3).double().log())
    beliefs = exact_inference(graph.observe(0, 2))
    assert beliefs.log_z.item() == pytest.approx(40 * 39 / 2) and (beliefs.assignment == 2).all()


def test_the_refusal_names_both_amounts_and_survives_pickling():
    graph = graph_of(dense_factors(0))
    with pytest.raises(
        TooWide, match=r"GiB of memory and \S+ units of work.*3 GiB and 10 units.*--max-work"
    ) as refusal:
        exact_inference(graph, max_work=10)
    assert refusal.value.work > 10 and str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)
    limit = limit_that_slices(graph)
    with pytest.raises(TooWide, match="slicing does not bring it within both"):
        exact_inference(graph, max_memory=limit, max_work=1.5 * plan_for(graph).work)
    with pytest.raises(InputError, match="max_work must be a number"):
        exact_inference(graph, max_work=-1)
