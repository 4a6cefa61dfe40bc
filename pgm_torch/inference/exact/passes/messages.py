"""Messages up a junction tree and down again, in logs or in scaled probabilities; and choosing states by them."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from math import inf

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.inference.axes import entry_offsets
from pgm_torch.inference.exact.passes.products import Product, Table, log_product
from pgm_torch.inference.exact.plan.steps import Step, Tree
from pgm_torch.inference.logspace import SUM_PRODUCT, Semiring

# Where a message that is scaled to its share of Z has an entry beyond this, underflow may have lost something.
_MOST_LEVERAGE = 1e100
# In nats. Two underflows in float64 take about 1,400.
_DEEPEST_SAFE_FALL = 1000


def _operands_of(step: Step, upward: list[Tensor]) -> tuple[Table, Table]:
    first, second = step.operands
    axes = step.form.operands
    return Table(first(upward), axes[0]), Table(second(upward), axes[1])


def _send_down(tree: Tree, send: Callable[[int, Tensor | None], Iterable[Tensor | None]]) -> list[Tensor]:
    """What reaches each tensor of evidence. `send` takes a step's number and what came from above, if anything."""
    readers = tree.readers()
    messages: dict[int, Tensor] = {}
    reached = [(number, step) for number, step in enumerate(tree.steps) if step.is_reached]
    for number, step in track_progress(reached[::-1], "passing messages down"):
        sent = send(number, step.above(messages) if step.above else None)
        messages.update((2 * number + side, message) for side, message in enumerate(sent) if message is not None)
        for source in step.above.sources if step.above else ():
            readers[source] -= 1
            if not readers[source]:
                del messages[source]
    return [gather(messages) for gather in tree.to_evidence]


def _messages(step: Step, operands: tuple[Table, Table], above: Tensor, product: Product) -> Iterator[Tensor | None]:
    """To each operand: all the rest of the graph, with the variables that it does not have summed out."""
    for wanted, own, other in zip(step.sends, operands, operands[::-1]):
        message = product(Table(above, step.form.kept), other, own.axes) if wanted else None
        # It lacks any axis that only its recipient has.
        shape = *own.values.shape[:-2], step.count
        yield message if message is None or message.shape[:-1] == shape else message.expand(*shape, -1)


def up_in_logs(tree: Tree, leaves: list[Tensor], semiring: Semiring) -> tuple[list[Tensor], Tensor]:
    """The log leaves, followed by the result of every step; and log Z [B] times the temperature."""
    upward = list(leaves)
    for step in track_progress(tree.steps, "passing messages up"):
        upward.append(log_product(semiring, *_operands_of(step, upward), step.form.kept))
    roots = [result for step, result in zip(tree.steps, upward[len(leaves) :]) if not step.above]
    return upward, reduce(torch.add, (root.sum(0) for root in roots))


def down_in_logs(tree: Tree, upward: list[Tensor], semiring: Semiring) -> list[Tensor]:
    """Log messages [S, G, B] for each tensor of evidence, from the results of `up_in_logs`."""
    product = partial(log_product, semiring)

    def send(number: int, above: Tensor | None) -> Iterator[Tensor | None]:
        step = tree.steps[number]
        message = upward[0].new_zeros(1, 1) if above is None else above
        return _messages(step, _operands_of(step, upward), message, product)

    return _send_down(tree, send)


def in_probabilities(tree: Tree, leaves: list[Tensor], product: Product) -> tuple[list[Tensor], Tensor, Tensor]:
    """Sum-product without logs: messages [S, G, B] for each tensor of evidence, log Z [B], and which rows are sound.

    Leaves are at most 1. An entry that underflows matters in proportion to the message that meets it.
    Between rescalings all grows by a bounded factor, so it is enough to look at the messages there.
    """
    upward = list(leaves)
    operands = []
    scales = {}
    for number, step in enumerate(track_progress(tree.steps, "passing messages up")):
        operands.append(_operands_of(step, upward))
        result = product(*operands[-1], step.form.kept)
        if step.rescales:
            scales[number] = result.detach().amax(tuple(range(result.ndim - 2))) if step.above else result
            result = result / scales[number]
        upward.append(result)
    leverages = []

    def send(number: int, above: Tensor | None) -> Iterator[Tensor | None]:
        message = leaves[0].new_ones(1, 1) if above is None else above
        if number in scales:
            message = message / scales[number]
            leverages.append(message.detach().amax(tuple(range(message.ndim - 1))))
        return _messages(tree.steps[number], operands[number], message, product)

    messages = _send_down(tree, send)
    log_scales = torch.cat([scale.expand(-1, leaves[0].shape[-1]) for scale in scales.values()]).log()
    sound = reduce(torch.maximum, leverages) < _MOST_LEVERAGE
    return messages, log_scales.sum(0), sound & ~_may_have_lost_a_state(tree, leaves, messages, log_scales)


@torch.no_grad()
def _may_have_lost_a_state(tree: Tree, leaves: list[Tensor], messages: list[Tensor], log_scales: Tensor) -> Tensor:
    """bool [B]. A state that underflows on the way up and again on the way down meets no message that shows it.

    It can matter only if all other states fall further than those two underflows took it.
    """
    suspect = log_scales.clamp(max=0).sum(0) < -_DEEPEST_SAFE_FALL
    if tree.is_for_joint or not suspect.any():
        return suspect
    vanished = [((own > 0) & (rest == 0)).flatten(0, 1).any(0) for own, rest in zip(leaves, messages)]
    return suspect & reduce(torch.logical_or, vanished)


def is_possible(tree: Tree, log_leaves: list[Tensor], product: Product) -> Tensor:
    """bool [B]: whether any assignment has a weight above zero. Counting in zeros and ones cannot underflow."""
    upward = [(leaf > -inf).double() for leaf in log_leaves]
    possible = torch.ones_like(upward[0][0, 0], dtype=torch.bool)
    for step in tree.steps:
        upward.append(product(*_operands_of(step, upward), step.form.kept).clamp_(max=1))
        if not step.above:
            possible &= (upward[-1] > 0).all(0)
    return possible


def _terms_at(step: Step, upward: list[Tensor], kept_states: list[Tensor], rows: Tensor) -> Tensor:
    """The log terms [terms, G, columns] of one entry of a step's result, whose states are each [G, columns].

    `rows` [columns] says which row of the batch each column belongs to.
    """
    nodes = torch.arange(step.count, device=rows.device)[:, None]
    summed = step.form.summed
    chosen = [*kept_states, nodes, rows]
    factors = []
    for operand in _operands_of(step, upward):
        values = operand.along(tuple(range(len(step.form.sizes))))
        starts = torch.zeros_like(nodes).expand(-1, len(rows))
        for index, size, stride in zip(chosen, values.shape[summed:], values.stride()[summed:]):
            if size > 1:
                starts = starts.add(index, alpha=stride)
        by_term = values.expand(*step.form.sizes[:summed], *values.shape[summed:])
        extent = 1 + sum((size - 1) * stride for size, stride in zip(values.shape, values.stride()))
        memory = values.as_strided((extent,), (1,))
        offsets = entry_offsets(by_term, summed)[:, None, None] + starts
        factors.append(memory.index_select(0, offsets.flatten()).view(offsets.shape))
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

    return _send_down(tree, send)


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
