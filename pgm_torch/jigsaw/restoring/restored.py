"""What restoring a picture gives."""

from dataclasses import dataclass, replace

from torch import Tensor

from pgm_torch.jigsaw.puzzle import Grid, Result
from pgm_torch.jigsaw.restoring.attempts import Attempt

LEAST_CONFIDENCE = 0.9
"""A result with less confidence than this is doubtful. A higher bar would warn of many more that are right."""


@dataclass(frozen=True)
class Restored:
    """What `unscramble` made of a picture.

    Attributes:
        pictures: The restored pictures `[C, H, W]`, one for each board.
        grid: Where the input was cut. It is None for loose or scattered pieces.
        result: The boards. Pieces are numbered row by row in the grid, and a slider's empty tile is on no board.
        pieces: `[P, C, h, w]`. The pieces that were cut out.
        scrambled: False if the result is no better than the order in which the pieces came.
        doubtful: Whether the result may well be wrong, at least in places.
        confidence: The estimated chance that at least nine in ten pieces are in their true places.
        notes: Sentences on anything that was done which the caller may not expect.
        scrambled_elsewhere: Whether the picture is also scrambled outside the board that was restored.
    """

    pictures: tuple[Tensor, ...]
    grid: Grid | None
    result: Result
    pieces: Tensor
    scrambled: bool
    doubtful: bool
    confidence: float | None = None
    notes: tuple[str, ...] = ()
    scrambled_elsewhere: bool = False

    @property
    def picture(self) -> Tensor:
        """The first restored picture, `[C, H, W]`."""
        return self.pictures[0]


def final_result(tried: Attempt) -> Result:
    """With the doubt about the border in its confidence."""
    return replace(tried.result, confidence=(tried.result.confidence or 0) * tried.border_chance)
