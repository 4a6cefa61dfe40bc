"""Reading sudoku files of any form. The form is told from the content, never from the file's name."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.limits import MAX_DOCUMENT_BYTES, MAX_GRID_SIZE
from pgm_torch.io.streams import PathLike, Source, join_blocks, open_source, readable, text_blocks, unpacked
from pgm_torch.io.sudoku.containers.archives import ZIP_STARTS, Archive
from pgm_torch.io.sudoku.containers.bundles import load_tensors, parse_arrays
from pgm_torch.io.sudoku.containers.documents import JSON_START, parse_json
from pgm_torch.io.sudoku.containers.foreign import refuse_foreign_binary, refuse_foreign_markup
from pgm_torch.io.sudoku.containers.npy import load_npy, parse_npy
from pgm_torch.io.sudoku.containers.opensudoku import OPENSUDOKU_START, parse_opensudoku
from pgm_torch.io.sudoku.containers.printed import PRINTED_START, parse_printed
from pgm_torch.io.sudoku.records import Batch, Hints, NoPuzzles, Record, batched, joined
from pgm_torch.io.sudoku.symbols import Decoder
from pgm_torch.io.sudoku.tables.layout import find_layout
from pgm_torch.io.sudoku.tables.rows import parse_table
from pgm_torch.io.sudoku.text.parser import TextParser
from pgm_torch.io.tables import excel_sheets

_OLD_TORCH_START = b"\x80\x02\x8a\x0a"
_ABOUT_THE_DATA = re.compile(r"(?i)(^|/)(readme|licen[cs]e|copying|citation)[^/]*$|metadata\.json$|\.(md|py|ipynb)$")
_MOST_NESTED_ARCHIVES = 2


def _parse_text(blocks: Iterator[str], source: str, hints: Hints) -> Iterator[Record | Batch]:
    head = next(blocks, "")
    whole = chain([head], blocks)
    if PRINTED_START.match(head):
        return parse_printed(join_blocks(whole, source), source, hints)
    if JSON_START.match(head):
        return parse_json(readable(join_blocks(whole, source)), source, hints)
    if OPENSUDOKU_START.match(head):
        return parse_opensudoku(whole, source, Decoder(hints, head))
    refuse_foreign_markup(head, source)
    if layout := find_layout(head, source, hints):
        return parse_table(head, blocks, layout, source, hints)
    if hints.column is not None:
        raise InputError(f"{source}: --column needs a table with a column of one-line puzzles, and found none")
    return TextParser(source, hints, Decoder(hints, head)).parse(whole)


def _read_workbook(source: Source, hints: Hints) -> Iterator[Batch]:
    sheets = excel_sheets(source)
    # A sheet of notes is no error, so long as another sheet has puzzles.
    sheets = [(title, text) for title, text in sheets if re.search(r"\d.*\d.*\d|\d,.*\n.*\d", text)] or sheets
    for title, text in sheets:
        name = f"{source.name}[{title}]"
        yield from batched(_parse_text(iter([text]), name, hints), name)


def _read_files(archive: Archive, name: str, hints: Hints, depth: int) -> Iterator[Batch]:
    """A member that holds no puzzles is no error, so long as another has some."""
    found, fault = False, NoPuzzles(f"{name}: the zip file holds no puzzles")
    for path, member in archive.members():
        if _ABOUT_THE_DATA.search(path):
            hints.skipped.files.append(member.name)
            continue
        try:
            yield from _read_source(unpacked(member), hints, depth + 1)
            found = True
        except NoPuzzles as error:
            fault = error
            hints.skipped.files.append(member.name)
    if not found:
        raise fault


def _read_zip(source: Source, hints: Hints, depth: int) -> Iterator[Batch]:
    if depth >= _MOST_NESTED_ARCHIVES:
        raise InputError(f"{source.name}: zip files nest too deeply; unpack them first")
    file, name = source.as_file(), source.name
    archive = Archive(file, name)
    if (kind := archive.kind()) == "files":
        return _read_files(archive, name, hints, depth)
    archive.check_fits_whole()
    if kind == "arrays":
        arrays = {path.removesuffix(".npy"): load_npy(member) for path, member in archive.members()}
        return batched(parse_arrays(arrays, name, hints), name)
    file.seek(0)
    if kind == "workbook":
        return _read_workbook(Source(file, name), hints)
    return batched(parse_arrays(load_tensors(file, name), name, hints), name)


def _read_source(source: Source, hints: Hints, depth: int = 0) -> Iterator[Batch]:
    if source.head.startswith(ZIP_STARTS):
        return _read_zip(source, hints, depth)
    if source.head.startswith(b"\x93NUMPY"):
        return batched(parse_npy(source, hints), source.name)
    if source.head.startswith(_OLD_TORCH_START):
        return batched(parse_arrays(load_tensors(source.read_whole(), source.name), source.name, hints), source.name)
    refuse_foreign_binary(source)
    # JSON and XML are often one long line.
    head = source.head.decode("ascii", "ignore").replace("\0", "")
    is_document = JSON_START.match(head) or OPENSUDOKU_START.match(head)
    blocks = text_blocks(source, MAX_DOCUMENT_BYTES) if is_document else text_blocks(source)
    return batched(_parse_text(blocks, source.name, hints), source.name)


def read_batches(path: PathLike, hints: Hints) -> Iterator[Batch]:
    """Stream a file's records in order, the malformed ones among them."""
    if hints.size is not None:
        check_integer("size", hints.size, 4, MAX_GRID_SIZE)
    with open_source(path) as source:
        yield from filter(len, _read_source(source, hints))


def read(
    path: PathLike, *, column: str | int | None = None, alphabet: str | None = None, size: int | None = None
) -> Tensor:
    """The puzzles in a file, as uint8 [B, N, N] with 0 for a blank; or bool [B, N, N, N] if any are pencilmarks.

    An array of probabilities gives soft clues, as floats [B, N, N, N].
    The options settle what a file may leave open: the `column` of a table (its name, or its number from
    1), the `alphabet` (such as "0-9A-F") and the grid's `size`. A malformed record raises `InputError`.
    """
    parts: list[np.ndarray] = []
    for batch in read_batches(path, Hints(column, alphabet, size)):
        place = f"{batch.source}:{batch.lines[0]}"
        if not batch.size:
            raise InputError(f"{place}: {batch.records[0].problem}")
        if parts and batch.size != parts[0].shape[1]:
            raise InputError(f"{place}: a puzzle of size {batch.size} after ones of size {parts[0].shape[1]}")
        parts.append(batch.puzzles)
    return torch.from_numpy(joined(parts) if parts else np.zeros((0, size or 9, size or 9), np.uint8))
