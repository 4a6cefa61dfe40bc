"""Exact sudoku search as batched torch operations, for CUDA or the CPU.

A bounded pool of slots each runs a depth-first search with its own stack. `step` advances them all and
never waits for the device. Every few steps the host retires finished slots and refills the pool, first
with new puzzles and then with open branches of the hard ones, so that the tail stays parallel.

A cell's message is the bit mask of its candidates. Cells are [N * N, B]: with the batch last, every op
runs over long contiguous rows. A *segment* is one row or one column of a box.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.sudoku.geometry import Box, is_empty, is_single, known_digits, mask_type, without_lowest_bit

_BAND, _ROW, _STACK, _COLUMN = range(4)
SWEEPS_PER_STEP = 4
STEPS_PER_POLL = 2
# Stack memory bounds the pool. The CPU also wants its cells to stay in cache.
_STACK_BYTES = {"cpu": 1 << 27, "cuda": 1 << 30}
# Below this many slots an op's fixed cost dominates, so that sharing out branches is free.
_FREE_SLOTS = {"cpu": 1 << 10, "cuda": 1 << 15}
_MAX_SLOTS_PER_PUZZLE = 64


class Findings(NamedTuple):
    grids: Tensor
    """uint8 [B, N, N]: the first solution, if there is one."""
    counts: Tensor
    guesses: Tensor
    abandoned: Tensor
    all_solved: bool = False
    """The host already knows that each puzzle has a solution, and that none was abandoned."""


def nothing_found(puzzles: Tensor) -> Findings:
    zeros = torch.zeros(len(puzzles), dtype=torch.long, device=puzzles.device)
    return Findings(known_digits(puzzles).clone(), zeros, zeros.clone(), zeros.bool())


def to_masks(puzzles: Tensor) -> Tensor:
    """Clues [B, N, N] or pencilmarks [B, N, N, N] as candidates [N * N, B]."""
    size = puzzles.shape[1]
    if puzzles.ndim == 4:
        bits = 1 << torch.arange(size, dtype=mask_type(size), device=puzzles.device)
        return (puzzles.flatten(1, 2) * bits).sum(2, dtype=bits.dtype).T.contiguous()
    digits = puzzles.flatten(1).T.contiguous().to(mask_type(size))
    of_clues = (torch.ones_like(digits) << digits) >> 1
    of_blanks = is_empty(digits) & ((1 << size) - 1)
    return of_clues | of_blanks


def _to_digits(cells: Tensor) -> Tensor:
    """Settled cells [N * N, B] as digits, uint8 [B, N * N]."""
    return torch.frexp(cells.T.float()).exponent.to(torch.uint8)


def _not(masks: Tensor) -> Tensor:
    return masks ^ -1  # Torch vectorises this on the CPU, but not `~`.


def _view_by_boxes(cells: Tensor, box: Box) -> Tensor:
    return cells.view(box.width, box.height, box.height, box.width, cells.shape[1])


def _union(masks: Tensor, dim: int) -> Tensor:
    return reduce(torch.bitwise_or, masks.split(1, dim))


def _others(masks: Tensor, dim: int) -> Tensor:
    """For each mask, the union of the other masks along `dim`."""
    count = masks.shape[dim]
    twice_round = torch.cat([masks, masks], dim)
    return reduce(torch.bitwise_or, (twice_round.narrow(dim, shift, count) for shift in range(1, count)))


def _locked_candidates(segments: Tensor, lines: int, boxes: int) -> tuple[Tensor, Tensor]:
    """The digits that each segment may keep, and those that its box can then put nowhere else."""
    only_in_box = _not(_others(segments, lines)).bitwise_and_(segments)
    keeps = _not(_others(only_in_box, boxes)).bitwise_and_(segments)
    only_in_line = _not(_others(keeps, boxes)).bitwise_and_(keeps)
    keeps &= _not(_others(only_in_line, lines))
    return keeps, _not(_others(keeps, lines)).bitwise_and_(keeps)


def sweep(cells: Tensor, box: Box) -> Tensor:
    """One pass of naked singles, locked candidates and hidden singles over cells [N * N, B]."""
    grid = _view_by_boxes(cells, box)
    fixed = is_single(grid).bitwise_and_(grid)
    grid = (grid & _not(_union(_union(fixed, _ROW), _COLUMN))).bitwise_or_(fixed)

    row_keeps, only_row = _locked_candidates(_union(grid, _COLUMN), _ROW, _STACK)
    grid &= row_keeps
    column_keeps, only_column = _locked_candidates(_union(grid, _ROW), _COLUMN, _BAND)
    grid &= column_keeps

    hidden = only_row & only_column
    return grid.bitwise_and_(is_empty(hidden).bitwise_or_(hidden)).view_as(cells)


def _has_contradiction(cells: Tensor, box: Box) -> Tensor:
    """Whether a cell is empty, or a box has lost a digit or holds one twice: bool [B]."""
    grid = _view_by_boxes(cells, box)
    fixed = is_single(grid).bitwise_and_(grid)
    total = reduce(torch.add, reduce(torch.add, fixed.split(1, _ROW)).split(1, _COLUMN))
    repeated = total ^ _union(_union(fixed, _ROW), _COLUMN)
    lost = _union(_union(grid, _ROW), _COLUMN) ^ ((1 << box.size) - 1)
    return ((repeated | lost).flatten(0, 3).amax(0) != 0) | (cells.amin(0) == 0)


def choose_cell(cells: Tensor, box: Box) -> tuple[Tensor, Tensor]:
    """The cell to guess, long [B], and whether any is open, bool [B].

    Cells with two candidates come first, then three, then more; among equals, the most open peers.
    """
    area = box.size**2
    second = without_lowest_bit(_view_by_boxes(cells, box))
    third = without_lowest_bit(second)
    is_open = is_empty(second).add_(1)
    in_row = reduce(torch.add, is_open.split(1, _COLUMN))
    in_column = reduce(torch.add, is_open.split(1, _ROW))
    row = reduce(torch.add, in_row.split(1, _STACK))
    column = reduce(torch.add, in_column.split(1, _BAND))
    whole = reduce(torch.add, in_row.split(1, _ROW))
    step = 3 * box.size + 1
    minus_rank = is_single(third).add_(is_empty(third))
    score = (row + whole + column).sub_(minus_rank, alpha=step).mul_(is_open).view_as(cells)
    # The index rides in the low digits, since amax is several times faster than argmax.
    index = torch.arange(area, dtype=cells.dtype, device=cells.device)[:, None]
    best = torch.add(index, score, alpha=area).amax(0)
    return (best % area).long(), best >= area


def fixed_point(cells: Tensor, box: Box) -> Tensor:
    """Sweep cells [N * N, B] until nothing changes."""
    while True:
        swept = sweep(sweep(cells, box), box)
        if torch.equal(swept, cells):
            return cells
        cells = swept


class Slots(NamedTuple):
    """M searches in progress. Slot i's open branches are `stacks[stack[i], bottom[i]:top[i]]`."""

    cells: Tensor
    """[N * N, M]; the other fields are long [M]."""
    puzzle: Tensor
    stack: Tensor
    bottom: Tensor
    top: Tensor

    def select(self, indices: Tensor) -> "Slots":
        return Slots(*(field.index_select(-1, indices) for field in self))

    def extend(self, more: "Slots") -> "Slots":
        return Slots(*(torch.cat(pair, -1) for pair in zip(self, more)))


