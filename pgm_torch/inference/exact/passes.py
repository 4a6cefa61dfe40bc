"""Messages up a junction tree and down again: in logs, or more quickly in scaled probabilities where that is safe."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.progress import tracked
from pgm_torch.inference.exact.planning import Step, Tree
from pgm_torch.inference.exact.products import Product, Table, log_product, log_terms
from pgm_torch.inference.logspace import SUM_PRODUCT, Semiring

# Where a message that is scaled to its share of Z has an entry beyond this, underflow may have lost something.
_MOST_LEVERAGE = 1e100
# In nats. Two underflows in float64 take about 1,400.
_DEEPEST_SAFE_FALL = 1000


def _operands(step: Step, upward: list[Tensor]) -> tuple[Table, Table]:
    (first, second), axes = step.operands, step.form.operands
    return Table(first(upward), axes[0]), Table(second(upward), axes[1])


def _downward(tree: Tree, send: Callable[[int, Tensor | None], Iterable[Tensor | None]]) -> list[Tensor]:
    """What reaches each tensor of evidence. `send` takes a step's number and what came from above, if anything."""
    readers = Counter(source for step in tree.steps if step.above for source in step.above.sources)
    readers.update(source for gather in tree.to_evidence for source in gather.sources)
    messages: dict[int, Tensor] = {}
    for number, step in reversed(list(enumerate(tree.steps))):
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


def upward_in_logs(tree: Tree, leaves: list[Tensor], semiring: Semiring) -> tuple[list[Tensor], Tensor]:
    """The log leaves, followed by the result of every step; and log Z [B] times the temperature."""
    upward = list(leaves)
    for step in tracked(tree.steps, "passing messages up"):
        upward.append(log_product(semiring, *_operands(step, upward), step.form.kept))
    roots = [result for step, result in zip(tree.steps, upward[len(leaves) :]) if not step.above]
    return upward, reduce(torch.add, (root.sum(0) for root in roots))


def in_logs(tree: Tree, leaves: list[Tensor], semiring: Semiring) -> tuple[list[Tensor], Tensor]:
    """From log leaves: for each tensor of evidence, log messages [S, G, B]; and log Z [B] times the temperature."""
    upward, log_z = upward_in_logs(tree, leaves, semiring)
    product = partial(log_product, semiring)

    def send(number: int, above: Tensor | None) -> Iterator[Tensor | None]:
        step = tree.steps[number]
        return _messages(step, _operands(step, upward), leaves[0].new_zeros(1, 1) if above is None else above, product)

    return _downward(tree, send), log_z


def in_probabilities(tree: Tree, leaves: list[Tensor], product: Product) -> tuple[list[Tensor], Tensor, Tensor]:
    """As `in_logs` for sum-product, with leaves and messages that are not logs; and which rows [B] are sound.

    Leaves are at most 1. An entry that underflows matters in proportion to the message that meets it.
    Between rescalings all grows by a bounded factor, so it is enough to look at the messages there.
    """
    upward, operands, scales = list(leaves), [], {}
    for number, step in enumerate(tree.steps):
        operands.append(_operands(step, upward))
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
            leverages.append(message.detach().flatten(0, -2).amax(0))
        return _messages(tree.steps[number], operands[number], message, product)

    messages = _downward(tree, send)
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


def _choose_states(
    tree: Tree, columns: int, device: torch.device, choose: Callable[[int, Tensor], Tensor]
) -> list[Tensor]:
    """States [1, G, columns] for each tensor of evidence, chosen from the roots down.

    `choose` takes a step's number and the entry [G, columns] of its result that has been chosen above it. It returns
    one of that entry's terms [G, columns].
    """

    def send(number: int, above: Tensor | None) -> Iterator[Tensor | None]:
        """Here a message is a node's states, [axes, G, columns]."""
        step = tree.steps[number]
        sizes, summed, states = step.form.sizes, step.form.summed, [] if above is None else list(above)
        entry = torch.zeros(step.count, columns, dtype=torch.long, device=device)
        for size, state in zip(sizes[summed:], states):
            entry = entry * size + state
        term = choose(number, entry) if summed else entry
        for size in reversed(sizes[:summed]):
            term, states = term // size, [term % size, *states]
        for wanted, axes in zip(step.sends, step.form.operands):
            yield torch.stack([states[axis] for axis in axes]) if wanted else None

    return _downward(tree, send)


def _by_entry(values: Tensor, step: Step, rows: int) -> Tensor:
    """Values [..., *kept, G, B] of a step as [..., entries, G, B], with nothing left shared."""
    kept = step.form.sizes[step.form.summed :]
    leading = values.shape[: values.ndim - len(kept) - 2]
    return values.expand(*leading, *kept, step.count, rows).reshape(*leading, -1, step.count, rows)


@torch.no_grad()
def best_states(tree: Tree, leaves: list[Tensor]) -> list[Tensor]:
    """One best assignment, as states [1, G, B] for each tensor of evidence. Each choice heeds those above it."""
    upward, choices, rows = list(leaves), [], leaves[0].shape[-1]
    for step in tree.steps:
        best, choice = log_terms(*_operands(step, upward), step.form.kept).max(0)
        upward.append(best)
        choices.append(choice)

    def choose(number: int, entry: Tensor) -> Tensor:
        return _by_entry(choices[number], tree.steps[number], rows).gather(0, entry[None])[0]

    return _choose_states(tree, rows, leaves[0].device, choose)


def drawn_states(tree: Tree, upward: list[Tensor], count: int, random: np.random.Generator) -> list[Tensor]:
    """States [1, G, count * B] for each tensor of evidence, from the sums of `upward_in_logs`."""
    rows, device = upward[0].shape[-1], upward[0].device

    def choose(number: int, entry: Tensor) -> Tensor:
        step = tree.steps[number]
        terms = log_terms(*_operands(step, upward), step.form.kept)
        cumulative = _by_entry(SUM_PRODUCT.probabilities(terms, 0).cumsum(0), step, rows)
        by_draw = entry.view(step.count, count, rows).transpose(0, 1)
        chosen = cumulative.gather(1, by_draw.expand(len(cumulative), -1, -1, -1))
        return draw_from(chosen, random).transpose(0, 1).flatten(1)

    return _choose_states(tree, count * rows, device, choose)


def draw_from(cumulative: Tensor, random: np.random.Generator) -> Tensor:
    """An index [...] into the first axis of cumulative probabilities [N, ...]. One of probability 0 is never drawn."""
    above_zero = torch.from_numpy(1 - random.random(cumulative.shape[1:])).to(cumulative.device)
    return (cumulative < above_zero * cumulative[-1]).sum(0)
