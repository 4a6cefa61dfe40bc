"""Exact inference on Bayesian networks, beside pyAgrum if it is installed."""

import tempfile
from collections.abc import Callable
from functools import partial
from graphlib import TopologicalSorter
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pgm_torch import exact_inference, read_bif
from pgm_torch.benchmarks.setting import Rows, Setting, threads
from pgm_torch.inference.model.factors import TableFactors
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.io.streams import read_text

_NETWORKS = ("alarm", "hepar2", "hailfinder", "insurance", "andes", "pigs", "munin2")
_ROWS, _OBSERVED = 1000, 0.2
# The peer takes one row at a time, so its time for all is reckoned from this many.
_PEER_ROWS = 20


def sampled_evidence(graph: FactorGraph, seed: int) -> np.ndarray:
    """States [rows, V] drawn from the network. Each row keeps its own random fifth, and has -1 for the rest."""
    rng, tables = np.random.default_rng(seed), {}
    for group in compile_graph(graph).groups:
        assert isinstance(group, TableFactors)
        for index, (*parents, child) in enumerate(group.scopes.tolist()):
            tables[child] = parents, group.log_tables[..., index, 0].numpy()
    states = np.zeros((_ROWS, len(tables)), int)
    for variable in TopologicalSorter({child: parents for child, (parents, _) in tables.items()}).static_order():
        parents, table = tables[variable]
        states[:, variable] = (table[tuple(states[:, parents].T)] + rng.gumbel(size=(_ROWS, table.shape[-1]))).argmax(1)
    return np.where(rng.permuted(np.indices(states.shape)[1], axis=1) < _OBSERVED * len(tables), states, -1)


def _pyagrum(path: Path, names: list[str], rows: np.ndarray) -> Callable[[], np.ndarray]:
    """A run that returns the probability of each variable's first state: [rows, V]."""
    import pyagrum

    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "network.bif")).write_text(read_text(path))
        network = pyagrum.loadBN(str(plain))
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
        rows, answers = sampled_evidence(graph, setting.seed), dict[str, np.ndarray]()

        def ours(graph: FactorGraph = graph, rows: np.ndarray = rows) -> np.ndarray:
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
