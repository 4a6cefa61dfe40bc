import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pgm_torch import FactorGraph, belief_propagation, jigsaw, sinkhorn, sudoku

backends = torch.backends


@pytest.fixture(scope="module")
def answers(cat):
    weights, puzzles = torch.arange(1600.0).view(40, 40).sin(), sudoku.generate(3)
    graph = FactorGraph([40] * 3).add_pairwise([[0, 1], [1, 2], [2, 0]], weights)
    pieces = jigsaw.scramble(cat, 75)[0]
    return lambda: [
        belief_propagation(graph).marginals,
        sinkhorn(weights).log_plan,
        sudoku.solve(puzzles, "sum-product", rounds=2, elimination="naked", beliefs=True).beliefs,
        jigsaw.dissimilarity(pieces, "l1"),
        jigsaw.solve(pieces, (4, 6), thumbnail=cat[:, ::50, ::50]).boards[0].confidence,
        jigsaw.solve(pieces, (4, 6), "bp").history.float(),
        jigsaw.list_solutions(pieces, (4, 6), 1)[0].pieces,
    ]


def test_autocast_changes_nothing(answers):
    expected = answers()
    with torch.autocast("cpu"):
        assert all(map(torch.equal, answers(), expected)) and torch.is_autocast_enabled("cpu")


def test_the_default_type_changes_nothing(answers):
    expected = answers()
    torch.set_default_dtype(torch.float64)
    try:
        assert all(torch.allclose(ours, theirs, atol=1e-5) for ours, theirs in zip(answers(), expected))
    finally:
        torch.set_default_dtype(torch.float32)


def settings():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = "mixed"
    return overall, backends.fp32_precision, backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision


class Matmuls(TorchDispatchMode):
    """Notes the settings under which each float32 matmul or convolution runs."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name.endswith(("mm", "mv", "convolution")) and args[0].dtype == torch.float32:
            self.seen.add("convolution" if name == "convolution" else settings()[2:])
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(backends, "fp32_precision", "tf32"),
    ],
)
def test_matmuls_are_full_and_the_callers_setting_comes_back(lower, answers):
    try:
        lower()
        before = settings()
        with Matmuls() as matmuls:
            answers()
        assert matmuls.seen == {("ieee", "ieee")} and settings() == before
    finally:
        torch.set_float32_matmul_precision("highest")
        backends.fp32_precision = backends.cuda.matmul.fp32_precision = backends.mkldnn.matmul.fp32_precision = "none"
