from itertools import product

import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.sudoku import Difficulty, generator

CELLS = list(product(range(9), repeat=2))
LINES = [{cell for cell in CELLS if cell[axis] == index} for axis in (0, 1) for index in range(9)]
BOXES = [{(r, c) for r, c in CELLS if (r // 3, c // 3) == box} for box in product(range(3), repeat=2)]


def solves(puzzle, level):
    """The techniques as a person would apply them, on sets."""
    candidates = {(r, c): {puzzle[r][c]} if puzzle[r][c] else set(range(1, 10)) for r, c in CELLS}
    while True:
        before = sum(map(len, candidates.values()))
        for unit, digit in product(LINES + BOXES, range(1, 10)):
            places = {cell for cell in unit if digit in candidates[cell]}
            if fixed := {cell for cell in places if len(candidates[cell]) == 1}:
                for cell in places - fixed:
                    candidates[cell].remove(digit)
            elif len(places) == 1 and level >= Difficulty.HIDDEN:
                candidates[places.pop()] = {digit}
            elif level >= Difficulty.LOCKED:
                for cell in set().union(*(other for other in LINES + BOXES if places <= other)) - unit:
                    candidates[cell].discard(digit)
        if sum(map(len, candidates.values())) == before:
            return before == 81


@pytest.mark.parametrize("level", Difficulty)
def test_generated_puzzles_need_just_the_logic_asked_for(level, device):
    puzzles = sudoku.generate(8, difficulty=level.name.lower())
    rating = sudoku.rate(puzzles, device=device)
    assert (rating.difficulty == level).all() and rating.unique.all()
    assert ((rating.guesses > 0) == (level == Difficulty.GUESSING)).all()
    for puzzle in puzzles.tolist():
        assert [solves(puzzle, each) for each in range(3)] == [each >= level for each in range(3)]


def test_puzzles_with_no_solution_or_several():
    puzzles = torch.zeros(2, 9, 9)
    puzzles[0, 0, :2] = 1
    rating = sudoku.rate(puzzles)
    assert rating.difficulty.tolist() == [Difficulty.NAKED, Difficulty.GUESSING] and not rating.unique.any()


def test_ratings_agree_with_qqwing(data):
    for grade, levels in {"simple": {0}, "easy": {1}, "expert": {3}}.items():
        rating = sudoku.rate(sudoku.read(data.path(f"sudoku/graded_{grade}.txt")))
        assert set(rating.difficulty.tolist()) == levels


@pytest.mark.parametrize(
    ("size", "clues", "counts"),
    [(9, 36, {36}), (9, 23, {23}), (9, (28, 30), {28, 29, 30}), (9, range(80, 82), {80, 81}), (6, 12, {12})],
)
def test_the_clues_asked_for(size, clues, counts):
    puzzles = sudoku.generate(40, size, clues=clues)
    assert set((puzzles > 0).sum((1, 2)).tolist()) == counts and len(puzzles.unique(dim=0)) == 40
    assert (sudoku.count_solutions(puzzles) == 1).all() and torch.equal(puzzles, sudoku.generate(40, size, clues=clues))


def test_a_refusal_offers_what_can_be_had(monkeypatch):
    monkeypatch.setattr(generator, "_TRIAL_DESCENTS", 256)
    with pytest.raises(InputError, match="too few") as refusal:
        sudoku.generate(5, clues=17)
    fewest = int(str(refusal.value).split("'guessing' with ")[1].split()[0])
    assert len(sudoku.generate(5, clues=fewest, difficulty="guessing")) == 5


@pytest.mark.parametrize(
    "options",
    [{"clues": 82}, {"clues": (30, 25)}, {"clues": 30.5}, {"clues": range(20, 40, 2)}, {"difficulty": "evil"}],
)
def test_bad_requests(options):
    with pytest.raises(InputError, match=next(iter(options))):
        sudoku.generate(1, **options)
