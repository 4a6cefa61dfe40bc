import pytest
import torch

from pgm_torch import sudoku
from tests.oracles import count_by_backtracking


@pytest.mark.parametrize(("size", "box"), [(4, (2, 2)), (6, (2, 3)), (9, (3, 3))])
def test_generated_puzzles_are_unique_minimal_and_seeded(size, box):
    state = torch.get_rng_state()
    puzzles = sudoku.generate(4, size, seed=1)
    assert [count_by_backtracking(puzzle, box, 2) for puzzle in puzzles] == [1] * 4
    fewer = puzzles[0].flatten().repeat(size * size, 1).fill_diagonal_(0)[puzzles[0].flatten() > 0]
    assert (sudoku.count_solutions(fewer.view(-1, size, size)) == 2).all()
    assert torch.equal(puzzles, sudoku.generate(4, size, seed=1))
    assert not torch.equal(puzzles, sudoku.generate(4, size, seed=2))
    assert torch.equal(state, torch.get_rng_state())


def test_generates_big_grids():
    assert sudoku.count_solutions(sudoku.generate(2, 16)).tolist() == [1, 1]
    assert sudoku.generate(0).shape == (0, 9, 9)
