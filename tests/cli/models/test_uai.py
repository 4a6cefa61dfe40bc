from math import log10
from pathlib import Path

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
