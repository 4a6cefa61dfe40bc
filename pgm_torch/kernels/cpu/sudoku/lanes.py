"""Moving single puzzles in and out of SIMD lanes.

Rules want one register a cell; stacks want one puzzle's cells together. The `dock` is the state
half-way transposed, so that a lane's cells lie in 16-byte runs: a 9x9 puzzle moves in 11 copies, not 81.
"""

from collections.abc import Iterator

from pgm_torch.kernels.cpu.simd import Memory, Value, transpose_blocks, vector_code


def _runs(size: int, dock: Memory, lane: Value) -> Iterator[tuple[int, int, Value]]:
    """The first cell, the number of cells and the place in the dock of each of a lane's runs."""
    start = lane % dock.block * dock.lanes + lane // dock.block * dock.block
    for first in range(0, size * size, dock.block):
        yield first, min(dock.block, size * size - first), start + first * dock.lanes


@vector_code
def transpose_run(source: Memory, target: Memory, first: Value) -> None:
    """Carry the run that starts at cell `first` from the cells to the dock, or back, in all lanes."""
    for offset, row in enumerate(transpose_blocks([source[first + k] for k in range(source.block)])):
        target[first + offset] = row


@vector_code
def dock_offset(dock: Memory, lane: Value, cell: Value) -> Value:
    row = cell // dock.block * dock.block + lane % dock.block
    return row * dock.lanes + lane // dock.block * dock.block + cell % dock.block


@vector_code
def save_lane(size: int, dock: Memory, lane: Value, stack: Memory, offset: Value) -> None:
    for first, count, place in _runs(size, dock, lane):
        stack.store(offset + first, dock.load(place, count))


@vector_code
def restore_lane(size: int, dock: Memory, lane: Value, stack: Memory, offset: Value) -> None:
    for first, count, place in _runs(size, dock, lane):
        dock.store(place, stack.load(offset + first, count))


@vector_code
def load_clues(size: int, dock: Memory, lane: Value, puzzles: Memory, puzzle: Value) -> None:
    for first, count, place in _runs(size, dock, lane):
        digits = puzzles.load(puzzle * (size * size) + first, count).resize(dock.bits)
        dock.store(place, digits.if_zero((1 << size) - 1, digits.like(1) << (digits - 1)))


@vector_code
def store_digits(size: int, dock: Memory, lane: Value, grids: Memory, puzzle: Value) -> None:
    for first, count, place in _runs(size, dock, lane):
        digits = (dock.load(place, count) - 1).bit_count() + 1
        grids.store(puzzle * (size * size) + first, digits.resize(8))
