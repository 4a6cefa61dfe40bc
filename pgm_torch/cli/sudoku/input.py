"""The sudoku commands' input and its rules, in chunks that depend on nothing but the files and the run's plan."""

import zlib
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pgm_torch import sudoku
from pgm_torch.cli import ranks
from pgm_torch.cli.runs import Chunk, Plan
from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.journal import Progress
from pgm_torch.io.streams import check_readable
from pgm_torch.io.sudoku.grids.maps import read_extra_regions, read_regions
from pgm_torch.io.sudoku.migration import chunk_sizes_of_version_1
from pgm_torch.io.sudoku.pipeline import read_batches
from pgm_torch.io.sudoku.records import Hints
from pgm_torch.io.sudoku.tables import Batch, batch_of, joined_rules, rules_of
from pgm_torch.io.sudoku.writers.formats import Format
from pgm_torch.sudoku.files import rank_boxes
from pgm_torch.sudoku.geometry import Box, choose_box
from pgm_torch.sudoku.probabilistic import PUZZLES_PER_TRITON_CHUNK, runs_in_kernels
from pgm_torch.sudoku.variants import diagonals

_PUZZLES_TO_TRY = 32
_LARGEST_MIDDLING_GRID = 16
# With more rounds than this, chunks shrink in proportion.
_USUAL_ROUNDS = 64


def _detect_box(puzzles: np.ndarray, wanted: tuple[int, int] | None, rules: dict[str, Any]) -> tuple[Box, str | None]:
    """The box of some puzzles, and a remark if their size leaves its shape open."""
    size = puzzles.shape[1]
    if wanted:
        return choose_box(size, wanted), None
    boxes, clues_tell = rank_boxes(puzzles[:_PUZZLES_TO_TRY], **rules_of(rules, slice(_PUZZLES_TO_TRY)))
    if len(boxes) == 1:
        return boxes[0], None
    taken, other = (f"{box.height}x{box.width}" for box in boxes)
    reason = "which fits the clues better" if clues_tell else "the usual shape, as the clues fit both alike"
    remark = f"the box shape of {size}x{size} grids is not given; took {taken}, {reason}"
    return boxes[0], f"{remark}. Settle it with --box {taken} or --box {other}"


class Choice(NamedTuple):
    keywords: dict[str, Any]
    """For `sudoku.solve`."""
    remark: str | None


class Rules:
    def __init__(self, options: Namespace) -> None:
        self._options = options
        self.are_plain = not (options.diagonals or options.regions or options.extra_regions)
        if options.regions and options.box:
            raise InputError("--regions take the place of boxes, so leave out --box")
        self._maps = read_regions(options.regions) if options.regions else None
        self._extra = read_extra_regions(options.extra_regions) if options.extra_regions else None
        given = [regions for regions in (self._maps, self._extra) if regions is not None]
        sizes = {regions.shape[1] for regions in given} | {options.size} - {None}
        if len(sizes) > 1:
            raise InputError(f"the regions and --size must be for grids of one size; got {sorted(sizes)}")
        self.size: int | None = sizes.pop() if sizes else None
        self.checksums = [zlib.crc32(regions.tobytes()) for regions in given]

    @property
    def names(self) -> frozenset[str]:
        """Those that the flags give, which a file's records may then ask for."""
        names = set()
        if self._options.diagonals or self._extra is not None:
            names.add("diagonals")
        if self._maps is not None or self._extra is not None:
            names.add("regions")
        return frozenset(names)

    def _maps_for(self, numbers: np.ndarray) -> np.ndarray:
        assert self._maps is not None
        if 1 < len(self._maps) <= numbers.max(initial=0):
            raise InputError(
                f"{self._options.regions}: {len(self._maps)} maps for more puzzles; give one map, or one for each"
            )
        return self._maps[numbers] if len(self._maps) > 1 else self._maps[0]

    def of_flags(self, size: int, numbers: np.ndarray, has_diagonals: bool = False) -> dict[str, Any]:
        """For the puzzles that have these `numbers` [B] among all records, from 0."""
        extra: list[Any] = list(diagonals(size)) if self._options.diagonals or has_diagonals else []
        extra += [] if self._extra is None else list(self._extra)
        keywords = {"extra_regions": extra} if extra else {}
        return keywords if self._maps is None else keywords | {"regions": self._maps_for(numbers)}

    def choose(self, puzzles: np.ndarray, numbers: np.ndarray, own: Mapping[str, Any]) -> Choice:
        """For puzzles of one size, whose records give the rules `own`."""
        keywords = {**own, **self.of_flags(puzzles.shape[1], numbers, "extra_regions" in own)}
        if "regions" in keywords:
            is_overruled = "regions" in own and self._maps is not None
            return Choice(keywords, "--regions takes the place of the records' own" if is_overruled else None)
        box, remark = _detect_box(puzzles, self._options.box, keywords)
        return Choice(keywords | {"box": box}, remark)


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
