"""Training: chains beside pytorch-crf, torch-struct and hmmlearn, and EM beside pyAgrum, each if it is installed."""

import logging
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgm_torch import FactorGraph, exact_inference, fit, read_bif
from pgm_torch.benchmarks.networks import load_in_pyagrum, sample_rows
from pgm_torch.benchmarks.setting import Rows, Setting, run_python, threads

_LENGTH = 100
_STATES = 20
_LAPS = 10
_FORBIDDEN = -1e4
_SYMBOLS = 8
_EM_ROUNDS = 5
_PEER_EM_ROUNDS = 1
_EM_OBSERVED_SHARE = 0.8

Run = Callable[[], Tensor]


def _weights(setting: Setting, *shape: int) -> Tensor:
    values = np.random.default_rng([setting.seed, *shape]).normal(size=shape)
    return torch.from_numpy(values).to(setting.device, torch.float32).requires_grad_()


def _chain(length: int = _LENGTH, states: int = _STATES) -> tuple[FactorGraph, Tensor]:
    """A graph with no factors yet, and its pairs. Every timed run builds its own, as a training step would."""
    return FactorGraph([states] * length), torch.arange(length).unfold(0, 2, 1)


def _gradient(log_z: Tensor, *weights: Tensor) -> Tensor:
    """The gradient with respect to the first of the weights. The others are computed too, as in training."""
    return torch.autograd.grad(log_z.sum(), weights)[0]


def _shared_chain(emissions: Tensor, transitions: Tensor) -> FactorGraph:
    graph, pairs = _chain(*emissions.shape[1:])
    return graph.add_pairwise(pairs, transitions).add_evidence(emissions)


def _only_bio_transitions(transitions: Tensor) -> Tensor:
    """Tag 0 is O, and each B is followed by its I, which may come only after that B or itself."""
    tags = torch.arange(len(transitions), device=transitions.device)
    is_allowed = (tags % 2 == 1) | (tags == 0) | (tags[:, None] == tags) | (tags[:, None] == tags - 1)
    return transitions.detach().masked_fill(~is_allowed, _FORBIDDEN).requires_grad_()


def _step_runs(emissions: Tensor, transitions: Tensor) -> dict[str, Run]:
    tags = torch.zeros(emissions.shape[:2], dtype=torch.long, device=emissions.device)

    def ours() -> Tensor:
        graph = _shared_chain(emissions, transitions)
        return _gradient(graph.log_score(tags) - exact_inference(graph).log_z, emissions, transitions)

    if not find_spec("torchcrf"):
        return {"ours": ours}
    crf = _crf(transitions)
    mask = torch.ones_like(tags, dtype=torch.bool)
    return {"ours": ours, "peer": lambda: _gradient(crf(emissions, tags, mask), emissions, crf.transitions)}


def _best_path_runs(emissions: Tensor, transitions: Tensor) -> dict[str, Run]:
    runs: dict[str, Run] = {
        "ours": lambda: exact_inference(_shared_chain(emissions, transitions), "max-product").assignment
    }
    if find_spec("torchcrf"):
        crf = _crf(transitions)
        mask = torch.ones(emissions.shape[:2], dtype=torch.bool, device=emissions.device)
        runs["peer"] = lambda: torch.tensor(crf.decode(emissions, mask))
    return {name: torch.no_grad()(run) for name, run in runs.items()}


def _crf(transitions: Tensor) -> Any:
    from torchcrf import CRF

    crf = CRF(len(transitions), batch_first=True).to(transitions.device)
    ends = torch.zeros(len(transitions))
    crf.load_state_dict({"transitions": transitions, "start_transitions": ends, "end_transitions": ends})
    return crf


def _own_tables_runs(tables: Tensor) -> dict[str, Run]:
    def ours() -> Tensor:
        graph, pairs = _chain()
        return _gradient(exact_inference(graph.add_tables(pairs, tables)).log_z, tables)

    def peer() -> Tensor:
        from torch_struct import LinearChainCRF

        with warnings.catch_warnings(action="ignore"):
            return _gradient(LinearChainCRF(tables.mT).partition, tables)

    return {"ours": ours, "peer": peer} if find_spec("torch_struct") else {"ours": ours}


def chains(setting: Setting) -> Rows:
    """Milliseconds for chains of 100 variables with 20 states, on one thread, with the building of the graph."""
    emissions = _weights(setting, 64, _LENGTH, _STATES)
    transitions = _weights(setting, _STATES, _STATES)
    tables = _weights(setting, 64, _LENGTH - 1, _STATES, _STATES)
    bio = _weights(setting, 16, 128, 201), _only_bio_transitions(_weights(setting, 201, 201))
    cases = {
        "a training step, batch 64": ("pytorch-crf", _step_runs(emissions, transitions), _LAPS),
        "the same for 16 x 128 x 201 tags, with forbidden transitions": ("pytorch-crf", _step_runs(*bio), 1),
        "best path, batch 64": ("pytorch-crf", _best_path_runs(emissions, transitions), _LAPS),
        "best path, batch 8": ("pytorch-crf", _best_path_runs(emissions[:8], transitions), _LAPS),
        "log Z and its gradient, a table for each example and link, batch 64": (
            "torch-struct",
            _own_tables_runs(tables),
            1,
        ),
    }
    for work, (peer, runs, laps) in cases.items():
        with threads(1):
            seconds = setting.race(runs, laps)
        row = {"work": work, "ms": 1e3 * seconds["ours"]}
        if "peer" in runs:
            gap = (runs["ours"]().cpu() - runs["peer"]().cpu()).abs().max().item()
            row |= {
                "peer": peer,
                "its ms": 1e3 * seconds["peer"],
                "speed-up": seconds["peer"] / seconds["ours"],
                "largest gap": float(gap),
            }
        yield row


