"""Depth-first sudoku search with one puzzle in each SIMD lane.

All lanes sweep together until enough of them need attention. Those then guess, backtrack or take the
next puzzle. A lane guesses only at its own fixed point, so no answer depends on the other lanes.

Rules want one register a cell; stacks want one puzzle's cells together. The `dock` is the state
half-way transposed, so that a lane's cells lie in 16-byte runs: a 9x9 puzzle moves in 11 copies, not 81.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import accumulate, pairwise

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import (
    BLOCK_BYTES,
    REGISTER_BYTES,
    Memory,
    Value,
    aligned_array,
    count_bits,
    fetch_add,
    lowest_bit,
    nonzero_lanes,
    transpose_blocks,
    vector_code,
)
from pgm_torch.kernels.cpu.sudoku.lane_rules import (
    BEST_SCORE,
    CHANGED,
    DEAD,
    DEAD_IF_STILL,
    FLAGS,
    OPEN,
    TALLY_ROWS,
    cells_by_place,
    publish_box,
    rank_box,
    tally_box,
    update_box,
)
from pgm_torch.kernels.cpu.threads import side_by_side

# Threads claim puzzles from a shared counter, a share of those that are left at a time. Long runs keep them out of each
# other's cache lines, and short ones at the end let them finish together.
_SMALLEST_CLAIM = 8
_LARGEST_CLAIM = 512
_CLAIMS_PER_REMAINDER = 64
# A thread returns to Python after this many rounds of guessing, some tens of milliseconds, to see if it should stop.
_ROUNDS_PER_CALL = 8192
# Fewer puzzles than this for each thread would not fill its lanes.
_FEWEST_PER_THREAD = 16


def _runs(size: int, dock: Memory, lane: Value) -> Iterator[tuple[int, int, Value]]:
    """The first cell, the number of cells and the place in the dock of each of a lane's runs."""
    start = lane % dock.block * dock.lanes + lane // dock.block * dock.block
    for first in range(0, size * size, dock.block):
        yield first, min(dock.block, size * size - first), start + first * dock.lanes


@vector_code
def _transpose_run(source: Memory, target: Memory, first: Value) -> None:
    """Carry the run that starts at cell `first` from the cells to the dock, or back, in all lanes."""
    for offset, row in enumerate(transpose_blocks([source[first + k] for k in range(source.block)])):
        target[first + offset] = row


@vector_code
def _dock_offset(dock: Memory, lane: Value, cell: Value) -> Value:
    row = cell // dock.block * dock.block + lane % dock.block
    return row * dock.lanes + lane // dock.block * dock.block + cell % dock.block


@vector_code
def _save_lane(size: int, dock: Memory, lane: Value, stack: Memory, offset: Value) -> None:
    for first, count, place in _runs(size, dock, lane):
        stack.store(offset + first, dock.load(place, count))


@vector_code
def _restore_lane(size: int, dock: Memory, lane: Value, stack: Memory, offset: Value) -> None:
    for first, count, place in _runs(size, dock, lane):
        dock.store(place, stack.load(offset + first, count))


@vector_code
def _load_clues(size: int, dock: Memory, lane: Value, puzzles: Memory, puzzle: Value) -> None:
    for first, count, place in _runs(size, dock, lane):
        digits = puzzles.load(puzzle * (size * size) + first, count).resize(dock.bits)
        dock.store(place, digits.if_zero((1 << size) - 1, digits.like(1) << (digits - 1)))


@vector_code
def _store_digits(size: int, dock: Memory, lane: Value, grids: Memory, puzzle: Value) -> None:
    for first, count, place in _runs(size, dock, lane):
        digits = (dock.load(place, count) - 1).bit_count() + 1
        grids.store(puzzle * (size * size) + first, digits.resize(8))


