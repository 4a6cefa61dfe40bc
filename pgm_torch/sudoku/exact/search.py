"""Exact sudoku search as batched torch ops, for CUDA or CPU.

A bounded pool of slots each runs a depth-first search with its own stack. `step` advances them all and
never waits for the device. Every few steps the host retires finished slots and refills the pool, first
with new puzzles and then with open branches of the hard ones, so that the tail stays parallel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pgm_torch.sudoku.exact.findings import Findings, nothing_found
from pgm_torch.sudoku.exact.propagation import choose_cell, has_contradiction, sweep, to_digits, to_masks
from pgm_torch.sudoku.geometry import Box
from pgm_torch.sudoku.masks import mask_type

SWEEPS_PER_STEP = 4
STEPS_PER_POLL = 2
# Stack memory bounds the pool. The CPU also wants its cells to stay in cache.
_STACK_BYTES = {"cpu": 1 << 27, "cuda": 1 << 30}
# Below this many slots an op's fixed cost dominates, so that sharing out branches is free.
_FREE_SLOTS = {"cpu": 1 << 10, "cuda": 1 << 15}
_MAX_SLOTS_PER_PUZZLE = 64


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
    dead = has_contradiction(cells, box)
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
    found.grids.flatten(1)[slots.puzzle[first]] = to_digits(slots.cells[:, first])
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
