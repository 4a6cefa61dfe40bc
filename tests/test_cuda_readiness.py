"""Checks that keep the CUDA path honest on a machine with no GPU."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from pgm_torch import FactorGraph, belief_propagation, jigsaw, sinkhorn, sudoku
from pgm_torch.benchmarks import operators
from pgm_torch.benchmarks.operators import OperatorCounter
from pgm_torch.jigsaw.seams.measures.table import FORMULAS

CPU = torch.device("cpu")


class AlsoOnFakeCuda(TorchDispatchMode):
    """Repeats every operator on fake CUDA tensors, which refuse any that needs the data on the host."""

    def __init__(self):
        super().__init__()
        self.fake, self.calls = FakeTensorMode(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        def twin(real):
            return torch.empty_strided(real.shape, real.stride(), dtype=real.dtype, device="cuda")

        inputs = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        assert not any(each.dtype in (torch.uint16, torch.uint32, torch.uint64) for each in inputs)
        assert not func.overloadpacket.__name__.endswith("mm") or inputs[0].is_floating_point()
        if inputs and not func.is_view:
            with self.fake:
                fake_args, fake_kwargs = tree_map_only(torch.Tensor, twin, (args, kwargs or {}))
                func(*fake_args, **fake_kwargs)
            self.calls += 1
        return func(*args, **(kwargs or {}))


def small_graph():
    graph = (
        FactorGraph([2, 3, 3, 3]).add_tables([0, 1], [[0.0, 1, 2], [2, 1, 0]]).add_pairwise([1, 2], [[0.0, 1, 0]] * 3)
    )
    return graph.add_all_different([1, 2, 3]).observe([0, 3], [[0, 1], [1, -1]])


def test_solvers_make_no_tensor_without_a_device(cat):
    """Under the meta device, such a tensor has no data, so the run fails or its answer changes."""
    puzzles, weights = sudoku.generate(5), torch.arange(18.0).view(2, 3, 3).sin()
    pieces, thumbnail = jigsaw.scramble(cat, 100)[0], cat[:, ::50, ::50]
    runs = [
        lambda b=backend: sudoku.solve(puzzles, backend=b, check_unique=True).grids for backend in ("torch", "fused")
    ]
    runs += [
        lambda m=method: sudoku.solve(puzzles, m, rounds=2, elimination="naked", finish=True, history=True).grids
        for method in sudoku.api.METHODS[1:]
    ]
    runs += [lambda: sudoku.generate(2), lambda: sinkhorn(weights, [1, 1, 1]).log_plan]
    runs += [lambda m=mode: belief_propagation(small_graph(), m).marginals for mode in ("sum-product", "max-product")]
    runs += [lambda m=measure: jigsaw.dissimilarity(pieces, m) for measure in FORMULAS]
    for method in jigsaw.solvers.METHODS:
        options = (
            {"thumbnail": thumbnail}
            if method in ("auto", "bp")
            else {"steps": 50}
            if "steps" in jigsaw.solvers.METHODS[method].options
            else {}
        )
        runs.append(lambda m=method, o=options: jigsaw.solve(pieces, (3, 4), m, m != "bp", **o).boards[0].pieces)
    for run in runs:
        expected = run()
        with torch.device("meta"):
            assert torch.equal(run(), expected)


def test_steps_run_on_fake_cuda():
    for name, step in operators.steps(3, CPU).items():
        step()
        with AlsoOnFakeCuda() as mode:
            step()
        assert mode.calls > 10, name


def test_the_search_step_runs_whole_on_fake_cuda():
    with FakeTensorMode():
        slots, stops = operators.search_step(torch.zeros(4, 9, 9, dtype=torch.uint8, device="cuda"))()
    assert slots.cells.is_cuda and stops.solved.shape == (4,)


def test_the_checks_notice_a_wait():
    with OperatorCounter() as counter:
        torch.ones(3).sum().item()
        torch.ones(3)[torch.ones(3) > 0]
    assert counter.waits == 2
    with pytest.raises(RuntimeError), AlsoOnFakeCuda():
        torch.ones(3).nonzero()


def test_steps_never_wait_and_do_not_grow_with_the_batch():
    small, large = (
        {name: operators.count(step) for name, step in operators.steps(batch, CPU).items()} for batch in (2, 40)
    )
    assert small == large
    assert all(waits == 0 for _, waits in small.values())


def test_convergence_is_polled_every_few_rounds():
    def waits(rounds):
        with OperatorCounter() as counter:
            plan = sinkhorn(torch.ones(3, 3).tril().log(), max_rounds=rounds)
            beliefs = belief_propagation(small_graph(), damping=0.99, max_rounds=rounds)
        assert plan.rounds == beliefs.rounds.min() == rounds
        return counter.waits

    assert 0 < waits(110) - waits(10) < 100
