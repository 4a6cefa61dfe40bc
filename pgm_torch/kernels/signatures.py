"""What the engine, chains and Sinkhorn scaling ask of their kernels. Those for the CPU and a GPU have the same ones.

A chain has its batch as the first axis, and the others as the last.
"""

from collections.abc import Callable
from enum import Enum, auto
from math import log, sqrt
from typing import NamedTuple

import torch
from torch import Tensor

ROUNDS_PER_POLL = 10
MOST_LINES_ON_A_GPU = 16
"""The rows, and the columns, that a Triton kernel takes."""


class Blend(NamedTuple):
    """A stored log message becomes `damping` times itself, plus `weight` times the new one."""

    damping: float = 0.0
    weight: float = 1.0
    shifts: bool = True
    """Whether the new one is first shifted to peak at 0."""


class Lists(NamedTuple):
    """Lists of numbers, end to end in `members`. List k runs from `starts[k]` to `starts[k + 1]`. Both are int32."""

    starts: Tensor
    members: Tensor


class Entries(NamedTuple):
    """A matrix [n, m] that is `floor` but for some entries, which are listed for each row and then for each column."""

    floor: float
    lists: Lists
    """n + m lists, of each entry's place along the other axis."""
    values: Tensor
    rows: int


class Kernels(NamedTuple):
    sum_rows: Callable[[Tensor, Lists, Tensor, Tensor], Tensor]
    """From messages [S, R, B] and each variable's rows, the sums [S, K, B] for variables [K] but for one row [K]."""
    cavities: Callable[[Tensor, Lists, Tensor], None]
    """From the same, writes for each of the E edges the sum of its variable's other rows into [S, E, B]."""
    update_pairs: Callable[[Entries, Tensor, float, Tensor, Tensor, Blend], None]
    """Takes a matrix, weights [F * B], the temperature, and the incoming and stored messages [S, 2, F, B]."""
    update_parity: Callable[[Tensor, float, Tensor, Tensor, Blend], None]
    """Takes `odd` [F * B] as floats 0 and 1, the temperature, and the incoming and stored messages [2, A, F, B]."""
    minors: Callable[[Tensor, Tensor | None, bool, float], Tensor]
    """Exact all-different messages [S, A, C] or, given the gradient by them, that by the incoming ones.

    It also takes whether to make each message sum to 1, and the power to raise it to.
    """
    most_states_for_minors: int


def flat_memory(messages: Tensor) -> Tensor:
    """All the memory that messages [S, ...] span. Each state's own are contiguous, `messages.stride(0)` apart."""
    extent = (len(messages) - 1) * messages.stride(0) + messages.numel() // len(messages)
    return messages.as_strided((extent,), (1,))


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


class Bounds(NamedTuple):
    least_log: float
    """Of an entry. Raising smaller ones to it spares the CPU its slow path for underflow."""
    most_log: float
    cap: float
    """On a scale, so that the entries which were raised stay negligible."""


def bounds_for(dtype: torch.dtype) -> Bounds:
    limits = torch.finfo(dtype)
    return Bounds(log(limits.tiny) / 2, -0.9 * log(limits.tiny), sqrt(limits.eps / 10 / sqrt(limits.tiny)))


class Problem(NamedTuple):
    """The batch is the last axis. It has a length of 1 in whatever all examples share."""

    weights: Tensor
    """[n, m, B], in logs."""
    rows: Tensor
    """[n, 1, B]: their target sums."""
    columns: Tensor
    """[1, m, B]."""
    opening: Tensor
    """[1, m, B]: 1 for the columns that count in the first round, and 0 for those that are empty."""
    temperature: Tensor
    """[1, 1, B]."""

    @property
    def batch(self) -> int:
        return next((each.shape[2] for each in self if each.shape[2] != 1), 1)

    def take(self, positions: Tensor | slice) -> "Problem":
        return Problem(*(each if each.shape[2] == 1 else take_matrices(each, positions) for each in self))

    def packed(self) -> tuple[Tensor, Tensor]:
        """The weights [B or 1, n, m], and all the rest in their order: [B or 1, n + 2 m + 1]. Both are contiguous."""
        lines = [each.detach().flatten(0, 1).T for each in self[1:]]
        count = max(map(len, lines))
        return self.weights.detach().permute(2, 0, 1).contiguous(), torch.cat([x.expand(count, -1) for x in lines], 1)


def take_matrices(matrices: Tensor, positions: Tensor | slice) -> Tensor:
    """Of [n, m, B], where each matrix lies together in memory."""
    return matrices.permute(2, 0, 1)[positions].permute(1, 2, 0)


class Scaled(NamedTuple):
    log_plan: Tensor
    """[n, m, B], with each matrix together in memory."""
    error: Tensor
    rounds: Tensor


class ScalingKernels(NamedTuple):
    scale: Callable[[Problem, float, int], Scaled]
    """Takes the tolerance and the most rounds."""
    gradients: Callable[[Problem, int, Tensor], tuple[Tensor, Tensor, Tensor]]
    """Of so many rounds. From that by the log plan, those by the cooled weights and by the logs of both targets."""
