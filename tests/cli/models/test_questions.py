import csv
import re
from pathlib import Path

import numpy as np
import pytest

from pgm_torch import FactorGraph, InputError, read_bif, write_bif

RAIN, WET = np.array([0.2, 0.8]), np.array([[0.9, 0.1], [0.3, 0.7]])


@pytest.fixture
def model(run):
    graph = FactorGraph({"rain": ["yes", "no"], "wet": ["yes", "no"], "slip": ["yes", "no"]})
    graph.add_tables(["rain"], np.log(RAIN)).add_pairwise([["rain", "wet"], ["wet", "slip"]], np.log(WET))
    write_bif("net.bif", graph)
    return "net.bif"


@pytest.mark.parametrize("flags", [("--joint", "wet", "rain"), ("--query", "wet,rain", "--joint")])
def test_a_joint_posterior(run, model, flags):
    weights = (RAIN[:, None] * WET * WET[:, 0]).T
    done = run("infer", model, "--given", "slip=yes", *flags, "--json")
    joint = done.summary()["joint"]
    assert np.allclose(joint["probabilities"], weights / weights.sum())
    assert joint["likeliest"] == {"wet": "yes", "rain": "no"}
    assert done.out.splitlines()[2].split()[:3] == ["wet=yes", "rain=no", f"{weights[0, 1] / weights.sum():.6f}"]
    Path("rows.csv").write_text("slip\nyes\n")
    (row,) = csv.DictReader(run("infer", model, "--evidence", "rows.csv", *flags).out.splitlines())
    assert float(row["wet=yes & rain=no"]) == pytest.approx(weights[0, 1] / weights.sum())


def test_doing_is_not_seeing(run, model):
    posteriors = run("infer", model, "--do", "wet=yes", "--json").summary()["posteriors"]
    assert (posteriors["rain"]["yes"], posteriors["slip"]["yes"]) == pytest.approx((0.2, 0.9))
    assert "always exact" in run("infer", model, "--joint", "wet", "--method", "bp").err
    assert "--joint needs the names" in run("infer", model, "--joint").err


def test_a_query_of_a_wide_network_is_exact(run):
    random = np.random.default_rng(0)
    graph = FactorGraph({f"v{number}": 2 for number in range(200)})
    for child in range(200):
        parents = random.permutation(child)[:3].tolist()
        graph.add_tables([*parents, child], np.log(random.dirichlet([1, 1], [2] * len(parents))))
    write_bif("wide.bif", graph)
    facts = run("infer", "wide.bif", "--query", "v50", "v20", "--given", "v40=1", "--json").summary()
    assert facts["exact"] and list(facts["posteriors"]) == ["v50", "v20"]


@pytest.mark.parametrize(("saver", "name"), [("saveBIFXML", "XMLBIF"), ("saveNET", "NET"), ("saveXDSL", "XDSL")])
def test_another_format_is_refused_with_lines_that_convert_it(run, model, saver, name):
    getattr(pytest.importorskip("pyagrum").loadBN(model), saver)("it's.model")
    done = run("infer", "it's.model")
    assert done.status == 2 and f"{name}, which is not read" in done.err
    with pytest.raises(InputError, match=name):
        read_bif("it's.model")
    exec("\n".join(re.findall("`(.*?)`", done.err)))
    assert run("infer", "it's.model.bif", "--json").summary()["posteriors"]["wet"]["yes"] == pytest.approx(0.42)
