"""Each kernel is held to the torch form."""

from dataclasses import replace
from functools import partial
from math import inf

import pytest
import torch

from pgm_torch import InputError, sudoku
from pgm_torch.benchmarks.gpu.counts import PROXIES
from pgm_torch.benchmarks.gpu.second_device import DEVICE, second_device
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.sudoku.exact.in_torch import to_masks
from pgm_torch.sudoku.geometry import Box, Variant
from pgm_torch.sudoku.probabilistic.elimination import eliminate, log_prior, narrow_prior
from pgm_torch.sudoku.probabilistic.in_kernels import GUARD, on_cpu, on_gpu, try_operations, variant_on_cpu
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, start
from pgm_torch.sudoku.probabilistic.operations import in_torch

CPU, NINE = torch.device("cpu"), Box(3, 3)
RUNS = {
    "sum-product": {"damping": 0.3},
    "max-product": {"schedule": "flooding", "tempering": 1},
    "sinkhorn": {},
}


def priors(box, count):
    """Hard clues with their zeros, one puzzle with a clash, and as many soft ones that span many magnitudes."""
    puzzles = sudoku.generate(count, box.size)
    puzzles[0, 0, :2] = 1
    soft = 3 * torch.randn(box.size, box.size**2, count, generator=torch.Generator().manual_seed(0))
    return torch.cat([log_prior(puzzles) + soft / 10, soft.log_softmax(0)], 2)


def check_rounds(operations, method, prior, rounds):
    settings, beliefs = replace(DEFAULTS[method], **RUNS[method]), []
    for each in (operations, in_torch(operations.shape, CPU)):
        state = start(method, prior.to(each.device), each, settings, 0)
        for _ in range(rounds):
            state.run_round()
        beliefs.append(SUM_PRODUCT.normalize(state.log_beliefs().cpu(), 0))
    ours, reference = beliefs
    assert torch.equal(ours == -inf, reference == -inf)
    assert torch.allclose(ours.exp(), reference.exp(), atol=1e-3)


def check_decoding(operations, prior):
    for name in ("most_likely", "by_relative_probability"):
        ours = getattr(operations, name)(prior.to(operations.device))
        reference = getattr(in_torch(operations.shape, CPU), name)(prior)
        assert all(torch.equal(a.cpu().long(), b.long()) for a, b in zip(ours, reference))


@pytest.mark.parametrize("box", [Box(2, 2), Box(2, 3), NINE], ids=str)
def test_cpu_kernels(box):
    prior = priors(box, 11)
    for method in RUNS:
        check_rounds(on_cpu(box), method, prior, 3)
    check_decoding(on_cpu(box), prior)


def test_cpu_kernels_with_extra_regions():
    shape = Variant(6, Box(2, 3), (tuple(range(0, 36, 7)), tuple(range(5, 31, 5))))
    prior = priors(shape, 11)
    for method in RUNS:
        check_rounds(variant_on_cpu(shape), method, prior, 3)
    check_decoding(variant_on_cpu(shape), prior)


def test_gpu_kernels(gpu):
    prior = priors(NINE, 3)
    for method in RUNS:
        check_rounds(on_gpu(gpu), method, prior, 1)
    check_decoding(on_gpu(gpu), prior)


def test_the_known_puzzle_tells_the_levels_of_elimination_apart():
    naked, hidden, locked = try_operations(in_torch(NINE, CPU))[:3]
    assert naked.sum() > hidden.sum() > locked.sum()


@pytest.mark.parametrize("method", RUNS)
def test_backends_solve_the_same_puzzles(method):
    puzzles = sudoku.generate(70, seed=1)
    fused, reference = (
        sudoku.solve(puzzles, method, backend=name, rounds=6, elimination="naked") for name in ("fused", "torch")
    )
    assert (fused.solved != reference.solved).sum() <= 2 and (fused.solved & (fused.rounds > 0)).sum() > 35


def test_untempered_messages_meet_no_floor():
    solve = partial(sudoku.solve, sudoku.generate(8), "sum-product", tempering=1, elimination="none", beliefs=True)
    fused, reference = (solve(backend=name, rounds=8, decoding="argmax") for name in ("fused", "torch"))
    assert torch.equal(fused.beliefs, reference.beliefs)


def test_zeros_of_elimination_are_sound_and_grow_with_its_level():
    for size, box in ((6, Box(2, 3)), (9, NINE)):
        puzzles = sudoku.generate(300, size)
        truth = log_prior(sudoku.solve(puzzles).grids) > -inf
        naked, hidden, locked = (
            narrow_prior(log_prior(puzzles), partial(eliminate, shape=box, level=each)) > -inf
            for each in ("naked", "hidden", "locked")
        )
        assert (naked >= hidden).all() and (hidden >= locked).all() and (locked >= truth).all()
        assert naked.sum() > hidden.sum() > locked.sum()


def test_restarts_solve_more_and_give_way_to_decimation():
    puzzles = sudoku.generate(600, seed=2)
    default, plain, undecimated = (
        sudoku.solve(puzzles, "sum-product", **each) for each in ({}, {"restarts": 0}, {"decimation": 0})
    )
    assert default.solved.sum() > plain.solved.sum() and torch.equal(plain.rounds, undecimated.rounds)


def test_sum_product_solves_most_17_clue_puzzles(data):
    assert (
        sudoku.solve(sudoku.read(data.path("sudoku/17_clue.txt"))[-1000:], "sum-product").solved.float().mean() > 0.95
    )


@pytest.fixture
def untried(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(GUARD, "_faults", {})
    monkeypatch.setattr(GUARD, "_warned", set())


@pytest.mark.parametrize("method", ["sum-product", "sinkhorn"])
def test_the_cuda_route_launches_few_kernels(method, untried):
    puzzles = sudoku.generate(1000)
    with second_device(**PROXIES) as device:
        assert GUARD.allows(DEVICE, required=True) and device.launches.total() < 300
    with second_device(**PROXIES) as device:
        result = sudoku.solve(puzzles, method, DEVICE)
        assert (
            device.launches["eliminate_candidates"] == 1 and device.launches.total() < 900 and device.waits.total() < 50
        )
        grids, rounds = result.grids.cpu(), result.rounds.cpu()
    expected = sudoku.solve(puzzles, method)
    assert torch.equal(grids, expected.grids) and torch.equal(rounds, expected.rounds)
    assert rounds.max() == DEFAULTS[method].rounds


def test_a_wrong_gpu_kernel_is_found_out(untried):
    puzzles = sudoku.generate(4)
    with second_device(**PROXIES | {"update_factors": lambda *_, **__: None}):
        with pytest.warns(UserWarning, match="differs from the torch form"):
            assert sudoku.solve(puzzles, "sum-product", DEVICE, rounds=4, elimination="none").solved.any()
        with pytest.raises(InputError, match="differs from the torch form"):
            sudoku.solve(puzzles, "sinkhorn", DEVICE, "triton")


@pytest.mark.parametrize("box", [Box(2, 3), NINE], ids=str)
def test_elimination_in_the_kernel(box):
    cells, left = to_masks(sudoku.generate(200, box.size)), []
    for level in ("naked", "hidden", "locked"):
        ours, reference = (each.eliminate(cells, level) for each in (on_cpu(box), in_torch(box, CPU)))
        assert torch.equal(ours, reference)
        left.append(int(ours.sum()))
    assert left[0] > left[1] > left[2]
