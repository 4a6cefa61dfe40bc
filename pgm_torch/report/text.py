"""Grids and tables as plain text."""

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

# Numbers from here up are shown whole, and probabilities below the next one with an exponent.
_LARGE_NUMBER = 100
_TINY_PROBABILITY = 1e-4
# The length of the bar for a probability of 1, in characters.
_FULL_BAR = 20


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


def _cell_text(value: Any, number_format: str | None) -> str:
    if value is None or isinstance(value, str):
        return "".join(char if char.isprintable() else "?" for char in value or "-")
    if number_format is not None:
        return format(value, number_format)
    if not isinstance(value, float):
        return format(value)
    return format(value, ".3g" if value < _LARGE_NUMBER else ",.0f")


def table(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str] | None = None) -> str:
    """The rows under their keys. The first column is aligned left, and the others right."""
    formats = formats or {}
    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [[key.replace("_", " ") for key in keys]]
    for row in rows:
        lines.append([_cell_text(row.get(key), formats.get(key)) for key in keys])
    first_width, *other_widths = (max(map(len, column)) for column in zip(*lines))
    text = ""
    for first, *others in lines:
        cells = [first.ljust(first_width), *map(str.rjust, others, other_widths)]
        text += "  ".join(cells) + "\n"
    return text


def _chance_cells(chance: float, bar: str | None = None) -> dict[str, str]:
    number = f"{chance:.2e}" if 0 < chance < _TINY_PROBABILITY else f"{chance:.6f}"
    return {"probability": number, " ": (bar or "#" * round(_FULL_BAR * chance)).ljust(_FULL_BAR)}


def _without_trailing_spaces(text: str) -> str:
    return "".join(line.rstrip() + "\n" for line in text.splitlines())


def joint_table(states: Mapping[str, Sequence[str]], chances: Sequence[float]) -> str:
    """A line for each combination of the variables' states, with the last variable's changing fastest."""
    combinations = product(*([f"{name}={state}" for state in own] for name, own in states.items()))
    rows = [{"states": "  ".join(words), **_chance_cells(chance)} for words, chance in zip(combinations, chances)]
    return _without_trailing_spaces(table(rows))


def posterior_table(posteriors: Mapping[str, Mapping[str, float]], observed: Collection[str]) -> str:
    """A line for each state of each variable, with a bar for its probability."""
    rows = []
    for variable, states in posteriors.items():
        for state, chance in states.items():
            if variable in observed and chance == 0:
                continue
            cells = _chance_cells(chance, "given" if variable in observed else None)
            rows.append({"variable": variable, "state": state, **cells})
    return _without_trailing_spaces(table(rows))
