"""Depth-first search with one puzzle in each *lane*, a GPU thread that keeps the state in its registers.

Races: programs share only `counter`, which hands each puzzle to one lane, and a lane touches only that puzzle's
record and its own stack. Within a program a block is moved by all its threads together, so one may load what
another has stored; a barrier stands between the two. The next store cannot overtake that load, as it depends on it.
"""

from functools import partial
from math import ceil

import torch
import triton.language as tl
from torch import Tensor

from pgm_torch.kernels.gpu.runtime import WARP, kernel, lanes_for, launch, most_programs, step
from pgm_torch.kernels.gpu.sudoku.branching import choose_cell, split
from pgm_torch.kernels.gpu.sudoku.rules import differs, sweep, verdict

_STATE_WORDS = tl.constexpr(27)
SOLUTIONS, GUESSES, DEADLINE, STEPS, OUTCOME = (tl.constexpr(word) for word in range(27, 32))
SEARCHING, FINISHED, OUT_OF_GUESSES, TOO_DEEP = (tl.constexpr(outcome) for outcome in range(4))
SWEEPS_PER_STEP = tl.constexpr(2)
# Open guesses that a lane can hold. An empty grid needs 47.
DEPTH = 48
# At about 5,000 instructions a step, a slow 1 GHz GPU gets through this in half a second at most.
STEPS_PER_LAUNCH = 2048
# Counts and guesses are 32-bit words.
MOST = (1 << 30) - 1
_MOST = tl.constexpr(MOST)


@step
def _as_block(words: tl.tuple) -> tl.tensor:
    """32 words [LANES] as one block [LANES, 32]. Triton's compile time soars with the number of loads and stores."""
    for level in tl.static_range(5):
        pairs = ()
        for index in tl.static_range(16 >> level):
            pairs += (tl.join(words[index], words[index + (16 >> level)]),)
        words = pairs
    return tl.reshape(words[0], (words[0].shape[0], 32))


@step
def _as_words(block: tl.tensor) -> tl.tuple:
    words = (tl.reshape(block, (block.shape[0], 2, 2, 2, 2, 2)),)
    for level in tl.static_range(5):
        firsts, seconds = (), ()
        for index in tl.static_range(1 << level):
            first, second = tl.split(words[index])
            firsts, seconds = firsts + (first,), seconds + (second,)
        words = firsts + seconds
    return words


