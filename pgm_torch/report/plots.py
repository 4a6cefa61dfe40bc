"""Line plots. Figures are made without pyplot, so they need no display and touch no global state."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure


def convergence_plot(histories: Mapping[str, np.ndarray]) -> Figure:
    """The share solved and the mean broken units by round, from each method's broken units [B, rounds]."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    solved, broken = figure.subplots(1, 2, sharex=True)
    for method, history in histories.items():
        rounds = np.arange(1, history.shape[1] + 1)
        # Only some rounds decode by relative probability, so a puzzle's latest grid is often not its best.
        best_so_far = np.minimum.accumulate(history, 1)
        solved.plot(rounds, 100 * (best_so_far == 0).mean(0), label=method)
        broken.plot(rounds, best_so_far.mean(0))
    solved.set(xlabel="round", ylabel="puzzles solved (%)", xscale="log", ylim=(0, 102))
    broken.set(xlabel="round", ylabel="fewest broken units so far (mean)", ylim=(0, None))
    longest = max(history.shape[1] for history in histories.values())
    ticks = [2**power for power in range(longest.bit_length())]
    solved.set_xticks(ticks, map(str, ticks))
    solved.set_xticks([], minor=True)
    solved.legend()
    return figure


def fitness_plot(history: np.ndarray) -> Figure:
    """The genetic solver's progress, from the best and the mean cost of each generation [G, 2]."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.subplots()
    panel.plot(history, marker="o", label=["best", "mean"])
    panel.set(xlabel="generation", ylabel="cost of all seams (lower is fitter)")
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    panel.legend()
    return figure


def timing_plot(tables: Mapping[str, Mapping[str, Mapping[str, tuple[float, bool]]]]) -> Figure:
    """A panel for each table of {method: {case: (seconds, hit the budget)}}."""
    figure = Figure(figsize=(6 * len(tables), 4.5), layout="constrained")
    for panel, (title, methods) in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables.items()):
        for method, cases in methods.items():
            (line,) = panel.plot(list(cases), [seconds for seconds, _ in cases.values()], marker=".", label=method)
            stopped = {case: seconds for case, (seconds, hit) in cases.items() if hit}
            panel.plot(list(stopped), list(stopped.values()), "^", color=line.get_color(), markersize=9)
        panel.plot([], [], "k^", label="hit the budget")
        panel.set(xlabel=title, ylabel="median seconds", yscale="log")
        panel.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
