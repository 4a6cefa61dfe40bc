"""The one place that chooses the kernels for rounds of messages, and the checks that a GPU's must pass first."""

from functools import cache
from math import inf

import torch
from torch import Tensor

from pgm_torch.common.modes import is_transforming
from pgm_torch.inference.engine import MessagePassing, Updates
from pgm_torch.inference.logspace import MAX_PRODUCT, SUM_PRODUCT
from pgm_torch.inference.model.all_different import MAX_EXACT_STATES, ExactAllDifferent
from pgm_torch.inference.model.factors import Factors
from pgm_torch.inference.model.graph import FactorGraph, compile_graph
from pgm_torch.inference.model.pairs import PairwiseFactors
from pgm_torch.inference.model.permanents_on_cpu import minors_on_cpu
from pgm_torch.inference.model.totals import ParityFactors
from pgm_torch.kernels.gpu.guard import Guard, KernelFault, are_alike, known_weights
from pgm_torch.kernels.signatures import Kernels

# Less work than this in a round of the torch form would not repay loading the kernels.
_FEWEST_TERMS_FOR_KERNELS = 1 << 12
_CPU = torch.device("cpu")


@cache
def cpu_kernels() -> Kernels:
    from pgm_torch.kernels.cpu.inference import pairs, parity, routing

    return Kernels(
        routing.sum_rows, routing.cavities, pairs.update_pairs, parity.update_parity, minors_on_cpu, MAX_EXACT_STATES
    )


@cache
def gpu_kernels() -> Kernels:
    from pgm_torch.kernels.gpu.inference import minors, rounds

    return Kernels(
        rounds.sum_rows, rounds.cavities, rounds.update_pairs, rounds.update_parity, minors.minors, minors.MOST_STATES
    )


def try_rounds(kernels: Kernels | None, device: torch.device, rows: int = 3) -> list[Tensor]:
    """The beliefs after two rounds of each kind on a known graph of pairs and parity checks. All are on the CPU."""
    graph = FactorGraph([3] * 4 + [2] * 4).add_evidence(known_weights(rows, 8, 3))
    graph.add_pairwise([[0, 1], [1, 2], [2, 3], [3, 0]], [[2.0, 1, 0], [0, 2, 0], [0, 0, 3]], weights=[1, 2, 0, 0.5])
    graph.add_pairwise([[0, 4], [2, 5]], [[0, -inf], [1, 0], [-1, 2]])
    graph.add_parity([[4, 5, 6, 7], [4, 6, 7]], [True, False])
    model = compile_graph(graph, device)
    beliefs = []
    for updates in (Updates(SUM_PRODUCT, damping=0.25), Updates(MAX_PRODUCT, "sequential")):
        engine = MessagePassing(model.groups, model.evidence, updates, kernels=kernels)
        messages = engine.run_round(engine.run_round(engine.start(model.evidence)))
        beliefs.append(SUM_PRODUCT.normalize(engine.log_beliefs(messages).cpu(), 0))
    return beliefs


def try_minors(kernels: Kernels, device: torch.device, count: int = 2) -> list[Tensor]:
    """The messages and a gradient, for known matrices of two shapes. All are on the CPU."""
    answers = []
    for states, arity, normalize in ((9, 9, True), (4, 3, False)):
        incoming = known_weights(states, arity, count)
        messages = kernels.minors(incoming.to(device), None, normalize, 0.5).cpu()
        upstream = incoming.flip(0).exp().where(messages > -inf, 0)
        answers += [messages, kernels.minors(incoming.to(device), upstream.to(device), normalize, 0.5).cpu()]
    return answers


def _check_rounds(device: torch.device) -> None:
    with torch.no_grad():
        if not are_alike(try_rounds(gpu_kernels(), device), try_rounds(None, _CPU)):
            raise KernelFault("it differs from the torch form on known cases")


def _check_minors(device: torch.device) -> None:
    _check_rounds(device)
    if not are_alike(try_minors(gpu_kernels(), device), try_minors(cpu_kernels(), _CPU)):
        raise KernelFault("it differs from the CPU's kernel on known cases")


ROUNDS_GUARD = Guard("rounds of messages", _check_rounds, instead="slower torch operations")
MINORS_GUARD = Guard("exact all-different messages", _check_minors, instead="slower torch operations")


def _terms_that_kernels_take(group: Factors) -> int:
    """For one example."""
    if isinstance(group, ExactAllDifferent):
        return len(group.scopes) * group.states << group.states
    return group.scopes.size * group.states if isinstance(group, PairwiseFactors | ParityFactors) else 0


def choose_kernels(groups: list[Factors], evidence: Tensor) -> Kernels | None:
    """For a batch with evidence [S, V, B], or None if the torch forms are to do all."""
    terms = evidence.shape[2] * sum(map(_terms_that_kernels_take, groups))
    if terms < _FEWEST_TERMS_FOR_KERNELS or is_transforming():
        return None
    if evidence.is_cpu:
        return cpu_kernels()
    guard = MINORS_GUARD if any(isinstance(group, ExactAllDifferent) for group in groups) else ROUNDS_GUARD
    return gpu_kernels() if evidence.dtype == torch.float32 and guard.allows(evidence.device, False) else None
