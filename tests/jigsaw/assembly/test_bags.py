import pytest
import torch

from pgm_torch import jigsaw
from tests.oracles import placed


@pytest.mark.parametrize("method", ["auto", "greedy"])
@pytest.mark.parametrize("puzzles", [2, "auto"])
def test_bags(method, puzzles, cat, coffee):
    pieces, truth = jigsaw.scramble([cat, coffee], 40, rotations=True, missing=2)
    result = jigsaw.solve(pieces, None, method, True, puzzles)
    assert len(result.boards) == 2 and placed(result) == list(range(len(pieces)))
    assert min(scores.enas for scores in jigsaw.score(result, truth)) > 0.95


@pytest.mark.parametrize("puzzles", [1, 3, 30, "auto"])
@pytest.mark.parametrize("method", ["auto", "greedy"])
def test_a_bag_of_blanks(method, puzzles):
    result = jigsaw.solve(torch.ones(30, 3, 6, 6), None, method, True, puzzles)
    assert placed(result) == list(range(30)) and puzzles in ("auto", len(result.boards))
