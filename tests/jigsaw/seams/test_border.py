import numpy as np
import torch
from skimage import data as photographs

from pgm_torch.jigsaw.puzzle.pieces import cut
from pgm_torch.jigsaw.seams.border import cut_at_border
from pgm_torch.jigsaw.seams.smoothness import Smoothness


def put_right(image, size):
    pieces, shape = cut(image, size)
    true = np.arange(len(pieces)).reshape(shape)
    grid, chance = cut_at_border(pieces, np.roll(true, (1, 2), (0, 1)))
    return np.array_equal(grid, true), chance


def test_a_rolled_photograph_is_put_right(coffee):
    is_right, chance = put_right(coffee, (100, 100))
    assert is_right and chance > 0.9


def test_a_scans_own_frame_is_not_taken_for_a_seam(coffee):
    scan = torch.nn.functional.pad(coffee[:, 4:-4, 4:-4], (4,) * 4, value=255)
    assert put_right(scan, (100, 100))[0]


def test_a_subject_on_a_plain_background_goes_in_the_middle():
    picture = torch.from_numpy(photographs.astronaut()).permute(2, 0, 1).clone()
    rows, cols = np.ogrid[:512, :512]
    picture[:, torch.from_numpy(np.hypot(rows - 256, cols - 256) > 225)] = 255
    assert put_right(picture, (128, 128))[0]


def test_fine_detail_stops_where_alike_strangers_meet():
    pieces, shape = cut(torch.from_numpy(photographs.gravel()).expand(3, -1, -1), (128, 128))
    true = np.arange(len(pieces)).reshape(shape)
    smoothness = Smoothness(pieces, rotations=False, distance=0)
    assert smoothness.totals([true]).likeness > 0.3
    assert abs(smoothness.totals([true[::-1, ::-1]]).likeness) < 0.1


def test_a_gradient_behind_a_subject_is_not_taken_for_a_seam(coffee):
    picture = coffee.clone()
    rows, cols = np.ogrid[:400, :600]
    is_background = torch.from_numpy(np.hypot(rows - 250, 0.75 * (cols - 280)) > 190)
    gradient = torch.linspace(40, 220, 400).to(torch.uint8)[:, None].expand(3, 400, 600)
    assert put_right(torch.where(is_background, gradient, picture), (100, 100))[0]


def test_doubt_about_a_blank_strip_counts_only_if_the_strip_is_wide(coffee):
    """Either margin could have the blank strip, but a narrow one leaves the picture nearly as it was."""

    def chance(width):
        picture = torch.nn.functional.pad(coffee[:, :, : 600 - 2 * width], (width // 2, 3 * width // 2), value=255)
        pieces, shape = cut(picture, (400, width))
        return cut_at_border(pieces, np.arange(len(pieces)).reshape(shape))[1]

    assert chance(10) > 0.95 > chance(60)
