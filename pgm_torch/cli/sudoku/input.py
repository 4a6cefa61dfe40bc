"""The sudoku command's input, cut into chunks that depend on nothing but the files and the options."""

import zlib
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pgm_torch import sudoku
from pgm_torch.cli import ranks
from pgm_torch.common.errors import InputError
from pgm_torch.io.output import encode
from pgm_torch.io.streams import check_readable
from pgm_torch.io.sudoku.reader import read_batches
from pgm_torch.io.sudoku.records import Batch, Hints
from pgm_torch.sudoku.for_drivers import Box, choose_box, rank_boxes


class Part(NamedTuple):
    batch: Batch
    needs_header: bool
    """Its columns differ from those before it."""


def generated(options: Namespace) -> Batch:
    size = options.size or (options.box[0] * options.box[1] if options.box else 9)
    puzzles = sudoku.generate(options.count, size, options.seed, box=options.box)
    return Batch("generated", np.arange(1, len(puzzles) + 1), puzzles.numpy())


def from_files(options: Namespace) -> Iterator[Batch]:
    if "-" in options.files and ranks.world_size() > 1:
        raise InputError("under torchrun every rank reads the input, so it must be a file, not standard input")
    for path in options.files:
        check_readable(path)
    hints = Hints(options.column, options.alphabet, options.size)
    return (batch for path in options.files for batch in read_batches(path, hints))


def _chunk_size(options: Namespace, size: int) -> int:
    """About a second's work on a CPU at worst, which is the most that a break can lose."""
    exact = 1 << 16 if size <= 9 else 1 << 10 if size <= 16 else 16
    return options.chunk_size or (exact if options.method == "exact" else min(exact, 1 << 11))


def chunked(batches: Iterable[Batch], options: Namespace) -> Iterator[tuple[list[Part], int]]:
    """Chunks, each with a checksum of all the input up to its end."""
    chunk: list[Part] = []
    held, checksum, columns = 0, 0, ("", None)
    for batch in batches:
        while len(batch):
            limit = _chunk_size(options, batch.size)
            room = max(limit - held, 1)
            part, batch = batch[:room], batch[room:]
            chunk.append(Part(part, part.table != columns))
            held, columns = held + len(part), part.table  # type: ignore[assignment]
            checksum = zlib.crc32(part.puzzles.tobytes() + part.lines.tobytes() + part.alphabet.encode(), checksum)
            if part.table:
                fields = "".join(field for record in part.records for field in record.fields or ())
                checksum = zlib.crc32(encode(fields), checksum)
            if held >= limit:
                yield chunk, checksum
                chunk, held = [], 0
    if chunk:
        yield chunk, checksum


def detect_box(puzzles: np.ndarray, wanted: tuple[int, int] | None) -> tuple[Box, str | None]:
    """The box of puzzles [B, N, N], and a remark if their size leaves its shape open."""
    size = puzzles.shape[1]
    if wanted:
        return choose_box(size, wanted), None
    boxes, clues_tell = rank_boxes(puzzles)
    if len(boxes) == 1:
        return boxes[0], None
    taken, other = (f"{box.height}x{box.width}" for box in boxes)
    reason = "which fits the clues better" if clues_tell else "the usual shape, as the clues fit both alike"
    remark = f"the box shape of {size}x{size} grids is not given; took {taken}, {reason}"
    return boxes[0], f"{remark}. Settle it with --box {taken} or --box {other}"
