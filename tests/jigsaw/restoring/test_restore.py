import numpy as np
import pytest
import torch
from pgm_torch.jigsaw.restoring.rolling import unrolled
from pgm_torch.jigsaw.restoring.smoothness import Smoothness
from skimage import data as photographs

from pgm_torch import InputError, jigsaw
from pgm_torch.jigsaw.puzzle.damage import Damage, from_pillow, to_pillow
from pgm_torch.jigsaw.puzzle.grid.candidates import likely_grids
from pgm_torch.jigsaw.puzzle.pieces import cut, in_order
from pgm_torch.jigsaw.training.disguises import KINDS


def scrambled(image, size, seed=0, damage=None, **options):
    pieces, (truth,) = jigsaw.scramble(image, size, seed=seed, **options)
    cols = truth.pieces.shape[1]
    pieces = (damage or Damage()).done_to(pieces, cols, np.random.default_rng(0))
    return jigsaw.render(pieces, in_order(len(pieces), cols, "cpu"))


@pytest.mark.parametrize("size", [(16, 16), (25, 25), (30, 45), (100, 100), (400, 2)])
def test_the_likeliest_grid_has_the_piece_size(size, coffee):
    for damage in (Damage(), Damage(quality=90))[: 1 + (min(size) > 2)]:
        assert likely_grids(scrambled(coffee, size, damage=damage))[0].grid.piece_size == size


@pytest.mark.parametrize("kind", KINDS)
def test_each_disguise_is_seen_through(kind, coffee):
    cases = [KINDS[kind](to_pillow(coffee), np.random.default_rng(seed)) for seed in range(2)]
    assert min(case.share_in_place(jigsaw.unscramble(from_pillow(case.image))) for case in cases) > 0.8


def test_the_benchmarks_judge_can_fail(coffee):
    case = KINDS["gutters"](to_pillow(coffee), np.random.default_rng(0))
    assert case.share_in_place(jigsaw.unscramble(from_pillow(case.image), method="stochastic", steps=1)) < 0.5


@pytest.mark.parametrize("hint", [{}, {"piece_size": 50}, {"shape": (8, 12)}, {"region": (7, 5, 400, 600)}])
def test_a_border_is_dropped_or_kept(hint, coffee):
    def bordered(image):
        return torch.nn.functional.pad(image, (5, 11, 7, 3), value=240)

    restored = jigsaw.unscramble(bordered(scrambled(coffee, 50)), **hint)
    assert torch.equal(restored.picture, coffee) and restored.scrambled and not restored.doubtful
    assert (restored.grid.rows.origin, restored.grid.cols.origin, restored.grid.shape) == (7, 5, (8, 12))
    assert torch.equal(
        jigsaw.unscramble(bordered(scrambled(coffee, 50)), keep_frame=True, **hint).picture, bordered(coffee)
    )


def test_floats_and_grey_keep_their_own_pixels(coffee):
    grey = coffee[1:2] / 255
    pieces = jigsaw.scramble(grey, 100)[0]
    assert torch.equal(jigsaw.unscramble(jigsaw.render(pieces, in_order(24, 6, "cpu"))).picture, grey)


def test_a_shape_that_is_not_the_grids_is_the_board_to_fill(coffee):
    image = jigsaw.render(jigsaw.scramble(coffee, 50)[0], in_order(96, 8, "cpu"))
    assert torch.equal(jigsaw.unscramble(image, shape=(8, 12)).picture, coffee)


def test_a_sliders_empty_tile_is_a_hole(coffee):
    picture = coffee[:, :399, :399].clone()
    picture[:, 266:, 266:] = 255
    restored = jigsaw.unscramble(torch.nn.functional.pad(scrambled(picture, 133), (20,) * 4, value=255))
    assert torch.equal(restored.picture, picture) and (restored.result.boards[0].pieces < 0).nonzero().tolist() == [
        [2, 2]
    ]


def test_uneven_pieces_and_loose_strips_come_back_whole(coffee):
    uneven = [piece for band in coffee.tensor_split(6, 1) for piece in band.tensor_split(7, 2)]
    for pieces in (uneven, coffee.split(5, 2), coffee.split(20, 1)):
        order = np.random.default_rng(0).permutation(len(pieces))
        assert torch.equal(jigsaw.unscramble([pieces[index] for index in order]).picture, coffee)
    with pytest.raises(InputError, match="odd: all pieces must have one size"):
        jigsaw.unscramble({"a": uneven[0], "odd": coffee, "c": uneven[1]})


@pytest.mark.parametrize("name", ["astronaut", "coffee", "rocket", "brick", "page"])
def test_a_photograph_is_not_passed_off_as_solved(name):
    pixels = torch.from_numpy(getattr(photographs, name)())
    image = pixels.permute(2, 0, 1) if pixels.ndim == 3 else pixels
    with pytest.raises(InputError, match="does not look scrambled"):
        jigsaw.unscramble(image)
    told = jigsaw.unscramble(image, piece_size=64)
    assert told.doubtful and not told.scrambled and told.result.confidence == 0


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (5, 3), (30, 30), (64, 200)])
def test_tiny_and_blank_pictures_are_refused_clearly(shape):
    for image in (torch.zeros(3, *shape), torch.rand(3, *shape, generator=torch.Generator().manual_seed(0))):
        with pytest.raises(InputError):
            jigsaw.unscramble(image)


def test_a_rolled_board_is_put_right_and_a_close_call_is_doubted(coffee):
    pieces, shape = cut(coffee, (100, 100))
    true = np.arange(len(pieces)).reshape(shape)
    grid, chance = unrolled(np.roll(true, (1, 2), (0, 1)), Smoothness(pieces, False, 0))
    assert np.array_equal(grid, true) and chance > 0.95
    ring = cut(torch.cat([coffee, coffee.flip(2)], 2), (400, 100))[0]
    assert unrolled(np.arange(12)[None], Smoothness(ring, False, 0))[1] < 0.6


@pytest.mark.parametrize(
    "name",
    ["bordered.png", "resized.png", "screenshot.jpg", "gutters.png", "grid_lines.png", "strips.png", "two_by_two.png",
     "3x3_500px.png", "text_strips.png"],
)  # fmt: skip
def test_pictures_that_once_failed(name, data):
    original = torch.from_numpy(photographs.astronaut()).permute(2, 0, 1)
    original = jigsaw.read_image(data.path("failing/pictures/text_original.png")) if "text" in name else original
    original = original[:, :498, :498] if "500px" in name else original
    restored = jigsaw.unscramble(data.path(f"failing/pictures/{name}"))
    ours, true = (torch.nn.functional.adaptive_avg_pool2d(each.float(), 16) for each in (restored.picture, original))
    assert (ours - true).abs().mean() < 5 and not restored.doubtful


def test_doubt_about_a_pages_border_is_no_sign_of_rotation(data):
    restored = jigsaw.unscramble(data.path("failing/pictures/text_tiles.png"))
    assert restored.grid.shape == (12, 16) and not restored.result.boards[0].turns.any()
