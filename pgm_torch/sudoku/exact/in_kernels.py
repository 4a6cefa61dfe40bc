"""The searches in Numba and Triton kernels, and the checks that stand between the latter and an answer."""

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.tensors import to_numpy
from pgm_torch.kernels.gpu.guard import Guard, KernelFault
from pgm_torch.sudoku.exact.in_torch import Findings, to_masks
from pgm_torch.sudoku.geometry import Box, completes, known_digits
from pgm_torch.sudoku.variants import Rules

_BOX = Box(3, 3)
# Cases that take few steps, with their counts up to 3: one guess, clashing clues, no solution, and many.
_KNOWN_CASES = {
    "500497200064008157000050000000060905709000030050042718090580000005170894006200501": 1,
    "11" + "0" * 79: 0,
    "12345678" + "0" * 9 + "9" + "0" * 63: 0,
    "201580406043126000680040900839201754500003092100950000050738009008000047000005068": 2,
    "900100080402008006106000970015472090009000400300900000090214800001800047048007169": 3,
}


def _findings(arrays: tuple[np.ndarray, ...], device: torch.device) -> Findings:
    _, solutions, _, gave_up = arrays
    # Knowing this spares several torch operators, each of which would wake torch's threads and leave them spinning.
    all_solved = bool(solutions.all() and not gave_up.any())
    grids, counts, guesses, abandoned = (torch.from_numpy(array).to(device) for array in arrays)
    return Findings(grids, counts, guesses, abandoned, all_solved)


def search_fused(puzzles: Tensor, box: Box, limit: int, patience: int, renew: bool, recount: bool = False) -> Findings:
    from pgm_torch.kernels.cpu.sudoku.lane_search import search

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


def search_on_gpu(puzzles: Tensor, box: Box, limit: int, patience: int, renew: bool) -> Findings:
    """As the torch `search`, for 9x9. Each launch costs one wait for the device."""
    from pgm_torch.kernels.gpu.sudoku import search as kernel
    from pgm_torch.kernels.gpu.sudoku.search import MOST, Search

    search = Search(known_digits(puzzles), limit, patience, renew)
    searching = True
    if puzzles.ndim == 4:
        search.restrict(puzzles)
    solutions = search.records[:, kernel.SOLUTIONS.value]
    guesses = search.records[:, kernel.GUESSES.value]
    outcome = search.records[:, kernel.OUTCOME.value]
    while searching:
        grids = search.advance()
        has_solution = solutions > 0
        facts = (
            outcome == kernel.SEARCHING.value,
            has_solution & ~completes(grids, puzzles, box),
            ~has_solution | (outcome != kernel.FINISHED.value),
        )
        searching, wrong, irregular = torch.stack(facts).any(1).tolist()
        if wrong:
            raise KernelFault("it called a grid solved that is not")
    found = Findings(grids, solutions.long(), guesses.long(), outcome == kernel.OUT_OF_GUESSES.value, not irregular)
    if irregular or limit > MOST:
        # The CPU kernel makes the same choices, and has no bound on its stack or its counts.
        has_overflowed = (outcome == kernel.TOO_DEEP.value) | (solutions == MOST) | (guesses == MOST)
        left = has_overflowed.nonzero()[:, 0]
        if len(left):
            on_cpu = search_fused(puzzles[left], box, limit, patience, renew)
            found.grids[left] = on_cpu.grids
            found.counts[left] = on_cpu.counts
            found.guesses[left] = on_cpu.guesses
            found.abandoned[left] = on_cpu.abandoned
    return found


def _solve_known_cases(device: torch.device) -> None:
    puzzles = torch.tensor([list(map(int, case)) for case in _KNOWN_CASES], dtype=torch.uint8, device="cpu")
    counts = search_on_gpu(puzzles.view(-1, 9, 9).to(device), _BOX, limit=3, patience=100, renew=False).counts.tolist()
    if counts != list(_KNOWN_CASES.values()):
        raise KernelFault(f"it counted {counts} solutions of known cases that have {list(_KNOWN_CASES.values())}")


GUARD = Guard("the exact search", _solve_known_cases, instead="the CPU kernel")
