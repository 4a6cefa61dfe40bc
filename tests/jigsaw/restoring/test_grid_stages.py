"""Each stage of finding a grid, on boards whose lines are known from how they were drawn."""

import numpy as np
import pytest
import torch
from PIL import Image

from pgm_torch.jigsaw.puzzle.scrambling import compress_lossily
from pgm_torch.jigsaw.restoring.grid.candidates import likely_grids, without_rims
from pgm_torch.jigsaw.restoring.grid.frames import Frame, likely_frames, without_border
from pgm_torch.jigsaw.restoring.grid.gaps import measure_separator, spaced_tiles
from pgm_torch.jigsaw.restoring.grid.geometry import Axis, Grid
from pgm_torch.jigsaw.restoring.grid.placing import even_divisions, place_ruling, rough_rulings
from pgm_torch.jigsaw.restoring.grid.profiles import Lines, Profile
from pgm_torch.jigsaw.restoring.grid.rulings import Known, Ruling, distinct, likely_extents
from pgm_torch.jigsaw.seams.smoothness import likeness


def board(coffee, gap=0):
    """uint8 [H, W, 3]: 5x7 shuffled tiles of 80 px, with white gutters."""
    tiles = coffee[:, :400, :560].permute(1, 2, 0).numpy().reshape(5, 80, 7, 80, 3).swapaxes(1, 2)
    tiles = np.random.default_rng(0).permutation(tiles.reshape(35, 80, 80, 3))
    tiles = np.pad(tiles, ((0, 0), (0, gap), (0, gap), (0, 0)), constant_values=255)
    pitch = 80 + gap
    pixels = tiles.reshape(5, 7, pitch, pitch, 3).swapaxes(1, 2).reshape(5 * pitch, 7 * pitch, 3)
    return pixels[: 5 * pitch - gap, : 7 * pitch - gap]


def whole(pixels):
    return Frame(0, pixels.shape[0], 0, pixels.shape[1])


def test_a_border_of_two_colours_is_trimmed(coffee):
    pixels = np.pad(board(coffee), ((3, 3), (3, 3), (0, 0)), constant_values=0)
    pixels = np.pad(pixels, ((10, 0), (4, 12), (0, 0)), constant_values=250)
    assert without_border(pixels, whole(pixels)) == Frame(13, 413, 7, 567)


def test_a_board_among_buttons_has_a_frame_of_its_own(coffee):
    screen = np.full((800, 700, 3), 230, np.uint8)
    screen[:40], screen[720:770, 50:200] = 40, 90
    screen[150:550, 60:620] = board(coffee)
    frames = likely_frames(screen)
    assert frames[0] == whole(screen)
    assert Frame(150, 550, 60, 620) in frames


def test_a_board_that_touches_toolbars_has_a_frame_of_its_own(coffee):
    rng = np.random.default_rng(0)
    bars = np.repeat([90, 240, 200], 20)[:, None, None] * np.ones((1, 560, 3))
    for top in (4, 24, 44):
        bars[top : top + 12] = rng.integers(0, 256, (12, 560, 1))
    screen = np.concatenate([bars.astype(np.uint8), board(coffee)])
    assert Frame(60, 460, 0, 560) in likely_frames(screen)


def test_a_profile_is_strong_at_the_seams_alone(coffee):
    pixels = board(coffee)
    strengths = Profile(Lines(pixels), whole(pixels)).strengths
    seams = np.arange(80, 560, 80)
    assert strengths[seams].min() > 0.6
    assert np.delete(strengths, seams).max() < 0.2


def test_the_best_ruling_of_a_resized_board_has_its_fractional_pitch(coffee):
    pixels = np.asarray(Image.fromarray(board(coffee)).resize((500, 357), Image.Resampling.BICUBIC))
    lines = Lines(pixels)
    (rough,) = distinct(rough_rulings(lines, whole(pixels), Known()), 1, 0)
    placed = place_ruling(rough, lines)
    assert placed.pitch == pytest.approx(500 / 7, abs=0.15)
    assert placed.gap == 0


