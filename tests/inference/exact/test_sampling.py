"""Draws, held to the frequencies that enumeration gives."""

from math import inf

import pytest
import torch
from scipy.stats import chisquare

from pgm_torch import FactorGraph, InputError, sample
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.inference.exact import sampling
from pgm_torch.inference.exact.passes import slicing as whole
from pgm_torch.io.models.bif import parse_bif
from tests.inference.exact.test_run import random_graph
from tests.inference.test_batches import EXAMPLES, Case
from tests.oracles import CLINIC, CLINIC_JOINT

DRAWS = 20_000


def check_frequencies(draws, log_weights):
    """Draws [count, V] against the log weight of every assignment, by a chi-squared test of the whole joint."""
    expected = len(draws) * log_weights.flatten().double().softmax(0)
    observed = torch.zeros_like(log_weights, dtype=torch.float64)
    observed = observed.index_put_(tuple(draws.T), torch.tensor(1.0).double(), accumulate=True).flatten()
    assert not observed[expected == 0].any()
    is_common = expected >= 5
    cells = [torch.cat([counts[is_common], counts[~is_common].sum()[None]]) for counts in (observed, expected)]
    kept = cells[1] > 0
    assert kept.sum() == 1 or chisquare(cells[0][kept], cells[1][kept]).pvalue > 1e-4


def test_the_check_notices_a_small_bias():
    draws = sample(FactorGraph([2]).add_tables([0], torch.tensor([0.53, 0.47]).log()), DRAWS)
    with pytest.raises(AssertionError):
        check_frequencies(draws, torch.zeros(2))


@pytest.mark.parametrize("seed", range(12))
def test_any_graph_with_loops_and_zeros(seed, device):
    graph, weights, _ = random_graph(seed)
    if weights.max() == -inf:
        with pytest.raises(InputError, match="allow no assignment"):
            sample(graph, 1)
    else:
        check_frequencies(sample(graph, DRAWS, seed, device=device).cpu(), weights)


@pytest.mark.parametrize("entries", [1 << 23, 1 << 12])
def test_a_batch_with_its_own_tables_and_a_mask(entries, monkeypatch):
    for module in (sampling, whole):
        monkeypatch.setattr(module, "ENTRIES_PER_CHUNK_OF_DRAWS", entries)
    case = Case(1)
    draws = sample(case.graph, 4000, max_memory=1 << 30 if entries > 1 << 12 else 40_000)
    assert draws.shape == (4000, 2, 3, 5) and draws.dtype == torch.long
    assert torch.equal(draws == -1, ~case.present.expand_as(draws))
    for example in EXAMPLES:
        check_frequencies(draws[:, *example].clamp(min=0), case.joint(example))


def test_a_bayesian_network_with_and_without_evidence():
    graph = parse_bif("clinic", CLINIC)
    check_frequencies(sample(graph, DRAWS, max_memory=0), CLINIC_JOINT.log())
    given = sample(graph.observe({"test": ["low", "very high"]}), DRAWS)
    for row, state in enumerate((1, 0)):
        assert (given[:, row, 2] == state).all()
        check_frequencies(given[:, row, :2], CLINIC_JOINT[..., state].log())


def test_examples_of_a_batch_are_drawn_independently():
    draws = sample(FactorGraph([3]).add_evidence(torch.zeros(2, 1, 3)), DRAWS)
    check_frequencies(draws[..., 0], torch.zeros(3, 3))


def test_a_seed_fixes_the_draws_on_any_device_and_leaves_the_global_state_alone():
    graph, state = Case(1).graph, torch.get_rng_state()
    draws = sample(graph, 50, seed=3)
    with second_device():
        assert torch.equal(sample(graph, 50, seed=3, device=DEVICE).cpu(), draws)
    assert not torch.equal(sample(graph, 50, seed=4), draws) and torch.equal(torch.get_rng_state(), state)
    assert sample(graph, 0).shape == (0, 2, 3, 5)


@pytest.mark.parametrize(
    ("states", "count", "message"),
    [([[0, 1], [1, 1]], 1, r"element \[1\] of the batch"), ([0, 1], -1, "count"), ([0, 1], 10**12, "limit")],
)
def test_bad_input_names_its_cause(states, count, message):
    with pytest.raises(InputError, match=message):
        sample(FactorGraph([2, 2]).add_all_different([0, 1]).observe([0, 1], states), count)


def test_with_no_seed_it_follows_torchs_generator():
    coins = FactorGraph([2] * 50)
    torch.manual_seed(3)
    first, second = (sample(coins, 2, seed=None) for _ in range(2))
    torch.manual_seed(3)
    assert sample(coins, 2, seed=None).equal(first) and not second.equal(first)
