"""Choosing a state for every variable, from the roots of a tree down: the best, or a random draw."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from pgm_torch.inference.axes import entry_offsets
from pgm_torch.inference.exact.passes import operands_of, send_down
from pgm_torch.inference.exact.planning import Step, Tree
from pgm_torch.inference.logspace import SUM_PRODUCT


def _terms_at(step: Step, upward: list[Tensor], kept_states: list[Tensor], rows: Tensor) -> Tensor:
    """The log terms [terms, G, columns] of one entry of a step's result, whose states are each [G, columns].

    `rows` [columns] says which row of the batch each column belongs to.
    """
    nodes = torch.arange(step.count, device=rows.device)[:, None]
    summed = step.form.summed
    chosen = [*kept_states, nodes, rows]
    factors = []
    for operand in operands_of(step, upward):
        values = operand.along(tuple(range(len(step.form.sizes))))
        starts = torch.zeros_like(nodes).expand(-1, len(rows))
        for index, size, stride in zip(chosen, values.shape[summed:], values.stride()[summed:]):
            if size > 1:
                starts = starts.add(index, alpha=stride)
        by_term = values.expand(*step.form.sizes[:summed], *values.shape[summed:])
        extent = 1 + sum((size - 1) * stride for size, stride in zip(values.shape, values.stride()))
        memory = values.as_strided((extent,), (1,))
        factors.append(memory.take(entry_offsets(by_term, summed)[:, None, None] + starts))
    return factors[0] + factors[1]


def _choose_states(tree: Tree, upward: list[Tensor], count: int, choose: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """States [1, G, count * B] for each tensor of evidence. `choose` picks [G, columns] among such log terms."""
    rows = torch.arange(upward[0].shape[-1], device=upward[0].device).repeat(count)

    def send(number: int, above: Tensor | None) -> Iterator[Tensor | None]:
        """Here a message is a node's states, [axes, G, columns]."""
        step = tree.steps[number]
        states = [] if above is None else list(above)
        if step.form.summed:
            term = choose(_terms_at(step, upward, states, rows))
            for size in reversed(step.form.sizes[: step.form.summed]):
                states = [term % size, *states]
                term = term // size
        for wanted, axes in zip(step.sends, step.form.operands):
            yield torch.stack([states[axis] for axis in axes]) if wanted else None

    return send_down(tree, send)


@torch.no_grad()
def best_states(tree: Tree, upward: list[Tensor]) -> list[Tensor]:
    """One best assignment, as states [1, G, B] for each tensor of evidence, from the maxima of `up_in_logs`."""
    return _choose_states(tree, upward, 1, lambda terms: terms.max(0).indices)


def drawn_states(tree: Tree, upward: list[Tensor], count: int, random: np.random.Generator) -> list[Tensor]:
    """States [1, G, count * B] for each tensor of evidence, from the sums of `up_in_logs`."""

    def draw(terms: Tensor) -> Tensor:
        return draw_from(SUM_PRODUCT.probabilities(terms, 0).cumsum(0), random)

    return _choose_states(tree, upward, count, draw)


def draw_from(cumulative: Tensor, random: np.random.Generator) -> Tensor:
    """An index [...] into the first axis of cumulative probabilities [N, ...]. One of probability 0 is never drawn."""
    above_zero = torch.from_numpy(1 - random.random(cumulative.shape[1:])).to(cumulative.device)
    return (cumulative < above_zero * cumulative[-1]).sum(0)
