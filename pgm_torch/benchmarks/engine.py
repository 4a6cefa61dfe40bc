"""Benchmarks of the inference engine, beside PGMax and POT where they are installed."""

from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from math import log
from statistics import fmean
from types import SimpleNamespace

import numpy as np
import torch

from pgm_torch import FactorGraph, belief_propagation, read_uai, sinkhorn
from pgm_torch.benchmarks.setting import Rows, Setting, threads
from pgm_torch.common.errors import ignoring_warnings

_SIDE = 100
_ISING_ROUNDS = 100
_SINKHORN_ROUNDS = 50
_TRANSPORT = "a 2,000x2,000 transport loss, 100 rounds, both passes"
_COUPLING = 0.8 * np.array([[1, -1], [-1, 1]], np.float32)


def _torus() -> np.ndarray:
    sites = np.arange(_SIDE**2).reshape(_SIDE, _SIDE)
    return np.concatenate([np.stack([sites, np.roll(sites, -1, axis)], 2).reshape(-1, 2) for axis in (0, 1)])


def _our_ising(field: np.ndarray, device: torch.device) -> Callable[[], np.ndarray]:
    graph = FactorGraph([2] * _SIDE**2).add_pairwise(_torus(), _COUPLING).add_evidence(field)
    return lambda: (
        belief_propagation(graph, max_rounds=_ISING_ROUNDS, tolerance=0, device=device).marginals.cpu().numpy()
    )


def _pgmax_ising(field: np.ndarray) -> Callable[[], np.ndarray]:
    import jax
    import jax.extend

    if not hasattr(jax.lib, "xla_bridge"):  # PGMax 0.6 still looks for it there.
        jax.lib.xla_bridge = SimpleNamespace(get_backend=jax.extend.backend.get_backend)
    from pgmax import fgraph, fgroup, infer, vgroup

    variables = vgroup.NDVarArray(num_states=2, shape=(_SIDE**2,))
    graph = fgraph.FactorGraph(variable_groups=variables)
    pairs = [[variables[a], variables[b]] for a, b in _torus().tolist()]
    graph.add_factors(fgroup.PairwiseFactorGroup(variables_for_factors=pairs, log_potential_matrix=_COUPLING))
    bp = infer.build_inferer(graph.bp_state, backend="bp")

    @jax.jit
    def run(evidence: np.ndarray) -> np.ndarray:
        arrays = bp.run(
            bp.init(evidence_updates={variables: evidence}),
            num_iters=_ISING_ROUNDS,
            damping=0.5,
            temperature=1.0,
        )
        return infer.get_marginals(bp.get_beliefs(arrays))[variables]

    return lambda: np.asarray(run(field))


def ising(setting: Setting) -> Rows:
    """100 damped sum-product rounds on a 100x100 Ising torus. The first answer includes building."""
    field = np.random.default_rng(setting.seed).gumbel(size=(_SIDE**2, 2)).astype(np.float32)
    builders = {"pgm_torch": partial(_our_ising, field, setting.device)}
    if find_spec("pgmax"):
        import jax  # noqa: F401  Importing is no part of the time, on either side.

        builders["PGMax"] = partial(_pgmax_ising, field)  # type: ignore[assignment]
    runs = {}
    first = {}
    for name, build in builders.items():
        runs[name], building_seconds = setting.result_and_seconds(build)
        first[name] = building_seconds + setting.seconds(runs[name])
    for name, seconds in setting.race(runs, laps=3).items():
        gap = float(abs(runs[name]() - runs["pgm_torch"]()).max())
        yield {"library": name, "first answer": first[name], "warm": seconds, "largest gap in marginals": gap}


def scaling(setting: Setting) -> Rows:
    """Seconds for 50 Sinkhorn rounds, beside POT's batched log-domain solver, on one thread."""
    for shape in ((setting.size(10_000, 10), 9, 9), (16, 512, 512)):
        costs = torch.from_numpy(np.random.default_rng(setting.seed).random(shape, np.float32)).to(setting.device)
        runs: dict[str, Callable] = {
            "pgm_torch": partial(sinkhorn, -costs, temperature=0.1, tolerance=0, max_rounds=_SINKHORN_ROUNDS)
        }
        if find_spec("ot"):
            import ot

            runs["POT"] = partial(
                ot.solve_batch,
                costs,
                reg=0.1,
                max_iter=_SINKHORN_ROUNDS,
                tol=0,
                grad="detach",
                method="log_sinkhorn",
            )
        with ignoring_warnings("ot"), threads(1):
            seconds = setting.race(runs)
        row = {"matrices": "{:,} of {}x{}".format(*shape), **seconds}
        if "POT" in seconds:
            row["times POT"] = seconds["POT"] / seconds["pgm_torch"]
        yield row


