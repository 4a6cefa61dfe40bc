import math

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, exact_inference, fit, query, read_bif, read_uai, sample, write_bif
from pgm_torch.benchmarks.networks import load_in_pyagrum
from pgm_torch.inference.exact.plan import planner


def random_tables(seed, count=8, most_parents=3, most_states=3, zeros=0.0):
    """The numbers of states, and each variable's scope with its probabilities."""
    random = np.random.default_rng(seed)
    counts = random.integers(2, most_states + 1, count).tolist()
    families = []
    for child in range(count):
        scope = [*random.permutation(child)[:most_parents].tolist(), child]
        table = random.random([counts[variable] for variable in scope])
        table[..., 1:] *= random.random(table[..., 1:].shape) >= zeros
        families.append((scope, torch.from_numpy(table / table.sum(-1, keepdims=True))))
    return counts, families


def network(counts, families):
    graph = FactorGraph(counts)
    for scope, table in families:
        graph.add_tables(scope, table.log())
    return graph


def enumerated(counts, families, asked, seen):
    """The weights of the joint states, which sum to Z."""
    indicators = [([variable], torch.eye(counts[variable]).double()[state]) for variable, state in seen.items()]
    return torch.einsum(*(part for scope, table in families + indicators for part in (table, scope)), list(asked))


@pytest.mark.parametrize("kind", ["network", "zeros", "markov", "pruned", "sliced"])
@pytest.mark.parametrize("seed", range(6))
def test_a_query_is_enumeration(seed, kind, device, monkeypatch):
    counts, families = random_tables(seed, 11, zeros=0.4 * (kind in ("zeros", "pruned")))
    if kind in ("markov", "sliced"):
        families = [(scope, table**2 if scope[-1] % 2 else table) for scope, table in families]
    if kind == "pruned":
        monkeypatch.setattr(planner, "_LEAST_WORTH_A_SEARCH", 0)
        monkeypatch.setattr(planner, "_SHARE_FOR_SEARCH", 1e4)
    random = np.random.default_rng(seed)
    asked, observed = random.permutation(11)[: 1 + seed % 4].tolist(), random.permutation(11)[:3].tolist()
    rows = random.integers(-1 if seed % 2 else 0, 2, (6, 3))
    limits = {"max_memory": 30_000, "max_work": 1e12} if kind == "sliced" else {}
    answer = query(network(counts, families).observe(observed, rows), asked, device=device, **limits)
    for number, row in enumerate(rows):
        weights = enumerated(counts, families, asked, {v: state for v, state in zip(observed, row) if state >= 0})
        torch.testing.assert_close(answer.probabilities[number].cpu(), (weights / weights.sum()).nan_to_num())
        torch.testing.assert_close(answer.log_z[number].cpu(), weights.sum().log())
        assert weights[tuple(answer.assignment[number])] == weights.max()
        assert answer.contradiction[number] == (weights.sum() == 0)


def test_gradients_reach_tables_and_evidence_of_zero():
    counts, families = random_tables(0, 5, 2)

    def answer(evidence, *logits):
        graph = network(counts, [(scope, each.softmax(-1)) for (scope, _), each in zip(families, logits)])
        joint = query(graph.add_evidence(evidence, [3]).observe(0, [0, 1]), [2, 1])
        return joint.probabilities, joint.log_z

    inputs = [torch.zeros(1, counts[3]).double(), *(table.log() for _, table in families)]
    assert torch.autograd.gradcheck(answer, [each.requires_grad_() for each in inputs], fast_mode=True)


def test_an_easy_question_of_a_wide_network_is_easy():
    counts, families = random_tables(0, 200, most_states=2)
    graph = network(counts, families)
    limits = {"max_work": 3e6}
    expected = enumerated(counts, families[:9], [8, 3], {7: 1})
    torch.testing.assert_close(query(graph.copy().observe(7, 1), [8, 3]).probabilities, expected / expected.sum())
    # Each row observes another variable, and all of those together would need the whole network.
    rows = 2 * np.eye(200, dtype=int)[40:100] - 1
    together = query(graph.copy().observe(rows), [0, 1], **limits).probabilities
    torch.testing.assert_close(together[17], query(graph.copy().observe(57, 1), [0, 1]).probabilities)
    with pytest.raises(InputError, match="needs"):
        query(graph.add_evidence(np.ones((200, 2))), [0, 1], **limits)


def test_masks_and_other_factors():
    graph = FactorGraph([2, 2, 2]).add_parity([0, 1, 2], odd=True).add_evidence(torch.tensor([0.0, math.log(3)]), [2])
    joint = query(graph.mask([[True, True, True], [True, True, False], [False, True, True]]), [0, 1])
    expected = torch.tensor([[3.0, 1, 1, 3], [2, 2, 2, 2], [0, 0, 0, 0]]) / 8
    torch.testing.assert_close(joint.probabilities.flatten(1), expected)
    assert joint.assignment[2, 0] == -1


