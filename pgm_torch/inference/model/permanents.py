"""The exact message of an all-different factor in torch ops. Each entry is the permanent of a minor of the weights."""

from functools import cache
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.logspace import Semiring


def _numbered_subsets(states: int, size: int) -> dict[int, int]:
    """The number of each subset of that size, under its bit mask."""
    masks = [sum(1 << state for state in subset) for subset in combinations(range(states), size)]
    return {mask: number for number, mask in enumerate(masks)}


@cache
def subset_tables(states: int, size: int) -> tuple[np.ndarray, ...]:
    """How the subsets of `size` states grow by one state into those of `size` + 1.

    Three views of the same steps, each a pair of index tables whose first axis is summed over:
    by the larger subset (smaller, state), by the smaller (larger, state), and by state (smaller, larger).
    """
    smaller = _numbered_subsets(states, size)
    larger = _numbered_subsets(states, size + 1)
    found = []
    for mask, number in smaller.items():
        for state in range(states):
            bit = 1 << state
            if not mask & bit:
                found.append((number, larger[mask | bit], state))
    steps = np.array(found)
    tables = []
    for key, groups in ((1, len(larger)), (0, len(smaller)), (2, states)):
        ordered = np.delete(steps[steps[:, key].argsort(kind="stable")], key, 1)
        tables += list(np.ascontiguousarray(ordered.reshape(groups, -1, 2).T))
    return tuple(tables)


@cache
def _tables_on(states: int, size: int, device: torch.device) -> list[Tensor]:
    with torch.inference_mode(False):
        return [torch.from_numpy(table).to(device) for table in subset_tables(states, size)]


def minors_in_torch(incoming: Tensor, semiring: Semiring) -> Tensor:
    """Log messages [S, A, C] from the incoming ones, by one pass each way over the subsets of states."""

    def join(a: Tensor, a_index: Tensor, b: Tensor, b_index: Tensor) -> Tensor:
        terms = a.index_select(0, a_index.flatten()) + b.index_select(0, b_index.flatten())
        return semiring.sum(terms.unflatten(0, a_index.shape), 0)

    weights = [row.contiguous() for row in incoming.unbind(1)]
    tables = [_tables_on(len(incoming), size, incoming.device) for size in range(len(weights))]
    # before[k][T]: the first k variables use exactly the states T. after[T]: the later ones avoid T.
    before = [torch.zeros_like(weights[0][:1])]
    for weight, (smaller, state, *_) in zip(weights[:-1], tables):
        before.append(join(before[-1], smaller, weight, state))
    after = before[0].expand(tables[-1][0].shape[1], -1)
    outgoing = []
    for k in reversed(range(len(weights))):
        *_, larger, state, step_from, step_to = tables[k]
        outgoing.append(join(before[k], step_from, after, step_to))
        after = join(after, larger, weights[k], state)
    return torch.stack(outgoing[::-1], 1)
