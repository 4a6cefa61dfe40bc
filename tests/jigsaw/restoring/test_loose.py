import numpy as np
import pytest
import torch

from pgm_torch import InputError, jigsaw
from pgm_torch.jigsaw.puzzle.pieces import cut
from pgm_torch.jigsaw.restoring.scattered import scattered_outlines


def scattered(picture, background):
    """Its pieces of 100 px, shuffled and strewn."""
    pieces, rng = cut(picture, (100, 100))[0], np.random.default_rng(0)
    image = torch.full((3, 900, 900), background, dtype=torch.uint8)
    for piece, place in zip(pieces, rng.permutation(36).tolist()):
        top, left = 150 * np.array(divmod(place, 6)) + rng.integers(5, 45, 2)
        image[:, top : top + 100, left : left + 100] = piece
    return image


def test_scattered_pieces_are_cut_out_exactly(coffee):
    restored = jigsaw.unscramble(scattered(coffee, 128))
    assert torch.equal(restored.picture, coffee)
    assert restored.grid is None and not restored.doubtful and "24 pieces" in restored.notes[0]
    with pytest.raises(InputError, match="no frame to keep"):
        jigsaw.unscramble(scattered(coffee, 128), keep_frame=True)


def test_a_piece_that_is_partly_the_backgrounds_colour_keeps_its_size(coffee):
    picture = coffee.clone()
    picture[:, :30, :150] = 0
    picture[:, 30:40, :50] = 0
    assert torch.equal(jigsaw.unscramble(scattered(picture, 0)).picture, picture)


def test_a_collage_of_strangers_is_not_taken_for_scattered_pieces():
    colours = torch.randint(40, 256, (3, 3, 4), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
    with pytest.raises(InputError, match="does not look scrambled"):
        jigsaw.unscramble(scattered(colours.repeat_interleave(100, 1).repeat_interleave(100, 2), 0))


def test_a_blank_tile_of_another_size_is_skipped_and_the_others_keep_their_numbers(coffee):
    pieces = {"blank.png": torch.zeros(3, 7, 9, dtype=torch.uint8)}
    pieces |= {f"{number}.png": piece for number, piece in enumerate(cut(coffee, (100, 100))[0])}
    restored = jigsaw.unscramble(pieces)
    assert torch.equal(restored.picture, coffee)
    assert restored.notes == ("skipped blank.png, a blank tile of another size",)
    assert restored.result.boards[0].pieces.flatten().tolist() == list(range(1, 25))


def test_a_game_whose_tiles_and_buttons_lie_apart_is_solved_on_its_grid_by_any_method(coffee):
    screen = torch.zeros(3, 800, 700, dtype=torch.uint8)
    for place, piece in enumerate(jigsaw.scramble(coffee[:, :300, :300], 100)[0]):
        top, left = 150 + place // 3 * 106, 190 + place % 3 * 106
        screen[:, top : top + 100, left : left + 100] = piece.clamp(min=40)
    for top, left in [(20, 30), (60, 560), (560, 70), (690, 330), (620, 540)]:
        screen[:, top : top + 60, left : left + 110] = 200
    assert scattered_outlines(screen)
    assert jigsaw.unscramble(screen, method="bp").grid.shape == (3, 3)
