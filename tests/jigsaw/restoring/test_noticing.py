import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data as photographs

from pgm_torch.jigsaw.puzzle import from_pillow, to_pillow
from pgm_torch.jigsaw.restoring import looks_scrambled
from pgm_torch.jigsaw.training.disguises import KINDS


@pytest.mark.parametrize("name", ["astronaut", "brick", "checkerboard", "moon", "page", "rocket"])
def test_straight_lines_alone_do_not_look_scrambled(name):
    assert not looks_scrambled(from_pillow(Image.fromarray(getattr(photographs, name)())))


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (9, 2)])
def test_tiny_pictures_do_not_look_scrambled(shape):
    assert not looks_scrambled(torch.zeros(3, *shape, dtype=torch.uint8))


@pytest.mark.parametrize("kind", ["window", "gutters", "strips"])
def test_disguised_boards_look_scrambled(kind, coffee):
    case = KINDS[kind](to_pillow(coffee), np.random.default_rng(0))
    assert looks_scrambled(from_pillow(case.image))
