"""Pencilmarks, extra regions and irregular regions, against brute force."""

import numpy as np
import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.sudoku import Status
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, grid, solutions_under, sudoku_units

METHODS = ["sum-product", "max-product", "sequential", "randomized", "sinkhorn"]
MAPS = {
    4: ["1112 1322 3324 3444", "1122 1122 3344 3344"],
    5: ["11122 11222 33334 53444 55554"],
    6: ["111122 112222 333344 334444 555556 566666"],
}


def labels(text):
    return np.array([list(map(int, row)) for row in text.split()])


def lines(size):
    cells = np.arange(size * size).reshape(size, size)
    return [*cells.tolist(), *cells.T.tolist()]


def regions_of(text):
    return [np.flatnonzero(labels(text) == name).tolist() for name in range(1, len(labels(text)) + 1)]


def diagonals(size):
    return [[i * size + i for i in range(size)], [i * size + size - 1 - i for i in range(size)]]


CASES = {
    "4x4 diagonals": ({"extra_regions": "diagonals"}, sudoku_units(2, 2) + diagonals(4)),
    "6x6 diagonals": ({"extra_regions": "diagonals", "box": (3, 2)}, sudoku_units(3, 2) + diagonals(6)),
    "4x4 window": ({"extra_regions": [[5, 6, 9, 10]]}, [*sudoku_units(2, 2), [5, 6, 9, 10]]),
    **{f"{n}x{n} irregular": ({"regions": labels(MAPS[n][0])}, lines(n) + regions_of(MAPS[n][0])) for n in MAPS},
    "4x4 both": (
        {"regions": labels(MAPS[4][1]), "extra_regions": "diagonals"},
        sudoku_units(2, 2) + diagonals(4),
    ),
}


def as_marks(puzzles):
    return (puzzles[..., None] == torch.arange(1, puzzles.shape[1] + 1)) | (puzzles[..., None] == 0)


def some_puzzles(units, count, kept):
    """Parts of solutions, every third with a random clue added."""
    size, rng = len(units[0]), np.random.default_rng(0)
    full = np.array(solutions_under(np.ones((size, size, size), bool), units, 20))
    puzzles = full[rng.integers(len(full), size=count)] * (rng.random((count, size * size)) < kept)
    puzzles[np.arange(0, count, 3), rng.integers(size * size, size=len(puzzles[::3]))] = 1
    return torch.tensor(puzzles, dtype=torch.uint8).view(-1, size, size)


def check_answers(result, marks, units, exact):
    for solution, status, allowed in zip(result.grids.cpu(), result.status.tolist(), marks.numpy()):
        if status == Status.SOLVED:
            assert solutions_under(as_marks(solution[None])[0].numpy() & allowed, units, 2) == [
                solution.flatten().tolist()
            ]
            continue
        clues = (allowed.argmax(2) + 1) * (allowed.sum(2) == 1)
        by_unit = [[digit for digit in clues.flatten()[unit] if digit] for unit in units]
        clash = any(len(set(digits)) < len(digits) for digits in by_unit)
        assert status == (Status.INVALID if clash else Status.UNSOLVABLE if exact else Status.GAVE_UP)
        assert np.array_equal(solution, clues)


@pytest.mark.parametrize("case", CASES)
def test_variants_agree_with_brute_force(case, device):
    options, units = CASES[case]
    puzzles = some_puzzles(units, 45, 0.22)
    counts = [len(solutions_under(marks, units, 6)) for marks in as_marks(puzzles).numpy()]
    assert 0 in counts and 1 in counts and max(counts) > 1
    assert sudoku.count_solutions(puzzles, 6, device=device, **options).tolist() == counts
    result = sudoku.solve(puzzles, device=device, check_unique=True, **options)
    assert result.solved.tolist() == [count > 0 for count in counts]
    assert result.unique.tolist() == [count == 1 for count in counts]
    check_answers(result, as_marks(puzzles), units, True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["6x6 diagonals", "5x5 irregular"])
