"""The names of variables and of their states."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from numbers import Integral, Real
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError, check_integer, nearest_hint
from pgm_torch.common.limits import MAX_TABLE_ENTRIES


def _is_missing(cell: Any) -> bool:
    try:
        return cell is None or bool(cell != cell)
    except TypeError:  # The NA of pandas is neither equal nor unequal to itself.
        return True


def _as_number(name: str) -> float | None:
    try:
        return float(name)
    except ValueError:
        return None


@dataclass(frozen=True)
class Names:
    variables: tuple[str, ...] = ()
    states: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, states: Mapping[Any, Any]) -> "Names":
        """From each variable's name, with its states' names or their number."""
        listed = []
        for name, given in states.items():
            if not isinstance(name, str) or isinstance(given, str) or not isinstance(given, Integral | Iterable):
                raise InputError(f"expected a name, with its states' names or their number; got {name!r}: {given!r}")
            if isinstance(given, Integral):
                check_integer(f"the number of states of {name!r}", given, 1, MAX_TABLE_ENTRIES)
            listed.append(tuple(map(str, range(given) if isinstance(given, Integral) else given)))
            if len(set(listed[-1])) < len(listed[-1]):
                raise InputError(f"{name!r} has two states of one name; got {', '.join(listed[-1])[:80]}")
        return cls(tuple(states), tuple(listed))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.variables)}

    def variable(self, name: str) -> int:
        if name not in self._numbers:
            hint = nearest_hint(name, self.variables)
            if not self.variables:
                hint = "; this graph's variables have only numbers"
            raise InputError(f"no variable is named {name!r}{hint}")
        return self._numbers[name]

    def label(self, variable: int) -> str:
        """For messages: the variable's name in quotes, or else its number."""
        return repr(self.variables[variable]) if self.variables else str(variable)

    def state_in_table(self, variable: int, cell: Any) -> int:
        """As `state`, for a cell of a data frame. Reading a file turns names such as "1" or "0.5" into numbers."""
        known = self.states[variable] if self.states else ()
        values = [_as_number(name) for name in known]
        is_number = isinstance(cell, Real) and not isinstance(cell, bool) and not _is_missing(cell)
        if is_number and values.count(cell) == 1:
            return values.index(cell)
        if is_number and cell != -1 and any(value is not None for value in values):
            return self.state(variable, str(cell))  # It is no position, since other numbers here are names.
        return self.state(variable, cell)

    def state(self, variable: int, state: Any) -> int:
        """A state's number, from its name or its number; -1 for None or NaN, which mean not observed."""
        if _is_missing(state):
            return -1
        known = self.states[variable] if self.states else ()
        if isinstance(state, bool | np.bool_):
            spelled_alike = [name for name in known if name.lower() == str(state).lower()]
            if spelled_alike:
                state = spelled_alike[0]
            elif not known:
                state = int(state)
        if isinstance(state, Real) and not isinstance(state, bool) and float(state).is_integer():
            number = int(float(state))
            if str(number) in known and known.index(str(number)) != number:
                raise InputError(
                    f"state {number} of {self.variables[variable]!r} may be a name or a position; quote the name"
                )
            return number
        if state not in known:
            options = ", ".join(known)[:200] or "numbered"
            raise InputError(
                f"variable {self.label(variable)} has no state {state!r}{nearest_hint(state, known)}; "
                f"its states are {options}"
            )
        return known.index(state)


def has_names(data: Any) -> bool:
    """Whether `data` is, or holds, anything that only `Names` can turn into a number."""
    if isinstance(data, np.ndarray):
        return data.dtype.kind in "OU"
    if isinstance(data, list | tuple):
        kinds = set(map(type, data))
        if kinds == {list}:
            return has_names(list(chain.from_iterable(data)))
        return kinds != {int} and any(map(has_names, data))
    return data is None or isinstance(data, str)
