import json
from pathlib import Path

import numpy as np
import pytest
import torch

from pgm_torch import sudoku

PUZZLES = 3


def lines(grids):
    return ["".join(map(str, grid.flatten().tolist())) for grid in grids]


@pytest.fixture(scope="module")
def case():
    """Probabilities in which the first puzzle's first clue is misread, the solutions, and that clue's cell."""
    puzzles = sudoku.generate(PUZZLES, clues=40)
    soft = (6.0 * torch.nn.functional.one_hot(puzzles.long(), 10)[..., 1:]).softmax(3)
    row, column = puzzles[0].nonzero()[0].tolist()
    soft[0, row, column] = 0.3 * soft[0, row, column] + 0.7 * soft[0, row, column].roll(1)
    return soft, sudoku.solve(puzzles).grids, f"r{row + 1}c{column + 1}"


def with_blank_class(soft):
    is_blank = soft.amax(3, keepdim=True) == soft.amin(3, keepdim=True)
    return torch.cat([torch.where(is_blank, 0.9, 0.01), torch.where(is_blank, torch.arange(9) / 360, soft)], 3)


SAVERS = {
    "npy": lambda file, soft: np.save(file, soft),
    "float16": lambda file, soft: np.save(file, soft.half()),
    "cells in a row": lambda file, soft: np.save(file, soft.flatten(1, 2).double()),
    "digits first": lambda file, soft: np.save(file, soft.permute(0, 3, 1, 2).contiguous()),
    "ten classes": lambda file, soft: np.save(file, with_blank_class(soft)),
    "npz": lambda file, soft: np.savez(file, probabilities=soft.numpy()),
    "pt": lambda file, soft: torch.save(soft.clone().requires_grad_(), file),
}


@pytest.mark.parametrize("form", SAVERS)
def test_arrays_of_probabilities(run, case, form):
    with open("in", "wb") as file:
        SAVERS[form](file, case[0])
    done = run("sudoku", "solve", "in", "--proper", "--json")
    assert (done.status, done.out.split()) == (0, lines(case[1]))
    assert done.summary()["overruled_clues"] == 1 and sudoku.read("in").shape == (PUZZLES, 9, 9, 9)


def test_a_bad_cell_costs_one_record_and_corrections_are_named(run, case):
    soft, solutions, cell = case[0].clone(), *case[1:]
    soft[1, 4, 6, 0] = -1
    np.savez("in.npz", puzzles=soft.numpy(), solutions=solutions.numpy())
    done = run("sudoku", "solve", "in.npz", "-o", "out.jsonl")
    records = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    assert done.status == 1 and "in.npz:2: the cell in row 5, column 7" in done.err and "2 of our answers" in done.err
    assert [record["status"] for record in records] == ["solved", "malformed", "solved"]
    assert (records[0]["overruled"], records[0]["check"], records[2]["overruled"]) == (cell, "same", None)


def test_generate_takes_clues_and_difficulty(run):
    run("sudoku", "generate", "--count", 9, "--clues", "30-31", "--difficulty", "hidden", "-o", "out.txt")
    puzzles = sudoku.read("out.txt")
    assert set((puzzles > 0).sum((1, 2)).tolist()) == {30, 31} and sudoku.rate(puzzles).difficulty.tolist() == [1] * 9
