"""The kernels for rounds of messages, held to the torch forms; and how many launches the CUDA route takes."""

from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, belief_propagation, sudoku
from pgm_torch.benchmarks.gpu.counts import PROXIES
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.inference import backends, settling
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.model.all_different import minors_in_torch
from tests.inference.model.test_pairs import EVIDENCE, MATRICES, WEIGHTS, both_graphs
from tests.inference.test_gradients import grid_pairs
from tests.inference.test_settling import noisy_code

pytest.importorskip("triton")


def check_rounds(graph, gpu, monkeypatch):
    for options in ({"temperature": 0.7}, {"mode": "max-product", "damping": 0, "tempering": 0.9}):
        runs = []
        for kernels, device in ((backends.gpu_kernels(), gpu), (None, "cpu")):
            monkeypatch.setattr(settling, "choose_kernels", lambda *_, kernels=kernels: kernels)
            run = belief_propagation(graph, tolerance=0, max_rounds=2, device=device, **options)
            runs.append((run.log_marginals.cpu(), run.log_z.cpu()))
        torch.testing.assert_close(*runs, rtol=1e-4, atol=2e-3)


@pytest.mark.parametrize("matrix", ["steep", "a forbidden floor"])
def test_pairs(matrix, gpu, monkeypatch):
    check_rounds(
        both_graphs(MATRICES[matrix].float(), WEIGHTS["one each"].float(), EVIDENCE.float())[0], gpu, monkeypatch
    )


def test_parity(gpu, monkeypatch):
    """From undecided bits to certain ones, and a word that is impossible."""
    checks, evidence = noisy_code(6)
    evidence *= np.logspace(-2, 3, 6, dtype=np.float32)[:, None, None]
    evidence[1, checks[0], 1] = evidence[2, 7] = evidence[3, ::3, 0] = -inf
    check_rounds(FactorGraph([2] * 96).add_parity(checks, np.arange(48) < 1).add_evidence(evidence), gpu, monkeypatch)


@pytest.mark.parametrize(("states", "arity", "normalize"), [(9, 9, True), (6, 4, False), (2, 2, True)])
def test_minors_and_their_gradient(states, arity, normalize, gpu):
    """Also with hard zeros, and with gaps that no probability could hold."""
    random = torch.Generator().manual_seed(0)
    incoming, upstream = torch.randn(2, states, arity, 3, generator=random)
    incoming = incoming * torch.tensor([1, 1, 300])
    incoming[..., 1][torch.rand(states, arity, generator=random) < 0.5] = -inf
    leaf = incoming.double().requires_grad_()
    expected = minors_in_torch(leaf, SUM_PRODUCT)
    expected = 0.5 * (SUM_PRODUCT.normalize(expected, 0) if normalize else expected)
    upstream = upstream.masked_fill(expected == -inf, 0)
    (gradient,) = torch.autograd.grad(expected, leaf, upstream.double())
    for given, wanted in ((None, expected), (upstream.to(gpu), gradient)):
        found = backends.gpu_kernels().minors(incoming.to(gpu), given, normalize, 0.5)
        torch.testing.assert_close(found.cpu(), wanted.float(), rtol=1e-4, atol=1e-3)


@pytest.fixture
def stand_in(monkeypatch):
    for guard in (backends.ROUNDS_GUARD, backends.MINORS_GUARD):
        monkeypatch.setattr(guard, "_faults", {})
        monkeypatch.setattr(guard, "_warned", set())


def launches(work):
    for _ in range(2):  # The first run has the kernels checked.
        with second_device(**PROXIES) as device:
            result = work().detach().cpu()
    return result, device.launches.total()


@pytest.mark.parametrize("model", ["grid", "code"])
def test_a_round_takes_few_launches(model, stand_in):
    checks, evidence = noisy_code(20)
    graph = FactorGraph([2] * 96).add_parity(checks).add_evidence(evidence)
    if model == "grid":
        graph = FactorGraph([8] * 400).add_pairwise(
            grid_pairs(20), torch.eye(8), weights=torch.arange(760.0).sin() ** 2
        )
        graph.add_evidence(torch.arange(3200.0).cos().view(400, 8))
    (_, few), (marginals, more) = (
        launches(lambda n=n: belief_propagation(graph, tolerance=0, max_rounds=n, device=DEVICE).marginals)
        for n in (2, 12)
    )
    assert (more - few) / 10 < 4
    torch.testing.assert_close(marginals, belief_propagation(graph, tolerance=0, max_rounds=12).marginals)


def layer_gradient(device):
    logits = torch.arange(2 * 729.0).sin().view(2, 9, 9, 9).to(device).requires_grad_()
    return torch.autograd.grad(sudoku.log_marginals(logits)[..., 0].sum(), logits)[0]


def test_the_sudoku_layer_takes_few_launches(stand_in):
    gradient, count = launches(lambda: layer_gradient(DEVICE))
    assert count < 300
    torch.testing.assert_close(gradient, layer_gradient("cpu"))


def test_a_wrong_kernel_gives_way_to_torch(stand_in):
    checks, evidence = noisy_code(20)
    graph = FactorGraph([2] * 96).add_parity(checks).add_evidence(evidence)
    with (
        second_device(**PROXIES | {"send_to_bits": lambda *_, **__: None}),
        pytest.warns(UserWarning, match="slower torch"),
    ):
        found = belief_propagation(graph, max_rounds=3, device=DEVICE).marginals.cpu()
    torch.testing.assert_close(found, belief_propagation(graph, max_rounds=3).marginals)
