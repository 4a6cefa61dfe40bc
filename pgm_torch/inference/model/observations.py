"""From observed states as people hold them, in lists, arrays, mappings or data frames, to the states' numbers."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, nearest_hint
from pgm_torch.common.tensors import as_indices, as_tensor, to_numpy
from pgm_torch.inference.model.names import Names, has_names

NOT_OBSERVED = -1
IGNORED = -100
"""Torch's usual label for padding. It is allowed where a mask leaves the variable out."""


class Observations(NamedTuple):
    variables: np.ndarray
    """[K]."""
    states: np.ndarray
    """[..., K]."""


def variable_numbers(data: Any, names: Names, variable_count: int) -> np.ndarray:
    """Variables that are given by name or by number, in an array of any shape."""
    if isinstance(data, range):
        data = np.arange(data.start, data.stop, data.step)
    if has_names(data):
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
    if has_names(states):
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
