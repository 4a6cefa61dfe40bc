from pathlib import Path

import pytest

from pgm_torch import exact_inference, read_bif
from tests.oracles import CLINIC

ROWS = "id;Age;ill;test\n1;12+;yes;low\n2;12+;no;?\n3;a/b;;low\n4;12+;YES;low\n"


@pytest.fixture
def fit(run):
    Path("clinic.bif").write_text(CLINIC)

    def call(rows, *flags):
        Path("rows.csv").write_text(rows)
        return run("fit", "clinic.bif", "rows.csv", *flags)

    return call


def test_it_writes_the_fitted_network_under_the_same_names(fit, run):
    done = fit(ROWS, "-o", "fitted.bif", "--pseudo-count", 1, "--json")
    beliefs = exact_inference(read_bif("fitted.bif").observe({"age": [None, "12+"]}))
    assert beliefs.marginal("age")[0].tolist() == pytest.approx([1 / 7, 4 / 7, 2 / 7])
    assert beliefs.marginal("ill")[1].tolist() == pytest.approx([3 / 5, 2 / 5])
    assert done.status == 0 and "column 'id' names no variable" in done.err
    assert done.summary()["rows"] == 4 and done.summary()["missing"] == pytest.approx(2 / 12)
    assert run("infer", "fitted.bif", "--evidence", "rows.csv").status == 0
    assert fit(ROWS, "--pseudo-count", 1).out == Path("fitted.bif").read_text()


def test_a_bad_row_is_reported_and_left_out(fit):
    done = fit(ROWS + "5;old;yes;low\n")
    assert (
        done.status == 1 and "rows.csv:6: variable 'age' has no state 'old'" in done.err and "1 malformed" in done.err
    )
    assert done.out == fit(ROWS).out


def test_too_few_rounds_still_give_a_network_and_a_warning(fit):
    done = fit(ROWS, "--rounds", 1)
    assert done.status == 1 and "did not converge" in done.err and done.out.startswith("network")


def test_what_cannot_be_fitted_is_refused_and_writes_nothing(fit, run):
    assert "no sound row" in fit("age,ill\n", "-o", "out").err
    assert "would replace the input" in fit(ROWS, "-o", "clinic.bif").err
    Path("field.uai").write_text("MARKOV 2 2 3 1 2 0 1 6 1 2 3 4 8 2")
    done = run("fit", "field.uai", "rows.csv", "-o", "out")
    assert done.status == 2 and "not a Bayesian network" in done.err and not Path("out").exists()


def test_a_bayes_file_of_uai_goes_by_numbers(run):
    Path("network.uai").write_text("BAYES 2 2 2 2 1 0 2 0 1 2 .5 .5 4 .5 .5 .5 .5")
    Path("rows.csv").write_text("0,1\n0,0\n0,1\n0,1\n1,1\n")
    assert run("fit", "network.uai", "rows.csv", "-o", "out").status == 0
    assert exact_inference(read_bif("out")).marginal("0").tolist() == pytest.approx([0.75, 0.25])
