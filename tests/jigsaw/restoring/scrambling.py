import numpy as np

from pgm_torch import jigsaw
from pgm_torch.jigsaw.puzzle.pieces import in_order
from pgm_torch.jigsaw.puzzle.scrambling import Damage


def scrambled(image, size, seed=0, damage=None, **options):
    pieces, (truth,) = jigsaw.scramble(image, size, seed=seed, **options)
    cols = truth.pieces.shape[1]
    pieces = (damage or Damage()).done_to(pieces, cols, np.random.default_rng(0))
    return jigsaw.render(pieces, in_order(len(pieces), cols, "cpu"))
