import gzip
import json
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pgm_torch import InputError, exact_inference, read_bif
from tests.oracles import CLINIC, CLINIC_JOINT, marginal


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("bif") / "clinic"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_bif(path)

    return read


@pytest.mark.parametrize(
    "content", [CLINIC, gzip.compress(CLINIC.encode()), CLINIC.replace("\n", "\r\n").encode("utf-16")], ids=range(3)
)
def test_every_kind_of_entry(content, load):
    graph = load(content)
    assert graph.states == {"age": ("<7.5", "12+", "a/b"), "ill": ("yes", "no"), "test": ("very high", "low")}
    beliefs = exact_inference(graph.observe({"test": "low"}))
    assert torch.allclose(beliefs.marginal("age"), marginal(CLINIC_JOINT[..., 1].log(), 0))
    assert torch.allclose(beliefs.marginal("ill"), marginal(CLINIC_JOINT[..., 1].log(), 1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[ 3 ]", "[ 4 ]", "3: age must list 4"),
        ("(no, a/b)", "(no, a/c)", "11: .*did you mean 'a/b'"),
        ("(no, a/b)", "(yes, <7.5)", "13: .*given twice"),
        ("(no, a/b)", "(no)", "11: .*2 parent"),
        ("0.3, 0.7", "0.3, 0.6", "11: .*sum to 1; got 0.9"),
        ("0.3, 0.7", "0.3, 0.3, 0.4", "11: expected 2 prob"),
        ("0.3, 0.7", "NaN, 0.7", "11: .*all numbers or all NaN"),
        ("0.3, 0.7", "1.3, -0.3", "11: .*'1.3'"),
        ("  default 0.5, 0.5;", "", r"9: test has no probabilities for \(yes, 12\+\)"),
        ("| ill,", "| il,", "9: .*did you mean 'ill'"),
        ("probability ( age ) { table 0.2, 0.3, 0.5; }", "", "3: age has no probability block"),
        ("( age ) { table", "( age | test ) { default", r"\d+: the network has a cycle"),
        ("variable test", "variable age", "8: age is declared twice"),
        ("0.6; }", "0.6;", "16: the file ends"),
    ],
)
def test_errors_name_the_line(old, new, message, load):
    with pytest.raises(InputError, match=f"clinic:{message}"):
        load(CLINIC.replace(old, new))


def test_a_default_cannot_pass_the_limit(load):
    variables = "".join(f"variable v{v} {{ type discrete [3] {{a, b, c}}; }}" for v in range(20))
    with pytest.raises(InputError, match="67,108,864 entries"):
        load(variables + f"probability ({' '.join(f'v{v}' for v in range(20))}) {{ default 1 0 0; }}")


@pytest.mark.parametrize(
    "states",
    [("(0,40]", "(40,99]"), ("[0, 40)", "[40, 99]"), ("[0;4[", "[4;9]"), ("low (0,4]", "not low"), ("a(1)", "a(2)")],
)
@pytest.mark.parametrize("parent", ["blood type", "age (years)", "plain"])
def test_names_with_spaces_and_brackets(states, parent, load):
    first, second = states
    graph = load(f"""
        probability ( my child | {parent}, other ) {{
          ({second}, {first}) 0.3, 0.7;
          default 0.9, 0.1;
        }}
        variable {parent} {{ type discrete [ 2 ] {{ {first}, {second} }}; }}
        variable other {{ type discrete [ 2 ] {{{first},{second}}}; }}
        variable my child {{ type discrete [ 2 ] {{ x, y }}; }}
        probability ( {parent} ) {{ table 0.6, 0.4; }}
        probability ( other ) {{ table 0.5, 0.5; }}
    """)
    assert graph.states == {parent: states, "other": states, "my child": ("x", "y")}
    assert exact_inference(graph).marginal("my child")[0].item() == pytest.approx(0.2 * 0.3 + 0.8 * 0.9)


@pytest.mark.parametrize(
    ("old", "new", "line"), [("0.3, 0.7", "NaN, NaN", 11), ("0.1 0.2 0.4 0.9 0.8 0.6", "0.1 0.2 nan 0.9 0.8 nan", 16)]
)
def test_a_row_of_nan_is_uniform_with_a_warning(old, new, line, load):
    with pytest.warns(UserWarning, match=f"clinic:{line}: .*NaN .* uniform"):
        graph = load(CLINIC.replace(old, new))
    variable, evidence = ("test", {"ill": "no"}) if line == 11 else ("ill", {})
    beliefs = exact_inference(graph.observe({"age": "a/b", **evidence}))
    assert beliefs.marginal(variable).tolist() == pytest.approx([0.5, 0.5])


@given(st.data())
def test_mangled_files_raise_only_input_errors(load, mangle, data):
    try:
        graph = load(mangle(data, CLINIC.encode()))
    except InputError as error:
        assert Path(str(error).split(":")[0]).name == "clinic"
    else:
        assert exact_inference(graph).log_z.item() == pytest.approx(0, abs=1e-9)


def test_public_networks(data):
    for answers in data.matching("bif/*.answers.json"):
        graph = read_bif(data.path(f"bif/{answers.name.split('.')[0]}.bif*"))
        queries = json.loads(answers.read_text())
        observed = {name: [query["evidence"].get(name) for query in queries] for name in graph.states}
        beliefs = exact_inference(graph.observe(observed))
        assert beliefs.log_z.tolist() == pytest.approx([query["log_probability"] for query in queries], abs=1e-4)
        for row, query in enumerate(queries):
            for name, expected in query["marginals"].items():
                assert beliefs.marginal(name)[row].tolist() == pytest.approx(expected, abs=1e-5)
