import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.kernels.cpu.sudoku import lane_search as kernel
from pgm_torch.sudoku import Status, api
from pgm_torch.sudoku.exact import backends, in_torch
from tests.oracles import (
    ANANTHAGOPAL,
    ANANTHAGOPAL_SOLVED,
    NEEDS_CONTESTED_CELLS,
    WU,
    clashes,
    count_by_backtracking,
    grid,
    mixed_batch,
    solves,
)

both_backends = pytest.mark.parametrize("backend", ["fused", "torch"])


@pytest.mark.parametrize(
    ("box", "blanks"),
    [((2, 2), 0.65), ((2, 3), 0.6), ((3, 2), 0.6), ((2, 4), 0.55), ((3, 3), 0.55), ((3, 4), 0.45)],
)
def test_backends_agree_with_brute_force(box, blanks, device):
    puzzles = mixed_batch(box, 70, blanks)
    counts = [count_by_backtracking(puzzle, box, 5) for puzzle in puzzles]
    statuses = [
        Status.SOLVED if count else Status.INVALID if clashes(puzzle, box) else Status.UNSOLVABLE
        for count, puzzle in zip(counts, puzzles)
    ]
    assert len(set(statuses)) == 3 and {1, 2} <= set(counts)
    for options in ({"backend": "fused"}, {"backend": "torch", "device": device}):
        assert sudoku.count_solutions(puzzles, 5, box=box, **options).tolist() == counts
        result = sudoku.solve(puzzles, box=box, check_unique=True, **options)
        assert result.status.tolist() == statuses
        assert result.unique.tolist() == [count == 1 for count in counts]
        for solution, puzzle, solved in zip(result.grids.cpu(), puzzles, result.solved):
            assert solves(solution, puzzle, box) if solved else torch.equal(solution, puzzle)


@both_backends
def test_there_are_288_small_grids(backend):
    assert sudoku.count_solutions(torch.zeros(4, 4), 1000, backend=backend).tolist() == [288]


@both_backends
def test_awkward_puzzles_end(backend):
    many = "001000000200000000003000000400000005005000600600000040007103000800000000009020000"
    # Norvig's puzzle with no solution, on which plain search takes minutes.
    impossible = ".....5.8....6.1.43..........1.5........1.6...3.......553.....61........4........."
    puzzles = torch.stack([grid(text) for text in ("0" * 81, ANANTHAGOPAL_SOLVED, "11" + "0" * 79, many, impossible)])
    result = sudoku.solve(puzzles, backend=backend, check_unique=True)
    assert result.status.tolist() == [
        Status.SOLVED,
        Status.SOLVED,
        Status.INVALID,
        Status.SOLVED,
        Status.UNSOLVABLE,
    ]
    assert result.unique.tolist() == [False, True, False, False, False]
    assert sudoku.solve(puzzles[:0], backend=backend).grids.shape == (0, 9, 9)
    assert sudoku.count_solutions([], backend=backend).shape == (0,)


@both_backends
@pytest.mark.parametrize("side", [4, 5])
def test_big_grids(backend, side):
    puzzles = mixed_batch((side, side), 6, 0.5)[1::2]
    result = sudoku.solve(puzzles, backend=backend)
    assert all(solves(solution, puzzle, (side, side)) for solution, puzzle in zip(result.grids, puzzles))


@both_backends
def test_clause_learning_gives_the_same_counts(backend, monkeypatch):
    puzzles = mixed_batch((3, 3), 30, 0.62)
    expected = sudoku.count_solutions(puzzles, 6)
    monkeypatch.setattr(backends, "_patience", lambda size: 0)
    assert torch.equal(sudoku.count_solutions(puzzles, 6, backend=backend), expected)
    result = sudoku.solve(puzzles, backend=backend)
    assert [solves(*pair, (3, 3)) for pair in zip(result.grids, puzzles)] == (expected > 0).tolist()


@both_backends
def test_gives_up_only_under_a_limit(backend):
    result = sudoku.solve([grid("0" * 81), grid(ANANTHAGOPAL)], backend=backend, max_guesses=3)
    assert result.status.tolist() == [Status.GAVE_UP, Status.SOLVED]
    assert not result.grids[0].any()


