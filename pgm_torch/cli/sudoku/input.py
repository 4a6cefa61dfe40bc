"""The sudoku command's input, cut into chunks that depend on nothing but the files and the run's plan."""

import os
import zlib
from argparse import Namespace
from collections.abc import Iterable, Iterator
from math import ceil, inf
from typing import NamedTuple

import numpy as np
import torch

from pgm_torch import sudoku
from pgm_torch.cli import ranks
from pgm_torch.cli.runs import Chunk
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.journal import Progress
from pgm_torch.io.output import encode
from pgm_torch.io.streams import check_readable
from pgm_torch.io.sudoku.reader import read_batches
from pgm_torch.io.sudoku.records import Batch, Hints
from pgm_torch.sudoku.for_drivers import Box, choose_box, rank_boxes


class Part(NamedTuple):
    batch: Batch
    needs_header: bool
    """Its columns differ from those before it."""


def generated(options: Namespace, device: torch.device | None = None) -> Batch:
    size = options.size or (options.box[0] * options.box[1] if options.box else 9)
    puzzles = sudoku.generate(options.count, size, options.seed, box=options.box, device=device)
    return Batch("generated", np.arange(1, len(puzzles) + 1), to_numpy(puzzles))


def _has_kernels(options: Namespace) -> bool:
    """Whether a probabilistic method's rounds run in kernels, up to 9x9."""
    is_exact_form = options.method in ("sum-product", "max-product") and options.messages in (None, "auto", "exact")
    return (is_exact_form or options.method == "sinkhorn") and options.backend != "torch" and not options.compare


def cpu_seconds(options: Namespace) -> float:
    """A rough guess at the job's time on one core, taking files for lines of fairly hard 9x9 puzzles."""
    is_exact = options.method == "exact" and not options.compare
    if not all(map(os.path.isfile, options.files)):
        return 0 if is_exact else inf  # The exact search keeps up with a pipe.
    count = sum(map(os.path.getsize, options.files)) / 82 if options.files else options.count
    return count * (1e-5 if is_exact else 1e-3 if _has_kernels(options) else 1e-2)


def from_files(options: Namespace) -> Iterator[Batch]:
    ranks.check_shareable(options.files)
    for path in options.files:
        check_readable(path)
    hints = Hints(options.column, options.alphabet, options.size)
    return (batch for path in options.files for batch in read_batches(path, hints))


def _chunk_sizes(options: Namespace, device: torch.device, progress: Progress) -> list[int]:
    """For grids up to 9x9, up to 16x16 and above: a few seconds' work at worst, which is what a break can lose."""
    if options.chunk_size:
        return [options.chunk_size] * 3
    if progress.chunks:  # Only version 1 has no plan, and these were its sizes.
        return [1 << 16 if options.method == "exact" else 1 << 11, 1 << 10, 16]
    if options.method == "exact":
        return [1 << 16 if device.type == "cpu" else 1 << 18, 1 << 10, 16]  # A GPU's lanes want several each.
    on_cpu = (2048 if _has_kernels(options) else 128, 32, 8)
    counts = on_cpu if device.type == "cpu" else (1 << 14, 1 << 12, 1 << 10)
    return [ceil(count * 64 / max(options.rounds or 0, 64)) for count in counts]


def chunked(
    batches: Iterable[Batch], options: Namespace, device: torch.device, progress: Progress
) -> Iterator[Chunk[list[Part]]]:
    small, medium, large = progress.plan.setdefault("chunk_sizes", _chunk_sizes(options, device, progress))
    chunk: list[Part] = []
    held, checksum, columns = 0, 0, ("", None)
    for batch in batches:
        while len(batch):
            limit = small if batch.size <= 9 else medium if batch.size <= 16 else large
            room = max(limit - held, 1)
            part, batch = batch[:room], batch[room:]
            chunk.append(Part(part, part.table != columns))
            held, columns = held + len(part), part.table  # type: ignore[assignment]
            checksum = zlib.crc32(part.puzzles.tobytes() + part.lines.tobytes() + part.alphabet.encode(), checksum)
            if part.table:
                fields = "".join(field for record in part.records for field in record.fields or ())
                checksum = zlib.crc32(encode(fields), checksum)
            if held >= limit:
                yield Chunk(chunk, held, checksum)
                chunk, held = [], 0
    if chunk:
        yield Chunk(chunk, held, checksum)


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