def test_the_best_even_division_is_the_true_one(coffee):
    pixels = board(coffee)
    assert even_divisions(Profile(Lines(pixels), whole(pixels)))[0].pitch == 80


@pytest.mark.parametrize("gap", [0, 1, 6])
def test_a_gutter_is_measured_from_its_near_edge(gap, coffee):
    pixels = board(coffee, gap)
    ends_of_pieces = (80 + gap) * np.arange(6) + 80.0
    assert measure_separator(Lines(pixels), whole(pixels), ends_of_pieces, 80 + gap, 1) == (gap, gap, 0)


def test_a_gutter_is_measured_though_a_picture_shows_through_it(coffee, cat):
    pixels = board(coffee, 9).copy()
    is_gutter = np.arange(pixels.shape[1]) % 89 >= 80
    behind = np.asarray(Image.fromarray(cat.permute(1, 2, 0).numpy()).resize(pixels.shape[1::-1]))
    pixels[:, is_gutter] = behind[:, is_gutter]
    ends_of_pieces = 89 * np.arange(6) + 80.0
    assert measure_separator(Lines(pixels), whole(pixels), ends_of_pieces, 89, 1) == (9, 9, 0)


def test_a_board_may_end_on_a_line_or_be_clipped_by_a_frame():
    ruling = Ruling(origin=20, pitch=100, last=3, gain=1, profile=None)
    extents = likely_extents(ruling, np.array([[0, 500], [20, 405]]), 500, None)
    choices = set(zip(extents.first.tolist(), extents.last.tolist(), extents.clipped.tolist()))
    assert {(0, 3, 0), (0, 4, 15)} <= choices
    assert set(likely_extents(ruling, np.array([[0, 500]]), 500, 4).counts.tolist()) == {4}


def test_two_edges_of_a_panel_do_not_crowd_out_a_clipped_board(coffee):
    screen = np.full((900, 420, 3), 235, np.uint8)
    screen[:40], screen[800:860, 20:400] = 60, 120
    screen[60:289, 20:251] = board(coffee)[:229, :231]
    best = likely_grids(torch.from_numpy(screen).permute(2, 0, 1))[0]
    assert (best.grid.shape, best.grid.piece_size, best.clipped) == ((3, 3), (80, 80), (11, 9))


def test_likeness_tells_a_line_from_a_stranger_of_the_same_colour():
    first, second = np.random.default_rng(0).integers(100, 140, (2, 3, 500)).astype(np.int16)
    assert likeness(first, first + 30, 1, 1) > 0.9
    assert abs(likeness(first, second, 1, 1)) < 0.1
    assert likeness(0 * first, 0 * first, 1, 1) == 0


def test_a_shared_gradient_is_no_likeness():
    gradient = np.tile(np.arange(0, 250, 2), (3, 1))
    assert abs(likeness(gradient, gradient, 1, 10)) < 0.01


@pytest.mark.parametrize("factor", [1, 2.5, 4])
def test_enlarged_pixels_are_measured_and_are_no_seams(factor, coffee):
    small = Image.fromarray(board(coffee)).resize((140, 100), Image.Resampling.NEAREST)
    pixels = np.array(small.resize((int(140 * factor), int(100 * factor)), Image.Resampling.NEAREST))
    best = likely_grids(torch.from_numpy(pixels).permute(2, 0, 1))[0]
    assert best.enlargement == pytest.approx(factor, abs=0.05) and best.grid.shape == (5, 7)


def test_a_clipped_board_beside_a_preview(coffee):
    screen = np.full((520, 760, 3), (30, 90, 160), np.uint8)
    screen[40:425, 30:572] = board(coffee)[:-15, :-18]
    screen[40:140, 600:750] = coffee[:, ::4, ::4].permute(1, 2, 0).numpy()
    best = likely_grids(torch.from_numpy(screen).permute(2, 0, 1))[0]
    assert (best.grid.shape, best.clipped) == ((5, 7), (15, 18))


