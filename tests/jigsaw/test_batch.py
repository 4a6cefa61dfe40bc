from itertools import permutations

import pytest
import torch

from pgm_torch import InputError, jigsaw
from pgm_torch.jigsaw import batch


def puzzles(image, side=3, size=48, count=6, **options):
    crops = [image[:, 10 * k : 10 * k + side * size, 30 * k : 30 * k + side * size] for k in range(count)]
    pieces, truths = zip(*(jigsaw.scramble(crop, size, seed=k, **options) for k, crop in enumerate(crops)))
    return torch.stack(pieces), [truth[0] for truth in truths]


def are_perfect(boards, truths):
    return all(jigsaw.score(board, truth)[0].perfect for board, truth in zip(boards, truths, strict=True))


def true_table(truth):
    """Scores [4, P, P] that know the answer."""
    board = truth.pieces
    table = torch.ones(4, board.numel(), board.numel())
    table[0, board[:, :-1], board[:, 1:]] = table[2, board[:, 1:], board[:, :-1]] = 0
    table[1, board[:-1], board[1:]] = table[3, board[1:], board[:-1]] = 0
    return table


@pytest.mark.parametrize("options", [{}, {"rotations": True}, {"missing": 1}])
@pytest.mark.parametrize("erosion", [0, 1])
def test_a_batch_is_solved(cat, device, options, erosion):
    pieces, truths = puzzles(cat, **options)
    pieces = pieces[..., erosion : 48 - erosion, erosion : 48 - erosion]
    result = jigsaw.solve_batch(pieces, (3, 3), rotations="rotations" in options, device=device)
    neighbours = [jigsaw.score(board, truth)[0].neighbour for board, truth in zip(result, truths)]
    assert min(neighbours) == 1 or ("missing" in options and sum(neighbours) > 0.9 * len(truths))
    assert result.pieces.device.type == torch.device(device).type and result.confidence.min() > 0.6


def test_chunks_change_nothing(cat, monkeypatch):
    pieces, _ = puzzles(cat, side=4, size=8)
    whole = jigsaw.solve_batch(pieces, (4, 4))
    monkeypatch.setattr(batch, "puzzles_per_chunk", lambda *_: 1)
    assert jigsaw.solve_batch(pieces, (4, 4)).pieces.equal(whole.pieces)


def test_noise_gets_a_whole_board_and_little_confidence():
    result = jigsaw.solve_batch(torch.rand(8, 16, 3, 16, 16, generator=torch.Generator().manual_seed(0)), (4, 4))
    assert result.pieces.flatten(1).sort().values.equal(torch.arange(16).expand(8, -1))
    assert result.confidence.mean() < 0.4


@pytest.mark.parametrize(("count", "shape"), [(0, (2, 2)), (2, (1, 1)), (2, (11, 10))])
def test_batches_of_any_size(cat, count, shape):
    pieces, truth = jigsaw.scramble(cat[:, : 24 * shape[0], : 24 * shape[1]], 24)
    assert are_perfect(jigsaw.solve_batch(pieces.expand(count, *pieces.shape), shape), [truth] * count)


@pytest.mark.parametrize("method", ["auto", "bp", "greedy", "genetic", "csp", "annealing", "tabu"])
@pytest.mark.parametrize("scale", [1e-4, 300])
def test_the_callers_scores_decide_for_every_method(cat, method, scale):
    pieces, truth = jigsaw.scramble(cat[:, :120, :160], 40)
    table = scale * (true_table(truth[0]) - 5)
    result = jigsaw.solve(torch.zeros_like(pieces), (3, 4), method, measure=table)
    assert result.boards[0].pieces.equal(truth[0].pieces)


def test_the_callers_scores_for_a_batch(cat):
    pieces, truths = puzzles(cat)
    tables = torch.stack([true_table(truth) for truth in truths])
    assert are_perfect(jigsaw.solve_batch(torch.zeros_like(pieces), (3, 3), measure=tables), truths)
    pieces, truths = puzzles(cat, rotations=True)
    result = jigsaw.solve_batch(
        pieces, (3, 3), rotations=True, measure=lambda some: jigsaw.dissimilarity(some, "mgc", rotations=True)
    )
    assert are_perfect(result, truths)