@cache
def _compile(height: int, width: int, itemsize: int) -> Callable[..., bool]:
    size = height * width
    area = size * size
    lanes = REGISTER_BYTES // itemsize
    block = BLOCK_BYTES // itemsize

    @kernel
    def search_lanes(
        puzzles: np.ndarray,
        masks: np.ndarray,
        limit: int,
        patience: int,
        renew: bool,
        recount: int,
        grids: np.ndarray,
        counts: np.ndarray,
        guesses: np.ndarray,
        abandoned: np.ndarray,
        counter: np.ndarray,
        cell_at: np.ndarray,
        cells: np.ndarray,
        dock: np.ndarray,
        segments: np.ndarray,
        flags: np.ndarray,
        tallies: np.ndarray,
        scores: np.ndarray,
        stacks: np.ndarray,
        books: np.ndarray,
        paused: np.ndarray,
        rounds: int,
    ) -> bool:
        """Search on for some `rounds` from where `paused` says that the last call ended.

        Returns whether any work is left.
        """
        owner = books[0]
        depth = books[1]
        guessed = books[2]
        deadline = books[3]
        # Sets of lanes are bit masks, so that handling each kind in turn mispredicts few branches.
        busy, claimed, claim_end = paused[0], paused[1], paused[2]
        for _ in range(rounds):
            idle = ((1 << lanes) - 1) & ~busy
            while idle:  # Take new puzzles.
                if claimed == claim_end:
                    share = (len(counts) - claimed) // _CLAIMS_PER_REMAINDER
                    claim = min(max(share, _SMALLEST_CLAIM), _LARGEST_CLAIM)
                    claimed = fetch_add(counter, claim)
                    claim_end = claimed + claim
                if claimed >= len(counts):
                    break
                lane = lowest_bit(idle)
                idle &= idle - 1
                busy |= 1 << lane
                if len(masks):
                    _restore_lane(size, dock, lane, masks, claimed * area)
                else:
                    _load_clues(size, dock, lane, puzzles, claimed)
                owner[lane] = claimed
                depth[lane] = 0
                guessed[lane] = 0
                deadline[lane] = patience
                claimed += 1
            if not busy:
                return False

            for first in range(0, area, block):
                _transpose_run(dock, cells, first)
            for band in range(width):
                for stack in range(height):
                    publish_box(height, width, cells, segments, band, stack)
            dead = unfinished = moving = 0
            while True:  # Sweep until three lanes in four are waiting.
                flags[:] = 0
                for band in range(width):
                    for stack in range(height):
                        update_box(height, width, cells, segments, flags, band, stack)
                dead = nonzero_lanes(flags, DEAD) & busy
                unfinished = nonzero_lanes(flags, OPEN)
                moving = nonzero_lanes(flags, CHANGED) & unfinished & busy & ~dead
                if 4 * count_bits(moving) <= count_bits(busy):
                    break
            solved = busy & ~dead & ~unfinished
            dead |= nonzero_lanes(flags, DEAD_IF_STILL) & busy & ~(solved | moving)
            stalled = busy & ~(dead | solved | moving)
            if stalled:  # The segments' messages are published afresh each time, so their memory is free here.
                tallies[:] = 0
                for band in range(width):
                    for stack in range(height):
                        tally_box(height, width, cells, tallies, scores, segments, band, stack)
                for band in range(width):
                    for stack in range(height):
                        rank_box(height, width, cells, tallies, scores, segments, flags, band, stack, recount)
            for first in range(0, area, block):
                _transpose_run(cells, dock, first)

            while stalled:  # Guess the lowest candidate, and stack the others.
                lane = lowest_bit(stalled)
                stalled &= stalled - 1
                if guessed[lane] >= deadline[lane]:
                    abandoned[owner[lane]] = True
                    idle |= 1 << lane
                    continue
                guessed[lane] += 1
                cell = cell_at[np.int64(flags[BEST_SCORE * lanes + lane]) & (len(cell_at) - 1)]
                place = _dock_offset(dock, lane, cell)
                frame = (depth[lane] * lanes + lane) * area
                _save_lane(size, dock, lane, stacks, frame)
                candidates = np.int64(dock[place])
                dock[place] = candidates & -candidates
                stacks[frame + cell] = candidates & (candidates - 1)
                depth[lane] += 1
            while solved:  # Count, then stop or look for more.
                lane = lowest_bit(solved)
                solved &= solved - 1
                puzzle = owner[lane]
                if counts[puzzle] == 0:
                    _store_digits(size, dock, lane, grids, puzzle)
                counts[puzzle] += 1
                if counts[puzzle] == limit:
                    idle |= 1 << lane
                else:
                    dead |= 1 << lane
                    if renew:
                        deadline[lane] = guessed[lane] + patience
            while dead:  # Backtrack.
                lane = lowest_bit(dead)
                dead &= dead - 1
                if depth[lane] == 0:
                    idle |= 1 << lane
                else:
                    depth[lane] -= 1
                    _restore_lane(size, dock, lane, stacks, (depth[lane] * lanes + lane) * area)
            finished = busy & idle
            busy &= ~idle
            while finished:  # Written once, since other threads' puzzles share these cache lines.
                lane = lowest_bit(finished)
                finished &= finished - 1
                guesses[owner[lane]] = guessed[lane]
        paused[0], paused[1], paused[2] = busy, claimed, claim_end
        return True

    return search_lanes


def search(
    puzzles: np.ndarray,
    box: tuple[int, int],
    limit: int,
    patience: int,
    renew: bool,
    threads: int,
    recount: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Search uint8 clues [B, N, N], or masks of candidates [B, N * N], for up to `limit` solutions each.

    A puzzle is abandoned after `patience` guesses, counted from its last solution if `renew` is set.
    `recount` picks the cell by a cruder rule, which `rank_box` explains.
    Returns the first solution (if any) [B, N, N], solutions found [B], guesses [B] and abandoned [B].
    """
    height, width = box
    size = height * width
    count = len(puzzles)
    dtype = next(np.dtype(kind) for kind in (np.uint16, np.uint32, np.uint64) if size <= np.iinfo(kind).bits)
    lanes = REGISTER_BYTES // dtype.itemsize
    search_lanes = _compile(height, width, dtype.itemsize)
    grids = np.empty((count, size, size), np.uint8)
    masks = np.empty(0, dtype)
    if puzzles.ndim == 2:
        puzzles, masks = grids[:0], puzzles.astype(dtype).ravel()
    results = grids, np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.bool_)
    counter = np.zeros(1, np.int64)

    def start() -> Callable[[], bool]:
        """One thread's search, with memory of its own."""
        padded = size * size + BLOCK_BYTES
        heights = (padded, padded, size * (height + width), len(FLAGS), 3 * size * TALLY_ROWS, size * size)
        memory = aligned_array(sum(heights) * lanes, dtype)
        memory.fill(0)
        registers = [memory[first * lanes : stop * lanes] for first, stop in pairwise(accumulate(heights, initial=0))]
        stacks = np.empty(size**4 * lanes, dtype)  # Every guess fixes a cell, which bounds the depth.
        books = np.zeros((4, lanes), np.int64)
        paused = np.zeros(3, np.int64)
        problem = puzzles, masks, limit, patience, renew, int(recount)
        memory_of_thread = *registers, stacks, books, paused
        return partial(
            search_lanes, *problem, *results, counter, cells_by_place(*box), *memory_of_thread, _ROUNDS_PER_CALL
        )

    side_by_side(start, min(threads, 1 + count // _FEWEST_PER_THREAD))
    return results
