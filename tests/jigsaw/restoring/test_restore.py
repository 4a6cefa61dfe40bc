import io

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image
from skimage import data as photographs
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from pgm_torch import InputError, jigsaw
from pgm_torch.jigsaw.puzzle.pieces import cut, in_order
from pgm_torch.jigsaw.puzzle.scrambling import Damage
from pgm_torch.jigsaw.restoring.fitting.kinds import KINDS
from pgm_torch.jigsaw.restoring.grid.candidates import likely_grids
from tests.jigsaw.restoring.scrambling import scrambled


def difference(picture, original):
    """In mean levels of 255, between small copies."""
    ours, true = (torch.nn.functional.adaptive_avg_pool2d(image.float(), 16) for image in (picture, original))
    return (ours - true).abs().mean()


@pytest.mark.parametrize("size", [(16, 16), (25, 25), (30, 45), (100, 100), (400, 2)])
def test_the_likeliest_grid_has_the_piece_size(size, coffee):
    for damage in (Damage(), Damage(quality=90))[: 1 + (min(size) > 2)]:
        assert likely_grids(scrambled(coffee, size, damage=damage))[0].grid.piece_size == size


@pytest.mark.parametrize("kind", KINDS)
def test_each_disguise_is_seen_through(kind, coffee):
    cases = [KINDS[kind](to_pil_image(coffee), np.random.default_rng(seed)) for seed in range(2)]
    assert min(case.share_in_place(jigsaw.unscramble(pil_to_tensor(case.image))) for case in cases) > 0.8


def test_the_benchmarks_judge_can_fail(coffee):
    case = KINDS["gutters"](to_pil_image(coffee), np.random.default_rng(0))
    assert case.share_in_place(jigsaw.unscramble(pil_to_tensor(case.image), method="stochastic", steps=1)) < 0.5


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
        jigsaw.unscramble({"a": uneven[0], "odd": coffee[:, :80, :100], "c": uneven[1]})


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


def test_a_strip_that_was_never_moved_is_kept(coffee):
    image = coffee.clone()
    image[:, :360, :540] = scrambled(coffee[:, :360, :540], 90)
    assert torch.equal(jigsaw.unscramble(image).picture, coffee)


def test_a_strip_that_is_nearly_a_whole_piece_is_not_padded_to_one(coffee):
    picture = coffee[:, :400, :444]
    image = picture.clone()
    image[:, :, :400] = scrambled(picture[:, :, :400], 50, seed=1)
    assert torch.equal(jigsaw.unscramble(image).picture, picture)


def test_a_strip_one_pixel_short_of_a_piece_is_no_sign_of_more_pieces(coffee):
    picture = coffee[:, :258, :300]
    image = picture.clone()
    image[:, :, :258] = scrambled(picture[:, :, :258], 43)
    restored = jigsaw.unscramble(image)
    assert torch.equal(restored.picture, picture) and not restored.scrambled_elsewhere


def test_a_part_of_a_small_board_that_makes_a_picture_is_not_taken_for_all_of_it(coffee):
    tiles = coffee.unfold(1, 200, 200).unfold(2, 200, 200).flatten(1, 2).transpose(0, 1)
    image = jigsaw.render(tiles[[2, 4, 1, 5, 3, 0]], in_order(6, 3, "cpu"))
    assert torch.equal(jigsaw.unscramble(image).picture, coffee)


def test_strips_keep_their_plain_sky(coffee):
    fading = torch.linspace(-0.5, 3, 400).clamp(0, 1)[:, None]
    picture = (fading * coffee + (1 - fading) * 255).round().to(torch.uint8)
    assert torch.equal(jigsaw.unscramble(scrambled(picture, (400, 6))).picture, picture)


def test_strips_keep_a_plain_line_at_their_ends(coffee):
    picture = coffee.clone()
    picture[:, -1] = 0
    assert torch.equal(jigsaw.unscramble(scrambled(picture, (400, 40))).picture, picture)


def test_strips_are_not_cut_into_the_squares_that_would_fit_too(coffee):
    assert jigsaw.unscramble(scrambled(coffee, (400, 25))).grid.shape == (1, 24)


def test_a_clipped_board_keeps_a_last_row_that_is_in_place(coffee):
    picture = coffee[:, :400, :400]
    image = picture.clone()
    image[:, :300] = scrambled(picture[:, :300], 100)
    restored = jigsaw.unscramble(image[:, :385, :385])
    assert restored.grid.shape == (4, 4)
    assert difference(restored.picture, picture) < 5


def test_with_a_region_the_shape_is_the_cut(coffee):
    image = scrambled(coffee, 100)
    assert jigsaw.unscramble(image, shape=(5, 7), region=(0, 0, 400, 600)).grid.shape == (5, 7)
    overruled = jigsaw.unscramble(image, shape=(5, 7))
    assert overruled.grid.shape == (4, 6) and "clearly better than 5x7" in overruled.notes[0]


def test_a_second_board_is_warned_of(coffee):
    image = torch.full((3, 900, 700), 240, dtype=torch.uint8)
    image[:, 20:420, 30:630] = scrambled(coffee, 100)
    image[:, 500:860, 90:630] = scrambled(coffee.flip(2)[:, :360, :540], 90)
    restored = jigsaw.unscramble(image)
    assert restored.scrambled_elsewhere and restored.doubtful


