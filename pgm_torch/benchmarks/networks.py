"""Exact inference on Bayesian networks, beside pyAgrum if it is installed."""

import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pgm_torch import exact_inference, read_bif, sample
from pgm_torch.benchmarks.setting import Rows, Setting, threads
from pgm_torch.inference.exact.search import forget_plans
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.io.streams import read_text

_NETWORKS = ("alarm", "hepar2", "hailfinder", "insurance", "andes", "pigs", "munin2")
_ROWS = 1000
_OBSERVED = 0.2
# The peer takes one row at a time, so its time for all is reckoned from this many.
_PEER_ROWS = 20


def sample_rows(graph: FactorGraph, observed: float, seed: int) -> np.ndarray:
    """States [rows, V] drawn from the network. Each row keeps its own random share, and has -1 for the rest."""
    states = sample(graph, _ROWS, seed).numpy()
    ranks = np.random.default_rng(seed).permuted(np.indices(states.shape)[1], axis=1)
    return np.where(ranks < observed * states.shape[1], states, -1)


def load_in_pyagrum(path: Path) -> Any:
    import pyagrum

    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "network.bif")
        plain.write_text(read_text(path))
        return pyagrum.loadBN(str(plain))


def _pyagrum(path: Path, names: list[str], rows: np.ndarray) -> Callable[[], np.ndarray]:
    """A run that returns the probability of each variable's first state: [rows, V]."""
    import pyagrum

    network = load_in_pyagrum(path)
    engine = pyagrum.LazyPropagation(network)
    engine.setNumberOfThreads(1)

    def answer_row(row: list[int]) -> list[float]:
        engine.setEvidence({name: state for name, state in zip(names, row) if state >= 0})
        engine.makeInference()
        return [engine.posterior(name).toarray()[0] for name in names]

    return lambda: np.array([answer_row(row) for row in rows.tolist()])


def _our_marginals(graph: FactorGraph, rows: np.ndarray, setting: Setting) -> np.ndarray:
    """The probability of each variable's first state, in the rows that the peer also answers."""
    forget_plans()
    observed = graph.copy().observe(range(rows.shape[1]), rows)
    marginals = exact_inference(observed, device=setting.device).marginals
    return marginals[:_PEER_ROWS, :, 0].cpu().numpy()


def networks(setting: Setting) -> Rows:
    """All marginals of 1,000 rows that each observe a fifth of the variables, with planning, on one thread."""
    if setting.data is None:
        return
    for name in _NETWORKS:
        path = setting.data / "bif" / f"{name}.bif.gz"
        graph = read_bif(path)
        rows = sample_rows(graph, _OBSERVED, setting.seed)
        runs: dict[str, Callable[[], np.ndarray]] = {"ours": partial(_our_marginals, graph, rows, setting)}
        if find_spec("pyagrum"):
            runs["peer"] = _pyagrum(path, list(graph.states), rows[:_PEER_ROWS])
        with threads(1):
            seconds = setting.race(runs)
        our_ms = 1e3 * seconds["ours"] / _ROWS
        row = {"network": name, "ms a row": our_ms}
        if "peer" in runs:
            peer_ms = 1e3 * seconds["peer"] / _PEER_ROWS
            row["pyAgrum"] = peer_ms
            row["times pyAgrum"] = peer_ms / our_ms
            row["largest gap"] = float(abs(runs["ours"]() - runs["peer"]()).max())
        yield row