@pytest.mark.parametrize(
    ("variables", "cause"), [([], "1 to 26"), ([0, 0], "twice"), ([[0, 1]], "list"), ("x", "named")]
)
def test_a_bad_question_is_refused(variables, cause):
    with pytest.raises(InputError, match=cause):
        query(FactorGraph([2, 2]), variables)


@pytest.mark.parametrize("name", ["alarm", "hepar2", "insurance", "pigs"])
def test_published_networks_agree_with_pyagrum(name, data):
    pyagrum = pytest.importorskip("pyagrum")
    path = data.path(f"bif/{name}.bif.gz")
    graph = read_bif(path)
    names = np.random.default_rng(0).permutation(list(graph.states)).tolist()
    row = dict(zip(graph.states, sample(graph, 1, 0)[0].tolist()))
    asked, seen = names[:3], {each: row[each] for each in names[3:10]}
    engine = pyagrum.LazyPropagation(load_in_pyagrum(path))
    engine.setEvidence(seen)
    engine.addJointTarget(set(asked))
    theirs = engine.jointPosterior(set(asked)).reorganize(asked[::-1]).toarray()
    assert abs(query(graph.observe(seen), asked).probabilities.numpy() - theirs).max() < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_an_intervention_replaces_a_table(seed):
    counts, families = random_tables(seed, 7, 2, 2)
    tables = torch.stack([table.log() for _, table in families[2:]])
    graph = network(counts, families[:2]).add_tables([scope for scope, _ in families[2:]], tables)
    untouched = graph.observe(6, 0).copy()
    graph.intervene({seed + 1: [0, 1]}).intervene({0: 1})
    tables[-1] = tables[-1].flip(-1)  # The graph still follows its tensor.
    families[6] = families[6][0], families[6][1].flip(-1)
    kept = [family for family in families if family[0][-1] not in (0, seed + 1)]
    for state in (0, 1):
        weights = enumerated(counts, kept, [5, 2], {0: 1, seed + 1: state, 6: 0})
        torch.testing.assert_close(query(graph, [5, 2]).probabilities[state], weights / weights.sum())
        torch.testing.assert_close(exact_inference(graph).log_z[state], weights.sum().log())
    torch.testing.assert_close(exact_inference(untouched).log_z, enumerated(counts, families, [], {6: 0}).log())


def test_an_intervened_network_is_still_one(tmp_path):
    (tmp_path / "net.uai").write_text("BAYES 3 2 2 2 3 1 0 1 1 3 0 1 2 2 1 0 2 .5 .5 8 .9 .1 .8 .2 .7 .3 .6 .4")
    graph = read_uai(tmp_path / "net.uai").intervene({0: 1})
    assert (sample(graph, 20, 0)[:, 0] == 1).all()
    write_bif(tmp_path / "net.bif", graph)
    beliefs = exact_inference(read_bif(tmp_path / "net.bif"))
    assert beliefs.marginal(2).tolist() == pytest.approx([0.65, 0.35]) and abs(beliefs.log_z) < 1e-12


def test_only_a_bayesian_network_takes_an_intervention():
    with pytest.raises(InputError, match=r"not a Bayesian network: .*sum to 1"):
        FactorGraph([2, 2]).add_tables([0], np.log([0.5, 0.5])).add_pairwise([0, 1], np.eye(2)).intervene({1: 0})
    with pytest.raises(InputError, match="some example"):
        FactorGraph([2]).add_tables([0], np.log([[[0.5, 0.5]], [[1, 1]]])).intervene({0: 0})
    with pytest.raises(InputError, match="every example"):
        network(*random_tables(0)).intervene({1: [0, None]})


@pytest.mark.parametrize("name_of", [lambda t: ("x", t), lambda t: (2 - t, 0), float, lambda t: frozenset([t])])
def test_any_hashable_value_is_a_name(name_of, tmp_path):
    a, b, c = map(name_of, range(3))
    graph = FactorGraph({name: ["no", "yes"] for name in (a, b, c)}).add_tables([a], np.log([0.5, 0.5]))
    graph.add_pairwise([(a, b), (b, c)], np.log([[0.9, 0.1], [0.2, 0.8]]))
    assert fit(graph, {a: [0, 1, 1], b: [0, 1, 1], c: [1, 1, 0]}, tied=True).log_table(a).exp()[0] == pytest.approx(
        1 / 3
    )
    with pytest.warns(UserWarning, match="replaced"):
        write_bif(tmp_path / "net.bif", graph)
    assert query(graph.copy().intervene({b: "yes"}), (c, a)).probabilities[1, 0] == pytest.approx(0.4)
    assert query(graph.observe(a, "yes"), b).probabilities[1] == pytest.approx(0.8)
    assert exact_inference(graph.add_parity([b, c]).add_evidence({c: {"no": -math.inf}})).marginal(b)[1] == 1
    with pytest.raises(InputError, match="no variable is named"):
        graph.observe({name_of(-1): "yes"})
    with pytest.raises(InputError, match="no integer"):
        FactorGraph({3: 2})
