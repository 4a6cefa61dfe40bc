"""The searches in Numba kernels, on the CPU."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.sudoku.exact.findings import Findings
from pgm_torch.sudoku.exact.propagation import to_masks
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.variants import Rules


def _findings(arrays: tuple[np.ndarray, ...], device: torch.device) -> Findings:
    _, solutions, _, gave_up = arrays
    # Knowing this spares several torch operators, each of which would wake torch's threads and leave them spinning.
    all_solved = bool(solutions.all() and not gave_up.any())
    grids, counts, guesses, abandoned = (torch.from_numpy(array).to(device) for array in arrays)
    return Findings(grids, counts, guesses, abandoned, all_solved)


def search_fused(puzzles: Tensor, box: Box, limit: int, patience: int, renew: bool, recount: bool = False) -> Findings:
    from pgm_torch.kernels.cpu.sudoku.search import search

    given = to_masks(puzzles).T if puzzles.ndim == 4 else puzzles
    arrays = search(to_numpy(given), box, limit, patience, renew, torch.get_num_threads(), recount)
    return _findings(arrays, puzzles.device)


def search_variants(
    puzzles: Tensor, rules: Rules, limit: int, patience: int, renew: bool, seeds: np.ndarray | None = None
) -> Findings:
    from pgm_torch.kernels.cpu.sudoku.variants import search

    masks = to_numpy(to_masks(puzzles.cpu())).T.astype(np.int64, order="C")
    arrays = search(masks, rules.arrays(len(masks)), limit, patience, renew, torch.get_num_threads(), seeds)
    return _findings(arrays, puzzles.device)
