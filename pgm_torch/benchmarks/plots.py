"""Bar charts of three sections, for the top of the benchmarks page."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pgm_torch.benchmarks.headings import SET_NAMES

Section = Sequence[Mapping[str, Any]]
# The share of its row that a group of bars fills.
_GROUP_HEIGHT = 0.8


def _bar_chart(rows: Sequence[str], series: Mapping[str, Sequence[float]], unit: str, scale: str = "linear") -> Figure:
    """A group of bars for each of `rows`, with one bar for each series."""
    figure = Figure(figsize=(7, 1.3 + 0.45 * len(rows)), layout="constrained")
    panel = figure.subplots()
    height = _GROUP_HEIGHT / len(series)
    places = np.arange(len(rows))
    for index, (name, values) in enumerate(series.items()):
        bars = panel.barh(places + index * height, values, height, label=name)
        panel.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    panel.set_yticks(places + (_GROUP_HEIGHT - height) / 2, rows)
    panel.set(xlabel=unit, xscale=scale)
    panel.invert_yaxis()
    panel.margins(x=0.1)
    figure.legend(loc="outside upper center", ncols=len(series), frameon=False)
    return figure


def _beside_a_peer(rows: Section, ours: str, peer: str) -> dict[str, list[float]]:
    series = {"pgm_torch": [row[ours] for row in rows]}
    if peer in rows[0]:
        series[peer] = [row[peer] for row in rows]
    return series


def _exact_sudoku(rows: Section) -> Figure:
    series = _beside_a_peer(rows, "one thread", "tdoku")
    unit = "microseconds per sudoku on one thread (less is better)"
    return _bar_chart([row["set"] for row in rows], series, unit, "log")


def _exact_inference(rows: Section) -> Figure:
    series = _beside_a_peer(rows, "ms a row", "pyAgrum")
    unit = "milliseconds per row of evidence on one thread (less is better)"
    return _bar_chart([row["network"] for row in rows], series, unit, "log")


def _damaged_jigsaws(rows: Section) -> Figure:
    """The sets of photographs are plotted. A cell holds the accuracy and the confidence, as in "91.3 / 89.3"."""
    sets = [key for key in rows[0] if f"{key} s" in rows[0]]
    rows = [row for row in rows if sets[0] in row]
    series = {SET_NAMES[name]: [float(row[name].partition("/")[0]) for row in rows] for name in sets}
    return _bar_chart([row["case"] for row in rows], series, "% of neighbouring pieces right (more is better)")


PLOTS: dict[str, Callable[[Section], Figure]] = {
    "fused": _exact_sudoku,
    "networks": _exact_inference,
    "damaged": _damaged_jigsaws,
}
