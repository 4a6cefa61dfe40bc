"""Factors that are 1 where their A variables all take different states of S, and 0 elsewhere.

Each entry of an exact message is the permanent of a minor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from math import comb, inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.modes import allows_own_backward, is_batched
from pgm_torch.inference.logspace import SUM_PRODUCT, Semiring, finite_or_zero, leave_one_out, log_complement
from pgm_torch.inference.model.factors import Factors, split_columns
from pgm_torch.inference.scaling.rounds import balance
from pgm_torch.kernels.signatures import ROUNDS_PER_POLL, Kernels

MAX_EXACT_STATES = 16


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


@dataclass(frozen=True)
class AllDifferent(Factors):
    def log_values(self, assignment: Tensor) -> Tensor:
        ordered = assignment.sort(0).values
        return (ordered[1:] != ordered[:-1]).all(0).float().log()


def _in_parts(values: Tensor) -> Sequence[Tensor]:
    """Values [S, A, C], cut along C so that the terms of the torch form fit in memory."""
    return split_columns(values, len(values) * comb(len(values) - 1, len(values) // 2))


def _messages_in_torch(incoming: Tensor, semiring: Semiring, normalize: bool, power: float) -> Tensor:
    minors = torch.cat([minors_in_torch(part, semiring) for part in _in_parts(incoming)], 2)
    minors = semiring.normalize(minors, 0) if normalize else minors
    return minors if power == 1 else power * minors


class _LeanMessages(torch.autograd.Function):
    """Exact messages [S, A, C] with a backward pass that keeps only their input, and computes the rest again."""

    @staticmethod
    def forward(context: Any, incoming: Tensor, kernels: Kernels | None, semiring: Semiring, *scaling: Any) -> Tensor:
        context.save_for_backward(incoming)
        context.settings = kernels, semiring, scaling
        if kernels:
            return kernels.minors(incoming, None, *scaling)
        return _messages_in_torch(incoming, semiring, *scaling)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (incoming,) = context.saved_tensors
        kernels, semiring, scaling = context.settings
        is_differentiated_again = torch.is_grad_enabled()
        if kernels and not is_differentiated_again and not is_batched(upstream):
            return kernels.minors(incoming, upstream, *scaling), None, None, None, None
        gradients: list[Tensor] = []
        with torch.enable_grad():
            for part, by_messages in zip(_in_parts(incoming), _in_parts(upstream)):
                messages = _messages_in_torch(part, semiring, *scaling)
                gradients += torch.autograd.grad(messages, part, by_messages, create_graph=is_differentiated_again)
        return torch.cat(gradients, 2), None, None, None, None


class ExactAllDifferent(AllDifferent):
    """A message is the permanent of a minor. One pass each way over subsets gives all in O(S 2^S)."""

    def _minors(self, incoming: Tensor, semiring: Semiring, normalize: bool, power: float) -> Tensor:
        kernels = self.kernels
        if kernels and (semiring != SUM_PRODUCT or self.states > kernels.most_states_for_minors):
            kernels = None
        is_constant = incoming.shape[1] == 1
        if (kernels or incoming.requires_grad) and allows_own_backward(incoming) and not is_constant:
            minors = _LeanMessages.apply(incoming.flatten(2), kernels, semiring, normalize, power)
        else:
            minors = _messages_in_torch(incoming.flatten(2), semiring, normalize, power)
        return minors.view(incoming.shape)

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        return self._minors(incoming, semiring, False, 1), None

    def scaled_messages(
        self, incoming: Tensor, memory: Tensor | None, semiring: Semiring, power: float
    ) -> tuple[Tensor, Tensor | None]:
        if self.kernels:
            return self._minors(incoming, semiring, True, power), None
        return super().scaled_messages(incoming, memory, semiring, power)


def _x_log_x(values: Tensor) -> Tensor:
    return values * torch.where(values > 0, values, 1).log()


class Approximate(AllDifferent):
    def log_partitions(self, incoming: Tensor, outgoing: Tensor, semiring: Semiring) -> Tensor:
        """The Bethe approximation of the permanent, at this form's beliefs."""
        log_beliefs = incoming + outgoing
        if semiring.temperature == 0:
            return incoming.gather(0, log_beliefs.argmax(0, keepdim=True)).sum((0, 1))
        beliefs = semiring.probabilities(log_beliefs, 0)
        entropy = (_x_log_x(1 - beliefs) - _x_log_x(beliefs)).sum((0, 1)) - _x_log_x(1 - beliefs.sum(1)).sum(0)
        return (beliefs * finite_or_zero(incoming)).sum((0, 1)) + semiring.temperature * entropy


def _zero_wins(values: Tensor) -> Tensor:
    """Read infinity minus infinity as minus infinity: what is forbidden stays forbidden."""
    return values.nan_to_num(-inf, inf, -inf)


class BetheAllDifferent(Approximate):
    """One round of belief propagation on the matching of variables to states, in O(A S).

    The memory is each state's message to each variable, as log odds. It is plus infinity where no other
    variable can take a state that must be taken.
    """

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, Tensor]:
        beliefs = incoming if memory is None else _zero_wins(incoming + memory)
        claims = _zero_wins(incoming - leave_one_out(beliefs, 0, semiring.add, -inf))
        rivals = leave_one_out(claims, 1, semiring.add, -inf)
        if incoming.shape[1] < self.states:  # A state may also go unused.
            rivals = semiring.add(rivals, torch.zeros_like(rivals))
        odds = -rivals
        # A state that a variable must take leaves it no other: infinite odds move over as zeros.
        others_forced = leave_one_out(odds.detach(), 0, torch.maximum, -inf)
        veto = finite_or_zero(others_forced) - others_forced.nan_to_num(0, inf, 0)
        return odds.nan_to_num(0, 0, -inf) + veto, odds


class ProductAllDifferent(Approximate):
    """Ananthagopal's equation 5.1: a state is as likely as it is that no other variable takes it."""

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, None]:
        return leave_one_out(log_complement(incoming, 0, semiring), 1, torch.add, 0), None


class SinkhornAllDifferent(Approximate):
    """Every variable gets the same message: the scale that makes the beliefs use each state equally."""

    def messages(self, incoming: Tensor, memory: Tensor | None, semiring: Semiring) -> tuple[Tensor, Tensor]:
        states, arity = incoming.shape[:2]
        scale = torch.zeros_like(incoming[:, :1]) if memory is None else memory
        matrices = (incoming + scale).flatten(2).transpose(0, 1)
        rows = incoming.new_ones(1, 1, 1)
        columns = incoming.new_full((1, 1, 1), arity / states)
        scale = scale + balance(matrices, rows, columns, ROUNDS_PER_POLL)[1].reshape(scale.shape)
        return scale.expand_as(incoming), scale


FORMS: dict[str, type[AllDifferent]] = {
    "exact": ExactAllDifferent,
    "bethe": BetheAllDifferent,
    "product": ProductAllDifferent,
    "sinkhorn": SinkhornAllDifferent,
}
