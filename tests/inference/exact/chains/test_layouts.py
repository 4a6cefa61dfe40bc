"""Chains that are written in other ways, and hidden Markov models, held to enumeration."""

import pickle
from math import inf, nan

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, exact_inference, fit, sample
from pgm_torch.inference.exact import run, tree
from tests.oracles import joint, marginal

LENGTH, STATES, SYMBOLS = 4, 3, 2


def scrambled_model(seed, has_leaves):
    """The numbers of states, and factors whose variables are numbered and turned at random."""
    rng = np.random.default_rng(seed)
    numbers = rng.permutation(LENGTH * (1 + has_leaves))
    counts = np.where(np.argsort(numbers) < LENGTH, STATES, SYMBOLS)
    scopes = [[v, v + 1] for v in range(LENGTH - 1)] + [[v, v + LENGTH] for v in range(LENGTH * has_leaves)] + [[1]]
    scopes = [rng.permutation(numbers[scope]).tolist() for scope in scopes]
    tables = [torch.tensor(rng.normal(size=counts[scope])) for scope in scopes]
    for table in tables[:2]:
        table[0, 1] = -inf
    return counts.tolist(), list(zip(scopes, tables)), numbers[LENGTH:].tolist()


def build(counts, factors):
    graph = FactorGraph(counts)
    for scope, table in factors:
        graph.add_tables(scope, table)
    return graph


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("has_leaves", [False, True])
def test_any_numbering_with_leaves_that_are_observed_open_or_absent(seed, has_leaves, device):
    counts, factors, leaves = scrambled_model(seed, has_leaves)
    rng = np.random.default_rng(seed)
    seen, present = rng.integers(-1, SYMBOLS, (3, len(leaves))), rng.random((3, len(counts))) < 0.8
    for _, table in factors:
        table.requires_grad_()
    graph = build(counts, factors).mask(present)
    graph = graph.observe(leaves, seen) if leaves else graph
    beliefs, best = exact_inference(graph, device=device), exact_inference(graph, "max-product", device=device)
    total = 0
    for row in range(3):
        fixed = {v: state for v, state in zip(leaves, seen[row]) if state >= 0}
        fixed |= dict.fromkeys(np.flatnonzero(~present[row]).tolist(), 0)
        own = [(scope, table) for scope, table in factors if present[row, scope].all()]
        weights = joint(counts, own + [([v], torch.eye(counts[v])[s].double().log()) for v, s in fixed.items()])
        total = total + weights.flatten().logsumexp(0)
        assert best.log_score[row].item() == pytest.approx(weights.max().item())
        for v in np.flatnonzero(present[row]).tolist():
            assert torch.allclose(beliefs.marginal(v)[row].cpu(), marginal(weights, v))
            assert torch.allclose(beliefs.log_marginals[row, v, : counts[v]].cpu(), marginal(weights, v).log())
    tables = [table for _, table in factors]
    expected = torch.autograd.grad(total, tables, materialize_grads=True)
    torch.testing.assert_close(torch.autograd.grad(beliefs.log_z.sum(), tables), expected)


def test_two_factors_on_one_link():
    first, second = torch.tensor(np.random.default_rng(0).normal(size=(2, STATES, STATES)))
    factors = [([0, 1], first), ([1, 2], first), ([2, 1], second)]
    weights = joint([STATES] * 3, factors)
    assert torch.allclose(exact_inference(build([STATES] * 3, factors)).marginal(2), marginal(weights, 2))


def test_draws_follow_the_joint_distribution(monkeypatch):
    monkeypatch.setattr(run, "TreeSolver", tree.TreeSolver)  # It draws from chains that are too small for a kernel.
    counts, factors, leaves = scrambled_model(1, True)
    draws = sample(build(counts, factors).observe(leaves[:2], [0, 1]), 100_000)
    observations = [([v], torch.eye(SYMBOLS)[state].double().log()) for state, v in enumerate(leaves[:2])]
    chances = joint(counts, factors + observations).flatten().softmax(0).numpy()
    found = np.bincount(np.ravel_multi_index(draws.T.numpy(), counts), minlength=len(chances))
    assert not found[chances == 0].any()
    assert (abs(found - 100_000 * chances) <= 5 * np.sqrt(100_000 * chances) + 2).all()


