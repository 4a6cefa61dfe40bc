import itertools
from math import inf, log

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation
from pgm_torch.inference import propagation
from pgm_torch.inference.logspace import SUM_PRODUCT, leave_one_out
from pgm_torch.inference.model.graph import compile_graph
from tests.oracles import joint, marginal


def random_tree(seed):
    """Mixed cardinalities and arities, unsorted scopes, and some forbidden entries."""
    rng = np.random.default_rng(seed)
    counts, scopes = [int(rng.integers(2, 4))], []
    while len(counts) < 7:
        new = rng.integers(1, 4, size=rng.integers(1, 4)).tolist()
        scopes.append(
            rng.permutation([rng.integers(len(counts)), *range(len(counts), len(counts) + len(new))]).tolist()
        )
        counts += new
    factors = []
    for scope in scopes + [[v] for v in range(len(counts))]:
        table = torch.tensor(2 * rng.normal(size=[counts[v] for v in scope]))
        table.view(-1)[1:][torch.tensor(rng.random(table.numel() - 1) < 0.15)] = -inf
        factors.append((scope, table))
    return counts, factors


def graph_of(counts, factors):
    graph = FactorGraph(counts)
    for scope, table in factors:
        graph.add_tables(scope, table)
    return graph


@pytest.fixture(params=["two passes", "rounds"])
def on_trees(request, monkeypatch):
    """Rounds must reach the same answers, though trees do not need them."""
    if request.param == "rounds":
        monkeypatch.setattr(propagation, "is_forest", lambda _: False)


@pytest.mark.parametrize("seed", range(12))
def test_trees_are_exact(seed, device, on_trees):
    counts, factors = random_tree(seed)
    weights, graph = joint(counts, factors), graph_of(counts, factors)
    options = {
        "schedule": ["flooding", "sequential", "random"][seed % 3],
        "damping": seed % 2 / 2,
        "device": device,
    }
    beliefs = belief_propagation(graph, **options)
    assert beliefs.converged and not beliefs.contradiction
    assert beliefs.log_z.item() == pytest.approx(weights.flatten().logsumexp(0).item(), abs=1e-5)
    for variable in range(len(counts)):
        ours, exact = beliefs.marginal(variable).cpu(), marginal(weights, variable)
        assert torch.allclose(ours, exact, atol=1e-5) and torch.equal(ours == 0, exact == 0)
    best = belief_propagation(graph, "max-product", **options)
    assert weights[tuple(best.assignment.cpu())] == weights.max()
    assert best.log_score.item() == pytest.approx(weights.max().item()) == pytest.approx(best.log_z.item(), abs=1e-5)


def test_temperature_is_a_power_and_may_be_tiny(on_trees):
    counts, factors = random_tree(0)
    weights, graph = joint(counts, factors), graph_of(counts, factors)
    warm = belief_propagation(graph, temperature=2.5, damping=0)
    assert torch.allclose(warm.marginal(0), marginal(weights / 2.5, 0))
    assert warm.log_z.item() == pytest.approx((weights / 2.5).flatten().logsumexp(0).item())
    cold = belief_propagation(graph_of(counts, [(s, t.float()) for s, t in factors]), temperature=1e-30)
    assert weights[tuple(cold.assignment)] == weights.max() and not cold.marginals.isnan().any()


def test_tied_optima_give_one_of_them(on_trees):
    differ = torch.tensor([[-inf, 0.0], [0.0, -inf]])
    best = belief_propagation(FactorGraph([2] * 4).add_pairwise([[0, 1], [1, 2], [2, 3]], differ), "max-product")
    assert best.assignment.tolist() in ([0, 1, 0, 1], [1, 0, 1, 0])


@pytest.mark.parametrize("mode", ["sum-product", "max-product"])
@pytest.mark.parametrize("scale", [1, 30, 1000, inf])
def test_a_shared_matrix_equals_its_tables(scale, mode):
    rng = torch.Generator().manual_seed(0)
    matrix = torch.randn(3, 4, generator=rng) * (1 if scale == inf else scale)
    matrix[0, 1] = -scale
    pairs, evidence = [[0, 2], [1, 2], [0, 3], [1, 3]], torch.randn(5, 4, 4, generator=rng)
    shared, tabled = (
        belief_propagation(add(FactorGraph([3, 3, 4, 4]), pairs, matrix).add_evidence(evidence), mode, max_rounds=6)
        for add in (FactorGraph.add_pairwise, FactorGraph.add_tables)
    )
    assert torch.allclose(shared.marginals, tabled.marginals, atol=1e-3)
    assert torch.allclose(shared.log_z, tabled.log_z, rtol=1e-4, atol=1e-3)


def all_different_table(arity, states):
    distinct = [len(set(each)) == arity for each in itertools.product(range(states), repeat=arity)]
    return torch.tensor(distinct).double().log().view([states] * arity)


def all_different(evidence, messages, mode="sum-product"):
    arity, states = evidence.shape[-2:]
    graph = FactorGraph([states] * arity).add_all_different(range(arity), messages).add_evidence(evidence)
    return belief_propagation(graph, mode, damping=0)


