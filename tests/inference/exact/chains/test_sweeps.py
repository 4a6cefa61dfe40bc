"""The sweeps along a chain, held to enumeration and to the junction tree."""

from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, belief_propagation, exact_inference
from pgm_torch.inference.exact import run, tree
from pgm_torch.inference.exact.chains import sweeps
from tests.oracles import joint, marginal

LENGTH, STATES, BATCH = 6, 3, 4
PAIRS = [[v, v + 1] for v in range(LENGTH - 1)]
LINK_SHAPES = [(), (LENGTH - 1,), (BATCH, 1), (BATCH, LENGTH - 1)]


def random(rng, *shape, scale=1, zeros=0):
    return torch.tensor(scale * rng.normal(size=shape)).masked_fill(torch.tensor(rng.random(shape) < zeros), -inf)


@pytest.mark.parametrize("link_shape", LINK_SHAPES, ids=str)
@pytest.mark.parametrize(("scale", "zeros"), [(1, 0), (1, 0.3), (400, 0), (400, 0.3)])
@pytest.mark.parametrize("masked", [False, True])
def test_it_equals_enumeration(link_shape, scale, zeros, masked, device):
    rng = np.random.default_rng([scale, len(link_shape), masked])
    links = random(rng, *link_shape, STATES, STATES, scale=scale, zeros=zeros)
    evidence, start = random(rng, BATCH, LENGTH, STATES, scale=scale, zeros=zeros / 3), random(rng, STATES)
    present = torch.tensor(rng.random((BATCH, LENGTH)) < (0.7 if masked else 1))
    graph = FactorGraph([STATES] * LENGTH).add_tables(PAIRS, links).add_evidence(evidence).add_tables([0], start)
    graph = graph.mask(present) if masked else graph
    beliefs, best = exact_inference(graph, device=device), exact_inference(graph, "max-product", max_memory=9000)
    for row in range(BATCH):
        factors = [*zip(PAIRS, links.expand(BATCH, LENGTH - 1, -1, -1)[row]), ([0], start)]
        factors += [([v], evidence[row, v]) for v in range(LENGTH)]
        factors = [(scope, table) for scope, table in factors if present[row, scope].all()]
        factors += [([v], torch.eye(STATES)[0].double().log()) for v in range(LENGTH) if not present[row, v]]
        weights = joint([STATES] * LENGTH, factors)
        log_z = weights.flatten().logsumexp(0)
        assert beliefs.log_z[row].item() == pytest.approx(log_z.item())
        assert best.log_z[row].item() == pytest.approx(weights.max().item()) == best.log_score[row].item()
        for v in np.flatnonzero(present[row]):
            by_state = weights.movedim(int(v), 0).flatten(1)
            assert torch.allclose(beliefs.marginals[row, v].cpu(), marginal(weights, int(v)).nan_to_num())
            assert torch.allclose(
                beliefs.log_marginals[row, v].cpu(), (by_state.logsumexp(1) - log_z).nan_to_num(-inf, inf, -inf)
            )
            assert torch.allclose(best.marginals[row, v], by_state.amax(1).softmax(0).nan_to_num())


def test_links_may_be_added_one_by_one_in_any_order():
    rng = np.random.default_rng(0)
    links, graph = random(rng, LENGTH - 1, STATES, STATES), FactorGraph([STATES] * LENGTH)
    for link in (3, 0, 4):
        graph.add_pairwise(PAIRS[link], links[link])
    graph.add_tables([PAIRS[2], PAIRS[1]], links[[2, 1]].expand(2, -1, -1, -1))
    assert torch.allclose(exact_inference(graph).marginal(2), marginal(joint([STATES] * LENGTH, zip(PAIRS, links)), 2))


