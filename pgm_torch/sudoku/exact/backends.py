"""The exact solver: a search backend, with clause learning behind it."""

import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_choice
from pgm_torch.common.progress import tracked
from pgm_torch.common.tensors import to_numpy
from pgm_torch.sudoku.exact.clauses import solve_clauses
from pgm_torch.sudoku.exact.propagation import fixed_point, to_masks
from pgm_torch.sudoku.exact.search import Findings
from pgm_torch.sudoku.exact.search import search as search_in_torch
from pgm_torch.sudoku.geometry import Box, clashes
from pgm_torch.sudoku.result import Result, Status

BACKENDS = ("auto", "torch", "fused")
# Puzzles to a call. Results and the few temporaries of a puzzle's size are all that grow with it.
CHUNK = 1 << 20


def choose_backend(backend: str, device: torch.device) -> str:
    check_choice("backend", backend, BACKENDS)
    if backend == "fused" and device.type != "cpu":
        raise InputError(f"the fused backend runs on the CPU; got device {str(device)!r}. Use backend 'torch'")
    return backend if backend != "auto" else "fused" if device.type == "cpu" else "torch"


def _patience(size: int) -> int:
    """Guesses without a solution, after which clause learning is likely to be the quicker way."""
    return 8192 if size <= 9 else 1024


def _search_fused(puzzles: Tensor, box: Box, limit: int, patience: int, renew: bool) -> Findings:
    from pgm_torch.kernels.cpu.sudoku.search import search

    arrays = search(to_numpy(puzzles), box, limit, patience, renew, torch.get_num_threads())
    return Findings(*map(torch.from_numpy, arrays))


def _finish_by_clauses(puzzles: Tensor, box: Box, limit: int, found: Findings) -> None:
    left = found.abandoned.nonzero()[:, 0]
    if not len(left):
        return
    candidates = to_numpy(fixed_point(to_masks(puzzles[left]), box).T)
    for index, masks in tracked(zip(left.tolist(), candidates), "learning clauses", len(left)):
        grid, found.counts[index] = solve_clauses(masks, box, limit)
        if grid is not None:
            found.grids[index] = torch.from_numpy(grid)
    found.abandoned.zero_()


def find_solutions(puzzles: Tensor, box: Box, backend: str, limit: int, max_guesses: int | None) -> Findings:
    """Up to `limit` solutions of uint8 puzzles [B, N, N]. Only `max_guesses` leaves any abandoned."""
    search = _search_fused if choose_backend(backend, puzzles.device) == "fused" else search_in_torch
    if max_guesses is not None:
        return search(puzzles, box, int(limit), int(max_guesses), False)
    found = search(puzzles, box, int(limit), _patience(box.size), True)
    _finish_by_clauses(puzzles, box, limit, found)
    return found


def solve_exactly(puzzles: Tensor, box: Box, backend: str, max_guesses: int | None, check_unique: bool) -> Result:
    found = find_solutions(puzzles, box, backend, 2 if check_unique else 1, max_guesses)
    status = torch.zeros_like(found.counts, dtype=torch.uint8)
    failed = ((found.counts == 0) | found.abandoned).nonzero()[:, 0]
    if len(failed):
        status[failed] = Status.UNSOLVABLE
        status[found.abandoned] = Status.GAVE_UP
        status[failed[clashes(puzzles[failed], box)]] = Status.INVALID
        found.grids[failed] = puzzles[failed]
    unique = (found.counts == 1) & ~found.abandoned if check_unique else None
    return Result(found.grids, status, guesses=found.guesses, unique=unique)