class Stops(NamedTuple):
    """Why a slot waits for the host: bool [M] each."""

    solved: Tensor
    exhausted: Tensor
    out_of_guesses: Tensor


def step(slots: Slots, stacks: Tensor, guesses: Tensor, deadline: Tensor, box: Box) -> tuple[Slots, Stops]:
    """Propagate, then guess or backtrack in each slot that has stalled. Updates `stacks` and `guesses`."""
    cells = slots.cells
    for _ in range(SWEEPS_PER_STEP):
        before = cells
        cells = sweep(cells, box)
    dead = _has_contradiction(cells, box)
    stalled = ((before ^ cells).amax(0) == 0) & ~dead
    cell, is_open = choose_cell(cells, box)
    may_guess = guesses[slots.puzzle] < deadline[slots.puzzle]
    guess = stalled & is_open & may_guess
    backtrack = dead & (slots.top > slots.bottom)
    guesses.index_add_(0, slots.puzzle, guess.long())

    # Every slot writes above its stack and reads below it; the masks decide what counts.
    candidates = cells.gather(0, cell[None])
    lowest = candidates & -candidates
    frames = stacks.flatten(0, 1)
    frame = slots.stack * stacks.shape[1] + slots.top
    other_branch = cells.T.contiguous().scatter_(1, cell[:, None], (candidates ^ lowest).T)
    frames.index_copy_(0, frame, other_branch)
    cells.scatter_(0, cell[None], torch.where(guess, lowest, candidates))
    popped = frames.index_select(0, frame - backtrack.long()).T.contiguous()
    # This takes `popped` where a slot backtracks, several times as fast as `torch.where`.
    cells ^= popped.bitwise_xor_(cells).bitwise_and_(-backtrack.to(cells.dtype))

    stops = Stops(solved=stalled & ~is_open, exhausted=dead & ~backtrack, out_of_guesses=stalled & is_open & ~may_guess)
    return slots._replace(cells=cells, top=slots.top + guess.long() - backtrack.long()), stops


