"""Tables that differ by example, and masks. Each example must get what it would get alone."""

from functools import partial
from itertools import combinations, product
from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation, exact_inference
from pgm_torch.inference.exact import tree
from tests.oracles import joint, marginal

COUNTS = [3, 3, 3, 2, 3]
BATCH = (2, 3)


def random_weights(rng, *shape):
    values = torch.tensor(rng.normal(size=shape))
    return values.masked_fill(torch.tensor(rng.random(shape) < 0.05), -inf)


class Case:
    """A loopy graph with every kind of factor and every way to broadcast, and each example's own factors."""

    def __init__(self, seed, messages="auto"):
        rng = np.random.default_rng(seed)
        weights = partial(random_weights, rng)
        self.messages, self.evidence = messages, torch.tensor(rng.normal(size=(3, 5, 3)))
        self.present = torch.tensor(rng.random((*BATCH, 5)) < (0.75 if seed % 2 else 1))
        self.graph = FactorGraph(COUNTS).add_evidence(self.evidence).add_all_different([0, 2, 4], messages)
        self._tables = []
        self._add_tables([[0, 1], [1, 2]], weights(2, 1, 2, 3, 3))
        self._add_tables([[4, 0], [4, 1]], weights(3, 1, 3, 3))
        self._add_tables([[1, 3, 4]], weights(*BATCH, 1, 3, 2, 3))
        self._add_tables([[2], [4]], weights(3, 2, 3))
        self._add_tables([[2, 3]], weights(1, 3, 2))
        for pairs, matrix in (([[0, 3], [2, 3]], weights(2, 1, 3, 2)), ([[0, 2], [1, 4]], weights(3, 3))):
            self.graph.add_pairwise(pairs, matrix)
            self._tables.append((pairs, matrix.unsqueeze(-3)))
        if seed % 2:
            self.graph.mask(self.present)

    def _add_tables(self, scopes, tables):
        self.graph.add_tables(scopes, tables)
        self._tables.append((scopes, tables))

    def factors(self, example):
        """(scope, table) of the example's factors that are not dropped, without all-different."""
        found = [([v], self.evidence[example[1], v, :count]) for v, count in enumerate(COUNTS)]
        for scopes, tables in self._tables:
            own = tables.expand(*BATCH, len(scopes), *tables.shape[-len(scopes[0]) :])[example]
            found += zip(scopes, own)
        return [(scope, table) for scope, table in found if self.present[example][scope].all()]

    def has_all_different(self, example):
        return self.present[example][[0, 2, 4]].all()

    def joint(self, example):
        """Absent variables keep to their first state."""
        factors = self.factors(example)
        if self.has_all_different(example):
            factors += [(pair, (1 - torch.eye(3)).log()) for pair in combinations([0, 2, 4], 2)]
        pinned = [([v], torch.eye(COUNTS[v])[0].double().log()) for v in range(5) if not self.present[example][v]]
        return joint(COUNTS, factors + pinned)

    def alone(self, example):
        graph = FactorGraph(COUNTS).observe({v: 0 for v in range(5) if not self.present[example][v]})
        if self.has_all_different(example):
            graph.add_all_different([0, 2, 4], self.messages)
        factors, evidence_count = self.factors(example), int(self.present[example].sum())
        graph.add_evidence({variable: table for (variable,), table in factors[:evidence_count]})
        for scope, table in factors[evidence_count:]:
            graph.add_tables(scope, table)
        return graph


EXAMPLES = list(product(*map(range, BATCH)))


@pytest.mark.parametrize("seed", range(12))
def test_exact_inference_equals_enumeration(seed, device, monkeypatch):
    monkeypatch.setattr(tree, "_TERMS_FOR_KERNEL", 0 if seed % 4 < 2 else inf)
    monkeypatch.setattr(tree, "FEWEST_ROWS_FOR_VECTORS", 1)
    case, options = Case(seed), {"device": device, "max_memory": 40_000 if seed % 3 else 1 << 30}
    beliefs, best = exact_inference(case.graph, **options), exact_inference(case.graph, "max-product", **options)
    for example in EXAMPLES:
        weights, present = case.joint(example), case.present[example]
        assert beliefs.log_z[example].item() == pytest.approx(weights.flatten().logsumexp(0).item())
        assert best.log_score[example].item() == pytest.approx(weights.max().item())
        assert weights[tuple(best.assignment[example].cpu().clamp(min=0))] == weights.max()
        assert torch.equal(best.assignment[example].cpu() == -1, ~present)
        for variable, count in enumerate(COUNTS):
            expected = marginal(weights, variable).nan_to_num() * present[variable]
            assert torch.allclose(beliefs.marginal(variable)[example].cpu(), expected)
            assert torch.allclose(beliefs.log_marginals[example][variable, :count].cpu(), expected.log())


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize(
    ("messages", "mode"), [("exact", "sum-product"), ("exact", "max-product"), ("bethe", "sum-product")]
)
def test_propagation_equals_that_of_each_example_alone(seed, messages, mode):
    case, options = Case(seed, messages), {"tolerance": 0, "max_rounds": 12}
    together = belief_propagation(case.graph, mode, **options)
    for example in EXAMPLES:
        alone, present = belief_propagation(case.alone(example), mode, **options), case.present[example]
        assert torch.allclose(together.marginals[example], alone.marginals * present[:, None], atol=1e-6)
        assert together.log_z[example].item() == pytest.approx(alone.log_z.item(), abs=1e-6)
        assert together.log_score[example].item() == pytest.approx(alone.log_score.item())