def test_a_few_swapped_tiles_are_not_passed_off_as_the_whole_picture(coffee):
    image = coffee.clone()
    image[:, 100:300, 100:300] = coffee[:, 100:300, 100:300].roll((100, 100), (1, 2))
    image[:, 300:, 400:] = coffee[:, 300:, 400:].roll(100, 2)
    assert torch.equal(jigsaw.unscramble(image).picture, coffee)


def test_pieces_that_are_mostly_upright_give_an_upright_picture(coffee):
    pieces = jigsaw.scramble(coffee, 100)[0]
    pieces[:8] = pieces[:8].rot90(1, (2, 3))
    for seed in range(3):
        restored = jigsaw.unscramble(jigsaw.render(pieces, in_order(24, 6, "cpu")), seed=seed)
        assert torch.equal(restored.picture, coffee)


def test_tiles_with_outlines_of_their_own_are_matched_within_them(coffee):
    pieces, truth = jigsaw.scramble(coffee, 100)
    outlined = torch.nn.functional.pad(pieces[:, :, 2:-2, 2:-2], (2,) * 4, value=20)
    restored = jigsaw.unscramble(jigsaw.render(outlined, in_order(24, 6, "cpu")))
    assert jigsaw.score(restored.result, truth)[0].perfect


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
    assert difference(restored.picture, original) < 5 and not restored.doubtful


@pytest.mark.parametrize(
    "name",
    ["scan_coffee.jpg", "slider_drawing.jpg", "subject_cat.jpg", "clipped_coffee.jpg", "clipped_astronaut.jpg",
     "scattered_rocket.png", "remainder.png"],
)  # fmt: skip
def test_pictures_that_were_once_wrong_in_silence(name, data):
    path = data.path(f"wrong/pictures/{name}")
    restored, original = jigsaw.unscramble(path), jigsaw.read_image(path.with_suffix(".truth.jpg"))
    assert difference(restored.picture, original) < 5 and not restored.doubtful


def test_the_advice_to_give_a_shape_and_a_region_works_on_a_clipped_board(data):
    path = data.path("wrong/pictures/clipped_coffee.jpg")
    restored = jigsaw.unscramble(path, shape=(5, 5), region=(60, 20, 589, 591))
    assert difference(restored.picture, jigsaw.read_image(path.with_suffix(".truth.jpg"))) < 5


def test_lines_of_text_are_no_strips(data):
    with pytest.raises(InputError, match="does not look scrambled"):
        jigsaw.unscramble(data.path("failing/pictures/text_original.png"))


def test_doubt_about_a_pages_border_is_no_sign_of_rotation(data):
    restored = jigsaw.unscramble(data.path("failing/pictures/text_tiles.png"))
    assert restored.grid.shape == (12, 16) and not restored.result.boards[0].turns.any()


@pytest.mark.parametrize("axes", ["on", "off"])
def test_tiles_that_matplotlib_has_plotted_one_by_one_are_restored(axes, coffee):
    square = coffee[:, :399, :399]
    figure = Figure()
    for number, (panel, piece) in enumerate(zip(figure.subplots(3, 3).flat, jigsaw.scramble(square, 133)[0])):
        panel.imshow(piece.permute(1, 2, 0).numpy())
        panel.axis(axes)
        panel.set_title(f"tile {number}")
    figure.tight_layout()
    figure.savefig(file := io.BytesIO(), format="png")
    restored = jigsaw.unscramble(pil_to_tensor(Image.open(file).convert("RGB")))
    assert restored.grid.shape == (3, 3) and not restored.doubtful
    assert difference(restored.picture, square) < 4


def test_a_screenshot_that_misses_the_first_pixels_is_restored_whole(coffee):
    screenshot = scrambled(coffee, 100)[:, 6:, 9:]
    restored = jigsaw.unscramble(screenshot)
    assert (restored.grid.rows.origin, restored.grid.cols.origin, restored.grid.shape) == (-6, -9, (4, 6))
    assert (restored.picture == coffee).all(0).float().mean() > 0.96
    assert "the first row lacks 6 px" in restored.notes[0] and "the first column lacks 9 px" in restored.notes[1]
    assert torch.equal(jigsaw.unscramble(screenshot, keep_frame=True).picture, restored.picture[:, 6:, 9:])


def test_a_stripe_at_the_only_seam_is_not_dropped_as_a_gutter(coffee):
    picture = coffee[:, 100:324, 200:424].clone()
    picture[:, :3] = 20
    picture[:, :, -2:] = 20
    assert torch.equal(jigsaw.unscramble(picture.roll((112, 112), (1, 2))).picture, picture)


def test_a_game_that_is_already_solved_is_refused(coffee):
    tiles = torch.nn.functional.pad(cut(coffee, (100, 100))[0], (0, 3, 0, 3), value=255)
    with pytest.raises(InputError, match="does not look scrambled"):
        jigsaw.unscramble(jigsaw.render(tiles, in_order(24, 6, "cpu")))


def test_a_slider_comes_back_without_its_tiles_outlines(coffee):
    tiles = cut(coffee[:, :399, 100:499], (133, 133))[0].clone()
    tiles[8] = 30
    outlined = torch.nn.functional.pad(tiles, (6,) * 4, value=250)
    outlined[8] = 30
    apart = torch.nn.functional.pad(outlined, (2,) * 4, value=30)
    restored = jigsaw.unscramble(jigsaw.render(apart[[4, 0, 7, 8, 2, 6, 1, 5, 3]], in_order(9, 3, "cpu")))
    assert torch.equal(restored.picture, jigsaw.render(tiles, in_order(9, 3, "cpu")))
    assert not restored.doubtful
