"""Reading the variables of factors as callers give them. `counts` [V] are the variables' numbers of states."""

from collections.abc import Set
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.inference.model.names import Names
from pgm_torch.inference.model.observations import variable_numbers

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
