"""Parity checks and sums, held to their own tables and to enumeration."""

import math
from functools import partial
from math import comb, inf, log

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation, exact_inference, sample
from tests.inference.exact.test_sampling import check_frequencies
from tests.oracles import joint, marginal

COUNTS = [2, 2, 2, 2, 2, 2, 3, 4]
CHECKS = [[0, 1, 2, 3, 4], [5, 1], [2, 5, 0], [3, 4, 5]]
SUMS = [[6, 0, 7, 3, 1], [7], [2, 6], [4, 5, 6]]
ROUNDS = {"tolerance": 0, "max_rounds": 4}


def totals(scope):
    return torch.from_numpy(sum(np.ix_(*(range(COUNTS[variable]) for variable in scope))))


class Case:
    """A batch of three, with hard zeros, and a mask if the seed is odd."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.evidence = torch.tensor(rng.normal(size=(3, 8, 4)))
        self.evidence[0, 1, 0] = -inf
        self.odd = torch.tensor(rng.random((3, 4)) < 0.5)
        self.weights = torch.tensor(np.where(rng.random((3, 4, 9)) < 0.15, -inf, rng.normal(size=(3, 4, 9))))
        if seed % 3 == 0:
            self.weights[..., 3:] = self.weights[..., 3:4]
        self.present = torch.tensor(rng.random((3, 8)) < (0.85 if seed % 2 else 1))
        self.graph = self._start().add_parity(CHECKS, self.odd).add_sum(SUMS, self.weights)
        self.factors = [
            (scope, (totals(scope) % 2 == self.odd[:, f].view(3, *[1] * len(scope))).double().log())
            for f, scope in enumerate(CHECKS)
        ]
        self.factors += [(scope, self.weights[:, f][:, totals(scope)]) for f, scope in enumerate(SUMS)]

    def _start(self):
        graph = FactorGraph(COUNTS).add_evidence(self.evidence)
        return graph if self.present.all() else graph.mask(self.present)

    def in_tables(self):
        graph = self._start()
        for scope, tables in self.factors:
            graph.add_tables(scope, tables[:, None])
        return graph

    def joint(self, row):
        present = self.present[row]
        own = [
            self.evidence[row, v, :count] if present[v] else torch.eye(count)[0].log() for v, count in enumerate(COUNTS)
        ]
        factors = [(scope, tables[row]) for scope, tables in self.factors if present[scope].all()]
        return joint(COUNTS, factors + [([v], table) for v, table in enumerate(own)])


@pytest.mark.parametrize("seed", range(6))
def test_exact_inference_equals_enumeration(seed, device):
    case = Case(seed)
    beliefs, best = (exact_inference(case.graph, mode, device=device) for mode in ("sum-product", "max-product"))
    for row in range(3):
        weights = case.joint(row)
        assert beliefs.log_z[row].item() == pytest.approx(weights.flatten().logsumexp(0).item())
        assert best.log_score[row].item() == pytest.approx(weights.max().item())
        for variable in range(8):
            expected = marginal(weights, variable).nan_to_num() * case.present[row, variable]
            assert torch.allclose(beliefs.marginal(variable)[row].cpu(), expected)


@pytest.mark.parametrize("options", [{}, {"mode": "max-product"}, {"temperature": 0.6, "damping": 0}])
@pytest.mark.parametrize("seed", range(4))
def test_messages_equal_those_of_tables(seed, options, either_form, device):
    case = Case(seed)
    ours, tabled = (
        belief_propagation(each, **options, **ROUNDS, device=device) for each in (case.graph, case.in_tables())
    )
    assert torch.allclose(ours.marginals, tabled.marginals) and torch.equal(ours.marginals == 0, tabled.marginals == 0)
    assert torch.allclose(ours.log_z, tabled.log_z)


def test_draws_follow_the_distribution():
    graph = FactorGraph(COUNTS).add_parity(CHECKS[:2], [True, False]).add_sum(SUMS[0], torch.arange(9.0).sin())
    factors = [(scope, (totals(scope) % 2 == odd).double().log()) for scope, odd in zip(CHECKS, (1, 0))]
    check_frequencies(sample(graph, 20_000), joint(COUNTS, [*factors, (SUMS[0], totals(SUMS[0]).double().sin())]))


@pytest.mark.parametrize("infer", [exact_inference, partial(belief_propagation, schedule="sequential", **ROUNDS)])
def test_gradients_equal_finite_differences(infer, either_form):
    """Equal weights have gradients of their own, and a hard zero sends back no NaN."""
    case = Case(1)
    forbidden = torch.zeros(9, dtype=torch.float64).index_fill(0, torch.tensor([1, 8]), -inf)

    def run(evidence, weights):
        graph = FactorGraph(COUNTS).add_evidence(evidence).mask(case.present).observe(0, 1)
        beliefs = infer(graph.add_parity(CHECKS[:3], case.odd[:, :3]).add_sum(SUMS[::3], weights + forbidden))
        return beliefs.marginals, beliefs.log_z

    inputs = case.evidence.nan_to_num(neginf=0).requires_grad_(), torch.zeros(2, 9).double().requires_grad_()
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("infer", [exact_inference, partial(belief_propagation, tolerance=0, max_rounds=1, damping=0)])
def test_a_thousand_bits_need_no_table(infer):
    chances = torch.linspace(1e-4, 2e-3, 1000, dtype=torch.float64)
    bits = FactorGraph([2] * 1000).add_evidence(torch.stack([1 - chances, chances], 1).log())
    none = (1 - chances).prod()
    assert infer(bits.copy().add_parity(range(1000))).log_z.exp() == pytest.approx((1 + (1 - 2 * chances).prod()) / 2)
    either = infer(bits.copy().add_sum(range(1000), [-inf] + [0] * 1000))
    assert torch.allclose(either.marginals[:, 1], chances / (1 - none))
    at_most_three = FactorGraph([2] * 1000).add_sum(range(1000), np.where(np.arange(1001) <= 3, 0, -inf))
    assert infer(at_most_three).log_z.item() == pytest.approx(log(sum(comb(1000, k) for k in range(4))))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("arity", [1, 2, 5, 200])
def test_no_sureness_is_clipped(arity, dtype, either_form, device):
    """Bits from undecided to surer than any float could hold as a probability, and some that are certain."""
    rng = np.random.default_rng(arity)
    sureness = rng.exponential(size=(40, arity)) * np.logspace(-1, 5, 40)[:, None] + rng.choice(
        [0, 8, 30, 900], (40, 1)
    )
    sureness[rng.random(sureness.shape) < 0.2] = inf
    logs = torch.tensor(np.stack([np.zeros_like(sureness), -sureness], 2)).to(dtype)
    expected = []
    for bit in range(arity):
        total = torch.tensor([0, -inf], dtype=torch.float64).expand(40, 2)
        for other in logs.double().unbind(1)[:bit] + logs.double().unbind(1)[bit + 1 :] if bit < 5 else ():
            total = torch.logaddexp(total + other[:, :1], total.flip(1) + other[:, 1:])
        expected.append((total + logs[:, bit]).log_softmax(1))
    graph = FactorGraph([2] * arity).add_parity(range(arity)).add_evidence(logs)
    found = belief_propagation(graph, max_rounds=1, damping=0, device=device).log_marginals.cpu().double()
    tolerance = 2e-5 if dtype == torch.float32 else 1e-12
    torch.testing.assert_close(found[:, :5], torch.stack(expected[:5], 1), rtol=tolerance, atol=tolerance)


def test_an_impossible_word_leaves_the_rest_alone(either_form):
    graph = FactorGraph([2] * 4).add_parity([[0, 1, 2], [1, 2, 3], [0, 3]]).observe([0, 3], [[0, 1], [1, 1]])
    beliefs = belief_propagation(graph)
    assert beliefs.contradiction.tolist() == [True, False] and beliefs.marginals[1, 1].tolist() == [0.5, 0.5]


def test_a_killer_cage_and_a_minesweepers_counts():
    cage = FactorGraph([9] * 3).add_all_different([0, 1, 2]).add_sum([0, 1, 2], (torch.arange(25) == 7 - 3).log())
    assert exact_inference(cage).marginal(0).nonzero().flatten().tolist() == [0, 1, 3]  # 7 is only 1 + 2 + 4.
    counts = (torch.arange(4) == torch.tensor([[1], [2], [1]])).log()
    assert belief_propagation(
        FactorGraph([2] * 3).add_sum([[0, 1], [0, 1, 2], [1, 2]], counts)
    ).assignment.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda g: g.add_parity([0, 6]), "2 states; variable 6 has 3"),
        (lambda g: g.add_parity([[0, 1], []]), "scope 1 is empty"),
        (lambda g: g.add_parity([[0, 1], [2, 2, 3]]), "twice"),
        (lambda g: g.add_parity(CHECKS, [True, False]), r"\[\.\.\., 4\], one for each factor; got \[2\]"),
        (lambda g: g.add_parity(CHECKS, "no"), "odd"),
        (lambda g: g.add_sum([0, 6], torch.zeros(5)), r"0 to 3.*\[\.\.\., 4\]; got \[5\]"),
        (
            lambda g: g.add_sum([[0, 1], [1, 2]], torch.zeros(7, 3)),
            r"\[\.\.\., 2, 3\] or \[\.\.\., 1, 3\]; got \[7, 3\]",
        ),
        (lambda g: g.add_sum([0, 1], [0, torch.nan, 0]), "got nan"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(InputError, match=message):
        build(FactorGraph(COUNTS))


def test_a_long_sum_is_refused_by_exact_inference_and_iterated_by_propagation():
    half = (torch.arange(601) == 300).double().log()
    graph = FactorGraph([2] * 600).add_sum(range(600), half)
    with pytest.raises(InputError, match="tables of its sum"):
        exact_inference(graph, max_memory=1 << 27)
    beliefs = belief_propagation(graph)
    assert beliefs.converged and beliefs.log_z.item() == pytest.approx(math.log(math.comb(600, 300)))
