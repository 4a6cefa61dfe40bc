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


def sampled_rows(graph: FactorGraph, observed: float, seed: int) -> np.ndarray:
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

    def one(row: list[int]) -> list[float]:
        engine.setEvidence({name: state for name, state in zip(names, row) if state >= 0})
        engine.makeInference()
        return [engine.posterior(name).toarray()[0] for name in names]

    return lambda: np.array([one(row) for row in rows.tolist()])


def networks(setting: Setting) -> Rows:
    """All marginals of 1,000 rows that each observe a fifth of the variables, with planning, on one thread."""
    for name in _NETWORKS if setting.data else ():
        path = Path(f"{setting.data}/bif/{name}.bif.gz")
        graph = read_bif(path)
        rows = sampled_rows(graph, _OBSERVED, setting.seed)
        answers = dict[str, np.ndarray]()

        def ours(graph: FactorGraph = graph, rows: np.ndarray = rows) -> np.ndarray:
            forget_plans()
            observed = graph.copy().observe(range(rows.shape[1]), rows)
            return exact_inference(observed, device=setting.device).marginals[:_PEER_ROWS, :, 0].cpu().numpy()

        runs = {"ours": ours} | (
            {"peer": _pyagrum(path, list(graph.states), rows[:_PEER_ROWS])} if find_spec("pyagrum") else {}
        )
        with threads(1):
            seconds = setting.race({key: partial(_keeping, answers, key, run) for key, run in runs.items()})
        row = {"network": name, "ms a row": 1e3 * seconds["ours"] / _ROWS}
        if "peer" in runs:
            row["pyAgrum"] = 1e3 * seconds["peer"] / _PEER_ROWS
            row["times pyAgrum"] = seconds["peer"] / _PEER_ROWS / (seconds["ours"] / _ROWS)
            row["largest gap"] = float(abs(answers["ours"] - answers["peer"]).max())
        yield row


def _keeping(answers: dict[str, np.ndarray], key: str, run: Callable[[], np.ndarray]) -> None:
    answers[key] = run()
