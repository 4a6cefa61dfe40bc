"""A picture as people have it in, the restored picture out: choosing its grid, and judging the result."""

from pgm_torch.jigsaw.restoring.attempts import Request, attempt
from pgm_torch.jigsaw.restoring.choice import Trial, Trials, worth_solving
from pgm_torch.jigsaw.restoring.cutting import pieces_to_match
from pgm_torch.jigsaw.restoring.judging import describe_result, describe_solved
from pgm_torch.jigsaw.restoring.loose import attempt_scattered
from pgm_torch.jigsaw.restoring.noticing import looks_scrambled
from pgm_torch.jigsaw.restoring.pasting import paste_board
from pgm_torch.jigsaw.restoring.restore import NotScrambled, unscramble
from pgm_torch.jigsaw.restoring.restored import Restored
from pgm_torch.jigsaw.restoring.surroundings import with_surroundings

__all__ = [
    "NotScrambled",
    "Request",
    "Restored",
    "Trial",
    "Trials",
    "attempt",
    "attempt_scattered",
    "describe_result",
    "describe_solved",
    "looks_scrambled",
    "paste_board",
    "pieces_to_match",
    "unscramble",
    "with_surroundings",
    "worth_solving",
]
