"""The exact solver: a search backend, with clause learning behind it."""

from functools import partial

import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.sudoku.backends import choose_backend
from pgm_torch.sudoku.exact.clauses import solve_clauses
from pgm_torch.sudoku.exact.findings import Findings, nothing_found
from pgm_torch.sudoku.exact.fused import search_fused
from pgm_torch.sudoku.exact.on_gpu import GUARD, search_on_gpu
from pgm_torch.sudoku.exact.propagation import fixed_point, to_masks, without_taken_digits
from pgm_torch.sudoku.exact.search import search as search_in_torch
from pgm_torch.sudoku.geometry import Box, Shape, Variant, clashes, known_digits
from pgm_torch.sudoku.result import Result, Status

_PUZZLES_PER_CHUNK = 1 << 20
_PENCILMARKS_PER_CHUNK = 1 << 26
# Guesses without a solution, after which clause learning is likely to be the quicker way.
_PATIENCE_UP_TO_9X9 = 8192
_PATIENCE_ABOVE_9X9 = 1024


def exact_chunk_size(puzzles: Tensor) -> int:
    """Puzzles to a call. Results and the few temporaries of a puzzle's size are all that grow with it."""
    if puzzles.ndim == 3:
        return _PUZZLES_PER_CHUNK
    return _PENCILMARKS_PER_CHUNK // puzzles.shape[1] ** 3


def _search(puzzles: Tensor, box: Box, backend: str, limit: int, patience: int, renew: bool) -> Findings:
    arguments = (puzzles, box, limit, patience, renew)
    chosen = exact_backend(backend, puzzles.device, box.size)
    on_cpu = partial(search_fused, *arguments)
    if chosen == "torch":
        return search_in_torch(*arguments)
    if chosen == "fused":
        return on_cpu()
    if not len(puzzles):
        return nothing_found(puzzles)
    return GUARD.run(puzzles.device, backend == "triton", partial(search_on_gpu, *arguments), on_cpu)


def exact_backend(backend: str, device: torch.device, size: int) -> str:
    """Where Triton cannot search, the CPU kernel does: the torch backend would take thousands of launches."""
    return choose_backend(backend, device, size, GUARD, fallback="fused")


def _patience(size: int) -> int:
    return _PATIENCE_UP_TO_9X9 if size <= 9 else _PATIENCE_ABOVE_9X9


def _learn_clauses(
    on_host: Tensor, candidates: Tensor, shape: Shape, limit: int, most_conflicts: int | None
) -> Findings:
    """For puzzles on the host, which have `candidates` [N * N, B]."""
    found = nothing_found(on_host)
    for index, masks in enumerate(track_progress(to_numpy(candidates.T), "learning clauses")):
        grid, found.counts[index], found.abandoned[index] = solve_clauses(masks, shape, limit, most_conflicts)
        if grid is not None:
            found.grids[index] = torch.from_numpy(grid)
    return found


def _finish_by_clauses(puzzles: Tensor, box: Box, limit: int, found: Findings) -> None:
    """Replace what was found for the abandoned puzzles. Their guesses stay."""
    left = found.abandoned.nonzero()[:, 0]
    if not len(left):
        return
    on_host = puzzles[left].cpu()
    learned = _learn_clauses(on_host, fixed_point(to_masks(on_host), box), box, limit, None)
    found.grids[left] = learned.grids.to(puzzles.device)
    found.counts[left] = learned.counts.to(puzzles.device)
    found.abandoned[left] = learned.abandoned.to(puzzles.device)


def _solve_variant(puzzles: Tensor, shape: Variant, limit: int, most_conflicts: int | None) -> Findings:
    on_host = puzzles.cpu()
    found = _learn_clauses(on_host, without_taken_digits(to_masks(on_host), shape), shape, limit, most_conflicts)
    grids, counts, guesses, abandoned = (field.to(puzzles.device) for field in found[:4])
    return Findings(grids, counts, guesses, abandoned)


def find_solutions(puzzles: Tensor, shape: Shape, backend: str, limit: int, max_guesses: int | None) -> Findings:
    """Up to `limit` solutions of uint8 clues or bool pencilmarks. Only `max_guesses` leaves any abandoned."""
    if isinstance(shape, Variant):
        return _solve_variant(puzzles, shape, limit, max_guesses)
    if max_guesses is not None:
        return _search(puzzles, shape, backend, int(limit), int(max_guesses), renew=False)
    found = _search(puzzles, shape, backend, int(limit), _patience(shape.size), renew=True)
    if not found.all_solved:
        _finish_by_clauses(puzzles, shape, limit, found)
    return found


def complete_seeds(seeds: Tensor, box: Box) -> Findings:
    """A solution of each of uint8 puzzles [B, N, N] that have many, the same in every release.

    Which one comes first depends on the choice of cell, and users rely on what a seed generates.
    """
    found = search_fused(seeds, box, 1, _patience(box.size), renew=True, recount=True)
    _finish_by_clauses(seeds, box, 1, found)
    return found


def solve_exactly(puzzles: Tensor, shape: Shape, backend: str, max_guesses: int | None, check_unique: bool) -> Result:
    found = find_solutions(puzzles, shape, backend, 2 if check_unique else 1, max_guesses)
    status = torch.zeros_like(found.counts, dtype=torch.uint8)
    if not found.all_solved:
        failed = ((found.counts == 0) | found.abandoned).nonzero()[:, 0]
        if len(failed):
            clues = known_digits(puzzles[failed])
            found.grids[failed] = clues
            status[failed] = Status.UNSOLVABLE
            status[found.abandoned] = Status.GAVE_UP
            status[failed[clashes(clues, shape)]] = Status.INVALID
    unique = (found.counts == 1) & ~found.abandoned if check_unique else None
    return Result(found.grids, status, guesses=found.guesses, unique=unique)


def only_if_unique(result: Result, puzzles: Tensor) -> Result:
    """Take back the solutions of the puzzles that have others, in a result that has `unique`."""
    assert result.unique is not None
    has_others = result.solved & ~result.unique
    result.status[has_others] = Status.UNSOLVABLE
    result.grids[has_others] = known_digits(puzzles[has_others])
    return result
