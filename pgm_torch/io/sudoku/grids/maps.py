"""Maps of regions and cages: grids with a label in each cell, or lists of cells."""

import json
import re
from ast import literal_eval
from collections import Counter
from contextlib import suppress
from math import isqrt
from typing import Any

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.streams import PathLike, read_text
from pgm_torch.io.sudoku.grids.lines import is_rounded, is_rule, without_comment

_NO_REGION = (".", "0")
_NO_CAGE = (".", "-", "_", "-1", "None")
_SMALLEST_SIZE = 4
_NAMED_CELL = re.compile(r"(?i)r(\d\d?)[ ,]?c(\d\d?)")
_SUM_KEYS = ("sum", "total", "value", "target")
_CELL_KEYS = ("cells", "cell", "positions", "indices")
# What other keys may say of a cage whose digits differ and are added.
_USUAL_CAGE = {
    **dict.fromkeys(("op", "operation", "operator", "type", "kind"), ("+", "sum", "add", "cage", "killer", "none")),
    **dict.fromkeys(("unique", "distinct"), ("true",)),
    **dict.fromkeys(("repeat", "repeats", "allow_repeats"), ("false",)),
}
_LARGEST_SUM = MAX_GRID_SIZE**2
_SHOWN_CHARACTERS = 60


def _readings(text: str) -> list[list[list[str]]]:
    """The labels on each line: as words, and as single characters."""
    lines = [line for line in map(without_comment, text.splitlines()) if not is_rule(line)]
    readings = []
    for pattern in (r"-1\b|\w+|\.", r"[\w.]"):
        rows = [re.findall(pattern, line) for line in lines]
        readings.append([labels for labels in rows if labels])
    return readings


def _as_maps(rows: list[list[str]]) -> list[np.ndarray]:
    """The ways to take `rows` as whole maps [K, N, N]."""
    widths = set(map(len, rows))
    if len(widths) != 1:
        return []
    width = widths.pop()
    sizes = []
    if isqrt(width) ** 2 == width:  # Each line may be a whole map.
        sizes.append(isqrt(width))
    if len(rows) % width == 0:  # Each line may be a row.
        sizes.append(width)
    return [np.array(rows).reshape(-1, size, size) for size in sizes if _SMALLEST_SIZE <= size <= MAX_GRID_SIZE]


def _fault(labels: np.ndarray, ignored: tuple[str, ...]) -> str | None:
    names, counts = np.unique(labels, return_counts=True)
    for name, count in zip(names.tolist(), counts):
        if count != len(labels) and name not in ignored:
            return f"each region needs {len(labels)} cells, but region {name} has {count}"
    return None


def _read_maps(path: PathLike, ignored: tuple[str, ...]) -> np.ndarray:
    problem = "expected a square grid with a label in each cell, on one line or row by row, and # before any comment"
    readings = [maps for rows in _readings(read_text(path)) for maps in _as_maps(rows)]
    for maps in reversed(readings):
        for number, labels in enumerate(maps, 1):
            if fault := _fault(labels, ignored):
                problem = f"map {number}: {fault}"
                break
        else:
            return maps
    raise InputError(f"{path}: {problem}")


def read_regions(path: PathLike) -> np.ndarray:
    """Whole numbers [K, N, N] as labels, for one map or several."""
    maps = _read_maps(path, ())
    return np.unique(maps, return_inverse=True)[1].reshape(maps.shape)


def read_extra_regions(path: PathLike) -> np.ndarray:
    """Cell numbers [R, N]. A dot or 0 is in no region, and regions that overlap go in separate maps."""
    maps = _read_maps(path, _NO_REGION)
    regions = [
        np.flatnonzero(labels == name) for labels in maps for name in np.unique(labels) if name not in _NO_REGION
    ]
    return np.array(regions, int).reshape(-1, maps.shape[1])


