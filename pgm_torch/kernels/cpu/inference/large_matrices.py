"""Both halves of a Sinkhorn round on a large matrix, in one pass over its memory."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.kernels.cpu.runtime import kernel, numeric_step
from pgm_torch.kernels.cpu.threads import thread_map

# Each part has column sums of its own, so that the threads do not change how they are rounded.
_ROWS_IN_A_PART = 256


@numeric_step
def _dot(row: np.ndarray, vector: np.ndarray) -> float:
    total = vector.dtype.type(0)
    for column in range(len(row)):
        total += row[column] * vector[column]
    return total


@numeric_step
def _add_and_dot(row: np.ndarray, weight: float, totals: np.ndarray, next_row: np.ndarray, vector: np.ndarray) -> float:
    """One row is in the cache while the next comes from memory."""
    total = vector.dtype.type(0)
    for column in range(len(row)):
        totals[column] += weight * row[column]
        total += next_row[column] * vector[column]
    return total


@kernel
def _pass_over(
    matrix: np.ndarray, vector: np.ndarray, offsets: np.ndarray, factors: np.ndarray, cap: float, row_sums: np.ndarray,
    column_sums: np.ndarray,
) -> None:  # fmt: skip
    total = _dot(matrix[0], vector)
    for row in range(len(matrix)):
        row_sums[row] = total
        weight = offsets[row] + factors[row] * (1 / min(max(total, 1 / cap), cap) if cap else total)
        next_row = matrix[min(row + 1, len(matrix) - 1)]
        total = _add_and_dot(matrix[row], vector.dtype.type(weight), column_sums, next_row, vector)


def there_and_back(
    matrix: Tensor, vector: Tensor, offsets: Tensor, factors: Tensor, cap: float
) -> tuple[Tensor, Tensor]:
    """For one contiguous matrix [n, m]. The sums have the vectors' type."""
    whole = matrix.numpy()
    along, *by_row = (each.flatten().contiguous().numpy() for each in (vector, offsets, factors))
    starts = range(0, len(whole), _ROWS_IN_A_PART)
    row_sums, column_sums = np.empty_like(by_row[0]), np.zeros((len(starts), len(along)), along.dtype)

    def run(start: int) -> None:
        part = slice(start, start + _ROWS_IN_A_PART)
        own = (each[part] for each in by_row)
        _pass_over(whole[part], along, *own, float(cap), row_sums[part], column_sums[start // _ROWS_IN_A_PART])

    thread_map(run, starts, min(torch.get_num_threads(), len(starts)))
    return torch.from_numpy(row_sums).view(-1, 1, 1), torch.from_numpy(column_sums.sum(0)).view(1, -1, 1)
