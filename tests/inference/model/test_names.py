import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, exact_inference


@pytest.fixture
def graph():
    named = FactorGraph({"rain": ["yes", "no"], "wet": ["True", "False"], "die": ["1", "2", "3"], "coin": 2})
    return named.add_tables(["rain", "wet"], torch.tensor([[0.9, 0.1], [0.3, 0.7]]).log())


@pytest.mark.parametrize(
    "arguments",
    [
        ({"wet": ["True", None, "False"], "die": "3"},),
        ({"wet": [True, float("nan"), 1], 2: np.array(["3"])},),
        ("wet", ["True", None, "False"]),
        (["die", "wet"], [["1", "True"], [None, None], [0, "False"]]),
        (["wet"], [[0], [-1], [1]]),
    ],
)
def test_ways_to_observe_by_name(graph, arguments):
    assert exact_inference(graph.observe(*arguments)).marginal("rain")[:, 0].tolist() == pytest.approx(
        [0.75, 0.5, 0.125]
    )


def test_a_copy_leaves_the_graph_alone(graph):
    assert exact_inference(graph.copy().observe({"rain": "no"})).marginal("wet").tolist() == pytest.approx([0.3, 0.7])
    assert exact_inference(graph.observe({})).marginal("wet").tolist() == pytest.approx([0.6, 0.4])
    assert graph.states["coin"] == ("0", "1")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g.observe({"Rian": "yes"}), "did you mean 'rain'"),
        (lambda g: g.observe({"rain": "yse"}), "did you mean 'yes'.*yes, no"),
        (lambda g: g.observe({"die": 1}), "a name or a position"),
        (lambda g: g.observe({"rain": ["yes"] * 2, "wet": [None] * 3}), "one length"),
        (lambda g: exact_inference(g).marginal("wett"), "did you mean 'wet'"),
        (lambda g: FactorGraph([2]).observe("a", 0), "only numbers"),
        (lambda g: FactorGraph({"a": ["x", "x"]}), "two states"),
    ],
)
def test_a_wrong_name_gets_a_hint(graph, call, message):
    with pytest.raises(InputError, match=message):
        call(graph)