def test_a_table_of_zeros_and_ones_is_a_constraint_puzzle():
    boards = torch.tensor(list(permutations(range(6)))).view(-1, 2, 3)
    counts = []
    for allowed in torch.rand(12, 2, 6, 6, generator=torch.Generator().manual_seed(0)) < 0.4:
        across = allowed[0, boards[..., :-1], boards[..., 1:]].flatten(1).all(1)
        counts.append(int((across & allowed[1, boards[:, 0], boards[:, 1]].all(1)).sum()))
        table = 1 - torch.cat([allowed, allowed.mT]).float()
        assert jigsaw.count_solutions(torch.zeros(6, 3, 4, 4), (2, 3), measure=table, slack=10) == counts[-1]
    assert min(counts) == 0 < max(counts)


@pytest.mark.parametrize("rotations", [False, True])
@pytest.mark.parametrize("measure", ["squared", "mgc", "l1"])
def test_dissimilarity_takes_batch_axes(cat, measure, rotations):
    pieces, _ = puzzles(cat, size=12)
    one_by_one = torch.stack([jigsaw.dissimilarity(one, measure, rotations=rotations) for one in pieces])
    together = jigsaw.dissimilarity(pieces.unflatten(0, (2, 3)), measure, rotations=rotations)
    torch.testing.assert_close(together.flatten(0, 1), one_by_one, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("rotations", [False, True])
def test_anchors_hold_even_where_they_are_wrong(cat, rotations):
    pieces, truths = puzzles(cat, rotations=rotations)
    centres = [{int(truth.pieces[1, 1]): (1, 1)} for truth in truths]
    assert are_perfect(jigsaw.solve_batch(pieces, (3, 3), rotations=rotations, anchors=centres), truths)
    assert are_perfect([jigsaw.solve(pieces[0], (3, 3), rotations=rotations, anchors=centres[0])], truths[:1])
    assert (jigsaw.solve_batch(pieces, (3, 3), rotations=rotations, anchors={0: (2, 1)}).pieces[:, 2, 1] == 0).all()
    (board,) = jigsaw.solve(pieces[0], (3, 3), rotations=rotations, anchors={0: (2, 1), 1: (0, 0)}).boards
    assert (board.pieces[2, 1], board.pieces[0, 0]) == (0, 1) and len(board.pieces.unique()) == 9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": (2, 2)}, "do not fit"),
        ({"measure": torch.zeros(2, 4, 9, 8)}, "must have shape"),
        ({"measure": torch.zeros(3, 4, 9, 9)}, "first axis of 2"),
        ({"measure": torch.full((2, 4, 9, 9), torch.nan)}, "must be finite"),
        ({"measure": torch.zeros(2, 4, 9, 9), "rotations": True}, "with rotations"),
        ({"anchors": {0: (0, 0), 1: (0, 0)}}, "different places"),
        ({"anchors": torch.zeros(2, 3, 3, dtype=torch.long)}, "different pieces"),
        ({"pieces": torch.zeros(9, 3, 8, 8)}, "`solve` takes one puzzle"),
    ],
)
def test_a_bad_batch_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        jigsaw.solve_batch(**{"pieces": torch.zeros(2, 9, 3, 8, 8), "shape": (3, 3)} | options)


@pytest.mark.parametrize("rotations", [False, True])
def test_only_a_board_with_an_infinite_seam_brings_a_warning(coffee, rotations, recwarn):
    pieces, truth = jigsaw.scramble(coffee, 100, rotations=rotations)
    table = jigsaw.dissimilarity(pieces, rotations=rotations)
    sparse = table.where(table <= table.median(), torch.inf)
    result = jigsaw.solve(pieces, (4, 6), rotations=rotations, measure=sparse)
    assert jigsaw.score(result, truth)[0].perfect and result.satisfied is None and not recwarn
    table[..., 0, :] = torch.inf
    with pytest.warns(UserWarning, match="infinite"):
        assert jigsaw.solve(pieces, (4, 6), rotations=rotations, measure=table).satisfied is False
    with pytest.warns(UserWarning, match="1 boards .* the first is 1"):
        jigsaw.solve_batch(torch.stack([pieces] * 2), (4, 6), rotations=rotations, measure=torch.stack([sparse, table]))
    assert jigsaw.solve(pieces, (4, 6), "csp", rotations, measure=table + torch.inf).satisfied is False
