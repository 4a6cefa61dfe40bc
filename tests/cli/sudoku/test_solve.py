import csv
import errno
import json
from pathlib import Path

import pytest
import torch
from PIL import Image

from pgm_torch import sudoku
from pgm_torch.io.journal import Journal
from pgm_torch.io.sudoku.writers.formats import grid_lines
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, WU


@pytest.fixture
def solve(run):
    return lambda *arguments: run("sudoku", "solve", *arguments)


def test_one_line_for_each_record(solve):
    unsolvable = "12345678." + "." * 8 + "9" + "." * 63
    Path("in").write_text("\n".join([ANANTHAGOPAL, "11" + "." * 79, WU[1:], unsolvable, "." * 81, "12343412214343.."]))
    done = solve("in", "--check-unique", "--json")
    lines, summary = done.out.splitlines(), json.loads(done.err.splitlines()[-1])
    assert lines[:4] == [ANANTHAGOPAL_SOLVED, "invalid", "malformed", "unsolvable"]
    assert lines[4][81:] == " multiple" and lines[5] == "1234341221434321"
    assert done.status == 1 and "in:3: a puzzle of 80 cells" in done.err
    assert [summary[key] for key in ("solved", "invalid", "unsolvable", "malformed", "multiple")] == [
        3,
        1,
        1,
        1,
        1,
    ]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_the_demo_falls_back_to_the_cpu(solve):
    done = solve("--device", "cuda", "--count", 50)
    assert done.status == 0 and len(done.out.splitlines()) == 11 and done.err.count("warning") == 1
    assert "50 solved" in done.err and "device cpu, backend fused" in done.err


def test_csv_keeps_columns_checks_solutions_and_defuses_formulas(solve):
    rows = [
        ("=cmd()", ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, -3),
        ("café", WU.replace(".", "-"), ANANTHAGOPAL_SOLVED, "@x"),
    ]
    Path("in.csv").write_text(
        "+name,puzzle,solution,n\n" + "".join(",".join(map(str, row)) + "\n" for row in rows), "cp1252"
    )
    done = solve("in.csv", "-o", "out.csv")
    header, first, second = csv.reader(Path("out.csv").read_text("cp1252").splitlines())
    assert header == ["'+name", "puzzle", "solution", "n", "pgm_solution", "status", "check"]
    assert first == [
        "'=cmd()",
        ANANTHAGOPAL,
        ANANTHAGOPAL_SOLVED,
        "-3",
        ANANTHAGOPAL_SOLVED,
        "solved",
        "same",
    ]
    assert (second[0], second[3], second[6]) == ("café", "'@x", "wrong")
    assert done.status == 1 and "in.csv:3: mismatch" in done.err
    assert torch.equal(sudoku.read("out.csv"), sudoku.read("in.csv"))


def test_the_box_shape_is_told_from_the_clues_and_said(solve, run):
    run("sudoku", "generate", "--count", 5, "--box", "3x2", "-o", "in")
    guessed, told = solve("in"), solve("in", "--box", "3x2")
    assert guessed.status == 0 and guessed.out == told.out
    assert "took 3x2" in guessed.err and "--box" in guessed.err and "warning" not in told.err


def test_finish_compare_and_plot(solve):
    Path("in").write_bytes(grid_lines(sudoku.generate(20).numpy()))
    done = solve("in", "--config", "wu_sudoku", "--rounds", 0, "--finish", "--json")
    stages = json.loads(done.err)["solved_by"]
    assert done.out == solve("in").out and stages["exact"] > 0 and sum(stages.values()) == 20
    done = solve("in", "--compare", "--rounds", 3, "--plot", "plot.png")
    assert [line.split()[0] for line in done.out.splitlines()[1:]] == list(sudoku.api.METHODS)
    assert Image.open("plot.png").width > 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["in", "absent"], "absent: cannot be read"),
        (["in", "-o", "in"], "would replace the input"),
        (["in", "-o", "link"], "would replace the input"),
        (["in", "-o", "no/such/folder"], "cannot be written"),
        (["in", "--resume"], "-o"),
        (["in", "--count", "-1"], "at least 0"),
        (["in", "--device", "gpu"], "'gpu'"),
        (["in", "--config", "wu_soduku"], "did you mean 'wu_sudoku'"),
        (["in", "--method", "sinkhorn", "--check-unique", "-o", "out"], "exact method"),
    ],
)
def test_bad_usage_is_one_line_and_harms_nothing(arguments, message, solve):
    Path("in").write_text(WU)
    Path("link").symlink_to("in")
    done = solve(*arguments)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1) and message in done.err
    assert Path("in").read_text() == WU and sorted(path.name for path in Path().iterdir()) == ["in", "link"]


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_resume_gives_the_same_bytes(failure, solve, monkeypatch):
    lines = grid_lines(sudoku.generate(30).numpy()).decode().split()
    text = "id,puzzle\n" + "".join(f"{i},{line[i % 7 == 0 :]}\n" for i, line in enumerate(lines))
    Path("in").write_text(text)
    whole = solve("in", "--format", "csv", "--json")
    arguments, append = ("in", "-o", "out.csv", "--chunk-size", 4, "--json"), Journal.append

    def failing(journal, data, *rest):
        if journal.progress.chunks == 3:
            journal._file.write(data[:50])
            raise failure
        append(journal, data, *rest)

    Path("out.csv").write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", failing)
        broken = solve(*arguments)
    assert broken.status in (2, 130) and "--resume" in broken.err and Path("out.csv").read_text() == "old"
    assert "check_unique was False" in solve(*arguments, "--resume", "--check-unique").err
    Path("in").write_text(text.replace("\n1,", "\nx,"))
    assert "not that of the earlier run" in solve(*arguments, "--resume").err
    Path("in").write_text(text)
    resumed = solve(*arguments, "--resume")
    assert Path("out.csv").read_text() == whole.out and "in:2:" not in resumed.err
    assert json.loads(resumed.err.splitlines()[-1])["malformed"] == 5
    assert sorted(path.name for path in Path().iterdir()) == ["in", "out.csv"]


def test_progress_version_1_resumes(solve):
    Path("in").write_text(f"{WU}\n{ANANTHAGOPAL}\n")
    Path("out.partial").write_text("kept\ntorn")
    progress = {
        "settings": {"chunk_size": 1, "method": "exact"},
        "chunks": 1,
        "size": 5,
        "checksum": 672886167,
        "tally": {"solved": 1},
    }
    Path("out.progress").write_text(json.dumps({"format": "pgm_torch.progress", "version": 1, **progress}))
    assert "2 solved" in solve("in", "-o", "out", "--chunk-size", 1, "--resume").err
    assert Path("out").read_text() == f"kept\n{ANANTHAGOPAL_SOLVED}\n"


def test_flags_may_stand_between_files(solve):
    Path("a").write_text(WU)
    Path("b").write_text(ANANTHAGOPAL)
    assert solve("a", "--json", "b").summary()["solved"] == 2
