import numpy as np
import pytest
import torch

from pgm_torch import InputError, sudoku


def units_of(grid):
    boxes = grid.reshape(3, 3, 3, 3).swapaxes(1, 2).reshape(9, 9)
    return [*grid.tolist(), *grid.T.tolist(), *boxes.tolist()]


@pytest.fixture(scope="module")
def pairs():
    puzzles = sudoku.generate(120)
    return puzzles, sudoku.solve(puzzles).grids


def test_verdicts_equal_a_plain_reading_of_the_rules(pairs, device):
    puzzles, answers, random = pairs[0], pairs[1].numpy().astype(np.int64), np.random.default_rng(0)
    for answer in answers[10:]:
        row, column = random.integers(9, size=2)
        answer[row, column] += random.choice([-300, -9, -1, 1, 9, 256, 2**40])
    answers[5] = answers[6]
    verdict = sudoku.check(puzzles, answers, device=device)
    broken = [[sorted(unit) != list(range(1, 10)) for unit in units_of(answer)] for answer in answers]
    kept = ((puzzles.numpy() == answers) | (puzzles.numpy() == 0)).all((1, 2))
    assert verdict.broken_units.tolist() == broken and verdict.kept_clues.tolist() == kept.tolist()
    assert verdict.valid.nonzero()[:, 0].tolist() == [0, 1, 2, 3, 4, 6, 7, 8, 9]


@pytest.mark.parametrize("value", [10**30, -(10**30), 1.5, float("nan"), 0])
def test_any_number_is_an_answer(pairs, value):
    answers = pairs[1][:2].flatten(1).tolist()
    answers[1][0] = value
    assert sudoku.check(pairs[0][:2], answers).valid.tolist() == [True, False]


def test_any_solution_will_do_and_variants_count(pairs):
    blank, solutions = torch.zeros(9, 9), pairs[1]
    assert sudoku.check(blank, solutions).valid.all()
    verdict = sudoku.check(blank, solutions, extra_regions="diagonals")
    assert verdict.broken_units[:, 27].tolist() == [len(set(grid.diagonal().tolist())) < 9 for grid in solutions]
    marks = torch.ones(9, 9, 9, dtype=torch.bool)
    marks[0, 0, 0] = False
    assert torch.equal(sudoku.check(marks, solutions).valid, solutions[:, 0, 0] != 1)


def test_shapes_that_do_not_match(pairs):
    puzzles, solutions = pairs
    assert sudoku.check(puzzles[:0], solutions[:0]).valid.shape == (0,)
    with pytest.raises(InputError, match="120 puzzles and 3 grids"):
        sudoku.check(puzzles, solutions[:3])
    with pytest.raises(InputError, match="argmax"):
        sudoku.check(puzzles, torch.zeros(120, 9, 9, 9))
