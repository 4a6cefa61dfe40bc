"""What happens on a machine where the kernel cannot run, or runs wrongly."""

from pathlib import Path

import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.kernels.gpu import guard
from pgm_torch.sudoku.exact import on_gpu
from pgm_torch.sudoku.exact.backends import exact_backend
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, grid

search = pytest.importorskip("pgm_torch.kernels.gpu.sudoku.search")


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    monkeypatch.setattr(on_gpu.GUARD, "_faults", {})
    monkeypatch.setattr(on_gpu.GUARD, "_warned", set())
    with second_device():
        yield


def no_compiler(*_):
    raise RuntimeError("Failed to find C compiler")


def claiming(solutions):
    """A kernel that finishes at once with so many solutions, each the same valid grid."""

    def advance(self):
        self.records[:, 27], self.records[:, 31] = solutions, 1
        return grid(ANANTHAGOPAL_SOLVED).T.expand(len(self.records), 9, 9).to(DEVICE)

    return advance


FAULTS = {
    "not installed": (guard, "find_spec", lambda _: None),
    "C compiler": (search.Search, "__init__", no_compiler),
    "known cases": (search.Search, "advance", claiming(0)),
    "called a grid solved": (search.Search, "advance", claiming(1)),
}


@pytest.mark.parametrize("reason", FAULTS)
def test_auto_warns_once_and_an_explicit_backend_raises(reason, monkeypatch):
    monkeypatch.setattr(search, "launch", lambda *_, **__: None)
    monkeypatch.setattr(*FAULTS[reason])
    with pytest.warns(UserWarning, match=reason) as caught:
        for _ in range(2):
            assert torch.equal(
                sudoku.solve(grid(ANANTHAGOPAL), device=DEVICE).grids[0].cpu(), grid(ANANTHAGOPAL_SOLVED)
            )
    assert len(caught) == 1
    with pytest.raises(InputError, match=reason):
        sudoku.solve(grid(ANANTHAGOPAL), device=DEVICE, backend="triton")


def test_a_wrong_grid_after_the_first_checks_is_caught_too(run, monkeypatch):
    monkeypatch.setattr(on_gpu.GUARD, "_self_check", lambda _: None)
    monkeypatch.setattr(search, "launch", lambda *_, **__: None)
    monkeypatch.setattr(search.Search, "advance", claiming(1))
    Path("in").write_text(ANANTHAGOPAL)
    done = run("sudoku", "solve", "in", "--device", "meta", "--json")
    assert done.out.strip() == ANANTHAGOPAL_SOLVED and done.summary()["backend"] == "torch"
    assert done.err.startswith("warning: using the slower torch backend") and done.err.count("\n") == 2


def test_other_sizes_stay_on_torch_and_the_cpu_needs_the_interpreter(monkeypatch):
    assert exact_backend("auto", DEVICE, 16) == exact_backend("triton", DEVICE, 4) == "torch"
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(InputError, match="needs a CUDA device"):
        sudoku.solve(grid(ANANTHAGOPAL), backend="triton")
