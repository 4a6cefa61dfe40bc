"""What a chain asks of its kernels. Here the batch is the first axis, since the states fill the lanes."""

from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor


class Goal(Enum):
    MARGINALS = auto()
    LOG_MARGINALS = auto()
    """The sweep must be in logs."""
    MAX_MARGINALS = auto()
    BEST_PATH = auto()
    """The marginals and `after` may be left empty."""

    @property
    def maximizes(self) -> bool:
        return self in (Goal.MAX_MARGINALS, Goal.BEST_PATH)


class Links(NamedTuple):
    """A chain's log weights. B may be 1 in the last two."""

    evidence: Tensor
    """[B, V, S]."""
    tables: Tensor
    """[B, K, S, S], from a variable's state to the next one's."""
    which: Tensor
    """int32 [B, V - 1]: the table of each link, or K for one that is dropped."""


class Swept(NamedTuple):
    """What a sweep each way has found. All but `states` and `log_z` are [B, V, S]."""

    marginals: Tensor
    states: Tensor
    """long [B, V]: the likeliest of each variable or, under max-product, a best path."""
    log_z: Tensor
    """[B]."""
    before: Tensor
    """The weight of each state, from its own evidence and all that comes before it."""
    after: Tensor
    """In logs, the message from all that comes after. Otherwise see `scaled_tables`."""
    scaled_tables: Tensor | None = None
    """[B, K, S, S], unless the sweep was in logs. A link's marginal is its table, times `before` of its first variable
    and `after` of its second."""