def test_every_method_keeps_a_variants_rules(case, method):
    options, units = CASES[case]
    puzzles = some_puzzles(units, 24, 0.4)
    result = sudoku.solve(puzzles, method, elimination="none", rounds=12, **options)
    assert result.solved.sum() >= 8
    check_answers(result, as_marks(puzzles), units, False)
    finished = sudoku.solve(as_marks(puzzles), method, rounds=1, finish=True, **options)
    assert torch.equal(finished.status, sudoku.solve(puzzles, **options).status)


@pytest.mark.parametrize("method", ["exact", "sum-product"])
def test_each_puzzle_may_have_its_own_regions(method):
    choices = [1, 0, 0, 1, 0]
    regions, empty = np.stack([labels(MAPS[4][choice]) for choice in choices]), torch.zeros(5, 4, 4, dtype=torch.uint8)
    all_units = [lines(4) + regions_of(MAPS[4][choice]) for choice in choices]
    counts = [len(solutions_under(np.ones((4, 4, 4), bool), units, 999)) for units in all_units]
    assert sudoku.count_solutions(empty, 999, regions=regions).tolist() == counts and counts[0] != counts[1]
    result = sudoku.solve(empty, method, regions=regions)
    assert result.solved.all()
    for solution, units in zip(result.grids, all_units):
        assert solutions_under(as_marks(solution[None])[0].numpy(), units, 1)
    assert sudoku.solve(empty[:0], method, regions=regions[:0]).grids.shape == (0, 4, 4)


def test_a_variants_search_can_be_bounded():
    # Eight cells of a diagonal share seven digits, which any search is slow to rule out.
    marks = torch.ones(1, 16, 16, 16, dtype=torch.bool)
    marks[0, range(8), range(8), 7:] = False
    assert sudoku.solve(marks, extra_regions="diagonals", max_guesses=10).status.tolist() == [Status.GAVE_UP]


def some_marks(box, count, share):
    size, rng = box[0] * box[1], np.random.default_rng(1)
    full = sudoku.solve(sudoku.generate(count, size, box=box), box=box).grids
    marks = as_marks(full) | torch.from_numpy(rng.random((count, size, size, size)) < share)
    marks[::3, 0, 0] = ~as_marks(full)[::3, 0, 0]
    marks[1, 2, 2], marks[2, 0, :2] = False, torch.arange(size) == 0
    return marks


@pytest.mark.parametrize(("box", "share"), [((2, 2), 0.7), ((2, 3), 0.45), ((3, 3), 0.25)])
def test_pencilmarks_agree_with_brute_force(box, share, device):
    marks, units = some_marks(box, 30, share), sudoku_units(*box)
    counts = [len(solutions_under(each, units, 4)) for each in marks.numpy()]
    assert {0, 1, 2} <= set(counts)
    for options in ({"backend": "fused"}, {"backend": "torch", "device": device}):
        assert sudoku.count_solutions(marks, 4, **options).tolist() == counts
        result = sudoku.solve(marks, **options)
        assert result.solved.tolist() == [count > 0 for count in counts]
        check_answers(result, marks, units, True)


def test_pencilmarks_in_the_gpu_kernel(gpu):
    marks = some_marks((3, 3), 6, 0.12)
    ours, theirs = sudoku.solve(marks, device=gpu, backend="triton"), sudoku.solve(marks, backend="fused")
    assert torch.equal(ours.grids.cpu(), theirs.grids) and torch.equal(ours.status.cpu(), theirs.status)
    assert ours.solved.any() and not ours.solved.all()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_pencilmarks(method):
    marks = some_marks((3, 3), 12, 0.25)
    result = sudoku.solve(marks, method, rounds=8, elimination="none")
    assert (result.solved & (result.rounds > 0)).sum() >= 4
    check_answers(result, marks, sudoku_units(3, 3), False)
    one = as_marks(grid(ANANTHAGOPAL)[None])[0]
    assert torch.equal(sudoku.solve(one, method, finish=True).grids[0], grid(ANANTHAGOPAL_SOLVED))


