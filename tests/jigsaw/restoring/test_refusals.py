"""What is refused before it is solved, and boards that have rivals."""

import numpy as np
import pytest
import torch

from pgm_torch import InputError, jigsaw
from pgm_torch.jigsaw.puzzle import cut, in_order
from pgm_torch.jigsaw.restoring import attempts
from pgm_torch.jigsaw.restoring.rivals import chance_against_rivals
from pgm_torch.jigsaw.seams import can_be_matched


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.delattr(attempts, "solve")


@pytest.mark.parametrize("noise", [0, 5])
def test_a_chessboard_is_refused(noise, no_solving):
    squares = (np.indices((8, 8)).sum(0) % 2).repeat(60, 0).repeat(60, 1)
    levels = 60 + 150 * squares + np.random.default_rng(0).normal(0, noise, (3, 480, 480))
    with pytest.raises(InputError, match="does not look scrambled"):
        jigsaw.unscramble(torch.from_numpy(levels).byte())


@pytest.mark.parametrize(
    ("options", "cause"), [({"method": "csp"}, "at most 1,200"), ({"method": "bp", "slack": 2}, "no option 'slack'")]
)
def test_a_method_refuses_before_anything_is_solved(coffee, options, cause, no_solving):
    with pytest.raises(InputError, match=cause):
        jigsaw.unscramble(coffee, piece_size=10, **options)
    with pytest.raises(InputError, match=cause):
        jigsaw.unscramble(cut(coffee, (10, 10))[0], shape=(40, 60), **options)


def test_a_sample_tells_pieces_that_fit_from_those_that_do_not(coffee):
    pieces, _ = jigsaw.scramble(coffee, 10, rotations=True)
    assert can_be_matched(pieces, True) and not can_be_matched(pieces, False)


def test_a_grid_of_very_many_pieces_that_do_not_fit_is_not_solved(no_solving):
    generator = torch.Generator().manual_seed(0)
    patches = torch.nn.functional.interpolate(torch.rand(3600, 3, 3, 3, generator=generator), 16, mode="bilinear")
    picture = jigsaw.render((255 * patches).byte(), in_order(3600, 60, patches.device))
    with pytest.raises(InputError, match="does not look scrambled"):
        jigsaw.unscramble(picture)


def test_the_whole_picture_among_its_pieces_is_skipped(coffee):
    tiles = {f"{number}.png": piece for number, piece in enumerate(jigsaw.scramble(coffee, 100)[0])}
    restored = jigsaw.unscramble({"all.png": coffee} | tiles)
    assert restored.picture.equal(coffee) and restored.notes[0].startswith("skipped all.png")


def test_parts_that_meet_along_blank_lines_may_be_in_any_order(coffee):
    bars = torch.zeros(3, 300, 300, dtype=torch.uint8)
    for top, left, right in ((10, 20, 250), (140, 50, 290), (265, 70, 230)):
        bars[:, top : top + 25, left:right] = 255
    board = in_order(9, 3, bars.device)
    assert chance_against_rivals(cut(bars, (100, 100))[0], board) < 0.6
    assert chance_against_rivals(cut(coffee[:, :300, :300], (100, 100))[0], board) > 0.99
