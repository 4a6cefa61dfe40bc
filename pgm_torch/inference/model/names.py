"""The names of variables and states, and observed states as people hold them: in lists, mappings or data frames."""

import warnings
from collections.abc import Callable, Iterable, KeysView, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_integer, nearest_hint
from pgm_torch.common.limits import MAX_TABLE_ENTRIES
from pgm_torch.common.tensors import as_indices, as_tensor, to_numpy

NOT_OBSERVED = -1
IGNORED = -100
"""Torch's usual label for padding. It is allowed where a mask leaves the variable out."""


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
    variables: tuple[Any, ...] = ()
    states: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, states: Mapping[Any, Any]) -> "Names":
        """From each variable's name, with its states' names or their number."""
        listed = []
        for name, given in states.items():
            if isinstance(name, Integral) or isinstance(given, str) or not isinstance(given, Integral | Iterable):
                raise InputError(
                    "expected a name that is no integer, with its states' names or their number; "
                    f"got {name!r}: {given!r}"
                )
            if isinstance(given, Integral):
                check_integer(f"the number of states of {name!r}", given, 1, MAX_TABLE_ENTRIES)
            listed.append(tuple(map(str, range(given) if isinstance(given, Integral) else given)))
            if len(set(listed[-1])) < len(listed[-1]):
                raise InputError(f"{name!r} has two states of one name; got {', '.join(listed[-1])[:80]}")
        return cls(tuple(states), tuple(listed))

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {name: number for number, name in enumerate(self.variables)}

    @cached_property
    def are_text(self) -> bool:
        return all(isinstance(name, str) for name in self.variables)

    def has(self, name: Any) -> bool:
        try:
            return not isinstance(name, Integral) and name in self._numbers
        except TypeError:  # It cannot be hashed.
            return False

    def _is_name_or_scope(self, item: Any) -> bool:
        return self.has(item) or isinstance(item, list | tuple)

    def numbered(self, data: Any) -> Any:
        """`data` with a number for each name in it. Where names may be tuples, no tuple holds numbers."""
        if self.has(data) or isinstance(data, str):
            return self.variable(data)
        if self.are_text or isinstance(data, Integral | Tensor | range) or hasattr(data, "tolil"):
            return data
        if isinstance(data, np.ndarray):
            return self.numbered(data.tolist()) if data.dtype.kind in "OU" else data
        is_ambiguous = isinstance(data, tuple | frozenset | bytes)
        if isinstance(data, Iterable) and (not is_ambiguous or all(map(self._is_name_or_scope, data))):
            return [self.numbered(item) for item in data]
        return self.variable(data)

    def variable(self, name: Any) -> int:
        if not self.has(name):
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


def _has_names(data: Any) -> bool:
    """Whether `data` is, or holds, anything that only `Names` can turn into a number."""
    if isinstance(data, np.ndarray):
        return data.dtype.kind in "OU"
    if isinstance(data, list | tuple):
        kinds = set(map(type, data))
        if kinds == {list}:
            return _has_names(list(chain.from_iterable(data)))
        return kinds != {int} and any(map(_has_names, data))
    return data is None or isinstance(data, str)


class Observations(NamedTuple):
    variables: np.ndarray
    """[K]."""
    states: np.ndarray
    """[..., K]."""


def variable_numbers(data: Any, names: Names, variable_count: int) -> np.ndarray:
    """Variables that are given by name or by number, in an array of any shape."""
    if not names.has(data) and (isinstance(data, KeysView) or hasattr(data, "to_list")):
        data = list(data)
    data = names.numbered(data)
    if isinstance(data, range):
        data = np.arange(data.start, data.stop, data.step)
    if _has_names(data):
        cells = np.array(data, object)
        numbers = [names.variable(cell) if isinstance(cell, str) else cell for cell in cells.flat]
        data = as_indices(numbers, "variables").reshape(cells.shape)
    variables = as_indices(data, "variables")
    wrong = variables[(variables < 0) | (variables >= variable_count)]
    if wrong.size:
        raise InputError(f"variables are numbered 0 to {variable_count - 1}; got {wrong[0]}")
    return variables


def is_frame(data: Any) -> bool:
    """A data frame of pandas, or of any library whose frames list their `columns` and are indexed by them."""
    return hasattr(data, "columns") and not isinstance(data, Mapping)


def is_by_variable(data: Any) -> bool:
    """A mapping, a data frame, or one row of a pandas frame."""
    return is_frame(data) or hasattr(data, "items")


def _positions(data: Any) -> np.ndarray:
    """States that are given as numbers alone. Floats must be whole, or NaN for not observed."""
    numbers = as_tensor(data, "states", "cpu")
    if not numbers.is_floating_point():
        return as_indices(numbers, "states")
    values = to_numpy(numbers.to(torch.float64))
    values = np.where(np.isnan(values), NOT_OBSERVED, values)
    wrong = values[(values != values.round()) | (abs(values) > np.iinfo(np.int32).max)]
    if wrong.size:
        raise InputError(f"states must be whole numbers, or NaN for not observed; got {wrong[0]}")
    return values.astype(np.int64)


