"""No public function takes a value that is not one of an option's own."""

import inspect
from functools import partial
from math import inf

import numpy as np
import pytest
import torch

import pgm_torch
from pgm_torch import FactorGraph, InputError, jigsaw, sudoku
from pgm_torch.jigsaw.solvers.table import METHODS

PICTURE = torch.rand(3, 16, 24, generator=torch.Generator().manual_seed(0))
PIECES, TRUTH = jigsaw.scramble(PICTURE, 8)
TABLE = jigsaw.dissimilarity(PIECES)
GRAPH = FactorGraph([2, 2]).add_pairwise([0, 1], torch.eye(2))
EMPTY = torch.zeros(4, 4)
CALLS = [
    partial(pgm_torch.belief_propagation, GRAPH),
    partial(pgm_torch.exact_inference, GRAPH),
    partial(pgm_torch.sample, GRAPH, 1),
    partial(pgm_torch.fit, FactorGraph([2]).add_tables([0], [0, -inf]), [[0]]),
    partial(pgm_torch.sinkhorn, EMPTY),
    partial(GRAPH.copy().add_all_different, [0, 1]),
    partial(sudoku.solve, EMPTY),
    partial(sudoku.solve, EMPTY, method="sum-product"),
    partial(sudoku.solve, EMPTY, method="sinkhorn"),
    partial(sudoku.count_solutions, EMPTY),
    partial(sudoku.generate, 1),
    partial(jigsaw.scramble, PICTURE, 8),
    partial(jigsaw.solve, PIECES),
    partial(jigsaw.unscramble, PICTURE, piece_size=8),
    partial(jigsaw.list_solutions, PIECES, (2, 3)),
    partial(jigsaw.dissimilarity, PIECES),
    partial(jigsaw.compatibility, TABLE),
    partial(jigsaw.best_buddies, TABLE),
    partial(jigsaw.score, TRUTH, TRUTH),
    partial(jigsaw.write_layout, "layout.json", TRUTH),
]


def accepted(call, names):
    """Those of the options that take the word "no"."""
    takers = []
    for name in names:
        try:
            call(**{name: "no"})
        except InputError:
            continue
        takers.append(name)
    return takers


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.func.__name__)
def test_no_option_takes_a_stray_word(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call()
    parameters = inspect.signature(call).parameters.values()
    options = [parameter.name for parameter in parameters if parameter.default is not parameter.empty]
    assert options and accepted(call, options) == []


@pytest.mark.parametrize("method", METHODS)
def test_nor_does_an_option_of_a_jigsaw_method(method):
    assert accepted(partial(jigsaw.solve, PIECES, (2, 3), method), METHODS[method].options) == []


@pytest.mark.parametrize("value", ["false", "", 2, 0.5, [False], torch.zeros(2), b"no"], ids=repr)
def test_a_switch_is_refused_with_the_values_that_it_takes(value):
    with pytest.raises(InputError, match="rotations must be True, False or 'auto'"):
        jigsaw.solve(PIECES, rotations=value)


@pytest.mark.parametrize("value", [True, 1, np.True_, torch.tensor(True), False, 0, np.False_, None], ids=repr)
def test_a_switch_takes_every_kind_of_boolean(value):
    _, (truth,) = jigsaw.scramble(PICTURE, 8, rotations=value)
    assert bool(truth.turns.any()) == bool(value)
