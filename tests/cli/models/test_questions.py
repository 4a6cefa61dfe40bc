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


def test_the_lines_for_genies_format_keep_the_order_of_its_rows(run):
    pytest.importorskip("pgmpy")
    states = '<state id="no"/><state id="yes"/>'
    roots = "".join(f'<cpt id="{name}">{states}<probabilities>0.5 0.5</probabilities></cpt>' for name in "ab")
    child = f'<cpt id="c">{states}<parents>a b</parents><probabilities>.1 .9 .2 .8 .3 .7 .4 .6</probabilities></cpt>'
    Path("m.xdsl").write_text(f'<smile id="m"><nodes>{roots}{child}</nodes></smile>')
    exec("\n".join(re.findall("`(.*?)`", run("infer", "m.xdsl").err)))
    facts = run("infer", "m.xdsl.bif", "--given", "a=no", "b=yes", "--json").summary()
    assert facts["posteriors"]["c"]["no"] == pytest.approx(0.2)


def test_a_name_may_hold_an_equals_sign(run):
    with pytest.warns(UserWarning, match="replaced"):
        write_bif("m.bif", FactorGraph({"x=1": ["a=b", "c"]}).add_tables(["x=1"], np.log([0.5, 0.5])))
    done = run("infer", "m.bif", "--do", "x=1=a=b", "--json", "-o", "out.json")
    assert done.summary()["posteriors"]["x=1"]["a=b"] == 1 and "not JSON" in done.err