@pytest.mark.parametrize("infer", [exact_inference, belief_propagation])
def test_a_padded_sequence_gives_what_the_short_one_does(infer):
    rng = np.random.default_rng(0)
    evidence, matrix = random(rng, 3, 40, 5).float(), random(rng, 5, 5).float()

    def sequence(weights):
        length = weights.shape[-2]
        return (
            FactorGraph([5] * length)
            .add_pairwise([[v, v + 1] for v in range(length - 1)], matrix)
            .add_evidence(weights)
        )

    lengths = torch.tensor([40, 17, 2])
    padded = infer(sequence(evidence).mask(torch.arange(40) < lengths[:, None]))
    for row, length in enumerate(lengths):
        short = infer(sequence(evidence[row, :length]))
        assert (
            torch.allclose(padded.marginals[row, :length], short.marginals) and not padded.marginals[row, length:].any()
        )
        assert torch.allclose(padded.log_z[row], short.log_z)


@pytest.mark.parametrize("forbidden", [-1e4, -inf])
def test_forbidden_transitions_and_a_start_tag_keep_the_quick_sweep(forbidden, monkeypatch):
    rng = np.random.default_rng(0)
    matrix, evidence = random(rng, 4, 4), random(rng, 2, LENGTH, 4, scale=10)
    matrix[:, 0], matrix[1, 2], matrix[3] = forbidden, forbidden, forbidden
    monkeypatch.setattr(sweeps, "_sweep_in_logs", None)
    beliefs = exact_inference(FactorGraph([4] * LENGTH).add_pairwise(PAIRS, matrix).add_evidence(evidence))
    weights = joint(
        [4] * LENGTH, [*((pair, matrix) for pair in PAIRS), *(([v], evidence[1, v]) for v in range(LENGTH))]
    )
    assert torch.allclose(beliefs.marginal(3)[1], marginal(weights, 3))


def swinging_chain():
    """The state never changes. The first is 1,000 nats behind at either end, and wins in the middle."""
    gains = torch.cat([torch.full((50,), -20.0), torch.full((150,), 20.0), torch.full((50,), -20.0)]).double()
    evidence = torch.stack([gains, torch.zeros(250)], 1).expand(5000, -1, -1)
    return (
        FactorGraph([2] * 250)
        .add_pairwise(torch.arange(250).unfold(0, 2, 1), torch.eye(2).log())
        .add_evidence(evidence)
    )


@pytest.mark.parametrize("solver", ["sweeps", "junction tree"])
def test_a_state_that_underflows_from_both_ends_is_not_lost(solver, monkeypatch):
    if solver == "junction tree":
        monkeypatch.setattr(run, "TreeSolver", tree.TreeSolver)
        monkeypatch.setattr(run, "chain_solver", lambda *_: None)
    beliefs = exact_inference(swinging_chain())
    assert beliefs.log_z[0].item() == pytest.approx(1000) and beliefs.marginal(0)[0].tolist() == [1, 0]


@pytest.mark.parametrize("link_shape", [(), (BATCH, LENGTH - 1)], ids=str)
@pytest.mark.parametrize("zeros", [0, 0.25])
def test_first_and_second_derivatives(link_shape, zeros):
    rng = np.random.default_rng(1)
    forbidden = random(rng, STATES, STATES, scale=0, zeros=zeros).fill_diagonal_(0)
    present = torch.arange(LENGTH) < torch.tensor([[6], [4], [1], [6]])
    inputs = [
        random(rng, *shape).requires_grad_() for shape in ((*link_shape, STATES, STATES), (BATCH, LENGTH, STATES))
    ]

    def infer(links, evidence):
        graph = FactorGraph([STATES] * LENGTH).add_tables(PAIRS, links + forbidden).add_evidence(evidence)
        beliefs = exact_inference(graph.mask(present).observe(2, [0, -1, -1, 1]))
        return beliefs.log_z, beliefs.marginals

    assert torch.autograd.gradcheck(infer, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(infer, inputs, fast_mode=True)


def saved_bytes(batch, length):
    """What autograd keeps for the backward pass."""
    storages = {}

    def keep(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    evidence, matrix = torch.zeros(batch, length, 16, requires_grad=True), torch.zeros(16, 16, requires_grad=True)
    graph = FactorGraph([16] * length).add_pairwise(torch.arange(length).unfold(0, 2, 1), matrix).add_evidence(evidence)
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        assert exact_inference(graph).log_z.requires_grad
    return sum(storages.values())


def test_what_a_backward_pass_keeps_grows_with_batch_times_length():
    assert saved_bytes(32, 400) < 1.05 * 16 * saved_bytes(8, 100)
