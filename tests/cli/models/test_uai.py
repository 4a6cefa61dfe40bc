import re
from math import log, log10
from pathlib import Path

import numpy as np
import pytest


def test_uai_results(run):
    Path("model").write_text("MARKOV 2 2 3 1 2 0 1 6 1 2 3 4 8 2")
    Path("evidence").write_text("1 0 0")
    assert run("uai", "model", "evidence", "--task", "mar", "MAP", "PR", "-o", "out").status == 0
    marginals, best, log_z = (Path(f"out.{task}").read_text().split() for task in ("MAR", "MAP", "PR"))
    assert list(map(float, marginals[1:])) == pytest.approx([2, 2, 1, 0, 3, 1 / 6, 2 / 6, 3 / 6], abs=1e-6)
    assert best == ["MAP", "2", "0", "2"] and float(log_z[1]) == pytest.approx(log10(6))
    done = run("uai", "model", "--rounds", 1)
    assert done.status == 1 and "did not converge" in done.err


def test_the_method_is_exact_unless_it_cannot_be_or_a_flag_says_otherwise(run):
    Path("loop").write_text("MARKOV 3 2 2 2 3 2 0 1 2 1 2 2 2 0" + " 4 9 1 1 8" * 3)
    done = run("uai", "loop", "--task", "MPE", "PR")
    assert done.out.split()[:5] == ["MPE", "3", "0", "0", "0"] and "method exact" in done.err
    assert float(done.out.split()[-1]) == pytest.approx(log10(9**3 + 8**3 + 3 * 9 + 3 * 8))
    for flags in (["--damping", 0.5], ["--method", "bp"], ["--max-memory", 0]):
        assert run("uai", "loop", *flags, "--json").summary()["method"] == "bp"
    assert "--method bp" in run("uai", "loop", "--method", "exact", "--max-memory", 0).err
    assert run("uai", "loop", "--method", "exact", "--rounds", 5).status == 2


def test_an_estimate_is_announced_first(run):
    Path("loop").write_text("MARKOV 3 2 2 2 3 2 0 1 2 1 2 2 2 0" + " 4 9 1 1 8" * 3)
    Path("rows.csv").write_text("0,1\n1,\n,\n")
    for command in (["uai", "loop"], ["infer", "loop"], ["infer", "loop", "--evidence", "rows.csv"]):
        done, summary = run(*command, "--max-work", 0), run(*command, "--max-work", 0, "--json").summary()
        assert done.status == 0 and done.err.startswith(f"The answer is {summary['estimate']}.")
        assert next(iter(summary)) == "estimate" and not summary["exact"]
        assert re.fullmatch(r"an estimate; exact inference would need .* GiB .* units of work", summary["estimate"])
        exact = run(*command, "--json").summary()
        assert exact["exact"] and exact["estimate"] is None
    asked = run("uai", "loop", "--method", "bp").err
    assert "exact inference was not tried" in asked and "does not show that it is right" in asked


def test_an_estimated_assignment_is_improved_unless_a_flag_says_not_to(run):
    """Three variables that each want to differ from the others. Single beliefs are all tied."""
    Path("loop").write_text("MARKOV 3 2 2 2 3 2 0 1 2 1 2 2 2 0" + " 4 1 5 5 1" * 3)
    flags = ["uai", "loop", "--task", "MAP", "--rounds", 1, "--json"]
    searched, plain = (run(*flags, *more).summary()["runs"]["max-product"] for more in ([], ["--no-local-search"]))
    assert searched["local_search"] and searched["log_scores"] == pytest.approx([log(25)])
    assert not plain["local_search"]


def write_grid(seed, attracts):
    """A 4x4 grid of bits, with two sets of evidence."""
    rng = np.random.default_rng(seed)
    pairs = [(v, v + step) for v in range(16) for step in (1, 4) if v + step < 16 and (step == 4 or v % 4 < 3)]
    couplings = 2 * (rng.random(24) if attracts else rng.normal(size=24))
    scopes = [f"1 {v}" for v in range(16)] + [f"2 {a} {b}" for a, b in pairs]
    tables = [f"2 1 {w}" for w in np.exp(rng.normal(size=16))] + [f"4 {w} 1 1 {w}" for w in np.exp(couplings)]
    Path("grid").write_text("\n".join(["MARKOV 16", "2 " * 16, "40", *scopes, *tables]))
    Path("seen").write_text("2\n1 0 0\n1 5 1\n")


@pytest.mark.parametrize("seed", range(6))
def test_the_best_assignment_comes_from_the_better_schedule(seed, run):
    def result(*flags):
        done = run("uai", "grid", "seen", "--task", "MAP", "--json", "--no-local-search", *flags)
        return done.summary()["runs"]["max-product"]

    write_grid(seed, attracts=False)
    alone = [result("--schedule", schedule)["log_scores"] for schedule in ("flooding", "tree-reweighted")]
    both = result("--method", "bp")
    assert both["log_scores"] == pytest.approx(np.max(alone, 0))
    assert (np.array(both["bounds"]) >= np.array(result()["log_scores"]) - 1e-9).all()


def test_an_assignment_that_meets_its_bound_needs_no_search(run):
    write_grid(0, attracts=True)
    exact, done = (run("uai", "grid", "--task", "MAP", "--method", method) for method in ("exact", "bp"))
    assert done.out == exact.out and "no assignment scores above" in done.err and "local search" not in done.err
