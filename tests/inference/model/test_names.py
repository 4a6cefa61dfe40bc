import io
from math import log

import numpy as np
import pandas as pd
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


WET = ["True", None, "False"]


@pytest.mark.parametrize(
    "arguments",
    [
        (["wet"], np.array([[0], [np.nan], [1]])),
        ("wet", torch.tensor([0, torch.nan, 1], dtype=torch.float16)),
        (np.array([[np.nan, 0, 2, np.nan], [np.nan] * 4, [-1, 1, 0, 1]]),),
        (pd.DataFrame({"die": [3, 1, None], "wet": WET}),),
        (pd.DataFrame({"wet": pd.array([True, pd.NA, False]), "coin": pd.array([0, 1, pd.NA])}),),
        (pd.DataFrame({"wet": pd.Categorical(WET)}, index=[7, 3, 5]),),
        (pd.read_csv(io.StringIO("wet,die\nTrue,1\n,2\nFalse,\n")),),
        (["die", "wet"], pd.DataFrame({"wet": WET, "die": ["1"] * 3})),
        ("wet", pd.Series(WET)),
    ],
)
def test_evidence_as_people_hold_it(graph, arguments):
    rain = exact_inference(graph.observe(*arguments)).marginal("rain")
    assert rain[:, 0].tolist() == pytest.approx([0.75, 0.5, 0.125])


def test_in_a_data_frame_a_number_is_a_name_if_the_states_are_named_by_numbers():
    graph = FactorGraph({"die": ["1", "2", "3"], "dose": ["0.5", "1"], "sex": ["f", "m"]})
    frame = pd.DataFrame({"die": [1, 3], "dose": [1, 0.5], "sex": [1, 0]})
    assert exact_inference(graph.copy().observe(frame)).assignment.tolist() == [[0, 1, 1], [2, 0, 0]]
    assert exact_inference(graph.copy().observe(frame.iloc[1])).assignment.tolist() == [2, 0, 0]
    with pytest.raises(InputError, match="'die' has no state '0'"):
        graph.observe(pd.DataFrame({"die": [0]}))


def test_a_column_that_names_no_variable_is_left_out_with_a_warning(graph):
    with pytest.warns(UserWarning, match="'Rian' names no variable .did you mean 'rain'"):
        graph.observe(pd.DataFrame({"Rian": ["no"], "wet": ["True"]}))
    assert exact_inference(graph).marginal("rain")[0, 0] == pytest.approx(0.75)
    with pytest.raises(InputError, match="must name variables"):
        graph.observe(pd.DataFrame({"id": [1]}))


@pytest.mark.parametrize("state", [0.5, np.inf, 1e30])
def test_a_float_that_is_no_state_is_refused(graph, state):
    with pytest.raises(InputError, match="whole numbers, or NaN"):
        graph.observe("wet", np.array([state]))


@pytest.mark.parametrize(
    "weights",
    [
        {"wet": {"False": log(0.2), "True": log(0.8)}},
        {"wet": {True: log(4)}, "die": {}},
        {"wet": [log(0.8), log(0.2)], "die": torch.zeros(3)},
        {1: {0: [log(4)] * 2, "False": torch.zeros(())}},
    ],
)
def test_weights_by_variable_and_state(graph, weights):
    rain = exact_inference(graph.add_evidence(weights)).marginal("rain")
    assert torch.allclose(rain[..., 0], torch.tensor(0.74 / (0.74 + 0.38)))


def test_a_weight_by_name_may_be_a_parameter(graph):
    weight = torch.zeros((), requires_grad=True)
    (gradient,) = torch.autograd.grad(exact_inference(graph.add_evidence({"wet": {"False": weight}})).log_z, weight)
    assert gradient.item() == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"wet": {"Ture": 0}}, "did you mean 'True'"),
        ({"wet": {5: 0}}, "states 0 to 1; got 5"),
        ({"wet": [0, 0, 0]}, r"log_weights\['wet'\] must have shape \[\.\.\., 2\]; got \[3\]"),
        ({"wet": {"True": [9, 9]}, "rain": {"no": [0, 0, 0]}}, "batch shape"),
    ],
)
def test_bad_weights_by_name_add_nothing(graph, weights, message):
    with pytest.raises(InputError, match=message):
        graph.add_evidence(weights)
    assert exact_inference(graph).marginal("wet").tolist() == pytest.approx([0.6, 0.4])