def _unpacked(value: Any) -> Any:
    """A table holds a list as its text, in JSON or as Python prints it."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{", "(")):
        for parse in (json.loads, literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return _unpacked(parse(value.strip()))
    return list(value.values()) if isinstance(value, dict) else value


def is_map(value: Any) -> bool:
    """Whether a value is meant as a map, sound or damaged. A name has fewer symbols, or more kinds of them."""
    if isinstance(value, list | dict) or str(value).lstrip().startswith("["):
        return not isinstance(value, dict) or _lists_cells(list(value.values()))
    symbols = re.findall(r"\w", str(value))
    return len(symbols) >= _SMALLEST_SIZE**2 - 1 and len(set(symbols)) <= isqrt(len(symbols)) + 2


def _labels(value: Any) -> list[str]:
    """One for each cell of a square grid."""
    if is_rounded(str(value)):
        raise InputError(f"it has been rounded to the number {value}; save it as text")
    readings = [[str(cell).removesuffix(".0") for cell in _flat(value)]] if isinstance(value, list | tuple) else []
    if not readings or all(isinstance(row, str) for row in value):
        text = value if isinstance(value, str) else "\n".join(value) if readings else str(value)
        readings += [_flat(rows) for rows in _readings(text)]
    squares = [labels for labels in readings if _SMALLEST_SIZE <= isqrt(len(labels)) == len(labels) ** 0.5]
    if not squares or len(squares[0]) > MAX_GRID_SIZE**2:
        raise InputError(f"it has {max(map(len, readings))} labels, which is not one for each cell of a grid")
    return next((labels for labels in squares if len(set(labels)) < len(labels)), squares[0])


def _flat(rows: Any) -> list[Any]:
    return [cell for row in rows for cell in (row if isinstance(row, list | tuple) else [row])]


def _shown(value: Any) -> str:
    return repr(value)[:_SHOWN_CHARACTERS]


def _whole(value: Any) -> int:
    if type(value) is int:
        return value
    text = str(value).strip().removesuffix(".0")
    if not re.fullmatch(r"-?[0-9]{1,9}", text):
        raise InputError(f"expected a whole number; got {_shown(value)}")
    return int(text)


def _places(cells: Any) -> list[tuple[int, ...] | str]:
    """Each cell as a row and column, as a number, or by its name."""
    if isinstance(cells, str):
        names = [name[0] for name in _NAMED_CELL.finditer(cells)]
        cells = names if names and not re.search(r"\w", _NAMED_CELL.sub("", cells)) else _unpacked(cells)
    if not isinstance(cells, list | tuple) or not cells:
        raise InputError(f"expected a list of cells; got {_shown(cells)}")
    places: list[tuple[int, ...] | str] = []
    for cell in cells:
        if isinstance(cell, dict):
            by_initial = {str(key)[:1].lower(): number for key, number in cell.items()}
            cell = [by_initial.get("r"), by_initial.get("c")]
        if isinstance(cell, list | tuple) and len(cell) == 2:
            places.append((_whole(cell[0]), _whole(cell[1])))
        elif isinstance(cell, str) and _NAMED_CELL.fullmatch(cell.strip()):
            places.append(cell.strip())
        else:
            places.append((_whole(cell),))
    return places


def _first_number(places: list[tuple[int, ...] | str], size: int, told: int | None) -> int:
    """Whether rows, columns and cells count from 0 or from 1."""
    numbered = [place for place in places if isinstance(place, tuple)]
    if told is not None or not numbered or any(0 in place for place in numbered):
        return told or 0
    if any(max(place) >= (size if len(place) == 2 else size**2) for place in numbered):
        return 1
    raise InputError(
        "it cannot be told whether the cells count from 0 or from 1; give --cells-from, or names like r1c2"
    )


def _label_lists(lists: list[Any], size: int, told: int | None) -> list[int]:
    """For each cell, which of the lists has it, or -1."""
    by_list = list(map(_places, lists))
    first = _first_number([place for places in by_list for place in places], size, told)
    labels = [-1] * size**2
    for label, places in enumerate(by_list):
        for place in places:
            if isinstance(place, str):
                row, column = (int(number) - 1 for number in re.findall(r"\d+", place))
            else:
                row, column = (
                    (place[0] - first, place[1] - first) if len(place) == 2 else divmod(place[0] - first, size)
                )
            if not (0 <= row < size and 0 <= column < size):
                shown = place if isinstance(place, str) else ", ".join(map(str, place))
                raise InputError(f"the cell {shown} is outside the {size}x{size} grid")
            if labels[row * size + column] >= 0:
                raise InputError(f"they overlap at r{row + 1}c{column + 1}")
            labels[row * size + column] = label
    return labels


def _numbered(labels: list[Any], none: tuple[str, ...] = ()) -> list[int]:
    numbers = dict.fromkeys(none, -1)
    return [numbers.setdefault(label, len(numbers) - len(none)) for label in labels]


def _lists_cells(value: Any) -> bool:
    """As opposed to rows of labels, in which most labels are repeated."""
    if not isinstance(value, list | tuple) or not all(isinstance(each, list | tuple) for each in value):
        return False
    cells = list(map(str, _flat(value)))
    return 2 * len(set(cells)) > len(cells)


def parse_regions(value: Any, cells_from: int | None) -> list[int]:
    """A label from 0 for each cell. Any fault raises `InputError`."""
    value = _unpacked(value)
    if _lists_cells(value) and _SMALLEST_SIZE <= len(value) <= MAX_GRID_SIZE:
        labels = [str(label + 1) for label in _label_lists(list(value), len(value), cells_from)]
    else:
        labels = _labels(value)
    size = isqrt(len(labels))
    for label, count in sorted(Counter(labels).items(), reverse=True):
        if count != size:
            raise InputError(f"each region needs {size} cells, but region {label} has {count}")
    return _numbered(labels)


def _cells_and_sum(cage: Any) -> tuple[Any, Any]:
    if isinstance(cage, dict):
        by_key = {str(key).lower(): member for key, member in cage.items()}
        cells, sums = ([by_key[key] for key in keys if key in by_key] for keys in (_CELL_KEYS, _SUM_KEYS))
        is_usual = all(str(by_key.get(key, usual[0])).lower() in usual for key, usual in _USUAL_CAGE.items())
        if len(cells) == 1 and (sums or len(cage) == 1) and is_usual:
            return cells[0], sums[0] if sums else None
    elif isinstance(cage, list | tuple) and len(cage) == 2:
        for cells, total in (cage, cage[::-1]):
            if isinstance(cells, list | tuple | str) and isinstance(total, int | float):
                return cells, total
    raise InputError(f'expected a cage such as {{"sum": 3, "cells": ["r1c1", "r1c2"]}}; got {_shown(cage)}')


def _as_sum(value: Any) -> int:
    """0 for none."""
    if value in (None, "", *_NO_CAGE, -1):
        return 0
    if not 0 <= _whole(value) <= _LARGEST_SUM:
        raise InputError(f"no cage can have the sum {_shown(value)}")
    return _whole(value)


def cage_area(value: Any, sums: Any) -> int:
    """How many cells the cages have in all."""
    value = _unpacked(value)
    if sums is not None or not isinstance(value, list | tuple):
        return len(_labels(value))
    return sum(len(_places(_cells_and_sum(cage)[0])) for cage in value)


def parse_cages(value: Any, sums: Any, size: int, cells_from: int | None) -> tuple[list[int], list[int]]:
    """For each cell, the label of its cage or -1, and that cage's sum or 0. Any fault raises `InputError`.

    With `sums`, both are maps, as `sudoku.solve` takes them.
    """
    value = _unpacked(value)
    if sums is None and isinstance(value, list | tuple):
        lists, totals = zip(*map(_cells_and_sum, value))
        labels, by_label = _label_lists(list(lists), size, cells_from), [*map(_as_sum, totals), 0]
        return labels, [by_label[label] for label in labels]
    if sums is None:
        raise InputError(f"expected a list of cages, or a map with a field 'cage_sums' beside it; got {_shown(value)}")
    labels, by_cell = _numbered(_labels(value), _NO_CAGE), list(map(_as_sum, _labels(_unpacked(sums))))
    if not len(labels) == len(by_cell) == size**2:
        raise InputError(f"it has {len(labels)} labels and {len(by_cell)} sums, but the grid has {size**2} cells")
    largest = max(Counter(label for label in labels if label >= 0).values(), default=0)
    if largest > size:
        raise InputError(f"a cage has {largest} cells, but there are {size} digits; -1 marks a cell that is in none")
    given = {(label, total) for label, total in zip(labels, by_cell) if total and label >= 0}
    if len(dict(given)) < len(given):
        raise InputError("the cells of one cage have different sums")
    return labels, by_cell
