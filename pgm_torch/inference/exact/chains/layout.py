"""Recognising a chain, however its variables are numbered and its pairs are turned.

The *spine* is the chain itself. Any other variable must be a *leaf*, which has one factor with a variable of the spine,
as the emissions of a hidden Markov model do.
"""

from typing import NamedTuple

import numpy as np

Index = slice | np.ndarray


class Pairs(NamedTuple):
    """Factors of one group that are turned the same way."""

    group: int
    members: Index
    size: int
    is_turned: bool
    """Whether the second variable of each is the one that comes first on the spine, or is on it."""
    positions: Index
    """Of that variable, along the spine."""
    others: Index


class Layout(NamedTuple):
    spine: Index
    length: int
    links: list[Pairs]
    leaves: list[Pairs]
    singles: dict[int, Index]
    """For each group of factors on one variable, their positions along the spine."""


def _as_index(numbers: np.ndarray) -> Index:
    """A slice if they rise evenly, since that selects with no copy."""
    step = int(numbers[1] - numbers[0]) if len(numbers) > 1 else 1
    if step > 0 and (numbers[1:] - numbers[:-1] == step).all():
        return slice(int(numbers[0]), int(numbers[-1]) + 1, step)
    return numbers.astype(np.int64)


def _in_order(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray | None:
    """The `count` nodes along the path that these edges form, if they form one."""
    if (abs(first - second) == 1).all():
        is_linked = np.zeros(count - 1, bool)
        is_linked[np.minimum(first, second)] = True
        return np.arange(count, dtype=np.int32) if is_linked.all() else None
    degrees = np.bincount(first, minlength=count) + np.bincount(second, minlength=count)
    if len(first) != count - 1 or degrees.max() > 2:
        return None
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    graph = coo_array((np.ones(len(first)), (first, second)), (count, count))
    order = breadth_first_order(graph, degrees.argmin(), directed=False, return_predecessors=False)
    return order if len(order) == count else None


def _find_spine(pairs: np.ndarray, cardinalities: np.ndarray) -> np.ndarray | None:
    """From all pairs [2, F]."""
    count = len(cardinalities)
    if cardinalities.min() == cardinalities.max() and (spine := _in_order(pairs[0], pairs[1], count)) is not None:
        return spine
    degrees = np.bincount(pairs.ravel(), minlength=count)
    is_inner = degrees > 1
    inner = np.flatnonzero(is_inner)
    if len(inner) < 2 or not degrees.all() or np.ptp(cardinalities.take(inner)):
        return None
    first_is_inner, second_is_inner = is_inner.take(pairs)
    if not (first_is_inner | second_is_inner).all():
        return None
    ranks = np.empty(count, np.int32)
    ranks[inner] = np.arange(len(inner), dtype=np.int32)
    first, second = ranks.take(pairs.compress(first_is_inner & second_is_inner, 1))
    order = _in_order(first, second, len(inner))
    return None if order is None else inner.take(order)


def _add_pairs(layout: Layout, group: int, variables: np.ndarray, places: np.ndarray) -> None:
    """Both arrays are [2, F]."""
    kinds = (places[0] > places[1]) + (places.max(0) == layout.length) * np.uint8(2)
    is_uniform = kinds.min() == kinds.max()
    for kind in (kinds[:1] if is_uniform else np.unique(kinds)).tolist():
        has_leaf, side = divmod(kind, 2)
        members = slice(None) if is_uniform else np.flatnonzero(kinds == kind)
        own, others = places[side, members], variables[1 - side, members]
        found = Pairs(group, members, len(own), bool(side), _as_index(own), _as_index(others))
        (layout.leaves if has_leaf else layout.links).append(found)


def find_layout(scopes: list[np.ndarray], cardinalities: np.ndarray) -> Layout | None:
    """From each group's scopes, of one variable or of two. A leaf may have no factor of its own."""
    by_side = [np.ascontiguousarray(each.T, np.int32) for each in scopes]
    pairs = [each for each in by_side if len(each) == 2]
    spine = _find_spine(np.concatenate(pairs, 1), cardinalities) if pairs else None
    if spine is None:
        return None
    layout = Layout(_as_index(spine), len(spine), [], [], {})
    place_of = np.full(len(cardinalities), len(spine), np.int32)  # A leaf comes after the whole spine.
    place_of[layout.spine] = np.arange(len(spine), dtype=np.int32)
    for group, variables in enumerate(by_side):
        places = place_of.take(variables)
        if len(variables) == 2:
            _add_pairs(layout, group, variables, places)
        elif places.max() < len(spine):
            layout.singles[group] = _as_index(places[0])
        else:
            return None
    return layout
