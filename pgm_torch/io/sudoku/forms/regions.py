"""Maps of regions: grids with a label in each cell, as one line or row by row."""

import re
from math import isqrt

import numpy as np

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_GRID_SIZE
from pgm_torch.io.streams import PathLike, read_text
from pgm_torch.io.sudoku.grids.lines import is_rule, without_comment

_NO_REGION = (".", "0")


def _readings(path: PathLike) -> list[list[list[str]]]:
    """The labels on each line: as words, and as single characters."""
    lines = [line for line in map(without_comment, read_text(path).splitlines()) if not is_rule(line)]
    readings = []
    for pattern in (r"\w+|\.", r"[\w.]"):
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
    return [np.array(rows).reshape(-1, size, size) for size in sizes if 4 <= size <= MAX_GRID_SIZE]


def _fault(labels: np.ndarray, ignored: tuple[str, ...]) -> str | None:
    names, counts = np.unique(labels, return_counts=True)
    for name, count in zip(names.tolist(), counts):
        if count != len(labels) and name not in ignored:
            return f"each region needs {len(labels)} cells, but region {name} has {count}"
    return None


def _read_maps(path: PathLike, ignored: tuple[str, ...]) -> np.ndarray:
    problem = "expected a square grid with a label in each cell, on one line or row by row, and # before any comment"
    readings = [maps for rows in _readings(path) for maps in _as_maps(rows)]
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