@pytest.mark.parametrize("mode", ["sum-product", "max-product"])
@pytest.mark.parametrize(("arity", "states"), [(1, 3), (2, 2), (3, 5), (5, 5)])
def test_exact_all_different_equals_its_table(arity, states, mode, on_trees):
    evidence = torch.randn(3, arity, states, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    evidence[1, 0, 1:] = -inf
    graph = FactorGraph([states] * arity).add_tables(range(arity), all_different_table(arity, states))
    tabled, special = (
        belief_propagation(graph.add_evidence(evidence), mode, damping=0),
        all_different(evidence, "exact", mode),
    )
    assert torch.allclose(special.marginals, tabled.marginals) and torch.allclose(special.log_z, tabled.log_z)


@pytest.mark.parametrize("arity", [3, 4])
def test_bethe_equals_propagation_on_the_matching(arity):
    """The same model with one factor for each state, which says how many variables may take it."""
    evidence = torch.randn(arity, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(2))
    graph, states = (
        FactorGraph([4] * arity).add_evidence(evidence),
        torch.meshgrid([torch.arange(4)] * arity, indexing="ij"),
    )
    for state in range(4):
        takers = sum(each == state for each in states)
        graph.add_tables(range(arity), (takers == 1 if arity == 4 else takers <= 1).double().log())
    plain, bethe = belief_propagation(graph, max_rounds=1000), all_different(evidence, "bethe")
    assert torch.allclose(bethe.marginals, plain.marginals, atol=1e-4)
    assert bethe.log_z.item() == pytest.approx(plain.log_z.item(), abs=1e-4)


def test_bethe_finds_singles_exactly():
    allowed = torch.tensor([[1, 0, 0, 0], [1, 1, 1, 0], [0, 1, 1, 0], [1, 1, 1, 1.0]])
    assert all_different(allowed.log(), "bethe").marginals.tolist() == [
        [1, 0, 0, 0],
        [0, 0.5, 0.5, 0],
        [0, 0.5, 0.5, 0],
        [0, 0, 0, 1],
    ]


def test_product_rule_is_equation_5_1():
    q = torch.tensor([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8], [0.25, 0.5, 0.25]])
    expected = q[0] * (1 - q[1]) * (1 - q[2])
    assert torch.allclose(all_different(q.log(), "product").marginal(0), expected / expected.sum())


@pytest.mark.parametrize("messages", ["exact", "bethe", "product"])
def test_an_infeasible_element_leaves_the_rest_alone(messages, on_trees):
    def run(states):
        return belief_propagation(FactorGraph([3] * 3).add_all_different([0, 1, 2], messages).observe([0, 1], states))

    batch, alone = run([[0, -1], [1, 1], [2, 0]]), run([0, -1])
    assert batch.contradiction.tolist() == [False, True, False] and batch.converged.tolist() == [
        True,
        False,
        True,
    ]
    assert batch.log_z[1] == -inf and not batch.marginals[1].any()
    assert torch.equal(batch.marginals[0], alone.marginals) and batch.rounds[0] == alone.rounds


def test_more_variables_than_states_is_a_contradiction(on_trees):
    assert belief_propagation(FactorGraph([2] * 3).add_all_different([0, 1, 2])).contradiction


def test_oscillation_is_not_convergence():
    graph = FactorGraph([2] * 4).add_pairwise(list(itertools.combinations(range(4), 2)), [[-3.0, 3], [3, -3]])
    beliefs = belief_propagation(graph.add_evidence([[0, 0.5]] * 4), damping=0, max_rounds=40)
    assert not beliefs.converged and beliefs.rounds == 40


def test_a_hub_among_leaves(on_trees):
    graph = FactorGraph([2] * 301).add_pairwise(
        [[0, leaf] for leaf in range(1, 301)], torch.tensor([[2.0, 1], [1, 2]]).double().log()
    )
    assert belief_propagation(graph).log_z.item() == pytest.approx(log(2) + 300 * log(3))


@pytest.mark.parametrize("messages", ["exact", "bethe", "product", "sinkhorn"])
@pytest.mark.parametrize("schedule", ["flooding", "sequential"])
def test_gradients_survive_forbidden_states(messages, schedule):
    rng = torch.Generator().manual_seed(3)
    inputs = [
        torch.randn(shape, dtype=torch.float64, generator=rng).requires_grad_() for shape in ((2, 4, 3), (3, 3), (3, 3))
    ]
    forbidden = torch.zeros(2, 4, 3, dtype=torch.float64)
    forbidden[0, 0, 1:], forbidden[1, 3, 0] = -inf, -inf

    def infer(evidence, matrix, table):
        graph = (
            FactorGraph([3] * 4).add_evidence(evidence + forbidden.to(evidence)).add_all_different([0, 1, 2], messages)
        )
        beliefs = belief_propagation(
            graph.add_pairwise([2, 3], matrix).add_tables([3, 0], table), schedule=schedule, max_rounds=3
        )
        return beliefs.marginals, beliefs.log_z

    assert torch.autograd.gradcheck(infer, inputs, fast_mode=True)
    single = [each.detach().float().requires_grad_() for each in inputs]
    for ours, exact in zip(*(torch.autograd.grad(infer(*each)[1].sum(), each) for each in (single, inputs))):
        assert torch.allclose(ours.double(), exact, atol=1e-3)


