"""Noticing that a picture is scrambled, at little cost to one that is not."""

from math import prod

from torch import Tensor

from pgm_torch.common.devices import Device, resolve_device
from pgm_torch.common.precision import at_full_precision
from pgm_torch.jigsaw.puzzle import Candidate, likely_grids, straight_line_strength
from pgm_torch.jigsaw.restoring.attempts import Request
from pgm_torch.jigsaw.restoring.choice import Trials, worth_solving

# Of the training photographs, four in five fail the first test and nearly all fail the second. Few scrambled ones do.
_WEAKEST_LINES = 0.4
_LOWEST_GRID_SCORE = -3.0
# In nats: what the best grid must score once it is solved.
_LOWEST_SOLVED_SCORE = 4.0
# A finer grid is more likely the pixels of an enlarged picture.
_FEWEST_PIXELS_IN_A_PIECE = 64
# The squares of a chessboard make a smoother picture too, but no one order of them stands out.
_LOWEST_CONFIDENCE = 0.5
# Strips in a small part of a picture are more likely a fence or a row of windows.
_LEAST_SHARE_FOR_STRIPS = 0.5


def _is_clear(candidate: Candidate, image: Tensor) -> bool:
    grid = candidate.grid
    share = prod(grid.shape) * prod(grid.piece_size) / image[0].numel()
    if min(grid.shape) == 1 and share < _LEAST_SHARE_FOR_STRIPS:
        return False
    return candidate.score >= _LOWEST_GRID_SCORE


@at_full_precision
def looks_scrambled(image: Tensor, device: Device = None) -> bool:
    """Whether a uint8 image [3, H, W] has a clear grid, on which its pieces solve to a far smoother picture.

    It asks more than `unscramble` does, whose caller has already said that the picture is scrambled.
    """
    if straight_line_strength(image) < _WEAKEST_LINES:
        return False
    candidates = [candidate for candidate in worth_solving(image, likely_grids(image)) if _is_clear(candidate, image)]
    if not candidates or prod(candidates[0].grid.piece_size) < _FEWEST_PIXELS_IN_A_PIECE:
        return False
    trials = Trials(image.to(resolve_device(device or image.device)), Request(), keeps_shape=True)
    best = trials.best_of(candidates)
    return best.score > _LOWEST_SOLVED_SCORE and (best.attempt.result.confidence or 0) >= _LOWEST_CONFIDENCE