@pytest.mark.parametrize("schedule", ["flooding", "sequential"])
@pytest.mark.parametrize("mode", ["sum-product", "max-product"])
def test_examples_keep_their_own_tables_when_others_have_finished(schedule, mode):
    case = Case(1)
    together = belief_propagation(case.graph, mode, schedule=schedule)
    assert len(together.rounds.unique()) > 1
    for example in filter(together.converged.__getitem__, EXAMPLES):
        alone, present = belief_propagation(case.alone(example), mode, schedule=schedule), case.present[example]
        assert torch.allclose(together.marginals[example], alone.marginals * present[:, None], atol=1e-4)


def test_an_all_different_factor_in_a_tree_drops_out_whole():
    graph = FactorGraph([5] * 5).add_all_different(range(4)).add_pairwise([3, 4], torch.zeros(5, 5))
    beliefs = exact_inference(graph.mask([[1, 1, 1, 1, 1], [1, 1, 1, 1, 0], [0, 1, 1, 1, 1], [0, 0, 0, 0, 0]]))
    assert beliefs.log_z.exp().tolist() == pytest.approx([120 * 5, 120, 5**4, 1])


@pytest.mark.parametrize("infer", [exact_inference, partial(belief_propagation, tolerance=0, max_rounds=8)])
def test_gradients_by_each_examples_tables_under_a_mask(infer):
    rng = np.random.default_rng(0)
    inputs = [
        torch.tensor(rng.normal(size=shape), requires_grad=True) for shape in ((2, 3, 2, 2), (2, 2, 2), (2, 4, 2))
    ]

    def run(tables, matrix, evidence):
        graph = FactorGraph([2] * 4).add_tables([[0, 1], [1, 2], [2, 0]], tables).add_pairwise([[2, 3], [3, 0]], matrix)
        beliefs = infer(graph.add_evidence(evidence).mask([[1, 1, 1, 0], [1, 1, 1, 1]]))
        return beliefs.marginals, beliefs.log_z, beliefs.log_marginals[:, :3]

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_masks_combine_and_a_tensor_is_read_when_inference_runs():
    present = torch.ones(3, dtype=torch.bool)
    graph = FactorGraph([2, 3, 5]).mask(present).mask([[True, True, True], [False, True, True]])
    present[2] = False
    assert exact_inference(graph).log_z.exp().tolist() == pytest.approx([6, 3])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda g: g.add_tables([[0, 1], [2, 1]], torch.zeros(5, 2, 3)),
            r"\[\.\.\., 2, 2, 3\].*\[\.\.\., 1, 2, 3\].*got \[5, 2, 3\]",
        ),
        (lambda g: g.add_tables([0, 1], torch.zeros(5, 2, 3)), r"\[\.\.\., 1, 2, 3\].*got \[5, 2, 3\]"),
        (lambda g: g.add_pairwise([0, 1], torch.zeros(5, 3, 2)), r"\[\.\.\., 2, 3\]; got \[5, 3, 2\]"),
        (lambda g: g.observe(0, [0, 1]).add_pairwise([0, 1], torch.zeros(5, 2, 3)), r"batch shape \[5\].*\[2\]"),
        (lambda g: g.mask([True, False]), r"\[\.\.\., 3\]; got \[2\]"),
        (lambda g: g.mask([3, 1, 0]), "booleans.*got 3"),
    ],
)
def test_a_wrong_shape_is_shown_beside_those_that_would_do(build, message):
    with pytest.raises(InputError, match=message):
        build(FactorGraph([2, 3, 2]))
