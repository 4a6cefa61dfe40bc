import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation, jigsaw, sinkhorn, sudoku
from pgm_torch.common.tensors import as_tensor


@pytest.mark.parametrize(
    "call",
    [
        lambda on: sudoku.solve(on(9, 9)),
        lambda on: sudoku.solve(on(9, 9), "sinkhorn"),
        lambda on: sudoku.count_solutions(on(9, 9)),
        lambda on: sinkhorn(on(2, 2)),
        lambda on: jigsaw.solve(on(4, 3, 8, 8)),
        lambda on: belief_propagation(FactorGraph([2]).add_evidence(on(2))),
    ],
)
def test_an_unsupported_device_is_named(call):
    with pytest.raises(InputError, match="'meta', but only the CPU and CUDA"):
        call(partial(torch.zeros, device="meta"))


def test_read_only_arrays_on_many_threads_leave_warnings_alone():
    array = np.broadcast_to(np.zeros(1), (1, 1))
    with warnings.catch_warnings(), ThreadPoolExecutor(8) as pool:
        warnings.simplefilter("error")
        filters = warnings.filters
        seen = set(pool.map(lambda _: (as_tensor(array, "array").item(), warnings.filters is filters), range(3000)))
        assert seen == {(0, True)}
