"""What people would use a GPU for. Each job makes its own input, so that no data set is needed."""

import io
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import lru_cache, partial
from math import isqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgm_torch import FactorGraph, belief_propagation, exact_inference, jigsaw, sinkhorn, sudoku
from pgm_torch.cli import main
from pgm_torch.cli.jigsaw.trial import sample_photograph
from pgm_torch.common.tensors import random_source
from pgm_torch.jigsaw.puzzle.pieces import cut, resize_image

# Copies of the puzzles that the exact search gets, since it is that much quicker than message passing.
_COPIES_FOR_SEARCH = 50
_ROWS_PER_SUDOKU = 10
_SUDOKUS_PER_TRAINING_EXAMPLE = 156
_GRID_SITES_PER_SUDOKU = 25
_GRID_STATES = 32
_GRID_ROUNDS = 10
_CODE_BITS = 1020
_CODE_ROUNDS = 50
_CHANNEL_NOISE = 0.75
_CHAIN_LENGTH = 100
_CHAIN_STATES = 20
# A variable of the network has up to three parents among the variables just before it.
_NETWORK_VARIABLES = 200
_MOST_PARENTS = 3
_NEAR_VARIABLES = 7
_OBSERVED_SHARE = 0.2
_SINKHORN_SIDE = 16
_SINKHORN_ROUNDS = 50
# Rounding differs between devices. It moves a probability or a gradient, and it turns some choices at near ties.
_ROUNDING = 1e-3
_SHARE_OF_NEAR_TIES = 0.02
_NOISE_IN_ACCURACY = 0.05