def test_wide_gutters_are_found_though_they_hold_labels(coffee):
    pixels = np.pad(board(coffee, 60), ((20, 20), (30, 30), (0, 0)), constant_values=255)
    pixels[50:58, 120:160] = 0
    (ruling,) = spaced_tiles(Lines(pixels), whole(pixels))
    assert (ruling.origin, ruling.pitch, ruling.last, ruling.gap) == (30, 140, 7, 60)
    assert spaced_tiles(Lines(board(coffee)), whole(board(coffee))) == []


def test_spaced_tiles_may_end_just_beyond_the_picture(coffee):
    pixels = board(coffee, 60)[:-2, :-2].copy()
    best = likely_grids(torch.from_numpy(pixels).permute(2, 0, 1))[0]
    assert best.grid.shape == (5, 7)


def outlined_board(coffee, width):
    """Each tile has a black outline, within white gutters of 4 px. The last place is empty."""
    pixels = board(coffee, 4).copy()
    rows, cols = np.indices(pixels.shape[:2]) % 84
    is_tile = (rows < 80) & (cols < 80)
    depth = np.minimum.reduce([rows, cols, 79 - rows, 79 - cols])
    pixels[is_tile & (depth < width)] = 0
    pixels[-80:, -80:] = 255
    return pixels


@pytest.mark.parametrize("width", [2, 5, 9])
def test_gutters_take_in_the_outlines_of_tiles(width, coffee):
    found = without_rims(outlined_board(coffee, width), Grid(Axis(0, 84, 5, 4), Axis(0, 84, 7, 4)))
    assert found == Grid(Axis(width, 84, 5, 4 + 2 * width), Axis(width, 84, 7, 4 + 2 * width))


def test_a_grid_that_lies_on_one_edge_of_the_outlines_is_set_between_them(coffee):
    pixels = np.pad(outlined_board(coffee, 5), ((0, 9), (0, 9), (0, 0)), constant_values=255)
    assert without_rims(pixels, Grid(Axis(2, 84, 5), Axis(2, 84, 7))) == Grid(Axis(5, 84, 5, 14), Axis(5, 84, 7, 14))


@pytest.mark.parametrize("quality", [30, 75])
def test_the_blocks_of_jpeg_are_no_rims(quality, coffee):
    pixels = np.asarray(compress_lossily(Image.fromarray(board(coffee)), quality))
    grid = Grid(Axis(0, 80, 5), Axis(0, 80, 7))
    assert without_rims(pixels, grid) == grid


def test_a_pictures_own_frame_is_no_rim(coffee):
    framed = np.pad(coffee[:, 6:-6, 6:-6].permute(1, 2, 0).numpy(), ((6, 6), (6, 6), (0, 0)))
    grid = Grid(Axis(0, 200, 2), Axis(0, 300, 2))
    assert without_rims(np.roll(framed, (200, 300), (0, 1)), grid) == grid


def test_the_squares_of_a_chessboard_are_no_likely_grid():
    squares = np.indices((600, 600)) // 10
    pixels = np.where(squares.sum(0) % 2, 255, 204).astype(np.uint8)
    found = likely_grids(torch.from_numpy(pixels).expand(3, -1, -1))
    assert not any(candidate.score > 0 for candidate in found if candidate.grid.piece_size == (10, 10))


def test_a_coarser_grid_does_not_win_by_falling_on_whole_pixels(coffee):
    """Resized to 62.5 px, every second seam is sharp and the others are blurred."""
    pixels = np.array(Image.fromarray(board(coffee)[:320, :480]).resize((375, 250), Image.Resampling.BICUBIC))
    assert likely_grids(torch.from_numpy(pixels).permute(2, 0, 1))[0].grid.shape == (4, 6)
