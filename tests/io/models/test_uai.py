from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pgm_torch import InputError, belief_propagation, read_uai
from pgm_torch.benchmarks.engine import distance_from_answer
from tests.oracles import marginal

# The scope (2, 1) is unsorted, and a table's last variable varies fastest.
MODEL = "MARKOV\n3\n2 2 3\n3\n1 0\n2 0 1\n2 2 1\n\n2\n.4 .6\n\n4\n1 2 3 4\n\n6\n1 0 2 5 3e-1 1\n"
JOINT = torch.einsum(
    "a,ab,cb->abc",
    *(torch.tensor(t, dtype=torch.float64) for t in ([0.4, 0.6], [[1, 2], [3, 4]], [[1, 0], [2, 5], [0.3, 1]])),
)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uai")

    def read(model, evidence=""):
        for name, content in (("model", model), ("evidence", evidence)):
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_uai(folder / "model", folder / "evidence")

    return read


@pytest.mark.parametrize("evidence", ["1 2 1", "1\n1 2 1\n", "\ufeff1\r\n2 1"])
@pytest.mark.parametrize(
    "model",
    [MODEL, MODEL.lower().replace("\n", "\r\n").encode("utf-16"), "# é\n".encode("cp1252") + MODEL.encode()],
)
def test_models_and_both_spellings_of_evidence(model, evidence, load):
    beliefs = belief_propagation(load(model, evidence))
    assert torch.allclose(beliefs.marginal(0), marginal(JOINT[:, :, 1].log(), 0), atol=1e-6)
    assert beliefs.log_z.exp().item() == pytest.approx(JOINT[:, :, 1].sum().item())


def test_samples_make_a_batch(load):
    log_z = belief_propagation(load(MODEL, "3\n0\n1 0 1\n2 1 1 2 0")).log_z
    assert log_z.exp().tolist() == pytest.approx([JOINT.sum().item(), JOINT[1].sum().item(), 0])


@pytest.mark.parametrize(
    ("model", "evidence", "message"),
    [
        (MODEL.replace(".4 .6", "0,4 0,6"), "", "model:10: .*with a point"),
        (MODEL.replace("1 2 3 4", "1 2 -3 4"), "", "model:13: .*'-3'"),
        (MODEL.replace("\n4\n", "\n5\n"), "", "model:12: .*must be 4"),
        (MODEL[:-5], "", "ends where factor 2's table"),
        (MODEL + "7", "", "expected the file to end"),
        (MODEL, "1 2 3", "evidence:1: the state of variable 2"),
        ("MARKOV 3 1000 1000 1000 1 3 0 1 2", "", "the limit is"),
    ],
)
def test_errors_name_the_line(model, evidence, message, load):
    with pytest.raises(InputError, match=message):
        load(model, evidence)


@given(st.lists(st.integers(1, 3), min_size=1, max_size=3), st.integers(0, 99))
def test_round_trip(load, counts, seed):
    table = np.random.default_rng(seed).random(counts)
    words = ["MARKOV", len(counts), *counts, 1, len(counts), *range(len(counts)), table.size, *table.ravel()]
    beliefs = belief_propagation(load(" ".join(map(str, words))), damping=0, max_rounds=2)
    assert torch.allclose(beliefs.marginal(0), marginal(torch.tensor(table).log(), 0))


@given(st.data())
def test_mangled_files_raise_only_input_errors(load, mangle, data):
    files = [MODEL.encode(), b"2 0 1 2 2"]
    which = data.draw(st.integers(0, 1))
    # Sound evidence may not fit a mangled model, so that goes without.
    files = [MODEL, mangle(data, files[1])] if which else [mangle(data, files[0]), b""]
    try:
        graph = load(*files)
    except InputError as error:
        assert Path(str(error).split(":")[0]).name == ("model", "evidence")[which]
    else:
        assert not belief_propagation(graph, max_rounds=2).marginals.isnan().any()


def test_competition_models(data):
    bounds = {
        "Alchemy_11": 3e-4,
        "Segmentation_12": 1e-4,
        "Promedus_24": 7e-4,
        "Pedigree_11": 0.02,
        "CSP_12": 0.029,
    }
    for name, bound in bounds.items():
        path = data.path(f"uai/{name}.uai")
        beliefs = belief_propagation(read_uai(path, f"{path}.evid"))
        assert distance_from_answer(beliefs.marginals, data.path(f"uai/{name}.uai.MAR").read_text()) < bound
    assert not belief_propagation(read_uai(data.path("uai/Grids_12.uai"))).converged


def test_lines_settle_evidence_whose_words_fit_both_spellings(load):
    assert belief_propagation(load(MODEL, "2\n0\n1 1 0\n")).log_z.exp().tolist() == pytest.approx(
        [JOINT.sum().item(), JOINT[:, 0].sum().item()]
    )
    for text in ("2 0 1 1 0", "2\n0 1\n1 0"):
        assert belief_propagation(load(MODEL, text)).log_z.exp().item() == pytest.approx(JOINT[1, 0].sum().item())


def bayes_file(child_table, scope="3 0 1 2", comment=""):
    """Two roots, and a child of both whose table is listed as given."""
    scopes = "".join(f"{line}{comment}\n" for line in ("1 0", "1 1", scope))
    return f"BAYES\n3\n2 3 2\n3\n{scopes}2 .2 .8\n3 .1 .3 .6\n12 {' '.join(map(str, child_table.ravel()))}\n"


CHILD = np.random.default_rng(0).dirichlet([1, 1], (2, 3))
NEARLY_UNIFORM_CHILD = 0.5 + (CHILD - 0.5) / 100


def child_marginal(table):
    return pytest.approx(np.einsum("a,b,abc->c", [0.2, 0.8], [0.1, 0.3, 0.6], table).tolist(), abs=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("table", [CHILD, NEARLY_UNIFORM_CHILD])
def test_bayes_tables_are_read_in_the_order_in_which_their_rows_sum_to_one(table, load):
    assert belief_propagation(load(bayes_file(table))).marginal(2).tolist() == child_marginal(table)
    with pytest.warns(UserWarning, match="first variable varies fastest"):
        as_pgmpy_writes = load(bayes_file(table.T))
    assert belief_propagation(as_pgmpy_writes).marginal(2).tolist() == child_marginal(table)


def test_bayes_tables_that_fit_neither_order_are_plain_weights_with_a_warning(load):
    with pytest.warns(UserWarning, match="do not sum to 1"):
        child_first = load(bayes_file(CHILD.transpose(2, 0, 1), scope="3 2 0 1"))
    assert belief_propagation(child_first).marginal(2).tolist() == child_marginal(CHILD)


def test_an_export_of_pyagrum_gets_a_warning(load):
    with pytest.warns(UserWarning, match="pyAgrum.*BIF"):
        load(bayes_file(CHILD, comment="   # name"))
