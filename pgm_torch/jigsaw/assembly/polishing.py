"""Re-placing doubtful pieces by linear assignment.

Places of one colour on a chessboard share no seam, so the best way to swap and turn their pieces, with all
others fixed, is an assignment problem that can be solved exactly.
"""

from math import ceil

import numpy as np

from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.puzzle import beside
from pgm_torch.jigsaw.seams import SEAM_WORTH, Seams

# Places in one assignment problem, whose every pair needs its costs: from a table, or on demand.
_MOST_TABLED = 250
_MOST_ON_DEMAND = 48
# In nats. Anything less may be rounding.
_LEAST_GAIN = 1e-2
# In nats. A place is in doubt if one of its seams scores less than this.
_CLEARLY_BEST = 1


def _reassign(placement: np.ndarray, places: np.ndarray, seams: Seams) -> bool:
    """Rearrange the pieces at `places` (flat indices) in `placement`, and say whether that gained anything."""
    from scipy.optimize import linear_sum_assignment

    held = placement.flat[places]
    occupied = np.flatnonzero(held >= 0)
    variants = (held[occupied] + np.arange(0, seams.variants, seams.count)[:, None]) % seams.variants
    gains = np.zeros((len(places), variants.size))
    for direction in range(4):
        others = beside(placement, direction ^ 2).flat[places]
        gains += seams.scores(direction, others, np.broadcast_to(variants.ravel(), gains.shape))
        gains += SEAM_WORTH * (others >= 0)[:, None]
    gains = gains.reshape(len(places), *variants.shape)
    best, turn = gains.max(1), gains.argmax(1)
    place, piece = linear_sum_assignment(best, maximize=True)
    present_gain = gains[occupied, 0, np.arange(len(occupied))].sum()
    if best[place, piece].sum() < present_gain + _LEAST_GAIN:
        return False
    placement.flat[places] = -1
    placement.flat[places[place]] = variants[turn[place, piece], piece]
    return True


def polish(placement: np.ndarray, seams: Seams, passes: int = 4) -> np.ndarray:
    """`placement` after its empty places, and those with a seam that is not clearly best, have been reassigned."""
    placement = placement.copy()
    most = _MOST_ON_DEMAND if seams.table is None else _MOST_TABLED
    colours = np.indices(placement.shape).sum(0) % 2
    for _ in track_progress(range(passes), "polishing"):
        right, down = np.nan_to_num(seams.seam_scores(placement), nan=np.inf)
        weakest = np.minimum.reduce([right, down, np.roll(right, 1, 1), np.roll(down, 1, 0)])
        doubtful = (weakest < _CLEARLY_BEST) | (placement < 0)
        gained = False
        for colour in (0, 1):
            places = np.flatnonzero(doubtful & (colours == colour))
            if not len(places):
                continue
            for part in np.array_split(places, ceil(len(places) / most)):
                gained |= _reassign(placement, part, seams)
        if not gained:
            break
    return placement
