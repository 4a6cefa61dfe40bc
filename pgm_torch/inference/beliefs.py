"""What inference on a graph returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgm_torch.common.errors import check_integer
from pgm_torch.common.precision import at_full_precision
from pgm_torch.inference.logspace import safe_log
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.names import Names

MODES = ("sum-product", "max-product")
ABSENT = -1
"""The state of a variable that the graph's mask leaves out."""


@dataclass(frozen=True)
class Beliefs:
    """What inference found, for a graph of V variables with at most S states each. `...` is the graph's batch.

    Attributes:
        marginals: `[..., V, S]`. The probability of each state. It is 0 past a variable's own states, and for a
            variable that is masked out. Max-product gives scaled max-marginals.
        assignment: long `[..., V]`. Each variable's likeliest state, or -1 if it is masked out. Max-product gives
            the best assignment that it found.
        log_score: `[...]`. The log of the product of all factors at `assignment`.
        log_z: `[...]`. The natural log of the partition function Z or, under max-product, the best log score. On a
            graph with loops, belief propagation gives Bethe's estimate of it.
        rounds: long `[...]`. How many rounds of messages were run.
        converged: bool `[...]`. Whether the messages stopped changing or, under `until_satisfied`, whether
            `assignment` breaks no hard constraint.
        contradiction: bool `[...]`. Whether it is proved that no assignment is possible. The marginals are then 0,
            and `log_z` is minus infinity.
        cardinalities: How many states each variable has.
        exact: Whether the answers are exact, up to rounding.
        bound: `[...]`. No assignment has a higher log score. Only the tree-reweighted schedule and exact max-product
            give one, and it is None otherwise.
    """

    marginals: Tensor
    assignment: Tensor
    log_score: Tensor
    log_z: Tensor
    rounds: Tensor
    converged: Tensor
    contradiction: Tensor
    cardinalities: tuple[int, ...]
    exact: bool = False
    _names: Names = field(default=Names(), repr=False)
    _compute_logs: Callable[[], Tensor] | None = field(default=None, repr=False, compare=False)
    bound: Tensor | None = None

    @property
    def log_marginals(self) -> Tensor:
        """[..., V, S]: the logs of `marginals`, accurate and with finite gradients however small those are.

        Only a state that is impossible gets minus infinity. They are computed when they are first asked for, from
        the weights as they were when inference ran.
        """
        if "_logs" not in vars(self):
            vars(self)["_logs"] = self._compute_logs() if self._compute_logs else safe_log(self.marginals)
        return vars(self)["_logs"]

    def marginal(self, variable: int | str) -> Tensor:
        """The probabilities [..., states] of one variable, given by its number or its name."""
        number: Any = self._names.variable(variable) if isinstance(variable, str) else variable
        number = number.item() if isinstance(number, Tensor) else number
        check_integer("variable", number, 0, len(self.cardinalities) - 1)
        return self.marginals[..., number, : self.cardinalities[number]]


class Answer(NamedTuple):
    """What inference found, with the batch last."""

    marginals: Tensor
    """[S, V, B]."""
    assignment: Tensor
    """long [V, B]."""
    log_z: Tensor
    """[B]."""


def with_batch_first(model: Model, states: Tensor) -> Tensor:
    """States [..., V, B] as [..., *batch, V], in which absent variables are marked."""
    if model.present is not None:
        states = states.masked_fill(~model.present, ABSENT)
    return states.mT.reshape(*states.shape[:-2], *model.batch_shape, len(model.cardinalities))


def _by_variable(model: Model, values: Tensor, contradiction: Tensor, impossible: float) -> Tensor:
    """Values [S, V, B] as [..., V, S]. `impossible` is the value of a state that cannot occur."""
    states = int(model.cardinalities.max())
    values = values[:states]
    blank = contradiction
    if model.present is not None:
        blank = blank | ~model.present
    if model.needs_gradient:
        blank = blank | (values == impossible)  # This stops the NaNs that a loss can send back through such entries.
    by_example = values.masked_fill(blank, impossible).permute(2, 1, 0)
    return by_example.reshape(*model.batch_shape, len(model.cardinalities), states)


@at_full_precision
def _log_marginals(model: Model, compute: Callable[[], Tensor], contradiction: Tensor) -> Tensor:
    """Gradients are recorded if they were when inference ran, whatever holds now."""
    with torch.inference_mode(False), torch.set_grad_enabled(model.needs_gradient):
        return _by_variable(model, compute(), contradiction, -inf)


def to_beliefs(
    model: Model, answer: Answer, log_marginals: Callable[[], Tensor], rounds: Tensor, converged: Tensor, exact: bool
) -> Beliefs:
    """`log_marginals` computes them as [S, V, B], and `rounds` and `converged` are [B]."""
    batch = model.batch_shape
    contradiction = answer.log_z == -inf
    return Beliefs(
        marginals=_by_variable(model, answer.marginals, contradiction, 0),
        assignment=with_batch_first(model, answer.assignment),
        log_score=model.log_score(answer.assignment).reshape(batch),
        log_z=answer.log_z.reshape(batch),
        rounds=rounds.reshape(batch),
        converged=(converged & ~contradiction).reshape(batch),
        contradiction=contradiction.reshape(batch),
        cardinalities=tuple(model.cardinalities.tolist()),
        exact=exact,
        _names=model.names,
        _compute_logs=partial(_log_marginals, model, log_marginals, contradiction),
    )


def with_bound(beliefs: Beliefs, bound: Tensor) -> Beliefs:
    """The score is summed in another order than the bound, and rounding must not lift it above that."""
    return replace(beliefs, bound=torch.maximum(bound, beliefs.log_score).detach())
