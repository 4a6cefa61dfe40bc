"""The exact solver: a search backend, with clause learning behind it."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.progress import track_progress
from pgm_torch.common.tensors import to_numpy
from pgm_torch.sudoku.arguments import choose_backend
from pgm_torch.sudoku.exact.clauses import solve_clauses
from pgm_torch.sudoku.exact.in_kernels import GUARD, search_fused, search_on_gpu, search_variants
from pgm_torch.sudoku.exact.in_torch import Findings, fixed_point, nothing_found, to_masks
from pgm_torch.sudoku.exact.in_torch import search as search_in_torch
from pgm_torch.sudoku.geometry import Box, known_digits
from pgm_torch.sudoku.result import Result, Status
from pgm_torch.sudoku.variants import Rules

_PUZZLES_PER_CHUNK = 1 << 20
_PENCILMARKS_PER_CHUNK = 1 << 26
# Guesses without a solution, after which clause learning is likely to be the quicker way.
_PATIENCE_UP_TO_9X9 = 8192
_PATIENCE_ABOVE_9X9 = 1024
# Clauses are poor at sums.
_MORE_PATIENCE_WITH_CAGES = 4096
# For a random full grid.
_MOST_FRESH_STARTS = 16
_GUESSES_PER_CELL = 8


def exact_chunk_size(puzzles: Tensor, rules: Rules) -> int:
    """Puzzles to a call. Results and the few temporaries of a puzzle's size are all that grow with it."""
    if puzzles.ndim == 3 and rules.are_plain:
        return _PUZZLES_PER_CHUNK
    return _PENCILMARKS_PER_CHUNK // puzzles.shape[1] ** 3


def _search(puzzles: Tensor, rules: Rules, backend: str, limit: int, patience: int, renew: bool) -> Findings:
    box = rules.shape
    if rules.cages or not isinstance(box, Box):
        return search_variants(puzzles, rules, limit, patience, renew)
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


def _patience(rules: Rules) -> int:
    usual = _PATIENCE_UP_TO_9X9 if rules.size <= 9 else _PATIENCE_ABOVE_9X9
    return usual * _MORE_PATIENCE_WITH_CAGES if rules.cages else usual


def _finish_by_clauses(puzzles: Tensor, rules: Rules, limit: int, found: Findings) -> None:
    """Replace what was found for the abandoned puzzles. Their guesses stay."""
    left = found.abandoned.nonzero()[:, 0]
    if not len(left):
        return
    on_host, rules = puzzles[left].cpu(), rules[left]
    candidates = to_masks(on_host)
    if isinstance(rules.shape, Box):
        candidates = fixed_point(candidates, rules.shape)
    learned = nothing_found(on_host)
    for index, masks in enumerate(track_progress(to_numpy(candidates.T), "learning clauses")):
        cages = rules.cages and rules.cages.select([index])
        grid, learned.counts[index] = solve_clauses(masks, rules.units_of(index), cages, limit)
        if grid is not None:
            learned.grids[index] = torch.from_numpy(grid)
    found.grids[left] = learned.grids.to(puzzles.device)
    found.counts[left] = learned.counts.to(puzzles.device)
    found.abandoned[left] = False


def find_solutions(puzzles: Tensor, rules: Rules, backend: str, limit: int, max_guesses: int | None) -> Findings:
    """Up to `limit` solutions of uint8 clues or bool pencilmarks. Only `max_guesses` leaves any abandoned."""
    if max_guesses is not None:
        return _search(puzzles, rules, backend, int(limit), int(max_guesses), renew=False)
    found = _search(puzzles, rules, backend, int(limit), _patience(rules), renew=True)
    if not found.all_solved:
        _finish_by_clauses(puzzles, rules, limit, found)
    return found


def random_grids(count: int, rules: Rules, random: np.random.Generator) -> Findings:
    """Full grids of a variant. A search that is stuck starts afresh, which is far quicker than going on."""
    blank = torch.zeros(count, rules.size, rules.size, dtype=torch.uint8, device="cpu")
    found = nothing_found(blank)
    found.abandoned.fill_(True)
    for _ in range(_MOST_FRESH_STARTS):
        left = found.abandoned.nonzero()[:, 0]
        seeds = random.integers(1 << 62, size=len(left))
        attempt = search_variants(blank[left], rules[left], 1, _GUESSES_PER_CELL * rules.size**2, False, seeds)
        found.grids[left], found.counts[left], found.abandoned[left] = attempt.grids, attempt.counts, attempt.abandoned
    _finish_by_clauses(blank, rules, 1, found)
    return found


def complete_seeds(seeds: Tensor, box: Box) -> Findings:
    """A solution of each of uint8 puzzles [B, N, N] that have many, the same in every release.

    Which one comes first depends on the choice of cell, and users rely on what a seed generates.
    """
    found = search_fused(seeds, box, 1, _patience(Rules(box)), renew=True, recount=True)
    _finish_by_clauses(seeds, Rules(box), 1, found)
    return found


def solve_exactly(puzzles: Tensor, rules: Rules, backend: str, max_guesses: int | None, check_unique: bool) -> Result:
    found = find_solutions(puzzles, rules, backend, 2 if check_unique else 1, max_guesses)
    status = torch.zeros_like(found.counts, dtype=torch.uint8)
    if not found.all_solved:
        failed = ((found.counts == 0) | found.abandoned).nonzero()[:, 0]
        if len(failed):
            clues = known_digits(puzzles[failed])
            found.grids[failed] = clues
            status[failed] = Status.UNSOLVABLE
            status[found.abandoned] = Status.GAVE_UP
            status[failed[rules[failed].clashes(clues)]] = Status.INVALID
    unique = (found.counts == 1) & ~found.abandoned if check_unique else None
    return Result(found.grids, status, guesses=found.guesses, unique=unique)


def only_if_unique(result: Result, puzzles: Tensor) -> Result:
    """Take back the solutions of the puzzles that have others, in a result that has `unique`."""
    assert result.unique is not None
    has_others = result.solved & ~result.unique
    result.status[has_others] = Status.UNSOLVABLE
    result.grids[has_others] = known_digits(puzzles[has_others])
    return result
