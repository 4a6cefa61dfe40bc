"""The search in a Triton kernel, and the checks that stand between it and an answer."""

import torch
from torch import Tensor

from pgm_torch.kernels.gpu.guard import Guard, KernelFault
from pgm_torch.sudoku.exact.findings import Findings
from pgm_torch.sudoku.exact.fused import search_fused
from pgm_torch.sudoku.geometry import Box, completes, known_digits

_BOX = Box(3, 3)
# Cases that take few steps, with their counts up to 3: one guess, clashing clues, no solution, and many.
_KNOWN_CASES = {
    "500497200064008157000050000000060905709000030050042718090580000005170894006200501": 1,
    "11" + "0" * 79: 0,
    "12345678" + "0" * 9 + "9" + "0" * 63: 0,
    "201580406043126000680040900839201754500003092100950000050738009008000047000005068": 2,
    "900100080402008006106000970015472090009000400300900000090214800001800047048007169": 3,
}


def search_on_gpu(puzzles: Tensor, box: Box, limit: int, patience: int, renew: bool) -> Findings:
    """As the torch `search`, for 9x9. Each launch costs one wait for the device."""
    from pgm_torch.kernels.gpu.sudoku import records
    from pgm_torch.kernels.gpu.sudoku.search import MOST, Search

    search = Search(known_digits(puzzles), limit, patience, renew)
    searching = True
    if puzzles.ndim == 4:
        search.restrict(puzzles)
    solutions = search.records[:, records.SOLUTIONS.value]
    guesses = search.records[:, records.GUESSES.value]
    outcome = search.records[:, records.OUTCOME.value]
    while searching:
        grids = search.advance()
        has_solution = solutions > 0
        facts = (
            outcome == records.SEARCHING.value,
            has_solution & ~completes(grids, puzzles, box),
            ~has_solution | (outcome != records.FINISHED.value),
        )
        searching, wrong, irregular = torch.stack(facts).any(1).tolist()
        if wrong:
            raise KernelFault("it called a grid solved that is not")
    found = Findings(grids, solutions.long(), guesses.long(), outcome == records.OUT_OF_GUESSES.value, not irregular)
    if irregular or limit > MOST:
        # The CPU kernel makes the same choices, and has no bound on its stack or its counts.
        has_overflowed = (outcome == records.TOO_DEEP.value) | (solutions == MOST) | (guesses == MOST)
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
