import pytest
import torch

from pgm_torch import InputError, jigsaw


def board(pieces, turns=0):
    return jigsaw.Board(
        torch.tensor(pieces), torch.zeros(len(pieces), len(pieces[0]), dtype=torch.long) + torch.tensor(turns)
    )


TRUTH = board([[0, 1, 2], [3, 4, 5]])


def test_a_swap():
    (scores,) = jigsaw.score(board([[0, 1, 5], [3, 4, 2]]), TRUTH)
    assert (scores.direct, scores.neighbour, scores.largest_component) == (4 / 6, 4 / 7, 4 / 6)
    # Pieces 0 and 3 have four true sides, 1 and 4 three, and 2 and 5 only their right border.
    assert scores.enas == 16 / 24 and scores.edas == scores.sedas == 4 / 6 and not scores.perfect


def test_a_board_turned_whole_is_right_but_one_piece_turned_is_not():
    (scores,) = jigsaw.score(board([[2, 5], [1, 4], [0, 3]], 1), TRUTH)
    assert scores.perfect and scores.neighbour == scores.enas == 1
    (scores,) = jigsaw.score(board([[0, 1, 2], [3, 4, 5]], [[2, 0, 0], [0, 0, 0]]), TRUTH)
    assert (scores.direct, scores.neighbour) == (5 / 6, 5 / 7)


def test_a_shift_ruins_edas_but_not_sedas():
    (scores,) = jigsaw.score(board([[-1, 0, 1, 2], [5, 3, 4, -1]]), TRUTH)
    assert (scores.edas, scores.sedas) == (0, 5 / 6)


def test_strangers_count_against_a_board():
    first, second = jigsaw.score([board([[0, 1, 2, 7], [3, 4, 5, -1]]), board([[6]])], [TRUTH, board([[6, 7]])])
    assert (first.direct, first.edas, first.enas, first.perfect) == (1, 6 / 7, 23 / 28, False)
    assert (second.edas, second.enas) == (1 / 2, 3 / 8)


def test_only_surviving_pairs_count():
    holed = board([[0, -1, 1], [2, 3, 4]])
    assert jigsaw.score(board([[0, 1, -1], [2, 3, 4]]), holed)[0].neighbour == 3 / 4


def test_identical_pieces_are_interchangeable_only_by_appearance():
    pieces = torch.tensor([0, 1, 2, 3, 4, 2], dtype=torch.uint8).view(6, 1, 1, 1).expand(6, 3, 2, 2)
    (scores,) = jigsaw.score(board([[0, 1, 5], [3, 4, 2]]), TRUTH, pieces)
    assert (scores.direct, scores.direct_by_appearance) == (4 / 6, 1)


def test_buddy_errors_are_interior_or_exterior():
    buddies = torch.zeros(4, 6, 6, dtype=torch.bool)
    for left, right in ((0, 1), (2, 3), (1, 5)):
        buddies[0, left, right] = buddies[2, right, left] = True
    assert jigsaw.score_buddies(buddies, TRUTH) == jigsaw.BuddyScores(2, 2, 2)


def test_a_piece_placed_twice_is_refused():
    with pytest.raises(InputError, match="piece 1 is placed 2 times"):
        jigsaw.score(board([[0, 1, 1], [3, 4, 5]]), TRUTH)