def tagger(scores, moves):
    length = scores.shape[-2]
    return FactorGraph([STATES] * length).add_pairwise(torch.arange(length).unfold(0, 2, 1), moves).add_evidence(scores)


def test_padding_may_hold_nan_and_the_label_minus_100():
    torch.manual_seed(0)
    moves, scores, tags = torch.randn(STATES, STATES), torch.randn(1, 5, STATES), torch.tensor([[2, 0, 1, -100, -100]])
    padded = scores.masked_fill(tags[..., None] < 0, nan).requires_grad_()
    graph = tagger(padded, moves).mask(tags >= 0)
    short = tagger(scores[:, :3], moves)
    loss = exact_inference(graph).log_z - graph.log_score(tags)
    assert torch.allclose(loss, exact_inference(short).log_z - short.log_score(tags[:, :3]))
    assert torch.allclose(exact_inference(graph.copy().observe(tags)).log_z, graph.log_score(tags))
    assert (torch.autograd.grad(loss, padded)[0][0, 3:] == 0).all()
    with pytest.raises(InputError, match="finite or minus infinity"):
        exact_inference(tagger(padded, moves))
    with pytest.raises(InputError, match="-100 is only for"):
        exact_inference(tagger(scores, moves).observe(tags))


def test_answers_that_are_read_later_are_those_of_the_run():
    torch.manual_seed(0)
    moves, scores = torch.randn(STATES, STATES), torch.randn(5, STATES)
    early, late = (exact_inference(tagger(scores, moves), "max-product") for _ in range(2))
    early = pickle.loads(pickle.dumps(early))
    moves.zero_(), scores.zero_(), late.assignment.zero_()
    assert late.marginals.equal(early.marginals) and late.log_score.equal(early.log_score)


def hmm(start, moves, emissions):
    steps = torch.arange(LENGTH)
    graph = FactorGraph([STATES] * LENGTH + [SYMBOLS] * LENGTH).add_tables([0], start)
    return graph.add_tables(steps.unfold(0, 2, 1), moves).add_tables(torch.stack([steps, steps + LENGTH], 1), emissions)


@pytest.mark.filterwarnings("ignore:no row observes")
def test_a_tied_fit_is_baum_welch_and_an_untied_one_says_so():
    torch.manual_seed(0)
    start, moves, emissions = (torch.randn(*shape).double().log_softmax(-1) for shape in ([3], [3, 3], [3, 2]))
    symbols = torch.randint(SYMBOLS, (5, LENGTH))
    move_counts, emission_counts = torch.zeros_like(moves), torch.zeros_like(emissions)
    for row in symbols:
        factors = [([0], start), *(([v, v + 1], moves) for v in range(LENGTH - 1))]
        weights = joint([STATES] * LENGTH, factors + [([v], emissions[:, row[v]]) for v in range(LENGTH)])
        chances = weights.flatten().softmax(0).view_as(weights)
        move_counts += chances.sum((2, 3)) + chances.sum((0, 3)) + chances.sum((0, 1))
        for v in range(LENGTH):
            emission_counts[:, row[v]] += marginal(weights, v)
    rows = torch.cat([torch.full_like(symbols, -1), symbols], 1)
    fitted = fit(hmm(start, moves, emissions), rows, tied=True, max_rounds=1)
    for variable, counts in ((1, move_counts), (3, move_counts), (LENGTH, emission_counts)):
        assert torch.allclose(fitted.log_table(variable).exp(), counts / counts.sum(1, keepdim=True))
    with pytest.warns(UserWarning, match="give tied=True"):
        apart = fit(hmm(start, moves, emissions), rows, max_rounds=1)
    assert not torch.allclose(apart.log_table(1), apart.log_table(3))
