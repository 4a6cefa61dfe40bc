"""The arguments of a graph's methods: the variables of factors, and values.

Arrays and lists are copied, and a tensor is read when inference runs. `counts` [V] are the numbers of states.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Set
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import as_float, as_tensor, check_log_weights, holds_tensors
from pgm_torch.inference.model.names import Names, variable_numbers

_LONGEST_QUOTE = 60


def _is_list(data: Any) -> bool:
    return isinstance(data, list | tuple | range | Set) or getattr(data, "ndim", 0) == 1


def _in_order(scope: Any) -> Any:
    return list(scope) if isinstance(scope, Set) else scope


def _is_one_sound_scope(data: Any, variable_count: int) -> bool:
    """Models are often built by thousands of small calls, for which NumPy's checks cost most of the time."""
    numbers = data.tolist() if isinstance(data, np.ndarray) and data.ndim == 1 else data
    if not isinstance(numbers, list | tuple) or set(map(type, numbers)) != {int}:
        return False
    return min(numbers) >= 0 and max(numbers) < variable_count and len(set(numbers)) == len(numbers)


def read_scopes(data: Any, names: Names, counts: np.ndarray) -> np.ndarray:
    """[F, A]."""
    data = names.numbered(data)
    if _is_one_sound_scope(data, len(counts)):
        return np.array([data], np.int64)
    scopes = variable_numbers(data, names, len(counts))
    if not scopes.size:
        return scopes.reshape(0, 1)
    if scopes.ndim not in (1, 2):
        raise InputError(f"scopes must have shape [F, A] or [A]; got {list(scopes.shape)}")
    scopes = scopes.reshape(-1, scopes.shape[-1])
    ordered = np.sort(scopes) if scopes.shape[1] > 2 else scopes
    repeats = ordered[:, 1:] == ordered[:, :-1]
    if np.count_nonzero(repeats):
        found = str(scopes[repeats.any(1)][0].tolist())[:_LONGEST_QUOTE]
        is_matrix = scopes.shape[1] == len(counts) > 2 and scopes.max() == 1
        hint = ". For a matrix H of 0s and 1s, give scipy.sparse.csr_array(H)" if is_matrix else ""
        raise InputError(f"a scope must not name a variable twice; got {found}{hint}")
    return scopes


def read_by_arity(data: Any, names: Names, counts: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Scopes of any lengths. For each length, its scopes [F, A] and their positions [F] among all."""
    data = names.numbered(data)
    if hasattr(data, "tolil"):  # A sparse matrix of SciPy's, which may store zeros.
        data = (data != 0).tolil().rows
    if isinstance(data, Set) or (isinstance(data, np.ndarray) and data.dtype == object):
        data = list(data)
    if not isinstance(data, list | tuple) or not all(map(_is_list, data)):
        scopes = read_scopes(data, names, counts)
        return [(scopes, np.arange(len(scopes)))] if len(scopes) else []
    lengths = np.array([len(scope) for scope in data])
    if not lengths.all():
        raise InputError(f"a scope must name at least one variable; scope {lengths.argmin()} is empty")
    groups = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
    return [
        (read_scopes([_in_order(data[member]) for member in members], names, counts), members) for members in groups
    ]


def table_shape(scopes: np.ndarray, counts: np.ndarray) -> tuple[int, ...]:
    shapes = counts[scopes]
    if len(shapes) > 1 and any((column != column[0]).any() for column in shapes.T):
        differs = (shapes != shapes[0]).any(1)
        raise InputError(
            "the factors of a group must have tables of one shape; "
            f"got {shapes[0].tolist()} and {shapes[differs][0].tolist()}"
        )
    return tuple(shapes[0].tolist())


class Held(ABC):
    """Nothing that is derived from the caller's tensor is kept, so an optimiser's steps reach the graph."""

    def __init__(self, data: Any, name: str) -> None:
        self.name = name
        self.origin = data
        """What the caller gave, by which tables that are shared can be told."""
        self.source: Tensor | list[Tensor]
        if isinstance(data, Tensor):
            self.source = data
        elif holds_tensors(data):
            self.source = list(data)
        else:
            self.source = self._convert(data).clone()
        self.shape = tuple(as_tensor(self.source, name).shape)

    @abstractmethod
    def _convert(self, data: Any) -> Tensor: ...

    def read(self) -> Tensor:
        """The present values. They may share the caller's memory."""
        values = self.source if isinstance(self.source, Tensor) else as_tensor(self.source, self.name)
        if values.shape != self.shape:
            raise InputError(
                f"{self.name} had shape {list(self.shape)} when it was added, and now has {list(values.shape)}"
            )
        return self._convert(values)


def check_unless_masked(weights: Tensor, name: str) -> None:
    """NaN passes for now, since a mask may yet leave it out."""
    if weights.numel() and not weights.detach().amax().item() < inf:
        check_log_weights(weights.nan_to_num(0, inf, -inf), name)


class Weights(Held):
    """Log weights, or whatever else passes `check`, which are read in float32 or float64."""

    def __init__(self, data: Any, name: str, check: Callable[[Tensor, str], None] = check_log_weights) -> None:
        super().__init__(data, name)
        check(self.read(), name)

    def _convert(self, data: Any) -> Tensor:
        if isinstance(data, Tensor) and data.dtype in (torch.float32, torch.float64):
            return data
        return as_float(data, self.name)


class Mask(Held):
    """Booleans, which may also come as ones and zeros."""

    def __init__(self, data: Any, name: str) -> None:
        super().__init__(data, name)
        self.read()

    def _convert(self, data: Any) -> Tensor:
        values = as_tensor(data, self.name)
        if values.dtype != torch.bool and len(others := values[(values != 0) & (values != 1)]):
            raise InputError(f"{self.name} must be booleans, or ones and zeros; got {others[0].item()}")
        return values.bool()
