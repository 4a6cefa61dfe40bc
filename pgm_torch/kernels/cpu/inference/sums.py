"""Each variable's messages, added up."""

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel


@kernel
def sum_rows(messages: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    """sums [S, V, B] from messages [S, rows, B], where each variable has four `rows` [4, V]."""
    for state in range(len(sums)):
        for variable in range(sums.shape[1]):
            a = messages[state, rows[0, variable]]
            b = messages[state, rows[1, variable]]
            c = messages[state, rows[2, variable]]
            d = messages[state, rows[3, variable]]
            total = sums[state, variable]
            for element in range(len(total)):
                total[element] = a[element] + b[element] + c[element] + d[element]
