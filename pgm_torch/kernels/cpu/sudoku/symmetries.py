"""Applying a symmetry of its own to each grid."""

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel


@kernel
def transform(grids: np.ndarray, rows: np.ndarray, columns: np.ndarray, names: np.ndarray, result: np.ndarray) -> None:
    """Cell (r, c) of `result` [B, N * N] is cell rows[r] + columns[c] of `grids`, with its digit d as names[d].

    `rows` and `columns` are [B, N], `names` is [B, N + 1], and all are unsigned.
    """
    size = rows.shape[1]
    for index in range(len(grids)):
        for row in range(size):
            for column in range(size):
                digit = grids[index, rows[index, row] + columns[index, column]]
                result[index, np.uint64(row * size + column)] = names[index, digit]
