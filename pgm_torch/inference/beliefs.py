"""What inference on a graph returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import check_integer
from pgm_torch.common.modes import allows_own_backward, at_full_precision, never_compiled
from pgm_torch.inference.logspace import safe_log
from pgm_torch.inference.model.compiled import Model
from pgm_torch.inference.model.names import Names

MODES = ("sum-product", "max-product")
ABSENT = -1
"""The state of a variable that the graph's mask leaves out."""
# Many callers want none of these, and on a chain they take as long as all the rest.
_ON_DEMAND = "marginals", "log_score", "cardinalities", "bound"


class _OnDemand:
    """A field that may be given a function, which is called when the field is first read."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, beliefs: "Beliefs", value: Any) -> None:
        vars(beliefs)[self._name] = value

    @never_compiled
    def __get__(self, beliefs: "Beliefs | None", owner: type) -> Any:
        if beliefs is None:
            return self
        if callable(value := vars(beliefs)[self._name]):
            value = vars(beliefs)[self._name] = value()
        return value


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

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle holds values, and not the means to compute them."""
        return vars(self) | {name: getattr(self, name) for name in _ON_DEMAND}

    @property
    @never_compiled
    def log_marginals(self) -> Tensor:
        """[..., V, S]: the logs of `marginals`, accurate and with finite gradients however small those are.

        Only a state that is impossible gets minus infinity. They are computed when they are first asked for, from
        the weights as they were when inference ran.
        """
        if "_logs" not in vars(self):
            vars(self)["_logs"] = self._compute_logs() if self._compute_logs else safe_log(self.marginals)
        return vars(self)["_logs"]

    @never_compiled
    def marginal(self, variable: Any) -> Tensor:
        """The probabilities [..., states] of one variable, given by its number or its name."""
        number: Any = self._names.numbered(variable)
        number = number.item() if isinstance(number, Tensor) else number
        check_integer("variable", number, 0, len(self.cardinalities) - 1)
        return self.marginals[..., number, : self.cardinalities[number]]


for _name in _ON_DEMAND:
    setattr(Beliefs, _name, _OnDemand(_name))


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


def _by_variable(model: Model, values: Callable[[], Tensor], contradiction: Tensor, impossible: float) -> Tensor:
    """Values [S, V, B] as [..., V, S]. `impossible` is the value of a state that cannot occur."""
    states = int(model.cardinalities.max())
    by_example = values()[:states].permute(2, 1, 0)
    blank = contradiction[:, None, None]
    if model.present is not None:
        blank = blank | ~model.present.T[..., None]
    if model.needs_gradient:
        # This stops the NaNs that a loss can send back through such entries.
        blank = blank | (by_example == impossible)
    return by_example.clone().masked_fill_(blank, impossible).reshape(*model.batch_shape, *by_example.shape[1:])


@at_full_precision
def _as_when_inference_ran(model: Model, compute: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Gradients are recorded if they were then, whatever holds now."""
    with torch.inference_mode(False), torch.set_grad_enabled(model.needs_gradient):
        return compute(model, *arguments)


def _log_score(model: Model, assignment: Tensor) -> Tensor:
    return model.log_score(assignment).reshape(model.batch_shape)


def _as_tuple(numbers: np.ndarray) -> tuple[int, ...]:
    return tuple(numbers.tolist())


def to_beliefs(
    model: Model,
    marginals: Callable[[], Tensor],
    log_marginals: Callable[[], Tensor],
    assignment: Tensor,
    log_z: Tensor,
    rounds: Tensor,
    converged: Tensor,
    exact: bool,
) -> Beliefs:
    """The functions compute tensors [S, V, B]. The assignment is [V, B], and the others are [B]."""
    batch = model.batch_shape
    contradiction = log_z == -inf

    def later(*work: Any) -> Any:
        compute = partial(_as_when_inference_ran, model, *work)
        return compute if allows_own_backward(log_z) else compute()  # A transform may have ended by then.

    return Beliefs(
        marginals=later(_by_variable, marginals, contradiction, 0),
        assignment=with_batch_first(model, assignment.clone()),
        log_score=later(_log_score, assignment),
        log_z=log_z.reshape(batch),
        rounds=rounds.reshape(batch),
        converged=(converged > contradiction).reshape(batch),
        contradiction=contradiction.reshape(batch).clone(),
        cardinalities=partial(_as_tuple, model.cardinalities),  # type: ignore[arg-type]
        exact=exact,
        _names=model.names,
        _compute_logs=partial(_as_when_inference_ran, model, _by_variable, log_marginals, contradiction, -inf),
    )


def with_bound(beliefs: Beliefs, bound: Tensor) -> Beliefs:
    """The score is summed in another order than the bound, and rounding must not lift it above that."""
    later = partial(_at_least_the_score, bound.detach().clone(), beliefs)
    fields: dict[str, Any] = {name: vars(beliefs)[name] for name in _ON_DEMAND} | {"bound": later}
    return replace(beliefs, **fields)


def _at_least_the_score(bound: Tensor, beliefs: Beliefs) -> Tensor:
    return torch.maximum(bound, beliefs.log_score.detach())
