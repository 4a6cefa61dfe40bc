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
        solved.plot(rounds, 100 * (history == 0).mean(0), label=method)
        broken.plot(rounds, history.mean(0))
    solved.set(xlabel="round", ylabel="puzzles solved (%)", xscale="log", ylim=(0, 102))
    broken.set(xlabel="round", ylabel="unsatisfied constraints (mean)", ylim=(0, None))
    solved.legend()
    return figure
