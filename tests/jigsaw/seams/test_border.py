import numpy as np
import torch
from skimage import data as photographs

from pgm_torch.jigsaw.puzzle.pieces import cut
from pgm_torch.jigsaw.seams import Smoothness, cut_at_border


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


def test_seams_are_broken_where_alike_strangers_meet():
    pieces, shape = cut(torch.from_numpy(photographs.gravel()).expand(3, -1, -1), (128, 128))
    true = np.arange(len(pieces)).reshape(shape)
    smoothness = Smoothness(pieces, rotations=False, distance=0)
    assert smoothness.totals([true]).broken_share == 0
    assert smoothness.totals([true[::-1, ::-1]]).broken_share > 0.9