def large_scaling(setting: Setting) -> Rows:
    """Seconds for 100 Sinkhorn rounds on one 4,000x4,000 matrix, beside a plain loop of products, on one thread."""
    side = setting.size(4000, 40)
    weights = torch.from_numpy(np.random.default_rng(setting.seed).random((side, side), np.float32)).to(setting.device)

    def plain() -> torch.Tensor:
        kernel = (weights / 0.1).exp()
        columns = torch.ones_like(weights[0])
        for _ in range(100):
            rows = 1 / (kernel @ columns)
            columns = 1 / (rows @ kernel)
        return rows[:, None] * kernel * columns

    with threads(1):
        seconds = setting.race(
            {"pgm_torch": partial(sinkhorn, weights, temperature=0.1, tolerance=0, max_rounds=100), "plain loop": plain}
        )
    yield {"matrix": f"{side:,}x{side:,}", **seconds, "ratio": seconds["pgm_torch"] / seconds["plain loop"]}


def scaling_layers(setting: Setting) -> Rows:
    """Seconds for Sinkhorn as a network uses it, beside POT where that can do the same, on one thread."""
    random = np.random.default_rng(setting.seed)

    def uniform(*shape: int) -> torch.Tensor:
        return torch.from_numpy(random.random(shape, np.float32)).to(setting.device)

    small, points, pixels = (
        uniform(setting.size(1 << 18, 16), 4, 4).requires_grad_(),
        uniform(2, 2000, 2),
        uniform(784, 2),
    )
    costs, ground = torch.cdist(*points).square().requires_grad_(), torch.cdist(pixels, pixels).square()
    even, (sources, targets) = torch.full_like(costs[0], 1 / len(costs)), uniform(2, 32, 784).softmax(2)
    balance = partial(sinkhorn, small, tolerance=0, max_rounds=20)

    def transport() -> None:
        plan = sinkhorn(-costs, even, even, temperature=0.02, tolerance=0, max_rounds=100)
        (plan.log_plan.exp() * costs).sum().backward()

    cases: dict[str, dict[str, Callable]] = {
        "2^18 of 4x4, 20 rounds": {"pgm_torch": torch.no_grad()(balance)},
        "the same, both passes": {"pgm_torch": lambda: balance().log_plan.backward(small.detach())},
        "784x784, 32 pairs of marginals": {"pgm_torch": partial(sinkhorn, -ground, sources, targets, temperature=0.01)},
        _TRANSPORT: {"pgm_torch": transport},
    }
    if find_spec("ot"):
        import ot

        cases[_TRANSPORT]["POT"] = lambda: ot.sinkhorn2(even, even, costs, 0.02, stopThr=0, numItermax=100).backward()
    for work, runs in cases.items():
        with ignoring_warnings("ot"), threads(1):
            seconds = setting.race(runs)
        yield {"work": work, **seconds}


def single_calls(setting: Setting) -> Rows:
    """Seconds to add 10,000 tables and run 20 rounds: in one call, and in a call each."""
    pairs = _torus()[:: setting.size(2, 200)]
    tables = np.random.default_rng(setting.seed).normal(size=(len(pairs), 2, 2))

    def run(calls: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        graph = FactorGraph([2] * _SIDE**2)
        for scopes, values in calls:
            graph.add_tables(scopes, values)
        belief_propagation(graph, max_rounds=20, tolerance=0, device=setting.device)

    with threads(1):
        seconds = setting.race(
            {"one call": lambda: run([(pairs, tables)]), "a call each": lambda: run(zip(pairs, tables))}
        )
    yield {"tables": len(pairs), **seconds}


def gaps_from_answer(marginals: torch.Tensor, answer: str) -> list[list[float]]:
    """For each variable and state, how far marginals [V, S] are from those in the text of a .MAR file."""
    # After "MAR" and the number of variables, each variable has its number of states and then their probabilities.
    numbers = iter(answer.split()[2:])
    gaps = []
    for row in marginals.tolist():
        state_count = int(next(numbers))
        gaps.append([abs(ours - float(next(numbers))) for ours in row[:state_count]])
    return gaps


def distance_from_answer(marginals: torch.Tensor, answer: str) -> float:
    """The mean total-variation distance."""
    return fmean(sum(gaps) / 2 for gaps in gaps_from_answer(marginals, answer))


def uai(setting: Setting) -> Rows:
    """Belief propagation at its defaults on UAI 2014 models, against their exact answers."""
    if setting.data is None:
        return
    for path in sorted((setting.data / "uai").glob("*.uai")):
        beliefs = belief_propagation(read_uai(path, f"{path}.evid"), device=setting.device)
        exact = {task: path.with_suffix(f".uai.{task}").read_text() for task in ("MAR", "PR")}
        yield {
            "model": path.stem,
            "distance": f"{distance_from_answer(beliefs.marginals, exact['MAR']):.4f}",
            "log10 Z error": f"{float(beliefs.log_z) / log(10) - float(exact['PR'].split()[1]):.3f}",
            "rounds": int(beliefs.rounds),
            "converged": str(bool(beliefs.converged)),
        }
