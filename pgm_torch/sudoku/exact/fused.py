"""The search in a Numba kernel, on the CPU."""

import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.sudoku.exact.findings import Findings
from pgm_torch.sudoku.exact.propagation import to_masks
from pgm_torch.sudoku.geometry import Box


def search_fused(puzzles: Tensor, box: Box, limit: int, patience: int, renew: bool, recount: bool = False) -> Findings:
    from pgm_torch.kernels.cpu.sudoku.search import search

    given = to_masks(puzzles).T if puzzles.ndim == 4 else puzzles
    arrays = search(to_numpy(given), box, limit, patience, renew, torch.get_num_threads(), recount)
    _, solutions, _, gave_up = arrays
    # Knowing this spares several torch operators, each of which would wake torch's threads and leave them spinning.
    all_solved = bool(solutions.all() and not gave_up.any())
    grids, counts, guesses, abandoned = (torch.from_numpy(array).to(puzzles.device) for array in arrays)
    return Findings(grids, counts, guesses, abandoned, all_solved)
