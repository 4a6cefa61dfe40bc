"""What restoring a picture gives."""

from dataclasses import dataclass, replace

from torch import Tensor

from pgm_torch.jigsaw.puzzle import Grid, Result
from pgm_torch.jigsaw.restoring.attempts import Attempt

LEAST_CONFIDENCE = 0.85
"""A result with less confidence than this is doubtful.

On fresh cases from the training pictures, that leaves under 1% wrong in silence, and under 5% right with a warning.
"""


@dataclass(frozen=True)
class Restored:
    pictures: tuple[Tensor, ...]
    """[C, H, W], one for each board."""
    grid: Grid | None
    """Where the picture was cut; None for loose or scattered pieces."""
    result: Result
    """Its pieces are numbered row by row in the grid. A slider's empty tile is on no board."""
    pieces: Tensor
    """[P, C, h, w]."""
    scrambled: bool
    """False if the result is no better than the order in which the pieces came."""
    doubtful: bool
    """It may well be wrong, at least in places."""
    confidence: float | None = None
    """The estimated chance that nine in ten pieces or more are in their true places."""
    notes: tuple[str, ...] = ()
    """What was done that the caller may not expect, in sentences."""
    scrambled_elsewhere: bool = False
    """The picture is also scrambled outside the board that was restored."""

    @property
    def picture(self) -> Tensor:
        return self.pictures[0]


def final_result(tried: Attempt) -> Result:
    """With the doubt about the border in its confidence."""
    return replace(tried.result, confidence=(tried.result.confidence or 0) * tried.border_chance)