def test_a_small_pool_takes_a_large_batch(monkeypatch):
    monkeypatch.setitem(in_torch._STACK_BYTES, "cpu", 20 * 82 * 81 * 2)
    puzzles = mixed_batch((3, 3), 100, 0.6)
    assert torch.equal(sudoku.count_solutions(puzzles, 3, backend="torch"), sudoku.count_solutions(puzzles, 3))


def test_answers_depend_on_neither_threads_nor_neighbours(one_thread):
    puzzles = mixed_batch((3, 3), 600, 0.8)
    together = sudoku.solve(puzzles).grids
    one_thread()
    assert torch.equal(sudoku.solve(puzzles.flip(0)).grids.flip(0), together)


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    def cramped(puzzles, *rest):
        if len(puzzles) > 3:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return backends.solve_exactly(puzzles, *rest)

    puzzles = mixed_batch((3, 3), 11, 0.5)
    expected = sudoku.solve(puzzles)
    monkeypatch.setattr(api, "solve_exactly", cramped)
    assert torch.equal(sudoku.solve(puzzles).grids, expected.grids)


def test_inputs_of_any_kind_are_left_alone():
    puzzle = grid(WU)
    for given in (
        puzzle.tolist(),
        puzzle.numpy().astype(">u2"),
        puzzle.double()[None],
        puzzle.numpy()[::-1],
        puzzle,
    ):
        assert sudoku.solve(given).solved.tolist() == [True]
    assert torch.equal(puzzle, grid(WU))


@pytest.mark.parametrize(
    ("puzzles", "options", "message"),
    [
        (torch.zeros(2, 9, 8), {}, r"got \[2, 9, 8\]"),
        (torch.zeros(7, 7), {}, "got 7"),
        (torch.zeros(49, 49), {}, "at most 36"),
        (torch.full((9, 9), 266), {}, "got 266"),
        (torch.full((9, 9), 0.5), {}, "got 0.5"),
        (torch.full((9, 9), torch.nan), {}, "got nan"),
        ([[1, 2], [3]], {}, "evenly nested"),
        (torch.zeros(9, 9), {"method": "exakt"}, "did you mean 'exact'"),
        (torch.zeros(9, 9), {"box": (2, 4)}, "does not fit"),
        (torch.zeros(9, 9), {"device": "cuda:99"}, "not available"),
        (torch.zeros(9, 9), {"rounds": 3}, "probabilistic"),
        (torch.zeros(9, 9), {"method": "sinkhorn", "damping": 0.5}, "option of sum-product"),
    ],
)
def test_bad_input_names_its_cause(puzzles, options, message):
    with pytest.raises(InputError, match=message):
        sudoku.solve(puzzles, **options)


def test_public_sets(data):
    for path in data.matching("sudoku/*.txt"):
        puzzles = sudoku.read(path)[: 10 if path.stem == "25x25_45pct" else None]
        result, side = (
            sudoku.solve(puzzles, check_unique=puzzles.shape[1] == 9),
            round(puzzles.shape[1] ** 0.5),
        )
        assert result.solved.all()
        assert all(
            solves(result.grids[i], puzzles[i], (side, side)) for i in range(0, len(puzzles), 1 + len(puzzles) // 20)
        )
        assert result.unique is None or (result.unique == (path.stem != "many_solutions")).all()


def test_a_cell_that_two_digits_need_ends_a_branch_with_no_further_guess():
    """Without that rule, this puzzle's first, wrong guess takes a second one to refute."""
    assert sudoku.solve(grid(NEEDS_CONTESTED_CELLS), max_guesses=1).status.tolist() == [Status.SOLVED]


def test_a_search_that_is_paused_at_every_round_ends_the_same(monkeypatch):
    puzzles = mixed_batch((2, 3), 200, 0.7)
    expected = sudoku.solve(puzzles, check_unique=True)
    monkeypatch.setattr(kernel, "_ROUNDS_PER_CALL", 1)
    paused = sudoku.solve(puzzles, check_unique=True)
    assert all(torch.equal(getattr(paused, name), getattr(expected, name)) for name in ("grids", "unique", "guesses"))
