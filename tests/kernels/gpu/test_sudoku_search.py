"""A step takes the interpreter a third of a second, and more lanes little more: so wide batches, and few steps."""

import pytest
import torch

from pgm_torch import sudoku
from pgm_torch.sudoku import Status
from pgm_torch.sudoku.exact import backends, in_kernels
from pgm_torch.sudoku.exact.in_kernels import search_fused
from tests.oracles import count_by_backtracking, mixed_batch

search = pytest.importorskip("pgm_torch.kernels.gpu.sudoku.search")


@pytest.fixture(scope="module")
def puzzles():
    """Solvable, invalid and unsolvable ones, and some with many solutions. None needs a second guess."""
    batch = mixed_batch((3, 3), 200, 0.48)
    return batch[sudoku.solve(batch, check_unique=True).guesses <= 1][:80]


def same(ours, theirs):
    return all(torch.equal(getattr(ours, key).cpu(), getattr(theirs, key)) for key in ("status", "grids", "unique"))


def test_it_agrees_with_the_cpu_kernel_and_brute_force(puzzles, gpu, monkeypatch):
    """With more puzzles than lanes, two programs, and a search that is paused between launches."""
    monkeypatch.setattr(search, "lanes_for", lambda count, on_gpu, *_: in_kernels if gpu.type == "cuda" else 32)
    monkeypatch.setattr(search, "most_programs", lambda *_, **__: 2)
    monkeypatch.setattr(search, "STEPS_PER_LAUNCH", 3)
    ours, fused = (
        sudoku.solve(puzzles, device=gpu, backend="triton", check_unique=True),
        sudoku.solve(puzzles, check_unique=True),
    )
    assert same(ours, fused) and set(fused.status.tolist()) == {Status.SOLVED, Status.INVALID, Status.UNSOLVABLE}
    assert (fused.solved & ~fused.unique).any() and len(puzzles) > 64
    assert torch.equal(ours.guesses.cpu(), fused.guesses)
    assert ours.unique.tolist() == [count_by_backtracking(puzzle, (3, 3), 2) == 1 for puzzle in puzzles]


def test_a_full_stack_and_a_long_search_are_handed_on(gpu, monkeypatch):
    puzzles = torch.cat([mixed_batch((3, 3), 200, 0.6), torch.zeros(1, 9, 9, dtype=torch.uint8)])
    expected, handed = sudoku.count_solutions(puzzles, 3, backend="torch"), []
    monkeypatch.setattr(search, "DEPTH", 1)
    monkeypatch.setattr(in_kernels, "search_fused", lambda *given: handed.append(len(given[0])) or search_fused(*given))
    for patience in (0, 2):
        monkeypatch.setattr(backends, "_patience", lambda _, patience=patience: patience)
        assert torch.equal(sudoku.count_solutions(puzzles, 3, device=gpu, backend="triton").cpu(), expected)
    assert set(expected.tolist()) == {0, 1, 2, 3} and len(handed) == 1 and 0 < handed[0] < 200


def test_it_guesses_where_the_cpu_kernel_does_and_gives_up_alike(gpu):
    """With several solutions, the first one shows every choice that led to it."""
    puzzles = mixed_batch((3, 3), 1000, 0.66)[1::2]
    ours, fused = (sudoku.solve(puzzles, max_guesses=3, **each) for each in ({"device": gpu, "backend": "triton"}, {}))
    assert torch.equal(ours.grids.cpu(), fused.grids) and torch.equal(ours.status.cpu(), fused.status)
    assert torch.equal(ours.guesses.cpu(), fused.guesses) and 0.1 < fused.solved.float().mean() < 0.9
