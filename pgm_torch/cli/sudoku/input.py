"""The sudoku command's input, cut into chunks that depend on nothing but the files and the run's plan."""

import zlib
from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import groupby
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pgm_torch import sudoku
from pgm_torch.cli import ranks
from pgm_torch.cli.runs import Chunk, Plan
from pgm_torch.cli.sudoku.rules import Choice, Rules
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.journal import Progress
from pgm_torch.io.streams import check_readable
from pgm_torch.io.sudoku.batches import Batch, batch_of, joined_rules
from pgm_torch.io.sudoku.migration import chunk_sizes_of_version_1
from pgm_torch.io.sudoku.pipeline import read_batches
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.writers.formats import Format
from pgm_torch.sudoku.probabilistic import PUZZLES_PER_TRITON_CHUNK, runs_in_kernels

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


def generate_batch(options: Namespace, rules: Rules, **keywords: Any) -> Batch:
    """`keywords` are for `sudoku.generate`."""
    size = rules.size or (options.box[0] * options.box[1] if options.box else 9)
    keywords |= rules.of_flags(size, np.arange(options.count))
    puzzles = sudoku.generate(options.count, size, options.seed, box=options.box, **keywords)
    return batch_of(to_numpy(puzzles), "generated")


def reading_hints(options: Namespace, rules: Rules, form: Format) -> Hints:
    return Hints(
        options.column,
        options.alphabet,
        rules.size,
        options.numbering,
        getattr(options, "answers", None) or (),
        options.ignore_rule_words,
        options.cells_from,
        given_rules=rules.names,
        keep_text=form.keeps_text,
    )


def from_files(options: Namespace, hints: Hints, defers: bool) -> Iterator[Batch]:
    ranks.check_shareable(options.files)
    for path in options.files:
        check_readable(path)
    return (batch for path in options.files for batch in read_batches(path, hints, defers))


def _chunk_sizes(options: Namespace, rules: Rules, on_gpu: bool, progress: Progress) -> list[int]:
    """For grids up to 9x9, up to 16x16 and above: a few seconds' work at worst, which is what a break can lose."""
    if options.chunk_size:
        return [options.chunk_size] * 3
    if progress.chunks:
        return chunk_sizes_of_version_1(options.method)
    if options.method == "exact" and not rules.are_plain:
        return [8192, 256, 4]
    if options.method == "exact":
        return [262_144 if on_gpu else 65_536, 1024, 16]  # A GPU's lanes want several puzzles each.
    has_kernels = runs_in_kernels(options.method, options.backend, options.messages, options.tempering)
    has_kernels = has_kernels and rules.are_plain and not options.compare
    if on_gpu:
        counts = (PUZZLES_PER_TRITON_CHUNK if has_kernels else 16_384, 4096, 1024)
    else:
        counts = (4096 if has_kernels else 128, 32, 8)
    rounds = max(options.rounds or 0, _USUAL_ROUNDS)
    return [ceil(count * _USUAL_ROUNDS / rounds) for count in counts]


def plan_chunks(options: Namespace, rules: Rules, on_gpu: bool, progress: Progress) -> Plan:
    return {"chunk_sizes": _chunk_sizes(options, rules, on_gpu, progress)}


def _checksum(batch: Batch, checksum: int, keeps_text: bool) -> int:
    """Carried on over all of a batch that the output depends on."""
    parts: list[Any] = [] if batch.parse else [batch.puzzles, *batch.answers.values()]
    parts += [value for value in batch.rules.values() if isinstance(value, np.ndarray)]
    parts += batch.table.contents() if batch.parse or keeps_text else ()
    parts += batch.lines[:: max(1, len(batch) - 1)], batch.alphabet.encode()
    for part in parts:
        checksum = zlib.crc32(part.ravel().data if isinstance(part, np.ndarray) else part, checksum)
    return checksum


def _settled(part: Part, rules: Rules) -> Iterator[Part]:
    """Where words suggest another rule, only a puzzle with one solution is kept. No added rule can change that."""
    batches: Iterable[Batch] = [part.batch]
    if part.batch.size and part.batch.problems:
        keywords, _ = rules_for([part], part.batch.puzzles, rules)
        batches = part.batch.settled(to_numpy(sudoku.count_solutions(part.batch.puzzles, **keywords) == 1))
    return _in_place_of(part, batches)


def _in_place_of(part: Part, batches: Iterable[Batch]) -> Iterator[Part]:
    for batch in batches:
        yield part._replace(batch=batch)
        part = part._replace(first=part.first + len(batch), needs_header=False)


def by_kind(chunk: list[Part]) -> Iterator[list[Part]]:
    """The parts that can be solved together."""

    def kind(part: Part) -> tuple[tuple[int, ...], bool, list[str]]:
        return part.batch.puzzles.shape[1:], part.batch.is_soft, list(part.batch.rules)

    return (list(parts) for _, parts in groupby(sorted(chunk, key=kind), kind))


def rules_for(parts: list[Part], puzzles: np.ndarray, rules: Rules) -> Choice:
    numbers = np.concatenate([part.first + np.arange(len(part.batch)) for part in parts])
    return rules.choose(puzzles, numbers, joined_rules([part.batch for part in parts]))


def numbered(batches: Iterable[Batch]) -> list[Part]:
    return list(_in_place_of(Part(batch_of(np.zeros((0, 0, 0), np.uint8), ""), 0), batches))


def parse_chunk(chunk: list[Part]) -> list[Part]:
    return [parsed for part in chunk for parsed in _in_place_of(part, part.batch.parsed())]


def settle_chunk(chunk: list[Part], rules: Rules) -> list[Part]:
    return [settled for part in chunk for settled in _settled(part, rules)]


def _chunk_size_for(batch: Batch, sizes: list[int]) -> int:
    """Soft clues, and rules of a record's own, take about as long as a grid of the next class."""
    small, middling, large = sizes
    if batch.size <= 9:
        return middling if batch.is_soft or batch.rules else small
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


def split_into_chunks(batches: Iterable[Batch], keeps_text: bool, plan: Plan) -> Iterator[Chunk[list[Part]]]:
    checksum = 0
    notes = dict[str, Any]()
    checked_fields = dict[str, Any]()
    last_columns: object = None
    for chunk in _in_chunks(batches, plan["chunk_sizes"]):
        for part in chunk:
            if not part.batch.header:
                notes |= dict.fromkeys(part.batch.notes)
                checked_fields |= dict.fromkeys(part.batch.checked_fields)
        for index, part in enumerate(chunk):
            checksum = _checksum(part.batch, checksum, keeps_text)
            if part.batch.header:
                part = part._replace(checked_fields=part.batch.checked_fields)
            else:
                part = part._replace(notes=tuple(notes), checked_fields=tuple(checked_fields))
            has_one_check = part.batch.has_rows and len(part.checked_fields) <= 1
            columns = part.batch.header, part.notes, has_one_check or part.checked_fields
            chunk[index] = part._replace(needs_header=columns != last_columns)
            last_columns = columns
        yield Chunk(chunk, sum(len(part.batch) for part in chunk), checksum)
