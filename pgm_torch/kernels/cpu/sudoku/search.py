"""Depth-first sudoku search with one puzzle in each SIMD lane.

All lanes sweep together until enough of them need attention. Those then guess, backtrack or take the
next puzzle. A lane guesses only at its own fixed point, so no answer depends on the other lanes.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from pgm_torch.kernels.cpu.runtime import kernel
from pgm_torch.kernels.cpu.simd import (
    BLOCK_BYTES,
    REGISTER_BYTES,
    aligned,
    count_bits,
    fetch_add,
    lowest_bit,
    nonzero_lanes,
)
from pgm_torch.kernels.cpu.sudoku.branching import TALLY_ROWS, cells_by_place, rank_box, tally_box
from pgm_torch.kernels.cpu.sudoku.lanes import (
    dock_offset,
    load_clues,
    restore_lane,
    save_lane,
    store_digits,
    transpose_run,
)
from pgm_torch.kernels.cpu.sudoku.rules import BEST_SCORE, CHANGED, DEAD, FLAGS, OPEN, publish_box, update_box
from pgm_torch.kernels.cpu.threads import on_workers

# Threads claim this many puzzles at a time from a shared counter.
_CLAIM = 16
# The control array starts with that counter. Its stop flag has a cache line to itself.
_STOP = 8


@cache
def _compile(height: int, width: int, itemsize: int) -> Callable[..., None]:
    size = height * width
    area = size * size
    lanes, block = REGISTER_BYTES // itemsize, BLOCK_BYTES // itemsize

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
        control: np.ndarray,
        cell_at: np.ndarray,
        cells: np.ndarray,
        dock: np.ndarray,
        segments: np.ndarray,
        flags: np.ndarray,
        tallies: np.ndarray,
        scores: np.ndarray,
        stacks: np.ndarray,
        books: np.ndarray,
    ) -> None:
        owner, depth, deadline = books[0], books[1], books[2]
        # Sets of lanes are bit masks, so that handling each kind in turn mispredicts few branches.
        idle, busy = (1 << lanes) - 1, 0
        claimed = claim_end = 0
        while fetch_add(control[_STOP:], 0) == 0:
            while idle:  # Take new puzzles.
                if claimed == claim_end:
                    claimed = fetch_add(control, _CLAIM)
                    claim_end = claimed + _CLAIM
                if claimed >= len(counts):
                    break
                lane = lowest_bit(idle)
                idle &= idle - 1
                busy |= 1 << lane
                if len(masks):
                    restore_lane(size, dock, lane, masks, claimed * area)
                else:
                    load_clues(size, dock, lane, puzzles, claimed)
                owner[lane], depth[lane], deadline[lane] = claimed, 0, patience
                claimed += 1
            if not busy:
                return

            for first in range(0, area, block):
                transpose_run(dock, cells, first)
            for band in range(width):
                for stack in range(height):
                    publish_box(height, width, cells, segments, band, stack)
            dead = unfinished = moving = 0
            while True:  # Sweep until five lanes in eight are waiting.
                flags[:] = 0
                for band in range(width):
                    for stack in range(height):
                        update_box(height, width, cells, segments, flags, band, stack)
                dead = nonzero_lanes(flags, DEAD) & busy
                unfinished = nonzero_lanes(flags, OPEN)
                moving = nonzero_lanes(flags, CHANGED) & unfinished & busy & ~dead
                if 8 * count_bits(moving) <= 3 * count_bits(busy):
                    break
            solved = busy & ~dead & ~unfinished
            stalled = busy & ~(dead | solved | moving)
            if stalled:
                tallies[:] = 0
                for band in range(width):
                    for stack in range(height):
                        tally_box(height, width, cells, tallies, scores, band, stack, recount)
                for band in range(width):
                    for stack in range(height):
                        rank_box(height, width, cells, tallies, scores, flags, band, stack, recount)
            for first in range(0, area, block):
                transpose_run(cells, dock, first)

            while stalled:  # Guess the lowest candidate, and stack the others.
                lane = lowest_bit(stalled)
                stalled &= stalled - 1
                puzzle = owner[lane]
                if guesses[puzzle] >= deadline[lane]:
                    abandoned[puzzle] = True
                    idle |= 1 << lane
                    continue
                guesses[puzzle] += 1
                cell = cell_at[np.int64(flags[BEST_SCORE * lanes + lane]) & (len(cell_at) - 1)]
                place, frame = dock_offset(dock, lane, cell), (depth[lane] * lanes + lane) * area
                save_lane(size, dock, lane, stacks, frame)
                candidates = np.int64(dock[place])
                dock[place] = candidates & -candidates
                stacks[frame + cell] = candidates & (candidates - 1)
                depth[lane] += 1
            while solved:  # Count, then stop or look for more.
                lane = lowest_bit(solved)
                solved &= solved - 1
                puzzle = owner[lane]
                if counts[puzzle] == 0:
                    store_digits(size, dock, lane, grids, puzzle)
                counts[puzzle] += 1
                if counts[puzzle] == limit:
                    idle |= 1 << lane
                else:
                    dead |= 1 << lane
                    if renew:
                        deadline[lane] = guesses[puzzle] + patience
            while dead:  # Backtrack.
                lane = lowest_bit(dead)
                dead &= dead - 1
                if depth[lane] == 0:
                    idle |= 1 << lane
                else:
                    depth[lane] -= 1
                    restore_lane(size, dock, lane, stacks, (depth[lane] * lanes + lane) * area)
            busy &= ~idle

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
    `recount` picks the cell by a cruder rule, which `tally_box` explains.
    Returns the first solution (if any) [B, N, N], solutions found [B], guesses [B] and abandoned [B].
    """
    height, width = box
    size, count = height * width, len(puzzles)
    dtype = np.dtype(np.uint16 if size <= 16 else np.uint32 if size <= 32 else np.uint64)
    lanes = REGISTER_BYTES // dtype.itemsize
    search_lanes = _compile(height, width, dtype.itemsize)
    grids, masks = np.empty((count, size, size), np.uint8), np.empty(0, dtype)
    if puzzles.ndim == 2:
        puzzles, masks = grids[:0], puzzles.astype(dtype).ravel()
    results = grids, np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.bool_)
    control = np.zeros(2 * _STOP, np.int64)

    def work(_: int) -> None:
        padded = size * size + BLOCK_BYTES
        heights = (padded, padded, size * (height + width), len(FLAGS), 3 * size * TALLY_ROWS, size * size)
        registers = [aligned(rows * lanes, dtype) for rows in heights]
        for each in registers:
            each.fill(0)
        stacks = np.empty(size**4 * lanes, dtype)  # Every guess fixes a cell, which bounds the depth.
        books = np.zeros((3, lanes), np.int64)
        search_lanes(
            puzzles,
            masks,
            limit,
            patience,
            renew,
            int(recount),
            *results,
            control,
            cells_by_place(*box),
            *registers,
            stacks,
            books,
        )

    try:
        on_workers(work, range(min(threads, 1 + count // _CLAIM)), threads)
    finally:
        control[_STOP] = 1  # After Ctrl-C, this stops the workers.
    return results
