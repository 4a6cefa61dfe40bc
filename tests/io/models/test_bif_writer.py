"""What `write_bif` stores is read back by us, by pgmpy and by pyAgrum."""

from itertools import product

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, exact_inference, read_bif, write_bif

PLAIN = {"a": ["x", "y", "z"], "b": ["0", "1"], "c": ["low", "high"], "d": ["None", "x1"]}
AWKWARD = {
    "blood type": ["(0,40]", "very high", "very_high"],
    "table": ["0.5", 'say "no"; // {'],
    "1e5": ["é", "è"],
    "v_table": ["", "-1"],
}
SCOPES = [[0], [0, 1], [1, 0, 2], [2, 3]]


def network(variables):
    """The graph, and the probability of every assignment."""
    graph, rng = FactorGraph(variables), np.random.default_rng(0)
    shapes = [[graph.cardinalities[variable] for variable in scope] for scope in SCOPES]
    tables = [rng.dirichlet(np.ones(shape[-1]), shape[:-1]) for shape in shapes]
    tables[1][0], tables[1][1] = (0, 1), (1e-20, 1)
    for scope, table in zip(SCOPES, tables):
        graph.add_tables(scope, torch.from_numpy(table).log())
    return graph, np.einsum("a,ab,bac,cd->abcd", *tables)


def by_us(path, assignments):
    return exact_inference(read_bif(path).observe(np.array(assignments))).log_z.exp().numpy()


def by_pgmpy(path, assignments):
    from pgmpy.readwrite import BIFReader

    reader = BIFReader(str(path))
    model, names = reader.get_model(), reader.variable_names
    assert model.check_model()
    return [
        np.prod([cpd.values[tuple(states[names.index(name)] for name in cpd.variables)] for cpd in model.cpds])
        for states in assignments
    ]


def by_pyagrum(path, assignments):
    import pyagrum

    model = pyagrum.loadBN(str(path))
    instantiation, probabilities = model.completeInstantiation(), []
    for states in assignments:
        instantiation.fromdict({model.variable(variable).name(): state for variable, state in enumerate(states)})
        probabilities.append(model.jointProbability(instantiation))
    return probabilities


@pytest.mark.filterwarnings("ignore:.*other libraries cannot read")
@pytest.mark.parametrize("variables", [PLAIN, AWKWARD, [3, 2, 2, 2]], ids=["plain", "awkward", "numbered"])
@pytest.mark.parametrize(("read", "precision"), [(by_us, 1e-13), (by_pgmpy, 1e-13), (by_pyagrum, 1e-6)])
def test_every_reader_gets_the_same_numbers(variables, read, precision, tmp_path):
    """pyAgrum parses numbers as float32."""
    graph, joint = network(variables)
    write_bif(tmp_path / "network.bif", graph)
    assignments = list(product(*map(range, joint.shape)))
    np.testing.assert_allclose(read(tmp_path / "network.bif", assignments), joint.ravel(), rtol=precision)


def test_names_that_had_to_be_replaced_come_back_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'blood type' by 'v_blood_type'"):
        write_bif(tmp_path / "network.bif", network(AWKWARD)[0])
    assert read_bif(tmp_path / "network.bif").states == FactorGraph(AWKWARD).states


@pytest.mark.filterwarnings("error")
def test_plain_names_are_written_as_they_are(tmp_path):
    write_bif(tmp_path / "network.bif", network(PLAIN)[0])
    assert "property" not in (tmp_path / "network.bif").read_text()
    assert read_bif(tmp_path / "network.bif").states == FactorGraph(PLAIN).states


def test_a_refused_graph_leaves_an_older_file_alone(tmp_path):
    (path := tmp_path / "network.bif").write_text("older")
    with pytest.raises(InputError, match="not a Bayesian network"):
        write_bif(path, FactorGraph([2, 2]).add_pairwise([0, 1], torch.eye(2)))
    assert path.read_text() == "older"
