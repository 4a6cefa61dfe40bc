"""Local search after max-product, against enumeration."""

from itertools import combinations
from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation
from pgm_torch.inference import local_search
from pgm_torch.inference.exact.structure.network import Network
from pgm_torch.inference.local_search import Landscape, crossover
from pgm_torch.inference.model.graph import compile_graph
from tests.inference.exact.test_run import random_graph
from tests.inference.test_batches import EXAMPLES, Case
from tests.oracles import joint


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(local_search, "_MOST_SWEEPS", 10)
    monkeypatch.setattr(local_search, "_CYCLES_WITHOUT_GAIN", 2)


def test_it_finds_the_best_of_a_spin_glass_that_max_product_misses(device):
    pairs, rng = [list(pair) for pair in combinations(range(12), 2)], np.random.default_rng(0)
    tables = torch.tensor(rng.normal(size=(len(pairs), 1, 1)) * [[1, -1], [-1, 1]])
    factors = [*zip(pairs, tables), *(([v], torch.tensor(rng.normal(size=2) / 10)) for v in range(12))]
    graph = FactorGraph([2] * 12)
    for factor in factors:
        graph.add_tables(*factor)
    best = joint([2] * 12, factors).max().item()
    assert belief_propagation(graph, "max-product").log_score < best - 0.1
    searched = belief_propagation(graph, "max-product", local_search=True, device=device)
    assert searched.log_score.item() == pytest.approx(best) and not searched.exact


@pytest.mark.parametrize("seed", range(9))
def test_every_kind_of_factor_with_zeros_and_an_observation(seed):
    graph, weights, _ = random_graph(seed)
    found = belief_propagation(graph.observe(1, 2), "max-product", max_rounds=1, local_search=True)
    assert found.log_score == weights[:, 2].max()


def test_each_example_has_its_own_tables_and_mask():
    case = Case(1)
    found = belief_propagation(case.graph, "max-product", max_rounds=1, local_search=True)
    assert found.log_score.flatten().tolist() == pytest.approx(
        [case.joint(example).max().item() for example in EXAMPLES]
    )


def test_crossover_takes_the_better_side_of_each_block():
    """A chain of five that agree on the middle variable, which parts the two ends."""
    graph = FactorGraph([2] * 5).add_pairwise([[0, 1], [3, 4]], [[0, -inf], [-inf, 0]])
    graph.add_pairwise([[1, 2], [2, 3]], torch.zeros(2, 2)).add_evidence([[0, 2], [1, 0], [0, 0], [0, 1], [3, 0]])
    network = Network(compile_graph(graph), as_tree=False, memory=1 << 30)
    landscape = Landscape(network, network.leaves(slice(None)))
    joined = crossover(landscape, torch.tensor([0, 0, 1, 0, 0]), torch.tensor([1, 1, 1, 1, 1]))
    assert joined.tolist() == [1, 1, 1, 0, 0]


def test_it_is_for_max_product_alone():
    with pytest.raises(InputError, match="option of max-product"):
        belief_propagation(FactorGraph([2]), local_search=True)
