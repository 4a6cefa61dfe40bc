"""What inference on a graph returns."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

from torch import Tensor

from pgm_torch.common.errors import check_integer
from pgm_torch.inference.model.graph import Model
from pgm_torch.inference.model.names import Names

MODES = ("sum-product", "max-product")


@dataclass(frozen=True)
class Beliefs:
    """What inference found. Leading axes are the evidence's batch."""

    marginals: Tensor
    """[..., V, S]: probabilities, 0 past a variable's own states. Max-product gives scaled max-marginals."""
    assignment: Tensor
    """long [..., V]: each variable's best state. Under max-product, the best assignment that was found."""
    log_score: Tensor
    """[...]: the log of the product of all factors at `assignment`."""
    log_z: Tensor
    """[...]: log Z as a natural log, or under max-product the best log score. On loops, Bethe's estimate of it."""
    rounds: Tensor
    """long [...]."""
    converged: Tensor
    """bool [...]."""
    contradiction: Tensor
    """bool [...]: it is proved that no assignment is possible. Marginals are then 0, and log Z is -inf."""
    cardinalities: tuple[int, ...]
    exact: bool = False
    """The answers are exact, up to rounding."""
    _names: Names = field(default=Names(), repr=False)

    def marginal(self, variable: int | str) -> Tensor:
        """The probabilities [..., states] of one variable, given by its number or its name."""
        number: Any = self._names.variable(variable) if isinstance(variable, str) else variable
        number = number.item() if isinstance(number, Tensor) else number
        check_integer("variable", number, 0, len(self.cardinalities) - 1)
        return self.marginals[..., number, : self.cardinalities[number]]


def log_score(model: Model, assignment: Tensor) -> Tensor:
    """The log of the product of all factors and evidence at states [V, B]: [B]."""
    score = model.evidence.gather(0, assignment[None]).sum((0, 1))
    for group in model.groups:
        score = score + group.log_values(assignment[group.scopes_on(assignment.device)]).sum(0)
    return score


def to_beliefs(
    model: Model, marginals: Tensor, assignment: Tensor, log_z: Tensor, rounds: Tensor, converged: Tensor, exact: bool
) -> Beliefs:
    """From results with the batch last: marginals [S, V, B], an assignment [V, B], and the others [B]."""
    batch, counts, contradiction = model.batch_shape, tuple(model.cardinalities.tolist()), log_z == -inf
    marginals = marginals[: max(counts)].masked_fill(contradiction, 0)
    return Beliefs(
        marginals=marginals.permute(2, 1, 0).reshape(*batch, len(counts), max(counts)),
        assignment=assignment.T.reshape(*batch, len(counts)),
        log_score=log_score(model, assignment).reshape(batch),
        log_z=log_z.reshape(batch),
        rounds=rounds.reshape(batch),
        converged=(converged & ~contradiction).reshape(batch),
        contradiction=contradiction.reshape(batch),
        cardinalities=counts,
        exact=exact,
        _names=model.names,
    )
