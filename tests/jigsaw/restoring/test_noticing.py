import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data as photographs
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from pgm_torch.jigsaw.restoring.api import looks_scrambled
from pgm_torch.jigsaw.restoring.fitting.kinds import KINDS


@pytest.mark.parametrize("name", ["astronaut", "brick", "checkerboard", "moon", "page", "rocket"])
def test_straight_lines_alone_do_not_look_scrambled(name):
    assert not looks_scrambled(pil_to_tensor(Image.fromarray(getattr(photographs, name)()).convert("RGB")))


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (9, 2)])
def test_tiny_pictures_do_not_look_scrambled(shape):
    assert not looks_scrambled(torch.zeros(3, *shape, dtype=torch.uint8))


@pytest.mark.parametrize("kind", ["window", "gutters", "strips"])
def test_disguised_boards_look_scrambled(kind, coffee):
    case = KINDS[kind](to_pil_image(coffee), np.random.default_rng(0))
    assert looks_scrambled(pil_to_tensor(case.image))
