"""`log_score`, and the forms in which scopes may come."""

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from pgm_torch import FactorGraph, InputError, exact_inference
from tests.oracles import joint


def test_the_scores_of_all_assignments_are_the_joint_table(device):
    torch.manual_seed(0)
    table, evidence, totals = torch.randn(2, 3, 2), torch.randn(2, 3, 3), torch.randn(4)
    graph = FactorGraph([2, 3, 2]).add_tables([0, 1, 2], table.to(device)).add_evidence(evidence.to(device))
    graph.add_sum([0, 1], totals).add_parity([0, 2]).add_all_different([1, 2])
    every = torch.cartesian_prod(torch.arange(2), torch.arange(3), torch.arange(2))
    scores = graph.log_score(every[:, None]).cpu()
    shared = [([0, 1, 2], table), ([0, 1], totals[torch.arange(2)[:, None] + torch.arange(3)])]
    shared += [([0, 2], torch.eye(2).log()), ([1, 2], (1 - torch.eye(3, 2)).log())]
    for row in range(2):
        singles = [([v], evidence[row, v, :count]) for v, count in enumerate([2, 3, 2])]
        assert torch.allclose(scores[:, row].double(), joint([2, 3, 2], shared + singles).flatten().double(), atol=1e-5)


@pytest.mark.parametrize(
    ("states", "message"),
    [([0, 2], "states 0 to 1; got 2"), ([0, -100], "got -100"), ([0], "whole numbers"), ([[0, 0]] * 2, "broadcast")],
)
def test_a_wrong_assignment_is_named(states, message):
    with pytest.raises(InputError, match=message):
        FactorGraph([2, 2]).add_evidence(torch.zeros(3, 2, 2)).log_score(states)


CHECKS = np.array([[1, 1, 0, 0], [0, 1, 1, 1]])


@pytest.mark.parametrize("scopes", [csr_array(CHECKS), csr_array(CHECKS).tolil().rows, [{0, 1}, {1, 2, 3}]])
def test_checks_may_be_a_sparse_matrix_its_rows_or_sets(scopes):
    words = np.indices([2] * 4).reshape(4, -1).T
    is_allowed = FactorGraph([2] * 4).add_parity(scopes).log_score(words) == 0
    assert is_allowed.tolist() == (~(words @ CHECKS.T % 2).any(1)).tolist()


def test_a_dense_matrix_of_checks_is_told_what_to_do():
    with pytest.raises(InputError, match="csr_array"):
        FactorGraph([2] * 4).add_parity(CHECKS)


def test_under_the_compiler_each_call_is_one_graph_break():
    def loss(scores):
        graph = FactorGraph([3] * 4)
        graph.add_pairwise([[0, 1], [1, 2], [2, 3]], torch.eye(3))
        graph.add_evidence(scores.tanh())
        return exact_inference(graph).log_z.square()

    scores = torch.linspace(0, 1, 12).view(4, 3)
    traced = []
    compiled = torch.compile(loss, backend=lambda graph, _: traced.append(graph) or graph)
    assert compiled(scores) == loss(scores) and 1 <= len(traced) <= 4


def test_the_transitions_of_a_chain_of_length_one_have_a_gradient_of_zero():
    moves = torch.ones(3, 3, requires_grad=True)
    graph = FactorGraph([3]).add_pairwise([], moves)
    assert not torch.autograd.grad(exact_inference(graph).log_z - graph.log_score([0]), moves)[0].any()