@kernel
def write_records(clues: tl.tensor, records: tl.tensor, count: int, patience: int, LANES: tl.constexpr) -> None:
    """From uint8 clues [B, 81]."""
    puzzle = (tl.program_id(0) * LANES + tl.arange(0, LANES))[:, None]
    word = tl.arange(0, 32)[None, :]
    is_state = (puzzle < count) & (word < _STATE_WORDS)
    band_start = clues + puzzle * 81 + word % 3 * 27
    bits = tl.zeros((LANES, 32), tl.int32)
    for cell in range(27):
        clue = tl.load(band_start + cell, is_state, 0).to(tl.int32)
        bits |= ((clue == 0) | (clue == word // 3 + 1)).to(tl.int32) << (cell + cell // 9)
    ledger = tl.where(word == DEADLINE, patience, 0)
    tl.store(records + puzzle * 32 + word, tl.where(is_state, bits, ledger), puzzle < count)


@kernel
def read_grids(clues: tl.tensor, records: tl.tensor, grids: tl.tensor, count: int, LANES: tl.constexpr) -> None:
    """uint8 grids [B, 81]: each record's solution, or else its clues."""
    place = tl.program_id(0) * LANES + tl.arange(0, LANES)
    record = records + place // 81 * 32
    cell = place % 81
    exists = place < 81 * count
    digits = tl.zeros((LANES,), tl.int32)
    for digit in range(9):
        word = tl.load(record + 3 * digit + cell // 27, exists, 0)
        digits += (digit + 1) * (word >> (cell % 27 + cell % 27 // 9) & 1)
    solved = tl.load(record + SOLUTIONS, exists, 0) > 0
    tl.store(grids + place, tl.where(solved, digits.to(tl.uint8), tl.load(clues + place, exists, 0)), exists)


@step
def _either(condition: tl.tensor, then: tl.tuple, otherwise: tl.tuple) -> tl.tuple:
    chosen = ()
    for index in tl.static_range(len(otherwise)):
        chosen += (tl.where(condition, then[index], otherwise[index]),)
    return chosen


@kernel
def search_lanes(
    records: tl.tensor, stacks: tl.tensor, owners: tl.tensor, counter: tl.tensor, count: int, limit: int,
    renewal: int, resuming: int, budget: int, most_depth: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Run each lane for up to `budget` steps.

    `stacks` is [most_depth + 1, lanes, 32]; between launches, its last level keeps each lane's search, and
    `owners` [lanes] its puzzle. After a solution, a puzzle gets `renewal` more guesses unless that is negative.
    """
    lanes = tl.num_programs(0) * LANES
    lane = tl.program_id(0) * LANES + tl.arange(0, LANES)
    word = tl.arange(0, 32)[None, :]
    paused = stacks + (most_depth * lanes + lane) * 32
    puzzle = tl.where(resuming != 0, tl.load(owners + lane), lane)
    source = tl.where(resuming != 0, paused, records + puzzle * 32)
    loaded = _as_words(tl.load(source[:, None] + word, (puzzle < count)[:, None], 0))
    state = loaded[:27]
    solutions, guesses, deadline, steps, depth = loaded[27:]

    taken = 0
    while (taken < budget) & (tl.min(puzzle) < count):
        busy = puzzle < count
        moving = lane < 0
        for _ in range(SWEEPS_PER_STEP):
            swept = sweep(state)
            state, moving = swept, differs(state, swept)
        dead, is_open = verdict(state)
        stalled = busy & ~dead & ~moving
        solved = stalled & ~is_open
        stuck = stalled & is_open
        guessing = stuck & (guesses < deadline) & (depth < most_depth)
        is_first = solved & (solutions == 0)
        solutions += solved.to(tl.int32)
        guesses += guessing.to(tl.int32)
        deadline = tl.where(solved & (renewal >= 0), tl.minimum(guesses + renewal, _MOST), deadline)
        steps += 1
        backtracking = busy & (dead | solved) & (solutions < limit) & (depth > 0)
        done = busy & (dead | stalled) & ~guessing & ~backtracking
        outcome = tl.where(stuck, tl.where(guesses < deadline, TOO_DEEP, OUT_OF_GUESSES), FINISHED)

        cell = (lane & 0, lane & 0, lane & 0)
        if tl.max(guessing.to(tl.int32)) > 0:
            cell = _either(guessing, choose_cell(state), cell)
        state, alternative = split(state, cell)

        # One store serves three ends: the stack takes an open guess; the record a first solution, and the ledger.
        depth -= backtracking.to(tl.int32)
        frame = stacks + (depth * lanes + lane) * 32
        ledger = (solutions, guesses, deadline, steps, tl.where(done, outcome, SEARCHING))
        target = tl.where(guessing, frame, records + puzzle * 32)
        wanted = tl.where(word < _STATE_WORDS, (guessing | is_first)[:, None], done[:, None])
        tl.store(target[:, None] + word, _as_block(alternative + ledger), wanted)
        tl.debug_barrier()

        puzzle = tl.where(done, lanes + tl.atomic_add(counter + lane * 0, 1, done, sem="relaxed"), puzzle)
        refilling = done & (puzzle < count)
        source = tl.where(backtracking, frame, records + puzzle * 32)
        loaded = _as_words(tl.load(source[:, None] + word, (backtracking | refilling)[:, None], 0))
        state = _either(backtracking | refilling, loaded, state)
        depth += guessing.to(tl.int32)
        solutions, guesses, deadline, steps, depth = _either(
            done, loaded[27:], (solutions, guesses, deadline, steps, depth)
        )
        taken += 1

    tl.store(owners + lane, puzzle)
    tl.store(paused[:, None] + word, _as_block(state + (solutions, guesses, deadline, steps, depth)))


class Search:
    """A search of up to 2^20 uint8 puzzles [B, 9, 9], which goes on for one launch at a time."""

    def __init__(self, puzzles: Tensor, limit: int, patience: int, renew: bool) -> None:
        self._puzzles = puzzles.contiguous()
        count = len(puzzles)
        self._lanes = lanes_for(count, WARP)
        self._programs = min(ceil(count / self._lanes), most_programs(search_lanes, puzzles.device, warps=1))
        self._rules = min(limit, MOST), min(patience, MOST) if renew else -1
        self._launches = 0
        words = partial(torch.empty, dtype=torch.int32, device=puzzles.device)
        self.records = words(count, 32)
        self._stacks = words(DEPTH + 1, self._programs * self._lanes, 32)
        self._owners = words(self._programs * self._lanes)
        self._counter = words(1).zero_()
        lanes = lanes_for(count, 16)
        launch(write_records, ceil(count / lanes), self._puzzles, self.records, count, min(patience, MOST), LANES=lanes)

    def restrict(self, marks: Tensor) -> None:
        """Start from bool pencilmarks [B, 9, 9, 9]."""
        cells = torch.arange(27, dtype=torch.int32, device=marks.device)[:, None]
        by_band = (marks.view(-1, 3, 27, 9) * (1 << (cells + cells // 9))).sum(2, dtype=torch.int32)
        self.records[:, :27] = by_band.transpose(1, 2).flatten(1)

    def advance(self) -> Tensor:
        """Returns grids [B, 9, 9]: each puzzle's first solution so far, or else its clues."""
        memory = (self.records, self._stacks, self._owners, self._counter)
        count = len(self.records)
        settings = *self._rules, self._launches, STEPS_PER_LAUNCH, DEPTH
        launch(search_lanes, self._programs, *memory, count, *settings, LANES=self._lanes, warps=1)
        self._launches += 1
        grids = torch.empty_like(self._puzzles)
        lanes = lanes_for(81 * count, 512, 1 << 20)
        launch(read_grids, ceil(81 * count / lanes), self._puzzles, self.records, grids, count, LANES=lanes)
        return grids
