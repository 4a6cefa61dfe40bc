"""Singles and locked candidates to a fixed point, one puzzle at a time. A cell is a bit mask of candidates."""

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel, step


@step
def _apply_singles(cells: np.ndarray, unit: np.ndarray, hidden: bool) -> int:
    """Returns the candidates that went."""
    fixed = fixed_twice = once = twice = gone = 0
    for cell in unit:
        mask = cells[cell]
        single = 0 if mask & (mask - 1) else mask
        fixed_twice |= fixed & single
        fixed |= single
        twice |= once & mask
        once |= mask
    needed = once & ~twice if hidden else 0
    for cell in unit:
        mask = cells[cell]
        kept = mask & ~(fixed if mask & (mask - 1) else fixed_twice)
        cells[cell] = kept & needed if kept & needed else kept
        gone |= mask ^ cells[cell]
    return gone


@step
def _union(cells: np.ndarray, members: np.ndarray) -> int:
    union = 0
    for cell in members:
        union |= cells[cell]
    return union


@step
def _remove_locked_candidates(cells: np.ndarray, crossing: np.ndarray, line: np.ndarray, box: np.ndarray) -> int:
    """What a line has only where it crosses a box goes from the rest of the box, and the same the other way."""
    shared = _union(cells, crossing)
    in_line = _union(cells, line)
    in_box = _union(cells, box)
    gone = shared & (in_line ^ in_box)
    if not gone:
        return gone
    for index in range(len(line)):
        cells[line[index]] &= ~gone
        cells[box[index]] &= ~gone
    return gone


@kernel
def eliminate(
    masks: np.ndarray, units: np.ndarray, hidden: bool, crossings: np.ndarray, lines: np.ndarray, boxes: np.ndarray
) -> None:
    """In int64 masks [B, N * N].

    Each of `crossings` [C, K] is the cells that a line shares with a box, and `lines` and `boxes` are their others.
    A list that is short repeats a cell.
    """
    for cells in masks:
        gone = 1
        while gone:
            gone = 0
            for unit in units:
                gone |= _apply_singles(cells, unit, hidden)
            if gone:  # Singles are cheaper, so they go first for as long as they gain.
                continue
            for index in range(len(crossings)):
                gone |= _remove_locked_candidates(cells, crossings[index], lines[index], boxes[index])
