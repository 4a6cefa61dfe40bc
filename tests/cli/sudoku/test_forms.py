"""Output by its suffix, and variants from the command."""

import csv
import gzip
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from pgm_torch import sudoku
from pgm_torch.cli.sudoku.answers import ChunkSolver
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, grid

LINES = f"{ANANTHAGOPAL_SOLVED}\nmalformed\ninvalid\n"


@pytest.fixture
def solve(run):
    Path("in").write_text(f'# A set\nA1 {ANANTHAGOPAL} 3.5\n=B2 {ANANTHAGOPAL[:50]} a,"b"x\n{"1" * 81}\n')
    return lambda *flags: run("sudoku", "solve", "in", "--chunk-size", 2, *flags)


def test_output_follows_its_suffix(solve):
    for name in ("a.json", "a.jsonl", "a.NPY", "a.gz", "a.csv", "a.csv.gz", "a.json.gz", "a.out"):
        done = solve("-o", name)
        assert done.err.count("warning") == 1 and "1 line skipped as titles or comments" in done.err
    answers = json.loads(Path("a.json").read_text())
    first = {"puzzle": ANANTHAGOPAL, "id": "A1", "rating": "3.5", "solution": ANANTHAGOPAL_SOLVED, "status": "solved"}
    assert answers[0] == first and [each["solution"] for each in answers[1:]] == [None, None]
    assert list(map(json.loads, Path("a.jsonl").read_text().splitlines())) == answers
    assert np.array_equal(np.load("a.NPY"), [grid(ANANTHAGOPAL_SOLVED), np.zeros((9, 9)), np.zeros((9, 9))])
    assert gzip.decompress(Path("a.gz").read_bytes()).decode() == Path("a.out").read_text() == LINES
    for name in ("a.csv", "a.json"):
        assert gzip.decompress(Path(f"{name}.gz").read_bytes()) == Path(name).read_bytes()
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert rows[0] == first and [(row["id"], row["rating"]) for row in rows[1:]] == [("'=B2", 'a,"b"x'), ("", "")]
    assert json.loads(solve("--format", "json").out) == answers


def test_a_name_that_promises_another_form(solve):
    assert "not .xlsx" in solve("-o", "a.xlsx").err and Path("a.xlsx").read_text() == LINES
    for name in ("b.json", "b.csv", "b.gz"):
        assert ("this will hold" in solve("-o", name, "--format", "lines").err) == (name == "b.gz")
        assert Path(name).read_text() == LINES


@pytest.mark.parametrize("name", ["a.json.gz", "a.npy", "a.csv"])
def test_every_form_resumes(name, solve, monkeypatch):
    solve("-o", name)
    whole, work = Path(name).read_bytes(), ChunkSolver.__call__
    Path(name).unlink()

    def interrupted(solver, chunk):
        if chunk[0].first:
            raise KeyboardInterrupt
        return work(solver, chunk)

    with monkeypatch.context() as patch:
        patch.setattr(ChunkSolver, "__call__", interrupted)
        assert "--resume" in solve("-o", name).err
    assert "cannot resume" in solve("-o", name, "--resume", "--diagonals").err
    assert solve("-o", name, "--resume", "--json").summary()["skipped_lines"] == 1
    assert Path(name).read_bytes() == whole


@pytest.mark.parametrize("name", ["p.json", "p.jsonl", "p.npy", "p.txt.gz"])
def test_generated_puzzles_read_back(name, run):
    run("sudoku", "generate", "--count", 3, "-o", name)
    assert torch.equal(sudoku.read(name), sudoku.generate(3))
    assert Path(name).read_bytes()[:1] == {"p.json": b"[", "p.jsonl": b"{", "p.npy": b"\x93"}.get(name, b"\x1f")


def test_empty_input_gives_empty_documents(run):
    Path("in").touch()
    for name in ("a.json", "a.npy"):
        run("sudoku", "solve", "in", "-o", name)
    assert json.loads(Path("a.json").read_text()) == [] and np.load("a.npy").shape == (0, 9, 9)


def test_pencilmarks_among_puzzles(run):
    marks = "".join(digit if cell in (".", digit) else "." for cell in ANANTHAGOPAL for digit in "123456789")
    Path("in").write_text(f"{marks}\n{ANANTHAGOPAL}\n{marks}\n")
    for flags in ([], ["--method", "sinkhorn", "--elimination", "none"]):
        assert run("sudoku", "solve", "in", *flags).out == f"{ANANTHAGOPAL_SOLVED}\n" * 3
    assert (
        run("sudoku", "solve", "in", "--format", "csv").out.splitlines()[1] == f"{marks},{ANANTHAGOPAL_SOLVED},solved"
    )


def test_variants(run):
    # The first has several plain solutions and one with diagonals; the second column holds a plain one.
    Path("in").write_text("puzzle,solution\n1234.4..........,1234341221434321\n")
    Path("extra").write_text("# The diagonals\na..b\n.ab.\n.ba.\nb..a\n")
    assert run("sudoku", "solve", "in", "--check-unique").out.endswith(" multiple\n")
    for flags in (
        ["--diagonals"],
        ["--extra-regions", "extra"],
        ["--diagonals", "--method", "sum-product", "--elimination", "none"],
    ):
        done = run("sudoku", "solve", "in", "--json", *flags)
        assert done.out == "1234341243212143\n" and done.summary()["mismatched"] == 1
    assert "3 solved" in run("sudoku", "solve", "--diagonals", "--count", 3).err
    assert "sinkhorn" in run("sudoku", "solve", "in", "--diagonals", "--compare", "--rounds", 1).out


def test_regions_for_all_puzzles_or_for_each(run):
    maps = ["AAABBAABBBCCCCDECDDDEEEED", "AAAAABBBBBCCCCCDDDDDEEEEE"]
    Path("in").write_text("12345....................\n" * 2)
    Path("one").write_text("\n".join(" ".join(maps[0][start : start + 5]) for start in range(0, 25, 5)))
    Path("each").write_text("\n".join(maps[::-1]))
    for name, used in (("one", maps[:1] * 2), ("each", maps[::-1])):
        answers = run("sudoku", "solve", "in", "--regions", name, "--chunk-size", 1).out.split()
        assert [len(set(zip(answer, labels))) for answer, labels in zip(answers, used)] == [25, 25]
    assert "2 maps for more puzzles" in run("sudoku", "solve", "in", "in", "--regions", "each").err
    Path("bad").write_text("B" + maps[0][1:])
    assert "region A has 4" in run("sudoku", "solve", "in", "--regions", "bad").err
    assert "would replace" in run("sudoku", "solve", "in", "--regions", "one", "-o", "one").err
