"""A picture as people have it in, the restored picture out: choosing its grid, and judging the result."""

from pgm_torch.jigsaw.restoring.api import NotScrambled, looks_scrambled, unscramble
from pgm_torch.jigsaw.restoring.grid.geometry import Grid
from pgm_torch.jigsaw.restoring.restored import Restored, Tabletop

__all__ = ["Grid", "NotScrambled", "Restored", "Tabletop", "looks_scrambled", "unscramble"]
