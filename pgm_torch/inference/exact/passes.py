"""Messages up a junction tree and down again: in logs, or more quickly in scaled probabilities where that is safe."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from math import inf

import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.inference.exact.planning import Step, Tree
from pgm_torch.inference.exact.products import Product, Table, log_product
from pgm_torch.inference.logspace import Semiring

# Where a message that is scaled to its share of Z has an entry beyond this, underflow may have lost something.
_MOST_LEVERAGE = 1e100
# In nats. Two underflows in float64 take about 1,400.
_DEEPEST_SAFE_FALL = 1000


def operands_of(step: Step, upward: list[Tensor]) -> tuple[Table, Table]:
    first, second = step.operands
    axes = step.form.operands
    return Table(first(upward), axes[0]), Table(second(upward), axes[1])


def send_down(tree: Tree, send: Callable[[int, Tensor | None], Iterable[Tensor | None]]) -> list[Tensor]:
    """What reaches each tensor of evidence. `send` takes a step's number and what came from above, if anything."""
    readers = tree.readers()
    messages: dict[int, Tensor] = {}
    for number, step in track_progress(list(enumerate(tree.steps))[::-1], "passing messages down"):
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
        upward.append(log_product(semiring, *operands_of(step, upward), step.form.kept))
    roots = [result for step, result in zip(tree.steps, upward[len(leaves) :]) if not step.above]
    return upward, reduce(torch.add, (root.sum(0) for root in roots))


def down_in_logs(tree: Tree, upward: list[Tensor], semiring: Semiring) -> list[Tensor]:
    """Log messages [S, G, B] for each tensor of evidence, from the results of `up_in_logs`."""
    product = partial(log_product, semiring)

    def send(number: int, above: Tensor | None) -> Iterator[Tensor | None]:
        step = tree.steps[number]
        message = upward[0].new_zeros(1, 1) if above is None else above
        return _messages(step, operands_of(step, upward), message, product)

    return send_down(tree, send)


def in_probabilities(tree: Tree, leaves: list[Tensor], product: Product) -> tuple[list[Tensor], Tensor, Tensor]:
    """Sum-product without logs: messages [S, G, B] for each tensor of evidence, log Z [B], and which rows are sound.

    Leaves are at most 1. An entry that underflows matters in proportion to the message that meets it.
    Between rescalings all grows by a bounded factor, so it is enough to look at the messages there.
    """
    upward = list(leaves)
    operands = []
    scales = {}
    for number, step in enumerate(track_progress(tree.steps, "passing messages up")):
        operands.append(operands_of(step, upward))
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

    messages = send_down(tree, send)
    log_scales = torch.cat([scale.expand(-1, leaves[0].shape[-1]) for scale in scales.values()]).log()
    sound = reduce(torch.maximum, leverages) < _MOST_LEVERAGE
    return messages, log_scales.sum(0), sound & ~_may_have_lost_a_state(leaves, messages, log_scales)


@torch.no_grad()
def _may_have_lost_a_state(leaves: list[Tensor], messages: list[Tensor], log_scales: Tensor) -> Tensor:
    """bool [B]. A state that underflows on the way up and again on the way down meets no message that shows it.

    It can matter only if all other states fall further than those two underflows took it.
    """
    suspect = log_scales.clamp(max=0).sum(0) < -_DEEPEST_SAFE_FALL
    if not suspect.any():
        return suspect
    vanished = [((own > 0) & (rest == 0)).flatten(0, 1).any(0) for own, rest in zip(leaves, messages)]
    return suspect & reduce(torch.logical_or, vanished)


def is_possible(tree: Tree, log_leaves: list[Tensor], product: Product) -> Tensor:
    """bool [B]: whether any assignment has a weight above zero. Counting in zeros and ones cannot underflow."""
    upward = [(leaf > -inf).double() for leaf in log_leaves]
    possible = torch.ones_like(upward[0][0, 0], dtype=torch.bool)
    for step in tree.steps:
        upward.append(product(*operands_of(step, upward), step.form.kept).clamp_(max=1))
        if not step.above:
            possible &= (upward[-1] > 0).all(0)
    return possible
