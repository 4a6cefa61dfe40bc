"""What happens on a machine where the kernel cannot run, or runs wrongly."""

import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.common.progress import watched_by
from pgm_torch.kernels.gpu import guard
from pgm_torch.sudoku.exact import in_kernels
from pgm_torch.sudoku.exact.backends import exact_backend
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, grid, mixed_batch

search = pytest.importorskip("pgm_torch.kernels.gpu.sudoku.search")


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    monkeypatch.setattr(in_kernels.GUARD, "_faults", {})
    monkeypatch.setattr(in_kernels.GUARD, "_warned", set())
    with second_device() as device:
        yield device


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
    monkeypatch.setattr(in_kernels.GUARD, "_self_check", lambda _: None)
    monkeypatch.setattr(search, "launch", lambda *_, **__: None)
    monkeypatch.setattr(search.Search, "advance", claiming(1))
    Path("in").write_text(ANANTHAGOPAL)
    done = run("sudoku", "solve", "in", "--device", "meta", "--json")
    assert done.out.strip() == ANANTHAGOPAL_SOLVED and done.summary()["backend"] == "fused"
    assert done.err.startswith("warning: using the CPU kernel") and done.err.count("\n") == 2


def test_on_the_cpu_the_kernel_needs_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(InputError, match="needs a CUDA device"):
        sudoku.solve(grid(ANANTHAGOPAL), backend="triton")


@pytest.mark.filterwarnings("ignore:using the CPU kernel")
@pytest.mark.parametrize("box", [(3, 3), (4, 4)])
def test_what_triton_cannot_search_goes_to_the_cpu_kernel_and_comes_back(box, untried, monkeypatch):
    monkeypatch.setattr(guard, "find_spec", lambda _: None)
    puzzles = mixed_batch(box, 50, 0.5)
    result = sudoku.solve(puzzles, device=DEVICE, check_unique=True)
    assert untried.launches.total() < 60
    expected = sudoku.solve(puzzles, check_unique=True)
    for name in ("grids", "status", "guesses", "unique"):
        assert getattr(result, name).device == DEVICE and torch.equal(
            getattr(result, name).cpu(), getattr(expected, name)
        )
    assert exact_backend("torch", DEVICE, len(puzzles[0])) == "torch"


def test_the_summary_says_that_the_cpu_searched(run):
    Path("in").write_text("12343412214343..\n")
    done = run("sudoku", "solve", "in", "--device", "meta")
    assert "1 searched on the CPU" in done.err and "device meta, backend fused" in done.err


def test_an_early_check_runs_beside_the_caller_and_is_shown_and_not_repeated(monkeypatch):
    monkeypatch.setattr(guard, "_hash_triton", lambda: None)
    may_end, threads, shown = threading.Event(), [], []

    def self_check(device):
        threads.append(threading.current_thread())
        assert may_end.wait(60)

    early = guard.Guard("a test", self_check, "nothing")
    with watched_by(SimpleNamespace(started=lambda task: shown.append(task.name), ended=lambda task: None)):
        early.check_early(DEVICE)
        may_end.set()  # This line is never reached if the check holds up its caller.
        assert early.allows(DEVICE, required=True)
    assert len(threads) == 1 and threads[0] is not threading.current_thread()
    assert {"loading Triton", "compiling GPU kernels"} <= set(shown)


def test_the_early_hash_is_the_one_that_triton_uses():
    guard._hash_triton()
    modules = [sys.modules[name] for name in guard._HOMES_OF_TRITON_KEY]
    assert any(module.triton_key.cache_info().currsize for module in modules if hasattr(module, "triton_key"))