def _hmm_runs(start: Tensor, moves: Tensor, emissions: Tensor, symbols: Tensor) -> dict[str, Callable[[], object]]:
    """From log probabilities [S], [S, S] and [S, symbols], and the symbols [L] that were seen."""
    length = len(symbols)

    def chain() -> FactorGraph:
        return _shared_chain(emissions.T.index_select(0, symbols)[None], moves).add_evidence(start, 0)

    def baum_welch() -> object:
        steps = torch.arange(length)
        network = FactorGraph([len(start)] * length + [_SYMBOLS] * length).add_tables([0], start)
        network.add_tables(steps.unfold(0, 2, 1), moves).add_tables(torch.stack([steps, steps + length], 1), emissions)
        with warnings.catch_warnings(action="ignore"):
            return fit(network, torch.cat([torch.full_like(symbols, -1), symbols]), tied=True, max_rounds=1)

    return {
        "posteriors": lambda: exact_inference(chain()).marginals,
        "Viterbi": lambda: exact_inference(chain(), "max-product").assignment,
        "a step of Baum-Welch": baum_welch,
    }


def _hmmlearn_runs(tables: list[Tensor], symbols: Tensor, implementation: str) -> list[Callable[[], object]]:
    from hmmlearn.hmm import CategoricalHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)  # It would say that the data are few.

    def run(method: str) -> object:
        model = CategoricalHMM(len(tables[0]), n_iter=1, init_params="", implementation=implementation)
        model.startprob_, model.transmat_, model.emissionprob_ = (table.exp().cpu().numpy() for table in tables)
        return getattr(model, method)(symbols.cpu().numpy()[:, None])

    return [partial(run, method) for method in ("predict_proba", "decode", "fit")]


def hmm(setting: Setting) -> Rows:
    """Milliseconds for a hidden Markov model, beside hmmlearn, on one thread, with the building of the graph."""
    for states, length in ((4, setting.size(100_000, 100)), (200, 10_000)):
        shapes = (states,), (states, states), (states, _SYMBOLS)
        tables = [_weights(setting, *shape).detach().double().log_softmax(-1) for shape in shapes]
        symbols = _weights(setting, length, _SYMBOLS).argmax(1)
        forms = ("log", "scaling") if find_spec("hmmlearn") else ()
        peers = {f"hmmlearn, {form}: ms": _hmmlearn_runs(tables, symbols, form) for form in forms}
        for number, (work, ours) in enumerate(_hmm_runs(tables[0], tables[1], tables[2], symbols).items()):
            with threads(1):
                seconds = setting.race({"ms": ours} | {name: runs[number] for name, runs in peers.items()})
            yield {"states x length": f"{states} x {length:,}", "work": work} | {
                name: 1e3 * taken for name, taken in seconds.items()
            }


def one_backward_pass(batch: int, length: int) -> None:
    emissions = torch.randn(batch, length, _STATES, requires_grad=True)
    transitions = torch.randn(_STATES, _STATES, requires_grad=True)
    exact_inference(_shared_chain(emissions, transitions)).log_z.sum().backward()


def chain_memory(setting: Setting) -> Rows:
    """The peak memory of log Z and its gradient on a chain of 20 states, beyond that of the smallest such job."""

    def peak_gigabytes(batch: int, length: int) -> float:
        return run_python("-c", f"import {__name__} as job; job.one_backward_pass({batch}, {length})")[2]

    least = peak_gigabytes(1, 2)
    for batch, length in ((64, 1000), (256, 1000), (64, 4000), (256, 4000)):
        beyond = peak_gigabytes(batch, length) - least
        yield {
            "batch": batch,
            "length": length,
            "MB": 1e3 * beyond,
            "kB for each position": 1e6 * beyond / (batch * length),
        }


def _pyagrum_round_seconds(path: Path, graph: FactorGraph, rows: np.ndarray) -> float:
    import pyagrum

    network = load_in_pyagrum(path)
    state_names = list(graph.states.values())
    lines = []
    for row in rows.tolist():
        cells = [names[state] if state >= 0 else "?" for names, state in zip(state_names, row)]
        lines.append(",".join(cells))
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "rows.csv")
        table.write_text("\n".join([",".join(graph.states), *lines, ""]))
        learner = pyagrum.BNLearner(str(table), network, ["?"])
    learner.setNumberOfThreads(1)
    learner.useSmoothingPrior(1)
    learner.useEM(1e-12)
    learner.EMsetMaxIter(_PEER_EM_ROUNDS)
    started = time.perf_counter()
    learner.learnParameters(network.dag())
    return (time.perf_counter() - started) / max(learner.EMnbrIterations(), 1)


def em(setting: Setting) -> Rows:
    """Seconds for a round of EM on alarm, with 1,000 rows that each lack a fifth of their cells, on one thread."""
    if setting.data is None:
        return
    path = setting.data / "bif" / "alarm.bif.gz"
    graph = read_bif(path)
    rows = sample_rows(graph, _EM_OBSERVED_SHARE, setting.seed)
    rounds = partial(fit, graph, rows, pseudo_count=1, max_rounds=_EM_ROUNDS, tolerance=0, device=setting.device)
    with threads(1):
        seconds = setting.race({"ours": rounds})["ours"] / _EM_ROUNDS
    row = {"network": "alarm", "seconds a round": seconds}
    if find_spec("pyagrum"):
        peer = _pyagrum_round_seconds(path, graph, rows)
        row |= {"pyAgrum": peer, "speed-up": peer / seconds}
    yield row
