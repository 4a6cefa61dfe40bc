"""Re-placing doubtful pieces by linear assignment.

Places of one colour on a chessboard share no seam, so the best way to swap and turn their pieces, with all
others fixed, is an assignment problem that can be solved exactly.
"""

import numpy as np

from pgm_torch.common.progress import track_progress
from pgm_torch.jigsaw.puzzle import beside
from pgm_torch.jigsaw.seams import SEAM_WORTH, Seams

# Places in one assignment problem, whose every pair needs its costs: from a table, or on demand.
_MOST_TABLED, _MOST_ON_DEMAND = 250, 48
# In nats. Anything less may be rounding.
_LEAST_GAIN = 1e-2


def _reassign(grid: np.ndarray, places: np.ndarray, seams: Seams) -> bool:
    """Rearrange the pieces at `places` (flat indices) in `grid`, and say whether that gained anything."""
    from scipy.optimize import linear_sum_assignment

    held = grid.flat[places]
    occupied = np.flatnonzero(held >= 0)
    variants = (held[occupied] + np.arange(0, seams.variants, seams.count)[:, None]) % seams.variants
    gains = np.zeros((len(places), variants.size))
    for direction in range(4):
        others = beside(grid, direction ^ 2).flat[places]
        gains += seams.scores(direction, others, np.broadcast_to(variants.ravel(), gains.shape))
        gains += SEAM_WORTH * (others >= 0)[:, None]
    gains = gains.reshape(len(places), *variants.shape)
    best, turn = gains.max(1), gains.argmax(1)
    place, piece = linear_sum_assignment(best, maximize=True)
    if best[place, piece].sum() < gains[occupied, 0, np.arange(len(occupied))].sum() + _LEAST_GAIN:
        return False
    grid.flat[places] = -1
    grid.flat[places[place]] = variants[turn[place, piece], piece]
    return True


def polish(grid: np.ndarray, seams: Seams, passes: int = 4) -> np.ndarray:
    """`grid` after its empty places, and those with a seam that is not clearly best, have been reassigned."""
    grid, most = grid.copy(), _MOST_ON_DEMAND if seams.table is None else _MOST_TABLED
    colours = np.indices(grid.shape).sum(0) % 2
    for _ in track_progress(range(passes), "polishing"):
        right, down = np.nan_to_num(seams.grid_scores(grid), nan=np.inf)
        weakest = np.minimum.reduce([right, down, np.roll(right, 1, 1), np.roll(down, 1, 0)])
        doubtful, gained = (weakest < 1) | (grid < 0), False
        for colour in (0, 1):
            places = np.flatnonzero(doubtful & (colours == colour))
            for part in np.array_split(places, -(-len(places) // most)) if len(places) else ():
                gained |= _reassign(grid, part, seams)
        if not gained:
            break
    return grid
