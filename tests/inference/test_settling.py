"""When examples stop, in chunks or not, and what max-product makes of ties."""

from math import inf

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, belief_propagation
from pgm_torch.inference import backends, propagation, settling
from tests.inference.test_gradients import grid_pairs


def noisy_code(count):
    """Zero words of a code of 96 bits, with three checks on each."""
    rng = np.random.default_rng(0)
    checks = np.concatenate([rng.permutation(96).reshape(16, 6) for _ in range(3)])
    ratios = 2 * (1 + 0.75 * rng.standard_normal((count, 96), np.float32)) / 0.75**2
    return checks, np.stack([ratios, 0 * ratios], 2)


@pytest.mark.parametrize("schedule", ["flooding", "sequential"])
def test_a_word_stops_in_the_first_round_that_satisfies_its_checks(schedule, either_form, device):
    checks, evidence = noisy_code(40)
    graph = FactorGraph([2] * 96).add_parity(checks).add_evidence(evidence)
    options = {"schedule": schedule, "damping": 0, "tolerance": 0, "device": device}
    found = belief_propagation(graph, until_satisfied=True, max_rounds=6, **options)
    runs = [belief_propagation(graph, max_rounds=rounds, **options) for rounds in range(1, 7)]
    holds = np.stack([(run.assignment.cpu().numpy()[:, checks].sum(2) % 2 == 0).all(1) for run in runs])
    assert found.converged.tolist() == holds.any(0).tolist() and 20 < holds.any(0).sum() < 40
    assert found.rounds.tolist() == np.where(holds.any(0), 1 + holds.argmax(0), 6).tolist()
    for word, rounds in enumerate(found.rounds.tolist()):
        torch.testing.assert_close(found.marginals[word], runs[rounds - 1].marginals[word], atol=1e-4, rtol=0)
        torch.testing.assert_close(found.log_z[word], runs[rounds - 1].log_z[word], atol=1e-2, rtol=0)


@pytest.mark.parametrize("options", [{"schedule": "random"}, {"mode": "max-product", "until_satisfied": True}])
def test_chunks_change_nothing(options, monkeypatch):
    checks, evidence = noisy_code(7)
    leaf = torch.tensor(evidence).double().requires_grad_()
    graph = FactorGraph([2] * 96).add_parity(checks, np.arange(48) == np.arange(44, 51)[:, None]).add_evidence(leaf)
    graph.mask(np.arange(96) != np.arange(93, 100)[:, None])
    runs = []
    for rows in (7, 3):
        monkeypatch.setattr(propagation, "_rows_per_chunk", lambda _, rows=rows: rows)
        run = belief_propagation(graph, max_rounds=10, **options)
        runs.append((run.marginals, run.rounds, run.assignment, torch.autograd.grad(run.log_z.sum(), leaf)[0]))
    torch.testing.assert_close(*runs)


def test_an_empty_batch(either_form):
    checks, evidence = noisy_code(0)
    graph = FactorGraph([2] * 96).add_parity(checks).add_evidence(evidence)
    assert belief_propagation(graph, "max-product", until_satisfied=True).marginals.shape == (0, 96, 2)


def test_max_product_warns_of_a_converged_assignment_that_is_forbidden():
    with pytest.warns(UserWarning, match="breaks a hard constraint in 1 of 1"):
        found = belief_propagation(FactorGraph([2] * 3).add_all_different([[0, 1], [1, 2], [2, 0]]), "max-product")
    assert found.converged and found.log_score == -inf


@pytest.mark.parametrize(("tied", "variables_run"), [([], [102]), ([100], [102]), ([100, 101], [102, 2])])
def test_only_ties_that_share_a_factor_run_again(tied, variables_run, monkeypatch):
    evidence = 2 * torch.eye(2)[torch.arange(102) % 3 % 2]
    evidence[tied] = 0
    graph = FactorGraph([2] * 102).add_pairwise(grid_pairs(10), 0.3 * torch.eye(2)).add_evidence(evidence)
    if len(tied) == 2:
        graph.add_all_different(tied)
    sizes, run = [], settling._run
    monkeypatch.setattr(
        settling, "_run", lambda model, *rest: sizes.append(model.evidence.shape[1]) or run(model, *rest)
    )
    assert belief_propagation(graph, "max-product").log_score > -inf and sizes == variables_run


@pytest.mark.filterwarnings("ignore:max-product converged")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "max-product", "tempering": 0.75, "damping": 0}, {"temperature": 0.6, "schedule": "sequential"}],
)
def test_the_kernel_for_whole_words_equals_the_torch_forms(options, dtype, monkeypatch):
    """Some bits are certain, so that some words are impossible. Checks differ in length and words in syndrome."""
    checks, evidence = noisy_code(37)
    evidence = torch.tensor(evidence, dtype=dtype)
    evidence[::2, ::7, 1] = evidence[3, checks[0], 1] = -inf
    odd = np.arange(49) == 3 * (np.arange(37)[:, None] - 3)
    graph = FactorGraph([2] * 96).add_parity([*checks.tolist(), [5, 9]], odd).add_evidence(evidence)
    runs = []
    for fewest in (1, inf):
        monkeypatch.setattr(backends, "_FEWEST_TERMS_FOR_KERNELS", fewest)
        run = belief_propagation(graph, until_satisfied=True, max_rounds=7, **options)
        assert run.contradiction.nonzero().tolist() == [[3]] and 5 < run.converged.sum() < 36
        runs.append((run.marginals, run.log_z, run.converged, run.rounds[run.converged], run.assignment[run.converged]))
    torch.testing.assert_close(*runs, atol=2e-3 if dtype == torch.float32 else 1e-8, rtol=0, equal_nan=True)


def test_a_variable_that_no_glimpse_sees_can_delay_convergence(monkeypatch):
    graph = FactorGraph([2] * 9).add_pairwise([[1, 2], [2, 3], [3, 1]], 3 * torch.eye(2)).add_evidence([0, 0.1], 1)
    rounds = belief_propagation(graph).rounds
    monkeypatch.setattr(settling, "_VARIABLES_IN_A_GLIMPSE", 2)
    assert belief_propagation(graph).rounds == rounds > 10