@pytest.mark.parametrize("method", ["exact", "sum-product", "sinkhorn", "sequential"])
def test_on_a_second_device(method):
    marks, regions = some_marks((2, 2), 4, 0.5), np.stack([labels(MAPS[4][index % 2]) for index in range(4)])
    for options in ({"backend": "torch"}, {"extra_regions": "diagonals"}, {"regions": regions}):
        options |= {} if method == "exact" else {"rounds": 2, "elimination": "none", "decoding": "argmax"}
        expected = sudoku.solve(marks, method, **options).status
        with second_device():
            assert torch.equal(sudoku.solve(marks, method, DEVICE, **options).status.cpu(), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extra_regions": "diagonal"}, "diagonals"),
        ({"extra_regions": [[0, 1, 2]]}, r"\[R, 4\]; got \[1, 3\]"),
        ({"extra_regions": [[0, 1, 2, 2]]}, "different cell numbers"),
        ({"extra_regions": [[0, 1, 2, 16]]}, "from 0 to 15"),
        ({"regions": np.zeros((4, 4), int)}, "region 0 has 16"),
        ({"regions": np.zeros((3, 4, 4), int)}, r"got \[3, 4, 4\]"),
        ({"regions": labels(MAPS[4][0]), "box": (2, 2)}, "either box or regions"),
    ],
)
def test_bad_regions_are_named(options, message):
    with pytest.raises(InputError, match=message):
        sudoku.solve(torch.zeros(2, 4, 4), **options)


@pytest.mark.parametrize(("method", "used"), [("exact", "fused"), ("sum-product", "torch")])
def test_a_backend_that_has_no_code_for_variants_gives_way_with_a_warning(method, used):
    with pytest.warns(UserWarning, match=f"'triton' does not take .*regions, so backend '{used}'"):
        assert sudoku.solve(torch.zeros(4, 4), method, backend="triton", extra_regions="diagonals").solved
    with pytest.warns(UserWarning, match="'triton' does not take"):
        assert sudoku.count_solutions(torch.zeros(4, 4), 99, backend="triton", extra_regions="diagonals") == 48


@pytest.mark.parametrize("case", ["6x6 diagonals", "5x5 irregular", "4x4 both"])
def test_generated_variants_are_minimal_and_unique(case):
    options, units = CASES[case]
    puzzles = sudoku.generate(3, len(units[0]), **options)
    assert torch.equal(puzzles, sudoku.generate(3, len(units[0]), **options)) and len(puzzles.unique(dim=0)) == 3
    for puzzle in puzzles:
        assert len(solutions_under(as_marks(puzzle[None])[0].numpy(), units, 2)) == 1
        for cell in puzzle.nonzero():
            fewer = puzzle.index_put(tuple(cell), torch.zeros((), dtype=torch.uint8))
            assert len(solutions_under(as_marks(fewer[None])[0].numpy(), units, 2)) == 2


@pytest.mark.parametrize("difficulty", ["naked", "hidden", "locked", "guessing"])
def test_variants_are_generated_and_rated_by_their_own_rules(difficulty):
    rows, cols = np.indices((9, 9))
    staircases = rows // 3 * 3 + (cols + rows % 3) % 9 // 3
    for options in ({"extra_regions": "diagonals"}, {"regions": np.stack([staircases, staircases.T, staircases])}):
        puzzles = sudoku.generate(3, difficulty=difficulty, **options)
        rating = sudoku.rate(puzzles, **options)
        assert rating.unique.all() and (rating.difficulty == sudoku.Difficulty[difficulty.upper()]).all()
        assert not sudoku.rate(puzzles).unique.any()
        assert difficulty not in ("naked", "hidden") or not rating.guesses.any()


def test_regions_that_no_grid_fits_are_refused():
    extra = [[0, 1, 2, 15]]  # Cells 3 and 15 would have the same digit, in one column.
    with pytest.raises(InputError, match="no grid fits"):
        sudoku.generate(1, 4, extra_regions=extra)
