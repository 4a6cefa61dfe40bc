import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.sudoku import symmetries


@pytest.mark.parametrize(("size", "box"), [(4, None), (6, None), (6, (3, 2)), (9, None), (16, None)])
def test_solutions_still_solve_their_puzzles(size, box, device):
    puzzles = sudoku.generate(2, size, box=box).repeat(20, 1, 1).to(device)
    new, solutions = sudoku.augment(puzzles, sudoku.solve(puzzles, box=box).grids, seed=1, box=box)
    assert torch.equal(sudoku.solve(new, box=box).grids, solutions)
    assert torch.equal((new > 0).sum((1, 2)), (puzzles > 0).sum((1, 2))) and len(new.unique(dim=0)) > 35
    assert torch.equal(sudoku.augment(puzzles, seed=1, box=box), new)
    assert not torch.equal(sudoku.augment(puzzles, seed=2, box=box), new)


def test_every_symmetry_is_equally_likely():
    """Of two clues in one line but two boxes, the first can go to 81 cells and then the second to 12."""
    puzzles = torch.zeros(60_000, 9, 9, dtype=torch.uint8)
    puzzles[:, 0, 0], puzzles[:, 0, 3] = 1, 2
    new = sudoku.augment(puzzles).flatten(1)
    cells = new.nonzero()[:, 1].view(-1, 2)
    for outcomes, possible in ((cells, 81 * 12 // 2), (new.gather(1, cells), 9 * 8)):
        counts, expected = outcomes.unique(dim=0, return_counts=True)[1], len(new) / possible
        assert len(counts) == possible and ((counts - expected) ** 2 / expected).mean() < 1.5


def test_the_kernel_equals_the_torch_form(monkeypatch):
    puzzles = sudoku.generate(50).repeat(100, 1, 1)
    in_kernel = sudoku.augment(puzzles)
    monkeypatch.setattr(symmetries, "transform_in_kernel", symmetries.transform_in_torch)
    assert torch.equal(sudoku.augment(puzzles), in_kernel)


def test_shapes():
    puzzles = sudoku.generate(2)
    assert sudoku.augment(puzzles[:0]).shape == (0, 9, 9)
    with pytest.raises(InputError, match=r"\[2, 9, 9\]; got \[1, 9, 9\]"):
        sudoku.augment(puzzles, puzzles[:1])
