import re
from functools import partial
from pathlib import Path

import pytest
import torch

from pgm_torch import sudoku
from pgm_torch.benchmarks import sudokus
from pgm_torch.benchmarks.command import PLOTS
from pgm_torch.benchmarks.setting import Setting


@pytest.fixture
def benchmark(run, monkeypatch):
    monkeypatch.delenv("PGM_TORCH_DATA", raising=False)
    return lambda *arguments: run("benchmark", *arguments, "--repeats", 1, "--json", "--device", "cpu")


@pytest.fixture
def own_sets(benchmark, run):
    """A data folder in which every set is the same 50 generated puzzles."""
    Path("sets/sudoku").mkdir(parents=True)
    for name in ("17_clue", "top1465", "hardest"):
        run("sudoku", "generate", "--count", 50, "-o", f"sets/sudoku/{name}.txt")
    return sudoku.read("sets/sudoku/hardest.txt")


def test_rates_are_the_times_over_the_puzzles(benchmark, own_sets, monkeypatch):
    monkeypatch.setattr(Setting, "seconds", lambda self, run: {1: 0.004, 2: 0.0025}[torch.get_num_threads()])
    done = benchmark("fused", "--data", "sets")
    rows = done.summary()["sections"]["fused"]
    assert [row["set"] for row in rows] == ["17_clue", "top1465", "hardest", "hardest, uniqueness"]
    assert rows[0]["one thread"] == pytest.approx(4000 / 50) and rows[0]["two against one"] == pytest.approx(1.6)
    assert rows[0]["guesses"] == pytest.approx(sudoku.solve(own_sets).guesses.double().mean().item())
    assert rows[3]["guesses"] > rows[2]["guesses"]
    assert done.out.startswith("## fused\n") and "hardest, uniqueness" in done.out
    assert "speed-up with two threads" in done.out and "two against one" not in done.out


def test_a_section_is_plotted_with_its_figures(benchmark, own_sets, monkeypatch):
    monkeypatch.setattr(Setting, "seconds", lambda self, run: 0.004)
    rows = benchmark("fused", "--data", "sets", "--plots", "sets").summary()["sections"]["fused"]
    assert Path("sets/fused.png").read_bytes().startswith(b"\x89PNG")
    (panel,) = PLOTS["fused"]([row | {"tdoku": 100} for row in rows]).axes
    assert [bar.get_width() for bar in panel.patches] == pytest.approx([80] * 4 + [100] * 4)


def test_the_plot_of_damaged_pieces_shows_accuracy_on_photographs():
    rows = [
        {"case": "JPEG", "mit432": "91.3 / 89.3", "mit432 s": "0.57", "mcgill540": "86.4 / 86.3", "mcgill540 s": "0.6"},
        {"case": "text", "generated": "71.5 / 73.6", "generated s": "0.2"},
    ]
    (panel,) = PLOTS["damaged"](rows).axes
    assert [bar.get_width() for bar in panel.patches] == [91.3, 86.4]


def test_a_solver_that_fails_gets_no_figure(benchmark, own_sets, monkeypatch):
    monkeypatch.setattr(sudokus.sudoku, "solve", partial(sudoku.solve, max_guesses=0))
    with pytest.raises(RuntimeError, match="not solved"):
        benchmark("fused", "--data", "sets")


def test_shares_are_what_the_library_solves(benchmark, own_sets):
    both, elimination, _ = benchmark("elimination", "--data", "sets").summary()["sections"]["elimination"]
    solved = sudoku.solve(own_sets, "sum-product")
    assert both["solved"] == f"{solved.solved.float().mean():.1%}"
    needs_no_guess = sudoku.solve(own_sets).guesses == 0
    assert elimination["solved"] == f"{needs_no_guess.float().mean():.1%}" != both["solved"]


def test_with_no_data_a_section_uses_a_stand_in_or_says_that_it_is_skipped(benchmark):
    done = benchmark("piece-size", "uai")
    sections = done.summary()["sections"]
    assert [(row["scrambles"], row["found"]) for row in sections["piece-size"]] == [(8, "100.0%")] * 2
    assert sections["uai"] == [] and "Skipped" in done.out.partition("## uai")[2] and "no --data" in done.err


def test_the_manual_has_the_operator_counts_that_the_command_gives(benchmark):
    manual = (Path(__file__).parents[2] / "docs" / "benchmarks.md").read_text()
    rows = benchmark("operators").summary()["sections"]["operators"]
    assert len(rows) == 7
    for row in rows:
        calls, waits = re.search(rf"\| {row['step']} \| ([\d,]+) \| (\d+) \|", manual).groups()
        # Versions of torch split a few operators differently.
        assert row["calls"] == pytest.approx(int(calls.replace(",", "")), rel=0.1) and row["waits"] == int(waits)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["fuzed"], "did you mean 'fused'"), (["--data", "."], "sudoku/"), (["--plots", "absent"], "a folder")],
)
def test_bad_options_name_their_cause(arguments, message, benchmark):
    done = benchmark(*arguments)
    assert done.status == 2 and message in done.err
