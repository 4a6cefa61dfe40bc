"""The plain measures of pixels that finding a grid and judging a board share."""

import numpy as np

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Levels of 255, summed over the channels, that are too few to mean anything.
_NOISE = 8
_LOGS = np.log(np.arange(3 * 255 + 1, dtype=np.float32) + _NOISE)


def some_of(count: int, most: int) -> np.ndarray:
    """Indices spread evenly over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def log_jump(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between int16 colours [3, ...]. In logs, a line counts by how much of it jumps, more than by how far."""
    return _LOGS[abs(first - second).sum(0, dtype=np.int16)]
