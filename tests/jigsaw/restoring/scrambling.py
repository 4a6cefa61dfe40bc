import numpy as np

from pgm_torch import jigsaw
from pgm_torch.jigsaw.puzzle.damage import Damage
from pgm_torch.jigsaw.puzzle.pieces import in_order


def scrambled(image, size, seed=0, damage=None, **options):
    pieces, (truth,) = jigsaw.scramble(image, size, seed=seed, **options)
    cols = truth.pieces.shape[1]
    pieces = (damage or Damage()).done_to(pieces, cols, np.random.default_rng(0))
    return jigsaw.render(pieces, in_order(len(pieces), cols, "cpu"))