def _new_slots(cells: Tensor, puzzle: Tensor, stack: Tensor) -> Slots:
    return Slots(cells, puzzle, stack, torch.zeros_like(puzzle), torch.zeros_like(puzzle))


def _free_stacks(slots: Slots, stacks: Tensor) -> Tensor:
    free = torch.ones(len(stacks), dtype=torch.bool, device=stacks.device)
    return free.index_fill_(0, slots.stack, False).nonzero()[:, 0]


def _share_branches(slots: Slots, stacks: Tensor, free: Tensor) -> Slots:
    """Move the oldest, and so largest, open branch of some slots to the `free` stacks."""
    donors = (slots.top > slots.bottom).nonzero()[: len(free), 0]
    cells = stacks[slots.stack[donors], slots.bottom[donors]].T
    slots.bottom[donors] += 1
    return slots.extend(_new_slots(cells, slots.puzzle[donors], free[: len(donors)]))


def _record_solutions(slots: Slots, solved: Tensor, found: Findings) -> None:
    puzzle = slots.puzzle[solved]
    # Several slots may solve one puzzle at once, and only one of them may write its grid.
    writer = torch.zeros_like(found.counts).scatter_reduce_(0, puzzle, solved, "amax")
    first = solved[(writer[puzzle] == solved) & (found.counts[puzzle] == 0)]
    found.grids.flatten(1)[slots.puzzle[first]] = _to_digits(slots.cells[:, first])
    found.counts.index_add_(0, puzzle, torch.ones_like(puzzle))
    slots.cells[0].index_fill_(0, solved, 0)  # An empty cell makes the slot backtrack for more.


def search(puzzles: Tensor, box: Box, limit: int, patience: int, renew: bool) -> Findings:
    """Search clues [B, N, N] or pencilmarks [B, N, N, N] for up to `limit` solutions each.

    A puzzle is abandoned after `patience` guesses, counted from its last solution if `renew` is set.
    """
    count = len(puzzles)
    area = box.size**2
    device = puzzles.device
    dtype = mask_type(box.size)
    zeros = torch.zeros(count, dtype=torch.long, device=device)
    found = nothing_found(puzzles)
    deadline = zeros + patience
    kind = "cpu" if puzzles.is_cpu else "cuda"
    depth = area + 1  # Every guess fixes a cell.
    capacity = min(_STACK_BYTES[kind] // (depth * area * dtype.itemsize), _MAX_SLOTS_PER_PUZZLE * count)
    stacks = torch.empty(capacity, depth, area, dtype=dtype, device=device)

    slots = _new_slots(to_masks(puzzles[:0]), zeros[:0], zeros[:0])
    started = 0
    while started < count or len(slots.puzzle):
        free = _free_stacks(slots, stacks)
        if started < count:
            fresh = torch.arange(started, min(count, started + len(free)), device=device)
            slots = slots.extend(_new_slots(to_masks(puzzles[fresh]), fresh, free[: len(fresh)]))
            started += len(fresh)
        elif (room := _FREE_SLOTS[kind] - len(slots.puzzle)) > 0:
            slots = _share_branches(slots, stacks, free[:room])
        for _ in range(STEPS_PER_POLL):
            slots, stops = step(slots, stacks, found.guesses, deadline, box)

        solved = stops.solved.nonzero()[:, 0]
        _record_solutions(slots, solved, found)
        found.abandoned[slots.puzzle[stops.out_of_guesses]] = True
        if renew:
            deadline[slots.puzzle[solved]] = found.guesses[slots.puzzle[solved]] + patience
        done = stops.exhausted | (found.counts[slots.puzzle] >= limit) | found.abandoned[slots.puzzle]
        slots = slots.select((~done).nonzero()[:, 0])
    return found._replace(counts=found.counts.clamp(max=limit), abandoned=found.abandoned & (found.counts < limit))