def _look_up(column: Any, number_of: Callable[[Any], int]) -> np.ndarray:
    """`number_of` each cell of a column of any shape. It is called once for each value."""
    if isinstance(column, Tensor):
        column = column.tolist()
    cells = np.array(column, object)
    known: dict[tuple[type, str], int] = {}
    numbers = []
    for cell in cells.flat:
        key = type(cell), str(cell)  # The cells themselves would not do: True equals 1, and NaN equals nothing.
        if key not in known:
            known[key] = number_of(cell)
        numbers.append(known[key])
    return np.array(numbers, np.int64).reshape(cells.shape)


def _from_columns(variables: np.ndarray, columns: list[Any], number_of: Callable[[int, Any], int]) -> np.ndarray:
    """Numbers [..., K] from each variable's states [...]."""
    numbered = [_look_up(column, partial(number_of, variable)) for variable, column in zip(variables.tolist(), columns)]
    if not numbered:
        return np.zeros(0, np.int64)
    try:
        return np.stack(np.broadcast_arrays(*numbered), -1)
    except ValueError:
        raise InputError(
            f"the lists of states must have one length; got {[len(np.atleast_1d(column)) for column in numbered]}"
        ) from None


def _from_frame(frame: Any, names: Names, variable_count: int) -> Observations:
    """A column that names no variable, such as an id, is left out with a warning."""
    numbered = {str(number): number for number in range(variable_count)}
    known = {name: number for number, name in enumerate(names.variables)} or numbered
    labels, variables, strangers = [], [], []
    for label in frame.columns:
        number = known.get(str(label), None if isinstance(label, str) else numbered.get(str(label)))
        number = names.variable(label) if names.has(label) else number
        if number is None:
            strangers.append(f"column {label!r} names no variable{nearest_hint(label, names.variables)}")
        elif number in variables:
            raise InputError(f"variable {label!r} has two columns")
        else:
            labels.append(label)
            variables.append(number)
    if not variables:
        raise InputError(
            f"the columns of the data frame must name variables, but {next(iter(strangers), 'it has none')}"
        )
    for stranger in strangers:
        warnings.warn(f"{stranger}; it is left out", stacklevel=4)
    chosen = np.array(variables)
    return Observations(chosen, _from_columns(chosen, [frame[label] for label in labels], names.state_in_table))


def _from_arrays(chosen: np.ndarray, states: Any, names: Names) -> Observations:
    if is_frame(states):
        wanted = [names.variables[variable] for variable in chosen.ravel()] if names.variables else []
        if wanted and set(wanted) <= set(states.columns):
            columns = [states[name] for name in wanted]
            return Observations(chosen.ravel(), _from_columns(chosen.ravel(), columns, names.state_in_table))
    if hasattr(states, "to_numpy"):
        states = states.to_numpy()
    is_truth = isinstance(states, bool) or (isinstance(states, list) and bool in map(type, states))
    if _has_names(states) or is_truth:
        cells = np.array(states, object)
        is_one_each = chosen.ndim == 1 and cells.shape[-1:] == chosen.shape
        columns = list(np.moveaxis(cells, -1, 0)) if is_one_each else [cells]
        seen = _from_columns(chosen.ravel(), columns, names.state)
    else:
        seen = _positions(states)
        seen = seen[..., None] if chosen.ndim == 0 else seen
    if chosen.ndim > 1 or seen.shape[-1:] != (chosen.size,):
        raise InputError(f"states must have shape [..., {chosen.size}]; got {list(seen.shape)}")
    return Observations(chosen.ravel(), seen)


def read_observations(
    variables: Any, states: Any, names: Names, counts: np.ndarray, may_ignore: bool = False
) -> Observations:
    """The arguments of `FactorGraph.observe`, for variables that have `counts` [V] states."""
    if states is None and is_frame(variables):
        found = _from_frame(variables, names, len(counts))
    elif states is None and is_by_variable(variables):
        by_variable = dict(variables.items())
        chosen = variable_numbers(list(by_variable), names, len(counts))
        number_of = names.state if isinstance(variables, Mapping) else names.state_in_table
        found = Observations(chosen, _from_columns(chosen, list(by_variable.values()), number_of))
    elif states is None and getattr(variables, "ndim", 0) > 1:
        found = _from_arrays(np.arange(len(counts)), variables, names)
    else:
        found = _from_arrays(variable_numbers(variables, names, len(counts)), states, names)
    is_wrong = (found.states < NOT_OBSERVED) | (found.states >= counts[found.variables])
    if may_ignore:
        is_wrong &= found.states != IGNORED
    if is_wrong.any():
        wrong = np.argwhere(is_wrong)
        variable = found.variables[wrong[0, -1]]
        state = found.states[tuple(wrong[0])]
        raise InputError(f"variable {names.label(variable)} has states 0 to {counts[variable] - 1}; got {state}")
    return found


def indicator_logs(seen: np.ndarray, states: int) -> np.ndarray:
    """Log weights [..., K, states] that allow only what was `seen` [..., K]. An ignored state has NaN."""
    distinct = np.flatnonzero(np.bincount(seen.ravel() - IGNORED)) + IGNORED
    rows = np.where((distinct[:, None] == np.arange(states)) | (distinct[:, None] == NOT_OBSERVED), 0, -np.inf)
    rows[distinct == IGNORED] = np.nan
    row_of = np.zeros(states - IGNORED, np.int32)
    row_of[distinct - IGNORED] = np.arange(len(distinct))
    return rows.astype(np.float32).take(row_of.take(seen - IGNORED), 0)
