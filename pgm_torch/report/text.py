"""Grids and tables as plain text."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

# Numbers from here up are shown whole, and probabilities below the next one with an exponent.
_LARGE_NUMBER = 100
_TINY_PROBABILITY = 1e-4


def _grid_lines(grid: np.ndarray, box: tuple[int, int]) -> list[str]:
    height, width = box
    digits = len(str(len(grid)))
    lines = []
    for index, row in enumerate(grid.tolist()):
        cells = [str(cell or ".").rjust(digits) for cell in row]
        line = " | ".join(" ".join(cells[start : start + width]) for start in range(0, len(row), width))
        if index and index % height == 0:
            lines.append("".join("+" if char == "|" else "-" for char in line))
        lines.append(line)
    return lines


def side_by_side(puzzle: np.ndarray, solution: np.ndarray, box: tuple[int, int]) -> str:
    """Two sudokus [N, N]."""
    return "\n".join(
        f"{left}      {right}" for left, right in zip(_grid_lines(puzzle, box), _grid_lines(solution, box))
    )


def table(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str] | None = None) -> str:
    """Rows under their keys: the first column to the left, the others to the right."""

    def show(key: str, value: Any) -> str:
        if value is None or isinstance(value, str):
            return "".join(char if char.isprintable() else "?" for char in value or "-")
        if formats and key in formats:
            return format(value, formats[key])
        if not isinstance(value, float):
            return format(value)
        return format(value, ".3g" if value < _LARGE_NUMBER else ",.0f")

    keys = list(dict.fromkeys(key for row in rows for key in row))
    cells = [
        [key.replace("_", " ") for key in keys],
        *([show(key, row.get(key)) for key in keys] for row in rows),
    ]
    first, *widths = (max(map(len, column)) for column in zip(*cells))
    return "".join("  ".join([line[0].ljust(first), *map(str.rjust, line[1:], widths)]) + "\n" for line in cells)


def posterior_table(posteriors: Mapping[str, Mapping[str, float]], observed: Collection[str]) -> str:
    """A line for each state of each variable, with a bar for its probability."""
    rows = [
        {
            "variable": variable,
            "state": state,
            "probability": f"{chance:.2e}" if 0 < chance < _TINY_PROBABILITY else f"{chance:.6f}",
            " ": ("given" if variable in observed else "#" * round(20 * chance)).ljust(20),
        }
        for variable, states in posteriors.items()
        for state, chance in states.items()
        if chance or variable not in observed
    ]
    return "".join(line.rstrip() + "\n" for line in table(rows).splitlines())
