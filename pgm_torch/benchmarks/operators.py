"""What sets the speed on a GPU: operator calls and waits for the device, counted for each step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pgm_torch import sudoku
from pgm_torch.benchmarks.setting import Rows, Setting
from pgm_torch.inference.engine import Updates
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.scaling.rounds import balance
from pgm_torch.jigsaw.puzzle.board import RIGHT
from pgm_torch.jigsaw.seams.bands import AllPairs
from pgm_torch.jigsaw.seams.measures import adaptive, formulas
from pgm_torch.jigsaw.seams.tables import whole_table
from pgm_torch.jigsaw.solvers.grid_model import build_model
from pgm_torch.kernels.signatures import ROUNDS_PER_POLL
from pgm_torch.sudoku.exact import in_torch as search
from pgm_torch.sudoku.exact.in_torch import to_masks
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.probabilistic import methods
from pgm_torch.sudoku.probabilistic.elimination import log_prior
from pgm_torch.sudoku.probabilistic.operations import in_torch

_WAITS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "is_nonzero", "_unique2")
_BOX = Box(3, 3)
_MOST_GUESSES = 99
_MATMUL_SIDE = 2000


def would_wait(operator: str, arguments: Any) -> bool:
    """Whether the host needs a GPU's data to go on."""
    if operator in _WAITS:
        return True
    if operator.startswith("index") and isinstance(arguments[1], list):
        # The size of what a mask selects is known only on the device.
        return any(getattr(index, "dtype", None) == torch.bool for index in arguments[1])
    return False


class OperatorCounter(TorchDispatchMode):
    """Counts the operators that do work, which views do not, and those that would wait for a GPU."""

    def __init__(self) -> None:
        super().__init__()
        self.calls = 0
        self.waits = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view:
            self.calls += 1
        if would_wait(func.overloadpacket.__name__, args):
            self.waits += 1
        return func(*args, **(kwargs or {}))


def search_step(puzzles: torch.Tensor) -> Callable[[], object]:
    index = torch.arange(len(puzzles), device=puzzles.device)
    cells = to_masks(puzzles)
    slots = search.Slots(cells, index, index, torch.zeros_like(index), torch.zeros_like(index))
    stack = cells.new_zeros(len(puzzles), _BOX.size**2 + 1, _BOX.size**2)
    return partial(search.step, slots, stack, torch.zeros_like(index), torch.full_like(index, _MOST_GUESSES), _BOX)


def method_round(puzzles: torch.Tensor, method: str, **options: object) -> Callable[[], object]:
    settings = methods.choose_settings(method, options)
    return methods.start(method, log_prior(puzzles), in_torch(_BOX, puzzles.device), settings, 0).run_round


def jigsaw_round(rows: int, cols: int, device: torch.device) -> Callable[[], object]:
    count = rows * cols
    potentials = torch.arange(2 * count**2, device=device).view(2, count, count).sin()
    return build_model(
        potentials, potentials[0].clone(), (rows, cols), True, Updates(SUM_PRODUCT, damping=0.5)
    ).run_round


def steps(batch: int, device: torch.device) -> dict[str, Callable[[], object]]:
    """One step of each torch path, ready to run."""
    puzzles = sudoku.generate(batch, device=device)
    matrices = torch.zeros(9, 9, batch, device=device)
    one = torch.ones(1, 1, 1, device=device)
    return {
        f"exact search, {search.SWEEPS_PER_STEP} sweeps and a guess": search_step(puzzles),
        "sudoku round, exact messages": method_round(puzzles, "sum-product"),
        "sudoku round, Bethe messages": method_round(puzzles, "sum-product", messages="bethe"),
        "sudoku round, sequential": method_round(puzzles, "sequential"),
        "sudoku round, sinkhorn": method_round(puzzles, "sinkhorn"),
        f"sinkhorn, {ROUNDS_PER_POLL} rounds": partial(balance, matrices, one, one, ROUNDS_PER_POLL),
        "jigsaw BP round": jigsaw_round(6, 6 + batch, device),
    }


def count(step: Callable[[], object]) -> tuple[int, int]:
    step()  # The first call may build tables.
    with OperatorCounter() as counter:
        step()
    return counter.calls, counter.waits


def operators(setting: Setting) -> Rows:
    """Operator calls and host synchronisations in one step."""
    for name, step in steps(16, setting.device).items():
        calls, waits = count(step)
        yield {"step": name, "calls": calls, "waits": waits}


def matmul_share(setting: Setting) -> Rows:
    """The matmul work of a whole step over its time, as a share of the rate of one large matmul."""
    from torch.utils.flop_counter import FlopCounterMode

    pieces = torch.rand(3000, 3, 28, 28, generator=torch.Generator().manual_seed(setting.seed)).to(setting.device)
    strips = pieces[..., :2].contiguous()
    pairs = partial(AllPairs, adaptive.describe(pieces, False, adaptive.CLEAN), RIGHT)
    cases: dict[str, tuple[Callable[[], object], torch.dtype]] = {
        "adaptive measure, 3,000 pieces": (lambda: whole_table(pairs(), strips), torch.float32),
        "squared, 3,000 pieces": (
            lambda: whole_table(formulas.squared_differences(strips, strips), strips),
            torch.float64,
        ),
        "mgc, 3,000 pieces": (lambda: whole_table(formulas.mgc(strips, strips), strips), torch.float64),
        "BP round, 432 pieces": (jigsaw_round(18, 24, setting.device), torch.float32),
        "BP round, 1,728 pieces": (jigsaw_round(36, 48, setting.device), torch.float32),
    }
    for name, (step, dtype) in cases.items():
        square = pieces.flatten()[: _MATMUL_SIDE**2].view(_MATMUL_SIDE, _MATMUL_SIDE).to(dtype)
        with FlopCounterMode(display=False) as counter:
            step()
        seconds = setting.race({"step": step, "matmul": partial(torch.mm, square, square)})
        rate = counter.get_total_flops() / seconds["step"]
        peak = 2 * _MATMUL_SIDE**3 / seconds["matmul"]
        yield {
            "step": name,
            "ms": 1e3 * seconds["step"],
            "GFLOP/s": rate / 1e9,
            "matmul GFLOP/s": peak / 1e9,
            "share": f"{rate / peak:.0%}",
        }
