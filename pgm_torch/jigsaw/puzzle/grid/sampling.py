"""The plain measures of pixels that finding a grid and judging a board share."""

from functools import lru_cache

import numpy as np

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Levels of 255, summed over the channels, that are too few to mean anything.
_NOISE = 8
# Details are scaled to between -1 and 1. Lines whose details are fainter than this are unlike any other.
_FAINTEST_DETAIL = 0.1
_LOGS = np.log(np.arange(3 * 255 + 1, dtype=np.float32) + _NOISE)


@lru_cache(maxsize=256)
def some_of(count: int, most: int) -> np.ndarray:
    """Indices spread evenly over `count`. Callers share the array, and must not change it."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def runs(mask: np.ndarray) -> np.ndarray:
    """[N, 2]: where each run of True in a mask [L] starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def log_jump(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between int16 colours [3, ...]. In logs, a line counts by how much of it jumps, more than by how far."""
    return _LOGS.take(abs(first - second).sum(0, dtype=np.int16))


def likeness(first: np.ndarray, second: np.ndarray, axis: int, step: int) -> np.ndarray:
    """The correlation between the details of two lines of colours [3, ...], which run along `axis`.

    A detail is the change between points `step` apart, less the line's mean change. So strangers have a likeness near
    0, however alike their colours and gradients.
    """
    details = []
    for line in (first, second):
        points = np.moveaxis(line, axis, -1).astype(np.float32)
        change = points[..., step:] - points[..., :-step]
        detail = change / (abs(change) + _NOISE)  # One strong edge must not outweigh the rest of a line.
        count = max(detail.shape[-1], 1)
        details.append(detail - detail.sum(-1, keepdims=True) / count)
    floor = _FAINTEST_DETAIL**2 * count * len(first)
    energies = [(detail**2).sum((0, -1)) + floor for detail in details]
    return (details[0] * details[1]).sum((0, -1)) / np.sqrt(energies[0] * energies[1])
