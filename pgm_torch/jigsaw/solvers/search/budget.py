"""Limits on a search's time and steps."""

from collections.abc import Iterator
from math import inf

from pgm_torch.common.errors import check_integer, check_number
from pgm_torch.common.progress import work_clock

DEFAULT_SECONDS = 60.0


class Budget:
    """A limit on time, on steps, or on both. With only a limit on steps, a seed fixes the result."""

    def __init__(self, seconds: float | None, steps: int | None) -> None:
        if seconds is not None:
            check_number("seconds", seconds)
        if steps is not None:
            check_integer("steps", steps, 1)
        default = DEFAULT_SECONDS if steps is None else inf
        self._deadline = work_clock() + (default if seconds is None else seconds)
        self.steps_left = inf if steps is None else steps

    @property
    def is_spent(self) -> bool:
        return self.steps_left <= 0 or work_clock() >= self._deadline

    def take(self, steps: int) -> int:
        granted = int(min(steps, self.steps_left))
        self.steps_left -= granted
        return granted

    def refund(self, steps: int) -> None:
        self.steps_left += steps

    def bursts(self, steps: int) -> Iterator[int]:
        """Numbers of steps to run before looking at the clock again. There is always a first."""
        yield self.take(steps)
        while not self.is_spent:
            yield self.take(steps)