def test_an_infeasible_element_has_no_nan_in_its_gradient(on_trees):
    evidence = torch.tensor([[[0, -inf], [0, -inf]], [[0.3, 0], [0, 0.1]]], requires_grad=True)
    beliefs = belief_propagation(FactorGraph([2, 2]).add_all_different([0, 1]).add_evidence(evidence))
    (gradient,) = torch.autograd.grad(beliefs.log_z[1] + beliefs.marginals.sum(), evidence)
    assert not gradient[0].any() and torch.allclose(gradient[1], beliefs.marginals[1], atol=1e-3)


@pytest.mark.parametrize("count", range(1, 10))
def test_leaving_one_out_loses_nothing_to_a_huge_term(count):
    values = torch.tensor([1e30, -inf, *range(7)])[:count]
    expected = [torch.cat([values[:i], values[i + 1 :]]).logsumexp(0) for i in range(count)]
    assert torch.allclose(leave_one_out(values, 0, SUM_PRODUCT.add, -inf), torch.stack(expected))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda g: g.add_tables([0, 1], torch.zeros(3, 2)), r"\[2, 3\]; got \[3, 2\]"),
        (lambda g: g.add_tables([0, 0], torch.zeros(2, 2)), "twice"),
        (lambda g: g.add_pairwise([0, 5], torch.zeros(2, 2)), "0 to 1; got 5"),
        (lambda g: g.add_tables([0], [0, torch.nan]), "got nan"),
        (lambda g: g.observe(0, 2), "states 0 to 1; got 2"),
        (lambda g: g.observe(0, [0, 1]).observe(1, [0, 1, 2]), "batch shape"),
        (lambda g: belief_propagation(g, damping=1), "no message"),
        (lambda g: FactorGraph([20] * 20).add_all_different(range(20), "exact"), "bethe"),
        (lambda g: FactorGraph([10**9]), "limit"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(InputError, match=message):
        build(FactorGraph([2, 3]))


@pytest.mark.parametrize(("length", "states"), [(300, 2), (5000, 3), (60, 40)])
def test_a_long_chain_is_exact_at_the_defaults(length, states):
    coupling = 6 * (2 * torch.eye(states, dtype=torch.float64) - 1)
    field = torch.randn(length, states, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    graph = (
        FactorGraph([states] * length)
        .add_pairwise([[v, v + 1] for v in range(length - 1)], coupling)
        .add_evidence(field)
    )
    total = best = field[0]
    for weights in field[1:]:
        total, best = (total[:, None] + coupling).logsumexp(0) + weights, (best[:, None] + coupling).amax(0) + weights
    beliefs = belief_propagation(graph)
    assert beliefs.exact and beliefs.converged and torch.allclose(beliefs.marginal(length - 1), total.softmax(0))
    assert beliefs.log_z.item() == pytest.approx(total.logsumexp(0).item())
    assert belief_propagation(graph, "max-product").log_score.item() == pytest.approx(best.max().item())


@pytest.mark.parametrize("width", [2, 3])
def test_a_long_chain_of_ties_gets_an_optimum(width):
    scopes = torch.arange(301).unfold(0, width, width - 1)
    best = belief_propagation(FactorGraph([width] * 301).add_all_different(scopes), "max-product")
    assert best.log_score == 0 and (best.assignment[scopes].sort().values == torch.arange(width)).all()


def test_on_loops_more_rounds_never_give_a_worse_assignment():
    rng = torch.Generator().manual_seed(3)
    pairs = list(itertools.combinations(range(8), 2))
    graph = FactorGraph([3] * 8).add_tables(pairs, 3 * torch.randn(28, 3, 3, generator=rng))
    graph.add_evidence(torch.randn(9, 8, 3, generator=rng))
    runs = [belief_propagation(graph, "max-product", max_rounds=rounds) for rounds in range(1, 25)]
    assert (torch.stack([each.log_score for each in runs]).diff(dim=0) >= 0).all()
    assert not torch.equal(runs[-1].assignment, runs[-1].marginals.argmax(2))


def test_single_calls_are_merged_by_shape():
    tables = torch.randn(50, 2, 2, generator=torch.Generator().manual_seed(0))
    pairs, states = [[v, (v + 1) % 50] for v in range(50)], [[1, -1], [-1, 0]]
    whole = FactorGraph([2] * 50).add_tables(pairs, tables).add_all_different([[0, 9], [1, 8]]).observe([3, 4], states)
    for add in (FactorGraph.add_tables, FactorGraph.add_pairwise):
        single = FactorGraph([2] * 50).add_all_different([0, 9]).observe(3, [1, -1])
        for pair, table in zip(pairs, tables):
            add(single, pair, table)
        single.add_all_different([1, 8]).observe(4, [-1, 0])
        assert len(compile_graph(single).groups) == 2
        assert torch.allclose(belief_propagation(single).marginals, belief_propagation(whole).marginals, atol=1e-5)
