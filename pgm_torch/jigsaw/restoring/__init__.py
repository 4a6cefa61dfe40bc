"""A picture as people have it in, the restored picture out: choosing its grid, and judging the result."""

from pgm_torch.jigsaw.restoring.noticing import looks_scrambled
from pgm_torch.jigsaw.restoring.restore import NotScrambled, Restored, unscramble

__all__ = ["NotScrambled", "Restored", "looks_scrambled", "unscramble"]
