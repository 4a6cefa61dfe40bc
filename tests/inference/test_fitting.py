"""EM, held to plain counting and to a round of it done by enumeration."""

from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, exact_inference, fit, sample
from pgm_torch.inference import fitting
from pgm_torch.io.models.bif import parse_bif
from tests.oracles import CLINIC, CLINIC_JOINT


@pytest.fixture
def clinic():
    return parse_bif("clinic", CLINIC)


@pytest.fixture
def rows(clinic):
    states = sample(clinic, 300).numpy()
    return np.where(np.random.default_rng(0).random(states.shape) < 0.3, -1, states)


def joint_of(graph):
    assignments = torch.cartesian_prod(*map(torch.arange, graph.cardinalities))
    return exact_inference(graph.copy().observe(assignments)).log_z.exp().view(graph.cardinalities)


def from_counts(counts):
    """The clinic's joint whose tables are the frequencies in counts [age, ill, test], of each table."""
    age, ill, test = counts
    return torch.einsum("a,ai,ait->ait", *(table / table.sum(-1, keepdim=True) for table in (age, ill, test)))


def round_by_enumeration(joint, rows, pseudo_count=0):
    """The joint after one round, and the log-likelihood before it."""
    counts, log_likelihood = torch.zeros_like(joint), 0
    for row in rows:
        cells = tuple(slice(None) if state < 0 else state for state in row)
        counts[cells] += joint[cells] / joint[cells].sum()
        log_likelihood += joint[cells].sum().log().item()
    tables = counts.sum((1, 2)), counts.sum(2), counts
    return from_counts([table + pseudo_count for table in tables]), log_likelihood


@pytest.mark.parametrize("pseudo_count", [0, 2.5])
@pytest.mark.parametrize("chunk", [2048, 5])
def test_rounds_equal_those_by_enumeration(pseudo_count, chunk, clinic, rows, device, monkeypatch):
    monkeypatch.setitem(fitting._MOST_ROWS_PER_CHUNK, "cpu", chunk)
    fitted = fit(clinic, rows, pseudo_count=pseudo_count, max_rounds=3, tolerance=0, device=device)
    joint, expected = CLINIC_JOINT, []
    for _ in range(4):
        last = joint
        joint, log_likelihood = round_by_enumeration(joint, rows, pseudo_count)
        expected.append(log_likelihood)
    assert fitted.log_likelihoods.tolist() == pytest.approx(expected) and not fitted.converged
    assert torch.allclose(joint_of(fitted.graph).cpu(), last) and fitted.graph.states == clinic.states


def test_it_finds_the_true_tables_from_uniform_ones_and_leaves_its_input_alone(clinic):
    start = FactorGraph([3, 2, 2])
    tables = [torch.zeros(shape).log_softmax(-1) for shape in ((3,), (3, 2), (3, 2, 2))]
    for arity, table in enumerate(tables, 1):
        start.add_tables(range(arity), table)
    rows = sample(clinic, 50_000).float()
    rows[torch.rand(rows.shape, generator=torch.Generator().manual_seed(0)) < 0.3] = torch.nan
    copy = rows.clone()
    with torch.inference_mode():
        fitted = fit(start, rows)
    assert fitted.converged and (fitted.log_likelihoods.diff() > 0).all()
    assert torch.allclose(joint_of(fitted.graph), CLINIC_JOINT.float(), atol=0.01)
    assert torch.allclose(joint_of(start), torch.tensor(1 / 12)) and torch.equal(rows.nan_to_num(), copy.nan_to_num())
    assert not exact_inference(fitted.graph).log_z.requires_grad and not tables[0].requires_grad


def test_rows_by_name_give_the_same(clinic, rows):
    named = {
        name: [None if s < 0 else states[s] for s in rows[:, v]]
        for v, (name, states) in enumerate(clinic.states.items())
    }
    expected = fit(clinic, rows).log_likelihoods
    frame = pytest.importorskip("pandas").DataFrame(named)
    for given in (named, frame.iloc[:, ::-1], list(zip(*named.values())), torch.tensor(rows)):
        assert torch.equal(fit(clinic, given).log_likelihoods, expected)


def test_parents_states_that_no_row_has_keep_their_probabilities(clinic):
    fitted = fit(clinic, [[0, 0, 1]] * 3).graph
    assert joint_of(fitted)[0, 0, 1] == 1
    with pytest.warns(UserWarning, match="1 row.* impossible"):
        again = fit(fitted, [[2, 1, -1], [0, 0, 1]])
    assert joint_of(again.graph)[2, 1].tolist() == pytest.approx([0.15, 0.35], abs=1e-3)
    assert again.log_likelihoods.isfinite().all()


def test_a_variable_that_no_row_observes_gets_a_warning(clinic):
    with pytest.warns(UserWarning, match="no row observes 'ill'"):
        assert fit(clinic, {"age": ["12+", "a/b"], "test": ["low", None]}).converged


HALF = torch.full((2, 2), 0.5).log()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda g: g, "variable 'b' has no table"),
        (lambda g: g.add_tables(["b", "a"], HALF), "'a' comes last in the scopes of two"),
        (lambda g: g.add_tables(["a", "b"], torch.zeros(2, 2)), "variable 'b' must .* sum to 1.*got a sum of 2"),
        (lambda g: g.add_tables(["a", "b"], torch.full((2, 2), -inf)), "got a sum of 0"),
        (lambda g: g.add_tables(["a", "b"], HALF).observe("b", 0), "'b' is observed"),
        (lambda g: g.add_tables(["a", "b"], HALF.expand(3, 1, 2, 2)), r"batch, of shape \[3\]"),
        (lambda g: g.add_tables(["a", "b"], HALF).mask([1, 1]), "mask"),
        (lambda g: g.add_all_different(["a", "b"]), "all-different"),
        (lambda g: FactorGraph([2, 2]).add_pairwise([[0, 1], [1, 0]], HALF), "cycle, 0 -> 1 -> 0"),
    ],
)
def test_a_graph_that_is_no_bayesian_network_is_refused_with_the_reason(change, reason):
    with pytest.raises(InputError, match=f"not a Bayesian network: .*{reason}"):
        fit(change(FactorGraph({"a": 2, "b": 2}).add_tables(["a"], HALF[0])), [[0, 0]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 0]], r"\[\.\.\., 3\]; got \[1, 2\]"),
        (np.zeros((0, 3)), "at least one row"),
        ([[0, 2, 0]], "'ill' has states 0 to 1"),
    ],
)
def test_bad_rows_name_their_cause(rows, message, clinic):
    with pytest.raises(InputError, match=message):
        fit(clinic, rows)
