"""Holding each Triton kernel to the CPU's answers. `check-gpu` runs this on a GPU, and the tests in an emulator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch import sudoku
from pgm_torch.common.tensors import random_source
from pgm_torch.inference.backends import cpu_kernels, gpu_kernels, try_minors, try_rounds
from pgm_torch.inference.exact.chains.backends import kernel_for, try_chains
from pgm_torch.inference.logspace import SUM_PRODUCT
from pgm_torch.inference.scaling.solving import IN_TORCH, scaling_kernels, try_scaling
from pgm_torch.kernels.gpu.guard import are_alike
from pgm_torch.sudoku.exact.in_kernels import search_fused, search_on_gpu
from pgm_torch.sudoku.exact.in_torch import to_masks
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.probabilistic.elimination import log_prior
from pgm_torch.sudoku.probabilistic.in_kernels import on_cpu, on_gpu
from pgm_torch.sudoku.probabilistic.methods import DEFAULTS, start

_BOX = Box(3, 3)
_CPU = torch.device("cpu")
_MOST_GUESSES = 1000
_BELIEF_TOLERANCE = 1e-4
# Decoding makes a choice at each near tie, which rounding can turn. So one grid in this many may differ.
_GRIDS_PER_NEAR_TIE = 100
# A matrix of minors, or a chain, takes a whole program, where a puzzle takes a thread.
_PUZZLES_PER_MATRIX = 4

Check = Callable[[Tensor, torch.device], bool]
"""Takes uint8 puzzles [B, 9, 9] on the CPU, each with one solution. Returns whether the device agrees on them."""


def with_every_outcome(puzzles: Tensor) -> Tensor:
    """The puzzles, of which every fourth loses a clue, and so may have many solutions, and another gets a wrong one."""
    cells = puzzles.flatten(1).clone()
    first_clues = (cells > 0).byte().argmax(1)
    fewer = torch.arange(1, len(cells), 4)
    wrong = torch.arange(3, len(cells), 4)
    cells[fewer, first_clues[fewer]] = 0
    cells[wrong, first_clues[wrong]] = cells[wrong, first_clues[wrong]] % 9 + 1
    return cells.view_as(puzzles)


def _all_equal(ours: tuple[Tensor, ...], theirs: tuple[Tensor, ...]) -> bool:
    return all(torch.equal(a.cpu(), b) for a, b in zip(ours, theirs))


def search_agrees(puzzles: Tensor, device: torch.device, limit: int = 2, most_guesses: int = _MOST_GUESSES) -> bool:
    """Whether both find the same first solutions, count the same solutions and guesses, and give up alike."""
    ours = search_on_gpu(puzzles.to(device), _BOX, limit, most_guesses, False)
    theirs = search_fused(puzzles, _BOX, limit, most_guesses, False)
    solved = theirs.counts > 0
    return _all_equal(ours[1:4], theirs[1:4]) and torch.equal(ours.grids.cpu()[solved], theirs.grids[solved])


def _search_of_every_outcome(puzzles: Tensor, device: torch.device) -> bool:
    return search_agrees(with_every_outcome(puzzles), device)


def _elimination(puzzles: Tensor, device: torch.device) -> bool:
    masks = to_masks(puzzles)
    levels = ("naked", "hidden", "locked")
    ours = tuple(on_gpu(device).eliminate(masks.to(device), level) for level in levels)
    return _all_equal(ours, tuple(on_cpu(_BOX).eliminate(masks, level) for level in levels))


def _noisy_prior(puzzles: Tensor) -> Tensor:
    """Log weights that rule out what the clues rule out, and of which no two are alike."""
    prior = log_prior(puzzles)
    return prior + torch.from_numpy(random_source(0, "check kernels").normal(size=prior.shape)).float()


def _round(method: str, puzzles: Tensor, device: torch.device) -> bool:
    """The same zeros, and nearly the same beliefs, after one round."""
    settings = DEFAULTS[method] if method == "sinkhorn" else replace(DEFAULTS[method], damping=0.25)
    beliefs = []
    for operations in (on_gpu(device), on_cpu(_BOX)):
        state = start(method, _noisy_prior(puzzles).to(operations.device), operations, settings, 0)
        state.run_round()
        beliefs.append(SUM_PRODUCT.normalize(state.log_beliefs().cpu(), 0))
    ours, theirs = beliefs
    return torch.equal(ours == -inf, theirs == -inf) and torch.allclose(
        ours.exp(), theirs.exp(), atol=_BELIEF_TOLERANCE
    )


def _decoding(name: str, puzzles: Tensor, device: torch.device) -> bool:
    """Half of the beliefs lean toward the solution, so that some grids break no unit."""
    prior = _noisy_prior(puzzles)
    prior[..., ::2] += log_prior(sudoku.solve(puzzles[::2]).grids).clamp(min=-10)
    digits, broken = getattr(on_gpu(device), name)(prior.to(device))
    true_digits, true_broken = getattr(on_cpu(_BOX), name)(prior)
    differs = (digits.cpu() != true_digits).any(0) | (broken.cpu() != true_broken)
    return int(differs.sum()) <= len(puzzles) // _GRIDS_PER_NEAR_TIE


def _rounds_of_engine(puzzles: Tensor, device: torch.device) -> bool:
    return are_alike(try_rounds(gpu_kernels(), device, len(puzzles)), try_rounds(None, _CPU, len(puzzles)))


def _minors(puzzles: Tensor, device: torch.device) -> bool:
    count = 1 + len(puzzles) // _PUZZLES_PER_MATRIX
    return are_alike(try_minors(gpu_kernels(), device, count), try_minors(cpu_kernels(), _CPU, count))


def _scaling(puzzles: Tensor, device: torch.device) -> bool:
    return are_alike(
        try_scaling(scaling_kernels(False), device, len(puzzles)), try_scaling(IN_TORCH, _CPU, len(puzzles))
    )


def _chains(puzzles: Tensor, device: torch.device) -> bool:
    count = 1 + len(puzzles) // _PUZZLES_PER_MATRIX
    return are_alike(try_chains(kernel_for(False), device, count), try_chains(None, _CPU, count))


class Kernels(NamedTuple):
    title: str
    """The names of the kernels that the check launches."""
    check: Check


KERNELS = {
    "kernel-search": Kernels("write_records, search_lanes, read_grids", _search_of_every_outcome),
    "kernel-elimination": Kernels("eliminate_candidates", _elimination),
    "kernel-sum-product": Kernels("update_factors, add_rows", partial(_round, "sum-product")),
    "kernel-max-product": Kernels("update_factors (maxima)", partial(_round, "max-product")),
    "kernel-balancing": Kernels("balance_matrices", partial(_round, "sinkhorn")),
    "kernel-best-digits": Kernels("best_digits", partial(_decoding, "most_likely")),
    "kernel-relative-digits": Kernels("relative_digits", partial(_decoding, "by_relative_probability")),
    "kernel-rounds": Kernels("leave_each_out, send_along_pairs, send_to_bits", _rounds_of_engine),
    "kernel-scaling": Kernels("balance_matrices, differentiate_rounds", _scaling),
    "kernel-chains": Kernels("sweep_chains", _chains),
    "kernel-minors": Kernels("exact_minors, and its gradient", _minors),
}
