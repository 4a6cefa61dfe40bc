"""The exact solver: a search backend, with clause learning behind it."""

from functools import partial

import torch
from torch import Tensor

from pgm_torch.common.progress import tracked
from pgm_torch.common.tensors import to_numpy
from pgm_torch.sudoku.backends import choose_backend
from pgm_torch.sudoku.exact.clauses import solve_clauses
from pgm_torch.sudoku.exact.findings import Findings
from pgm_torch.sudoku.exact.fused import search_fused
from pgm_torch.sudoku.exact.on_gpu import GUARD, search_on_gpu
from pgm_torch.sudoku.exact.propagation import fixed_point, to_masks
from pgm_torch.sudoku.exact.search import search as search_in_torch
from pgm_torch.sudoku.geometry import Box, clashes
from pgm_torch.sudoku.result import Result, Status

# Puzzles to a call. Results and the few temporaries of a puzzle's size are all that grow with it.
CHUNK = 1 << 20


def _search(puzzles: Tensor, box: Box, backend: str, limit: int, patience: int, renew: bool) -> Findings:
    arguments, chosen = (puzzles, box, limit, patience, renew), exact_backend(backend, puzzles.device, box.size)
    if chosen == "fused":
        return search_fused(*arguments)
    in_torch = partial(search_in_torch, *arguments)
    if chosen == "torch" or not len(puzzles):
        return in_torch()
    return GUARD.run(puzzles.device, backend == "triton", partial(search_on_gpu, *arguments), in_torch)


def exact_backend(backend: str, device: torch.device, size: int) -> str:
    return choose_backend(backend, device, size, GUARD)


def _patience(size: int) -> int:
    """Guesses without a solution, after which clause learning is likely to be the quicker way."""
    return 8192 if size <= 9 else 1024


def _finish_by_clauses(puzzles: Tensor, box: Box, limit: int, found: Findings) -> None:
    left = found.abandoned.nonzero()[:, 0]
    if not len(left):
        return
    candidates = to_numpy(fixed_point(to_masks(puzzles[left]), box).T)
    for index, masks in tracked(zip(left.tolist(), candidates), "learning clauses", len(left)):
        grid, found.counts[index] = solve_clauses(masks, box, limit)
        if grid is not None:
            found.grids[index] = torch.from_numpy(grid).to(puzzles.device)
    found.abandoned.zero_()


def find_solutions(puzzles: Tensor, box: Box, backend: str, limit: int, max_guesses: int | None) -> Findings:
    """Up to `limit` solutions of uint8 puzzles [B, N, N]. Only `max_guesses` leaves any abandoned."""
    if max_guesses is not None:
        return _search(puzzles, box, backend, int(limit), int(max_guesses), False)
    found = _search(puzzles, box, backend, int(limit), _patience(box.size), True)
    if not found.all_solved:
        _finish_by_clauses(puzzles, box, limit, found)
    return found


def complete_seeds(seeds: Tensor, box: Box) -> Findings:
    """A solution of each of uint8 puzzles [B, N, N] that have many, the same in every release.

    Which one comes first depends on the choice of cell, and users rely on what a seed generates.
    """
    found = search_fused(seeds, box, 1, _patience(box.size), renew=True, recount=True)
    _finish_by_clauses(seeds, box, 1, found)
    return found


def solve_exactly(puzzles: Tensor, box: Box, backend: str, max_guesses: int | None, check_unique: bool) -> Result:
    found = find_solutions(puzzles, box, backend, 2 if check_unique else 1, max_guesses)
    status = torch.zeros_like(found.counts, dtype=torch.uint8)
    if not found.all_solved and len(failed := ((found.counts == 0) | found.abandoned).nonzero()[:, 0]):
        status[failed] = Status.UNSOLVABLE
        status[found.abandoned] = Status.GAVE_UP
        status[failed[clashes(puzzles[failed], box)]] = Status.INVALID
        found.grids[failed] = puzzles[failed]
    unique = (found.counts == 1) & ~found.abandoned if check_unique else None
    return Result(found.grids, status, guesses=found.guesses, unique=unique)
