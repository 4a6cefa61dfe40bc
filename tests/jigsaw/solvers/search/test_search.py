"""Tybon's methods."""

from functools import cache

import numpy as np
import pytest
import torch

from pgm_torch import jigsaw
from pgm_torch.jigsaw.solvers.search import csp
from pgm_torch.jigsaw.solvers.search.permutation import crossover


def labelled(shape, colours, seed, holes=(), rotations=True):
    """Edge labels [P, 4], clockwise from the right, of a puzzle that has a solution. The border is 0."""
    rng, (rows, cols) = np.random.default_rng(seed), shape
    across = np.pad(rng.integers(1, colours + 1, (rows, cols - 1)), ((0, 0), (1, 1)))
    down = np.pad(rng.integers(1, colours + 1, (rows - 1, cols)), ((1, 1), (0, 0)))
    pieces = [
        [across[r, c + 1], down[r + 1, c], across[r, c], down[r, c]]
        for r, c in np.ndindex(shape)
        if (r, c) not in holes
    ]
    return rng.permutation([np.roll(piece, rng.integers(4) * rotations) for piece in pieces])


def brute_force(labels, shape, rotations, border=None):
    """Every board, as a tuple of (piece, turn) or None for each place."""
    rows, cols = shape

    @cache
    def sides(choice):
        return np.roll(labels[choice[0]], -choice[1]).tolist()

    def fits(board, choice):
        r, c = divmod(len(board), cols)
        own, outside = sides(choice), [c == cols - 1, r == rows - 1, c == 0, r == 0]
        if border is not None and [label == border for label in own] != outside:
            return False
        left, above = board[-1] if c else None, board[-cols] if r else None
        return (not left or sides(left)[0] == own[2]) and (not above or sides(above)[1] == own[3])

    def extend(board, left):
        if len(board) == rows * cols:
            yield board
        if len(left) < rows * cols - len(board):
            yield from extend((*board, None), left)
        for choice in [(piece, turn) for piece in left for turn in range(4 if rotations else 1)]:
            if fits(board, choice):
                yield from extend((*board, choice), left - {choice[0]})

    return set(extend((), set(range(len(labels)))))


def as_tuple(board):
    return tuple(
        None if piece < 0 else (piece, turn)
        for piece, turn in zip(board.pieces.flatten().tolist(), board.turns.flatten().tolist())
    )


HOLES = {"none": (), "corner": [(0, 0)], "edge": [(1, 1)], "side by side": [(0, 1), (0, 2)]}


@pytest.mark.parametrize("holes", HOLES)
@pytest.mark.parametrize(("rotations", "border"), [(False, None), (True, None), (True, 0)])
def test_solutions_equal_brute_force(holes, rotations, border):
    counts = []
    for seed in range(6):
        labels = labelled((2, 3), 2 + seed % 3, seed, HOLES[holes], rotations)
        if seed >= 4:
            labels[0] = 99  # This piece can touch nothing.
        expected = brute_force(labels, (2, 3), rotations, border)
        options = {"rotations": rotations, "border": border}
        listed = [as_tuple(board) for board in jigsaw.list_solutions(labels, (2, 3), 10**6, **options)]
        assert len(listed) == len(expected) and set(listed) == expected
        assert jigsaw.count_solutions(labels, (2, 3), 2, **options) == min(len(expected), 2)
        for strategy in csp.STRATEGIES:
            result = jigsaw.solve(labels, (2, 3), "csp", holes=strategy, **options)
            assert (
                result.satisfied == (as_tuple(result.boards[0]) in expected) == bool(expected) and not result.exhausted
            )
            assert sorted(choice[0] for choice in as_tuple(result.boards[0]) if choice) == list(range(len(labels)))
        counts.append(len(expected))
    assert min(counts) < max(counts)


@pytest.mark.parametrize("holes", [[(0, 0)], [(0, 7)], [(4, 6), (4, 7)], [(9, 14), (8, 14), (3, 0), (5, 5), (6, 5)]])
def test_holes_land_in_their_true_places(holes, cat):
    pieces, (truth,) = jigsaw.scramble(cat, 30, rotations=True)
    lost = torch.isin(torch.arange(150), torch.stack([truth.pieces[place] for place in holes]))
    renumbered = torch.where(lost, -1, (~lost).cumsum(0) - 1)[truth.pieces]
    result = jigsaw.solve(pieces[~lost], (10, 15), "csp", True, steps=1000)
    assert result.satisfied and jigsaw.score(result, jigsaw.Board(renumbered, truth.turns))[0].perfect


def test_a_wrong_prediction_falls_back(monkeypatch):
    labels = labelled((3, 3), 50, 0, [(1, 1)])
    monkeypatch.setattr(csp, "predict_slots", lambda *_: [np.zeros((3, 3), int)])
    result = jigsaw.solve(labels, (3, 3), "csp", True, border=0)
    assert result.satisfied and result.boards[0].pieces[1, 1] == -1


@pytest.mark.parametrize(
    ("method", "side", "shape"),
    [
        ("stochastic", 150, (2, 2)),
        ("structured", 150, (2, 3)),
        ("permutation", 100, (3, 3)),
        ("annealing", 75, (4, 5)),
        ("tabu", 75, (4, 5)),
    ],
)
def test_each_search_solves_a_photograph(method, side, shape, cat, device):
    pieces, truth = jigsaw.scramble(cat[:, : side * shape[0], : side * shape[1]], side, rotations=True)
    result = jigsaw.solve(pieces, shape, method, True, device=device, steps=10**7 if method != "permutation" else 3000)
    assert result.satisfied and not result.exhausted and jigsaw.score(result, truth)[0].perfect


@pytest.mark.parametrize("method", ["stochastic", "structured", "permutation", "annealing", "tabu", "csp"])
def test_budgets_and_labels(method):
    hard = labelled((7, 7), 5, 0)
    for budget in ({"steps": 2}, {"seconds": 0}):
        result = jigsaw.solve(hard, (7, 7), method, True, **budget)
        assert (
            result.exhausted
            and not result.satisfied
            and result.boards[0].pieces.flatten().sort().values.tolist() == list(range(49))
        )
    easy = labelled((2, 2), 3, 1, [(0, 1)])
    result = jigsaw.solve(easy, (2, 2), method, True, steps=10**5)
    assert result.satisfied and as_tuple(result.boards[0]) in brute_force(easy, (2, 2), True)


def test_crossover_repairs_repeats():
    father, mother = torch.tensor([0, 6, 2, 3, 4]), torch.tensor([4, 8, 2, 1, 0])
    assert crossover(father, mother, torch.arange(5) < 2).tolist() == [0, 6, 2, 4, 8]
