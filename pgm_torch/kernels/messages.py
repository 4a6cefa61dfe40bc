"""What the engine asks of its kernels. Those for the CPU and those for a GPU have the same signatures."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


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
