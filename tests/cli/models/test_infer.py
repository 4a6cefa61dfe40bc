import csv
import gzip
from pathlib import Path

import pytest

from pgm_torch.cli.models import infer as rows
from pgm_torch.io.journal import Journal
from tests.oracles import CLINIC, CLINIC_JOINT

TABLE = "id,age,test\n=1,a/b,low\n2,,very high\n3,,\n"
ILL = [
    (each[..., 0].sum() / each.sum()).item()
    for each in (CLINIC_JOINT[2, :, 1], CLINIC_JOINT[..., 0], CLINIC_JOINT.sum(2))
]


@pytest.fixture
def infer(run):
    Path("model").write_text(CLINIC)

    def call(table, *flags):
        Path("rows").write_bytes(table.encode() if isinstance(table, str) else table)
        done = run("infer", "model", "--evidence", "rows", "--query", "ill", *flags)
        delimiter = next((each for each in ",;\t" if each in done.out), ",")
        done.rows = list(csv.DictReader(done.out.splitlines(), delimiter=delimiter))
        return done

    return call


def test_given_prints_a_table(run, infer):
    done = run("infer", "model", "--given", "age=a/b", "Test=LOW")
    assert [line.split()[:3] for line in done.out.splitlines()[1:3]] == [
        ["age", "a/b", "1.000000"],
        ["ill", "yes", f"{ILL[0]:.6f}"],
    ]
    assert done.status == 0 and "method exact" in done.err
    assert "did you mean 'low'" in run("infer", "model", "--given", "test=lo").err


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.replace(",", ";").replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(TABLE.replace(",", "\t").encode()),
        "My patients\n\n" + TABLE.upper().replace(",,\n", ",NA,?\n\n# the end\n").replace(",", ", "),
    ],
    ids=range(4),
)
def test_a_row_of_posteriors_for_each_row(table, infer):
    done = infer(table)
    assert [float(row["ill=yes"]) for row in done.rows] == pytest.approx(ILL) and done.status == 0
    assert next(iter(done.rows[0].values())) == "'=1" and float(done.rows[2]["log_z"]) == pytest.approx(0, abs=1e-9)


def test_one_bad_row_spoils_no_other(infer):
    done = infer('age,test\na/b,low\nold,low\n12+,low\na/b,low,1\n"a/b,low\n,low\n', "--given", "age=a/b")
    assert [row["status"] for row in done.rows] == ["ok", "malformed", "impossible", "malformed", "malformed", "ok"]
    assert float(done.rows[5]["ill=yes"]) == pytest.approx(ILL[0]) and done.status == 1
    assert "rows:3: variable 'age' has no state 'old'" in done.err and "rows:4: the evidence is impossible" in done.err


def test_headers(infer):
    assert "did you mean 'test'" in infer("age,tset\n,low\n").err
    assert infer("agee\n12+\n").status == infer("age,AGE\n,\n").status == 2
    assert (
        len(infer("test\nlow\n\nlow\n\n\n").rows) == 3 and infer("test\n").out == "test,ill=yes,ill=no,log_z,status\n"
    )


def test_a_uai_model_goes_by_numbers(run):
    Path("model").write_text("MARKOV 2 2 3 1 2 0 1 6 1 2 3 4 8 2")
    Path("rows").write_text("1\n0\n1.0\n1\n")
    lines = run("infer", "model", "--evidence", "rows", "--query", 0).out.splitlines()
    assert [float(line.split(",")[1]) for line in lines[1:]] == pytest.approx([1 / 5, 2 / 10, 2 / 10])


def test_it_streams_and_resumes(infer, monkeypatch):
    whole, append = infer(TABLE).out, Journal.append
    monkeypatch.setattr(rows, "_MOST_ROWS", 2)

    def interrupted(*arguments):
        append(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", interrupted)
        assert infer(TABLE, "-o", "out").status == 130 and Path("out.partial").read_text().count("\n") == 3
    assert infer(TABLE, "-o", "out", "--resume").status == 0 and Path("out").read_text()[:150] == whole[:150]
    assert Path("out").read_text().count("\n") == 4


def test_a_state_that_is_a_number_is_found_by_its_value(infer):
    Path("model").write_text(CLINIC.replace("<7.5", "0.5").replace("12+", "1000").replace("a/b", "1"))
    exactly = infer("age;test\n0.5;low\n0.5;low\n1;low\n;low\n").rows
    done = infer("age;test\n0,5;low\n.50;low\n1,0;low\n-1,0;low\n1,000;low\n")
    *rows, ambiguous = csv.DictReader(done.out.splitlines(), delimiter=";")
    assert [row["ill=yes"] for row in rows] == [row["ill=yes"] for row in exactly]
    assert ambiguous["status"] == "malformed"


@pytest.mark.parametrize(
    "table",
    [
        f"```csv\n{TABLE}```\n",
        f"Here is the table:\n\n~~~\n{TABLE}\n~~~\n\nTell me if you need more, or less.\n",
        "| id | age | test |\n|---|:--|--:|\n| 1 | a/b | low |\n| 2 | | very high |\n| 3 | | |\n",
    ],
    ids=["a fence", "a fence in prose", "a table"],
)
def test_markdown_adds_no_rows(table, infer):
    done = infer(table)
    rows = csv.DictReader(done.out.splitlines(), delimiter="|" if "|" in table else ",")
    assert [float(row["ill=yes"]) for row in rows] == pytest.approx(ILL) and done.status == 0
