"""Exact inference and best assignments: Bayesian networks beside pyAgrum, and the UAI 2014 competition."""

import json
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pgm_torch import exact_inference, query, read_bif, read_uai, sample, write_bif
from pgm_torch.benchmarks.setting import BYTES_PER_UNIT_OF_PEAK, Rows, Setting, run_python, threads
from pgm_torch.inference.exact.plan.costs import checked_limits
from pgm_torch.inference.exact.plan.planner import forget_plans
from pgm_torch.inference.exact.run import tree_solver
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.io.streams import read_text

_MEASURE_MEMORY = "import sys, pgm_torch.benchmarks.networks as section; section.print_memory(sys.argv[1])"
_NETWORKS = ("alarm", "hepar2", "hailfinder", "insurance", "andes", "pigs", "munin2")
_ROWS = 1000
_OBSERVED = 0.2
# The peer takes one row at a time, so its time for all is reckoned from this many.
_PEER_ROWS = 20
_PEER_QUERIES = 100
_ASKED = 3
_WIDE_VARIABLES = 200


def _models(setting: Setting, *folders: str) -> list[Path]:
    if setting.data is None:
        return []
    return [path for folder in folders for path in sorted((setting.data / folder).glob("*.uai"))]


def _run_command(setting: Setting, path: Path, *flags: str) -> tuple[str, float, float]:
    """Status 1 says only that belief propagation did not converge."""
    arguments = ["uai", path, f"{path}.evid", "--device", setting.device, *flags]
    return run_python("-m", "pgm_torch", *arguments, statuses=(0, 1))


def uai_exact(setting: Setting) -> Rows:
    """The whole `uai` command at its defaults, beside the competition's marginals."""
    for path in _models(setting, "uai", "uai_wide"):
        output, seconds, peak = _run_command(setting, path)
        ours = output.partition("MAR\n")[2].splitlines()[0].split()
        theirs = path.with_suffix(".uai.MAR").read_text().split()[1:]
        gap = max(abs(float(a) - float(b)) for a, b in zip(ours, theirs, strict=True))
        yield {"model": path.stem, "largest error": gap, "seconds": seconds, "peak GB": peak}


def print_memory(path: str) -> None:
    """The bytes that the plan expects, and those by which running it raises the peak memory of this process."""
    import resource

    graph = read_uai(path, f"{path}.evid")
    plan = tree_solver(compile_graph(graph), SUM_PRODUCT, checked_limits(torch.device("cpu"))).plan
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    exact_inference(graph)
    print(plan.memory, BYTES_PER_UNIT_OF_PEAK * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before))


def uai_memory(setting: Setting) -> Rows:
    """The memory that exact inference expects to need on the CPU, beside what it takes."""
    if not find_spec("resource"):
        return
    for path in _models(setting, "uai_wide"):
        output, _, _ = run_python("-c", _MEASURE_MEMORY, path)
        estimated, measured = (int(word) / 1e9 for word in output.split()[-2:])
        yield {"model": path.stem, "estimated GB": estimated, "measured GB": measured, "ratio": estimated / measured}


def _reference_score(path: Path) -> float:
    graph = read_uai(path, f"{path}.evid")
    model = compile_graph(graph)
    words = path.with_suffix(".uai.MAP").read_text().split()
    states = [[int(word)] for word in words[-len(graph.cardinalities) :]]
    return float(model.log_score(model.evidence.new_tensor(states).long()))


def uai_map(setting: Setting) -> Rows:
    """Log scores of `uai --task MAP` where exact inference is out of reach, and the seconds of the whole command."""

    def score_and_seconds(path: Path, *flags: str) -> tuple[str, float]:
        output, seconds, _ = _run_command(setting, path, "--task", "MAP", "--json", *flags)
        summary = next(line for line in output.splitlines() if line.startswith("{"))
        (score,) = json.loads(summary)["runs"]["max-product"]["log_scores"]
        return "impossible" if score is None else f"{score:,.1f}", seconds

    for path in _models(setting, "uai_wide/MAP"):
        score, seconds = score_and_seconds(path)
        yield {
            "model": path.stem,
            "max-product alone": score_and_seconds(path, "--no-local-search")[0],
            "with local search": score,
            "the competition's": f"{_reference_score(path):,.1f}",
            "seconds": seconds,
        }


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


def _wide_network(seed: int) -> FactorGraph:
    """Binary variables, each with up to three parents from all the earlier ones."""
    random = np.random.default_rng(seed)
    graph = FactorGraph({f"v{number}": 2 for number in range(_WIDE_VARIABLES)})
    for child in range(_WIDE_VARIABLES):
        parents = random.permutation(child)[: random.integers(1, 4)].tolist()
        graph.add_tables([*parents, child], np.log(random.dirichlet([1, 1], [2] * len(parents))))
    return graph


def _joint_by_pyagrum(path: Path, asked: list[str], observed: list[str], rows: np.ndarray) -> Callable[[], np.ndarray]:
    """A run that returns the probability that all which are asked for have their first state: [rows]."""
    import pyagrum

    network = load_in_pyagrum(path)
    engine = pyagrum.LazyPropagation(network)
    engine.setNumberOfThreads(1)
    engine.addJointTarget(set(asked))

    def answer_row(row: list[int]) -> float:
        engine.updateEvidence(dict(zip(observed, row)))
        return engine.jointPosterior(set(asked)).toarray().flat[0]

    return lambda: np.array([answer_row(row) for row in rows.tolist()])


def _query_row(setting: Setting, path: Path, count: int, observed_share: float) -> dict[str, Any]:
    graph = read_bif(path)
    names = list(graph.states)
    chosen = np.random.default_rng(setting.seed).permutation(len(names))[
        : _ASKED + max(2, int(observed_share * len(names)))
    ]
    asked, observed = np.split(chosen, [_ASKED])
    rows = sample(graph, count, setting.seed).numpy()[:, observed]

    def ours() -> np.ndarray:
        forget_plans()
        joint = query(graph.copy().observe(observed, rows), asked, device=setting.device)
        return joint.probabilities.flatten(1)[:, 0].cpu().numpy()

    runs: dict[str, Callable[[], np.ndarray]] = {"ours": ours}
    if find_spec("pyagrum"):
        runs["peer"] = _joint_by_pyagrum(
            path, [names[v] for v in asked], [names[v] for v in observed], rows[:_PEER_QUERIES]
        )
    with threads(1):
        seconds = setting.race(runs)
    row = {
        "network": path.name.partition(".")[0],
        "rows": count,
        "observed": len(observed),
        "ms": 1e3 * seconds["ours"],
    }
    if "peer" in runs:
        row["times pyAgrum"] = seconds["peer"] * count / min(count, _PEER_QUERIES) / seconds["ours"]
        row["largest gap"] = float(abs(ours()[:_PEER_QUERIES] - runs["peer"]()).max())
    return row


def queries(setting: Setting) -> Rows:
    """The joint posterior of three random variables, given some others, with planning, on one thread."""
    for name, share in product(_NETWORKS if setting.data else (), (_OBSERVED, _OBSERVED / 10)):
        yield _query_row(setting, Path(setting.data or "", "bif", f"{name}.bif.gz"), setting.size(_ROWS, 2), share)
    with tempfile.TemporaryDirectory() as folder:
        write_bif(Path(folder, "wide.bif"), _wide_network(setting.seed))
        yield _query_row(setting, Path(folder, "wide.bif"), 1, 0)
