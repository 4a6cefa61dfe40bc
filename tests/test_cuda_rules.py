"""Where CUDA differs from the CPU, on the stand-in device: axes, memory, faults and atomics."""

from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pgm_torch import FactorGraph, InputError, belief_propagation, exact_inference, sample, sudoku
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.benchmarks.setting import run_python
from pgm_torch.common import devices
from pgm_torch.inference import axes
from pgm_torch.inference.exact.passes import products
from pgm_torch.inference.exact.plan.costs import checked_limits
from pgm_torch.jigsaw.seams.tables import check_table_fits
from pgm_torch.jigsaw.solvers import bp
from pgm_torch.sudoku.exact import backends
from pgm_torch.sudoku.exact.in_kernels import GUARD as SEARCH_GUARD
from tests.inference.exact.test_slicing import plan_for
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, grid, joint, marginal

GIB = 1 << 30
COUNTS = [2] * 11 + [3]


@pytest.fixture
def few_axes(monkeypatch):
    """A device that takes 7 axes, so that small models meet the limit."""
    for module in (axes, products):
        monkeypatch.setattr(module, "MOST_AXES", 7)
    with second_device():
        yield


def wide_factors():
    """One table over nine variables in a shuffled order, and pairs that join all twelve."""
    rng = np.random.default_rng(0)
    scopes = [rng.permutation(12)[:9].tolist(), *map(list, combinations(range(12), 2))]
    return [(scope, torch.tensor(rng.normal(size=[COUNTS[v] for v in scope]) / 3)) for scope in scopes]


def graph_of(factors):
    graph = FactorGraph(COUNTS)
    for scope, table in factors:
        graph.add_tables(scope, table)
    return graph


def test_the_stand_in_refuses_too_many_axes(few_axes):
    table = torch.zeros([2] * 8, device=DEVICE)
    assert (table + table).shape == table.shape  # These axes join.
    first = torch.zeros(1, dtype=torch.long, device=DEVICE)
    for work in (
        table.permute(*range(7, -1, -1)).contiguous,
        lambda: table.index_select(0, first),
        lambda: table[(first,) * 8],
    ):
        with pytest.raises(RuntimeError, match="too many"):
            work()


@pytest.mark.parametrize("max_memory", [GIB, 300_000])
def test_wide_tables_and_plans_keep_within_the_axes(max_memory, few_axes):
    factors = wide_factors()
    assert bool(plan_for(graph_of(factors), max_memory).sliced) == (max_memory < GIB)
    expected = joint(COUNTS, factors)
    leaf = factors[0][1].to(DEVICE).requires_grad_()
    graph = graph_of([(factors[0][0], leaf), *factors[1:]])
    beliefs = exact_inference(graph, max_memory=max_memory)
    assert all(torch.allclose(beliefs.marginal(v).cpu(), marginal(expected, v)) for v in range(12))
    (gradient,) = torch.autograd.grad(beliefs.log_z, leaf)
    plain = factors[0][1].clone().requires_grad_()
    log_z = joint(COUNTS, [(factors[0][0], plain), *factors[1:]]).flatten().logsumexp(0)
    assert torch.allclose(gradient.cpu(), torch.autograd.grad(log_z, plain)[0])
    best = exact_inference(graph, "max-product", max_memory=max_memory)
    assert best.log_score.item() == pytest.approx(expected.max().item())
    assert torch.equal(
        sample(graph, 5, max_memory=max_memory).cpu(), sample(graph_of(factors), 5, max_memory=max_memory)
    )


def test_messages_of_wide_tables_keep_within_the_axes(few_axes):
    tables = torch.tensor(np.random.default_rng(0).normal(size=(2, *[2] * 9)))
    graph = FactorGraph([2] * 10).add_tables([range(9), range(9, 0, -1)], tables)
    here, there = (belief_propagation(graph, schedule="sequential", device=each) for each in ("cpu", DEVICE))
    assert torch.allclose(there.marginals.cpu(), here.marginals) and there.log_score.item() == here.log_score.item()


@pytest.mark.parametrize(("free", "limit"), [(79, 32), (7, 3), (4, 3), (2.2, 2)])
def test_default_limits_follow_the_free_memory(free, limit, monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda _: int(free * GIB))
    assert checked_limits(DEVICE).memory == limit * GIB
    assert checked_limits(DEVICE, 5).memory == 5 and checked_limits(torch.device("cpu")).memory == 3 * GIB


def test_a_large_card_takes_larger_jigsaws(monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda _: 79 * GIB)
    for check in (
        lambda device: bp.check_memory(SimpleNamespace(count=14_000, pieces=SimpleNamespace(device=device))),
        lambda device: check_table_fits(14_000, False, device, ""),
    ):
        check(DEVICE)
        with pytest.raises(InputError, match="14,000"):
            check(torch.device("cpu"))


@pytest.fixture
def faulting(monkeypatch):
    """A device on which the second search takes the context with it."""
    pytest.importorskip("triton")
    monkeypatch.setattr(SEARCH_GUARD, "_faults", {DEVICE: None})
    searches = []

    def search(*given):
        searches.append(given)
        device.is_lost = len(searches) > 1
        return backends.search_fused(*given)

    monkeypatch.setattr(backends, "search_on_gpu", search)
    with second_device() as device:
        yield


def test_after_a_device_fault_the_library_names_the_cause(faulting):
    sudoku.solve(grid(ANANTHAGOPAL), device=DEVICE)
    with pytest.raises(InputError, match=r"stopped working.*illegal memory access"):
        sudoku.solve(grid(ANANTHAGOPAL), device=DEVICE)


def test_after_a_device_fault_the_command_goes_on_with_the_cpu(faulting, run):
    Path("in").write_text(f"{ANANTHAGOPAL}\n" * 30)
    done = run("sudoku", "solve", "in", "--device", "meta", "--chunk-size", 10)
    assert done.status == 0 and done.out == f"{ANANTHAGOPAL_SOLVED}\n" * 30
    assert done.err.count("stopped working") == 1 and "device cpu" in done.err


def test_local_search_adds_no_floats_by_atomics(monkeypatch):
    def checked(add):
        def add_in_order(total, *given):
            assert total.is_cpu or not total.is_floating_point()
            return add(total, *given)

        return add_in_order

    for name in ("scatter_add_", "index_add_"):
        monkeypatch.setattr(torch.Tensor, name, checked(getattr(torch.Tensor, name)))
    graph = graph_of(wide_factors()[1:]).observe(0, 1)
    expected = belief_propagation(graph, "max-product", max_rounds=1, local_search=True).assignment
    monkeypatch.setattr("pgm_torch.inference.local_search._MOST_SWEEPS", 5)
    with second_device():
        found = belief_propagation(graph, "max-product", max_rounds=1, local_search=True, device=DEVICE)
        assert torch.equal(found.assignment.cpu(), expected)


def test_the_tests_for_a_gpu_collect_without_the_optional_packages(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    absent = "hypothesis kornia msgspec openpyxl pandas pgmpy pillow_heif pyagrum pyarrow pysat skimage"
    code = f"import sys, pytest; sys.modules.update(dict.fromkeys({absent.split()})); sys.exit(pytest.main())"
    output = run_python("-c", code, "-m", "gpu", "--collect-only", "-q", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")[0]
    assert "test_gpu_kernels" in output and "test_exact_inference_equals_enumeration" in output
    assert "test_cpu_kernels" not in output and "test_the_gpu_route" not in output
