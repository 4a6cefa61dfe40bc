"""How likely candidate seams are to close 2x2 loops."""

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel

_NEGLIGIBLE = 1e-3


@kernel
def _support(
    candidates: np.ndarray, chances: np.ndarray, direction: int, support: np.ndarray, corner: np.ndarray,
    kept: np.ndarray, likely: np.ndarray, weight: np.ndarray,
) -> None:  # fmt: skip
    variants, width = candidates.shape[1:]
    # Most chances are negligible, so each side lists the others first.
    for side in range(4):
        for a in range(variants):
            for k in range(width):
                if chances[side, a, k] > _NEGLIGIBLE:
                    place = kept[side, a]
                    likely[side, a, place] = candidates[side, a, k]
                    weight[side, a, place] = chances[side, a, k]
                    kept[side, a] += 1

    for hand in range(2):
        aside = (direction + 1 + 2 * hand) % 4
        for a in range(variants):
            for i in range(kept[aside, a]):  # Who is diagonal to a, going aside and then ahead?
                c = likely[aside, a, i]
                for j in range(kept[direction, c]):
                    corner[likely[direction, c, j]] += weight[aside, a, i] * weight[direction, c, j]
            for k in range(width):  # The same piece must lie aside of b.
                b = candidates[direction, a, k]
                for j in range(kept[aside, b]):
                    support[hand, a, k] += weight[aside, b, j] * corner[likely[aside, b, j]]
            for i in range(kept[aside, a]):
                c = likely[aside, a, i]
                for j in range(kept[direction, c]):
                    corner[likely[direction, c, j]] = 0


def loop_support(candidates: np.ndarray, chances: np.ndarray, direction: int) -> np.ndarray:
    """How likely each candidate seam in `direction` is to close the 2x2 loop on either hand: [2, V, K].

    candidates [4, V, K] lists each side's likely neighbours, and chances [4, V, K] their probabilities.
    """
    _, variants, width = candidates.shape
    support = np.zeros((2, variants, width), np.float32)
    corner = np.zeros(variants, np.float32)
    kept = np.zeros((4, variants), np.int64)
    _support(candidates, chances, direction, support, corner, kept, np.empty_like(candidates), np.empty_like(chances))
    return support
