"""The sudoku command's input, cut into chunks that depend on nothing but the files and the run's plan."""

import zlib
from argparse import Namespace
from collections.abc import Iterable, Iterator
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pgm_torch import sudoku
from pgm_torch.cli import ranks
from pgm_torch.cli.runs import Chunk, Plan
from pgm_torch.cli.sudoku.rules import Rules
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.journal import Progress
from pgm_torch.io.output import encode
from pgm_torch.io.streams import check_readable
from pgm_torch.io.sudoku.batches import Batch
from pgm_torch.io.sudoku.output.texts import object_texts
from pgm_torch.io.sudoku.reader import read_batches
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.texts import as_lines
from pgm_torch.sudoku.probabilistic import MOST_TEMPERING_FOR_SUMS, PUZZLES_PER_TRITON_CHUNK

_LARGEST_MIDDLING_GRID = 16
# With more rounds than this, chunks shrink in proportion.
_USUAL_ROUNDS = 64


class Part(NamedTuple):
    batch: Batch
    first: int
    """The number of its first record among all, from 0."""
    needs_header: bool = False
    """Its columns differ from those before it."""
    notes: tuple[str, ...] = ()
    """Its columns for ids and the like, if it has no table. They include those of the parts before it."""
    checked_fields: tuple[str, ...] = ()
    """The same for the fields that hold answers."""


def generate_batch(options: Namespace, **keywords: Any) -> Batch:
    """`keywords` are for `sudoku.generate`."""
    size = options.size or (options.box[0] * options.box[1] if options.box else 9)
    puzzles = sudoku.generate(options.count, size, options.seed, box=options.box, **keywords)
    return Batch("generated", np.arange(1, len(puzzles) + 1), to_numpy(puzzles))


def _has_kernels(options: Namespace, rules: Rules) -> bool:
    """Whether a probabilistic method's rounds run wholly in kernels, up to 9x9. A variant's are partly torch."""
    if not rules.are_plain:
        return False
    if options.method == "sum-product" and (options.tempering or 0) > MOST_TEMPERING_FOR_SUMS:
        return False
    is_exact_form = options.method in ("sum-product", "max-product") and options.messages in (None, "auto", "exact")
    return (is_exact_form or options.method == "sinkhorn") and options.backend != "torch" and not options.compare


def from_files(options: Namespace, hints: Hints) -> Iterator[Batch]:
    ranks.check_shareable(options.files)
    for path in options.files:
        check_readable(path)
    return (batch for path in options.files for batch in read_batches(path, hints))


def _chunk_sizes(options: Namespace, rules: Rules, on_gpu: bool, progress: Progress) -> list[int]:
    """For grids up to 9x9, up to 16x16 and above: a few seconds' work at worst, which is what a break can lose."""
    if options.chunk_size:
        return [options.chunk_size] * 3
    if progress.chunks:  # Only version 1 has no plan, and these were its sizes.
        return [65_536 if options.method == "exact" else 2048, 1024, 16]
    if options.method == "exact" and not rules.are_plain:
        return [512, 32, 4]
    if options.method == "exact":
        return [262_144 if on_gpu else 65_536, 1024, 16]  # A GPU's lanes want several puzzles each.
    has_kernels = _has_kernels(options, rules)
    if on_gpu:
        counts = (PUZZLES_PER_TRITON_CHUNK if has_kernels else 16_384, 4096, 1024)
    else:
        counts = (4096 if has_kernels else 128, 32, 8)
    rounds = max(options.rounds or 0, _USUAL_ROUNDS)
    return [ceil(count * _USUAL_ROUNDS / rounds) for count in counts]


def plan_chunks(options: Namespace, rules: Rules, on_gpu: bool, progress: Progress) -> Plan:
    return {"chunk_sizes": _chunk_sizes(options, rules, on_gpu, progress)}


def _checksum(batch: Batch, checksum: int, as_version_1: bool) -> int:
    """Carried on over all of a batch that the output depends on."""
    if batch.has_objects:
        fields = object_texts(batch.records)
    else:
        fields = [field for row in batch.records.rows for field in row or ()]
    parts = [batch.puzzles, batch.lines, np.frombuffer(encode(batch.alphabet + "".join(fields)), np.uint8)]
    if batch.rows:
        parts.append(batch.rows.raw[batch.rows.starts[0] : batch.rows.starts[-1] + batch.rows.lengths[-1]])
    elif not as_version_1:
        parts += batch.answers.values()
    if batch.notes:
        parts.append(np.frombuffer(as_lines(list(batch.notes.values())), np.uint8))
    for part in parts:
        checksum = zlib.crc32(part.ravel().data, checksum)
    return checksum


def _chunk_size_for(batch: Batch, sizes: list[int]) -> int:
    """Soft clues take about as long as a grid of the next class."""
    small, middling, large = sizes
    if batch.size <= 9:
        return middling if batch.is_soft else small
    return middling if batch.size <= _LARGEST_MIDDLING_GRID and not batch.is_soft else large


def _in_chunks(batches: Iterable[Batch], sizes: list[int]) -> Iterator[list[Part]]:
    chunk: list[Part] = []
    held = number = 0
    for batch in batches:
        while len(batch):
            limit = _chunk_size_for(batch, sizes)
            room = max(limit - held, 1)
            part = batch[:room]
            batch = batch[room:]
            chunk.append(Part(part, number))
            held += len(part)
            number += len(part)
            if held >= limit:
                yield chunk
                chunk = []
                held = 0
    if chunk:
        yield chunk


def split_into_chunks(batches: Iterable[Batch], as_version_1: bool, plan: Plan) -> Iterator[Chunk[list[Part]]]:
    checksum = 0
    notes = dict[str, Any]()
    checked_fields = dict[str, Any]()
    last_columns: object = None
    for chunk in _in_chunks(batches, plan["chunk_sizes"]):
        for part in chunk:
            if not part.batch.table:
                notes |= dict.fromkeys(part.batch.notes)
                checked_fields |= dict.fromkeys(part.batch.checked_fields)
        for index, part in enumerate(chunk):
            checksum = _checksum(part.batch, checksum, as_version_1)
            if part.batch.table:
                part = part._replace(checked_fields=part.batch.checked_fields)
            else:
                part = part._replace(notes=tuple(notes), checked_fields=tuple(checked_fields))
            has_one_check = part.batch.has_rows and len(part.checked_fields) <= 1
            columns = part.batch.table, part.notes, has_one_check or part.checked_fields
            chunk[index] = part._replace(needs_header=columns != last_columns)
            last_columns = columns
        yield Chunk(chunk, sum(len(part.batch) for part in chunk), checksum)
