"""The one error that bad input raises, the checks that every entry point shares, and silencing warnings."""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


def check_version(stored: object, latest: int) -> int:
    """The version as a number, even if it was written in quotes. Raises `InputError` unless it can be read."""
    text = str(stored).strip().removesuffix(".0")
    if not (text.isascii() and text.isdigit() and text.strip("0")):
        raise InputError(f"its version must be a whole number, such as {latest}; got {stored!r}")
    if len(text) > 9 or int(text) > latest:
        raise InputError(f"it has version {text}, and this release reads up to {latest}; upgrade pgm-torch")
    return int(text)


@contextmanager
def ignoring_warnings(package: str) -> Iterator[None]:
    """Add one filter and remove it again. `warnings.catch_warnings` would put back a list that may be stale."""
    filters: Any = warnings.filters
    entry = ("ignore", None, Warning, re.compile(rf"{package}\b"), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # The caller has reset the filters meanwhile.
            filters.remove(entry)


class InputError(ValueError):
    """Input that cannot be used. The message says what was received and what was expected."""


class TooWide(InputError):
    """Exact inference would need more than it may use. `needs` says so in words, and `memory` is in bytes."""

    def __init__(self, needs: str, memory: float, work: float | None = None, advice: str = "Use") -> None:
        super().__init__(needs, memory, work, advice)
        self.needs = needs
        self.memory = memory
        self.work = work
        self._advice = advice

    def __str__(self) -> str:
        estimate = "belief_propagation (--method bp) for an estimate"
        return f"exact inference on this model needs {self.needs}. {self._advice} {estimate}"


# Torch raises a plain RuntimeError, whose words vary with the system and the library that ran out.
_OUT_OF_MEMORY = re.compile(r"out of memory|not enough memory|can(no|')t allocate memory|bad.alloc|alloc_failed", re.I)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error)))


def nearest_hint(word: object, known: Collection[object]) -> str:
    """A suggestion such as " (did you mean 'rounds'?)", or nothing when no known word is near."""
    by_lower_case = {str(name).lower(): name for name in known}
    nearest = get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=0.5)
    return f" (did you mean {by_lower_case[nearest[0]]!r}?)" if nearest else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}{nearest_hint(value, choices)}")


def check_switch(name: str, value: object, others: Collection[object] = (None,)) -> None:
    """Refuse all but True, False and the `others`, since Python would take a word such as "no" for True.

    0, 1 and the scalars of NumPy and torch count as booleans. By default None is allowed too, and means off.
    """
    plain = value.item() if getattr(value, "ndim", None) == 0 else value  # type: ignore[attr-defined]
    if not isinstance(plain, Real | str | None) or plain not in (True, False, *others):
        words = ["True", "False", *(repr(other) for other in others if other is not None)]
        raise InputError(f"{name} must be {', '.join(words[:-1])} or {words[-1]}; got {value!r}")


def check_integer(name: str, value: object, low: int = 0, high: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or int(value) < low or (high is not None and int(value) > high):  # type: ignore[call-overload]
        bounds = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {bounds}; got {value!r}")


def check_number(name: str, value: object, low: float = 0.0, high: float = float("inf")) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}; got {value!r}")


def check_seed(seed: object) -> None:
    check_integer("seed", seed, 0, 2**63 - 1)