class Sizes(NamedTuple):
    sudokus: int
    piece_size: int
    seed: int

    @property
    def exact_sudokus(self) -> int:
        return _COPIES_FOR_SEARCH * self.sudokus

    @property
    def rows(self) -> int:
        return _ROWS_PER_SUDOKU * self.sudokus

    @property
    def training_batch(self) -> int:
        return max(1, self.sudokus // _SUDOKUS_PER_TRAINING_EXAMPLE)

    @property
    def grid_side(self) -> int:
        return isqrt(_GRID_SITES_PER_SUDOKU * self.sudokus)

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(random_source(self.seed, f"check {shape}").standard_normal(shape, np.float32))


Run = Callable[[torch.device], Tensor]
"""Takes its input from the host, and returns the answers that the devices must agree on."""


class Job(NamedTuple):
    title: str
    """A template for `sizes`."""
    prepare: Callable[[Sizes], Run]
    tolerance: float = 0
    share_that_may_differ: float = 0


@lru_cache(2)
def puzzles_for(sizes: Sizes) -> Tensor:
    return sudoku.generate(sizes.sudokus, seed=sizes.seed)


def _sudokus(method: str, sizes: Sizes) -> Run:
    puzzles = puzzles_for(sizes).repeat(_COPIES_FOR_SEARCH if method == "exact" else 1, 1, 1)
    return lambda device: sudoku.solve(puzzles, method, device).grids


def _sudoku_files(sizes: Sizes) -> Run:
    folder = tempfile.TemporaryDirectory()
    cells = puzzles_for(sizes).flatten(1).numpy() + ord("0")
    lines = np.pad(cells, ((0, 0), (0, 1)), constant_values=ord("\n")).tobytes()
    Path(folder.name, "puzzles.txt").write_bytes(lines * _COPIES_FOR_SEARCH)

    def run(device: torch.device) -> Tensor:
        source, target = (str(Path(folder.name, name)) for name in ("puzzles.txt", "answers.txt"))
        backend = "fused" if device.type == "cpu" else "triton"  # By name, so that it cannot go on with the CPU.
        with redirect_stderr(io.StringIO()) as said:
            if main([source, "-o", target, "--device", str(device), "--backend", backend], "sudoku solve"):
                raise RuntimeError(said.getvalue())
        return torch.from_numpy(np.fromfile(target, np.uint8))

    return run


def _sudoku_layer(sizes: Sizes) -> Run:
    logits = sizes.normal(sizes.training_batch, 9, 9, 9)

    def run(device: torch.device) -> Tensor:
        leaf = logits.to(device).detach().requires_grad_()
        return torch.autograd.grad(sudoku.log_marginals(leaf)[..., 0].sum(), leaf)[0]

    return run


def _crf_step(sizes: Sizes) -> Run:
    weights = sizes.normal(sizes.training_batch, _CHAIN_LENGTH, _CHAIN_STATES), sizes.normal(*[_CHAIN_STATES] * 2)
    pairs = torch.arange(_CHAIN_LENGTH).unfold(0, 2, 1)
    tags = weights[0].argmax(2)

    def run(device: torch.device) -> Tensor:
        emissions, transitions = (each.to(device).detach().requires_grad_() for each in weights)
        graph = FactorGraph([_CHAIN_STATES] * _CHAIN_LENGTH).add_pairwise(pairs, transitions).add_evidence(emissions)
        loss = exact_inference(graph).log_z - graph.log_score(tags)
        return torch.autograd.grad(loss.sum(), [emissions, transitions])[0]

    return run


def grid_graph(sizes: Sizes) -> FactorGraph:
    sites = torch.arange(sizes.grid_side**2).view(sizes.grid_side, -1)
    pairs = torch.cat([lines.unfold(1, 2, 1).reshape(-1, 2) for lines in (sites, sites.T)])
    states = torch.arange(_GRID_STATES)
    smoothness = -(states[:, None] - states).abs().clamp(max=2).float()
    graph = FactorGraph([_GRID_STATES] * sites.numel()).add_pairwise(pairs, smoothness)
    return graph.add_evidence(sizes.normal(sites.numel(), _GRID_STATES))


def _grid(sizes: Sizes) -> Run:
    graph = grid_graph(sizes)
    return lambda device: belief_propagation(graph, max_rounds=_GRID_ROUNDS, tolerance=0, device=device).marginals


def code_graph(sizes: Sizes) -> FactorGraph:
    """Noisy words of one of Gallager's codes, with three checks on each bit and six bits in each check."""
    random = random_source(sizes.seed, "check code")
    checks = np.concatenate([random.permutation(_CODE_BITS).reshape(-1, 6) for _ in range(3)])
    ratios = 2 * (1 + _CHANNEL_NOISE * sizes.normal(sizes.sudokus, _CODE_BITS)) / _CHANNEL_NOISE**2
    return FactorGraph([2] * _CODE_BITS).add_parity(checks).add_evidence(torch.stack([ratios, 0 * ratios], 2))


def _code(sizes: Sizes) -> Run:
    decode = partial(belief_propagation, code_graph(sizes), damping=0, until_satisfied=True, max_rounds=_CODE_ROUNDS)
    return lambda device: decode(device=device).assignment


def _network(sizes: Sizes) -> Run:
    random = random_source(sizes.seed, "check network")
    graph = FactorGraph([2] * _NETWORK_VARIABLES)
    for child in range(_NETWORK_VARIABLES):
        near = np.arange(max(0, child - _NEAR_VARIABLES), child)
        parents = random.permutation(near)[: random.integers(1, _MOST_PARENTS + 1)].tolist()
        graph.add_tables([*parents, child], np.log(random.dirichlet([1, 1], [2] * len(parents))))
    states = random.integers(2, size=(sizes.rows, _NETWORK_VARIABLES))
    graph.observe(np.where(random.random(states.shape) < _OBSERVED_SHARE, states, -1))
    return lambda device: exact_inference(graph, device=device).marginal(0)


def _sinkhorn(sizes: Sizes) -> Run:
    weights = sizes.normal(sizes.rows, _SINKHORN_SIDE, _SINKHORN_SIDE)
    return lambda device: sinkhorn(weights, tolerance=0, max_rounds=_SINKHORN_ROUNDS, device=device).log_plan[:, 0]


def _jigsaw(method: str, has_thumbnail: bool, sizes: Sizes) -> Run:
    """Pieces that look alike may change places, so the answer is the share of right neighbours."""
    picture = jigsaw.read_image(sample_photograph())
    side = sizes.piece_size
    pieces, truth = jigsaw.scramble(picture, side, seed=sizes.seed)
    rows, cols = truth[0].pieces.shape
    thumbnail = None
    if has_thumbnail:
        thumbnail = resize_image(picture[:, : rows * side, : cols * side], (max(rows // 2, 1), max(cols // 2, 1)))

    def run(device: torch.device) -> Tensor:
        result = jigsaw.solve(pieces, (rows, cols), method, thumbnail=thumbnail, device=device)
        return torch.tensor(jigsaw.score(result, truth)[0].neighbour)

    return run


def _jigsaw_batch(sizes: Sizes) -> Run:
    """Crops of one photograph. Their pieces may lie in order, since the solver takes no notice of that."""
    picture = jigsaw.read_image(sample_photograph())
    side = 3 * sizes.piece_size
    corners = np.random.default_rng(sizes.seed).integers(min(picture.shape[1:]) - side, size=(sizes.sudokus, 2))
    crops = (picture[:, top : top + side, left : left + side] for top, left in corners)
    pieces = torch.stack([cut(crop, (sizes.piece_size,) * 2)[0] for crop in crops])
    return lambda device: jigsaw.solve_batch(pieces, (3, 3), device=device).pieces


def _sudoku_method(method: str) -> Job:
    return Job(f"{{sizes.sudokus:,}} sudokus, {method}", partial(_sudokus, method), 0, _SHARE_OF_NEAR_TIES)


def _jigsaw_method(method: str, has_thumbnail: bool = False) -> Job:
    title = f"a jigsaw of {{sizes.piece_size}} px pieces, {method}{' with a thumbnail' if has_thumbnail else ''}"
    return Job(title, partial(_jigsaw, method, has_thumbnail), _NOISE_IN_ACCURACY)


JOBS = {
    "sudoku-exact": Job("{sizes.exact_sudokus:,} sudokus, exact", partial(_sudokus, "exact")),
    "sudoku-files": Job("{sizes.exact_sudokus:,} sudokus, from file to file", _sudoku_files),
    "sudoku-sum-product": _sudoku_method("sum-product"),
    "sudoku-sinkhorn": _sudoku_method("sinkhorn"),
    "sudoku-layer": Job("the sudoku layer on {sizes.training_batch:,} puzzles, both passes", _sudoku_layer, _ROUNDING),
    "crf": Job(f"a CRF step, {{sizes.training_batch}}x{_CHAIN_LENGTH}x{_CHAIN_STATES}", _crf_step, _ROUNDING),
    "grid": Job(
        f"{_GRID_ROUNDS} rounds on a grid of {{sizes.grid_side}}x{{sizes.grid_side}}x{_GRID_STATES}", _grid, _ROUNDING
    ),
    "code": Job(f"decoding {{sizes.sudokus:,}} words of {_CODE_BITS:,} bits", _code, 0, _SHARE_OF_NEAR_TIES),
    "network": Job(f"a network of {_NETWORK_VARIABLES} variables, {{sizes.rows:,}} rows", _network, _ROUNDING),
    "sinkhorn": Job(
        f"{_SINKHORN_ROUNDS} Sinkhorn rounds on {{sizes.rows:,}} of {_SINKHORN_SIDE}x{_SINKHORN_SIDE}",
        _sinkhorn,
        _ROUNDING,
    ),
    "jigsaw-bp": _jigsaw_method("bp"),
    "jigsaw-thumbnail": _jigsaw_method("bp", has_thumbnail=True),
    "jigsaw-genetic": _jigsaw_method("genetic"),
    "jigsaw-auto": _jigsaw_method("auto"),
    "jigsaw-batch": Job("{sizes.sudokus:,} jigsaws of 3x3, as a batch", _jigsaw_batch, 0, _NOISE_IN_ACCURACY),
}
